"""The answers around the verdict: where, how much, the other tests, and what looks alike."""

import json
import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib.figure import Figure

import hettest as ht
from tests.diagnosis.cases import MOST_OF_20, count_rejections, samples
from tests.notes import codes, note

FORMULA = "y ~ x + z + w + d + g"


def diagnose(formula, data=None, **options):
    return ht.diagnose(formula, data, n_resamples=99, **options)


@pytest.mark.parametrize(
    ("sigma", "term", "shape"),
    [
        (lambda f: 1 + 3 * f.x, "x", "rises"),
        (lambda f: np.exp(-0.5 * f.z), "z", "falls"),
        (lambda f: 1 + 12 * (f.x - 0.5) ** 2, "x", "U-shaped"),
        (lambda f: 1 + 2 * np.exp(-(f.z**2)), "z", "hump-shaped"),
        (lambda f: np.exp(0.8 * np.cos(4 * np.pi * f.x)), "x", "irregular"),
        (lambda f: 1 + f.d, "d", "rises"),
        (lambda f: 1 + (f.g == "b"), "g", "differs by group"),
    ],
)
def test_the_regressor_and_its_shape_are_named(frame, sigma, term, shape):
    table = diagnose(FORMULA, frame.assign(y=frame.m + sigma(frame) * frame.e)).by_regressor
    assert table.loc[term, "shape"] == shape
    assert table.loc[term, "pvalue"] == table.pvalue.min() == 0.01
    assert ((table.pvalue > 0.05) == (table["shape"] == "none found")).all()
    assert (table.pvalue >= table.unadjusted_pvalue).all()


def test_the_ratios_are_those_of_the_true_scale():
    rng = np.random.default_rng(0)
    x, d = rng.random(100_000), rng.random(100_000) < 0.5
    y = np.exp(x) * (1 + d) * rng.standard_t(5, 100_000)
    found = diagnose("y ~ x + d", {"x": x, "d": d, "y": y})
    low, high = np.quantile(np.exp(x) * (1 + d), [0.1, 0.9])
    # The standard error is about 1%. A quadratic in ranks also misses exp(x) (1 + d) a little.
    assert found.scale_ratio == pytest.approx(high / low, rel=0.05)
    np.testing.assert_allclose(
        found.by_regressor.scale_ratio[["x", "d"]], [np.e**0.8, 2], rtol=0.05
    )


def test_errors_and_influence_match_statsmodels(engel, on_engel):
    fit = smf.ols("foodexp ~ income", engel).fit()
    errors = on_engel.standard_errors
    np.testing.assert_allclose(on_engel.params, fit.params)
    np.testing.assert_allclose(errors[["nonrobust", "HC3"]].T, [fit.bse, fit.HC3_se])
    distance = pd.Series(fit.get_influence().cooks_distance[0]).nlargest(3)
    assert on_engel.influential.cooks_distance.to_dict() == pytest.approx(distance.to_dict())


def test_reset_is_wooldridges_regression(engel, on_engel):
    fit = smf.ols("foodexp ~ income", engel).fit()
    powers = [sm.OLS(fit.fittedvalues**k, fit.model.exog).fit().resid * fit.resid for k in (2, 3)]
    expected = len(engel) - sm.OLS(np.ones(len(engel)), np.column_stack(powers)).fit().ssr
    assert on_engel.curvature.loc["RESET", "statistic"] == pytest.approx(expected)


def test_the_table_holds_the_tests_own_results(engel, on_engel):
    call = {"fit": "foodexp ~ income", "data": engel}
    dqr = ht.DQR.from_formula("foodexp ~ income", engel).fit()
    expected = {
        "Breusch-Pagan (Koenker)": ht.breusch_pagan(**call),
        "White": ht.white(**call),
        "Koenker-Bassett": ht.koenker_bassett(**call),
        "DQR": dqr.test_heteroskedasticity(n_resamples=99),
    }
    for label, test in expected.items():
        assert on_engel.table.loc[label, "statistic"] == pytest.approx(test.statistic)
        assert on_engel.tests[label].pvalue == pytest.approx(test.pvalue)
    assert {"RankScoreHet", "LocalLinearDQR", "NPHetMeasure"} <= set(on_engel.tests)


def test_groups_are_compared(frame):
    statistic = diagnose("y ~ x + g", frame).table.loc["Brown-Forsythe", "statistic"]
    assert statistic == pytest.approx(ht.brown_forsythe("y ~ x + g", "g", data=frame).statistic)


def test_a_test_that_cannot_run_gives_its_reason(frame):
    found = diagnose(FORMULA, frame[:20])
    row = found.table.loc["White"]
    assert row.method == "not run"
    assert np.isnan(row.pvalue)
    assert f"White: {row.note}" in " ".join(str(found).split())


def test_a_curved_mean_is_reported_and_unequal_spread_is_not_mistaken_for_it(frame):
    curved = diagnose("y ~ x + z", frame.assign(y=frame.x + frame.z**2 + frame.e))
    assert codes(curved.cautions)[0] == "curved-mean"
    assert "I(center(z)**2)" in curved.code
    cautions = (diagnose(FORMULA, data).cautions for data in samples(20))
    assert sum("curved-mean" in codes(each) for each in cautions) <= MOST_OF_20


def test_outliers_are_named_and_seldom_decide_the_verdict():
    textbook, verdicts = [], []
    for data in samples(20):
        rows = data.x.nlargest(3).index
        data.loc[rows, "e"] = [25, -25, 25]
        found = diagnose("e ~ x + z", data)
        textbook.append(ht.breusch_pagan("e ~ x + z", data=data))
        verdicts.append(found.verdict)
    assert count_rejections(textbook) == 20
    # The null is false here, but three rows have little say: about 30% of samples reject.
    assert count_rejections(verdicts) <= 11
    caution = note(found.cautions, "outliers")
    assert "3 rows" in caution
    assert set(map(str, rows)) <= set(re.findall(r"\d+", caution))
    marked = {
        text.get_text() for text in found.plot("residuals", Figure().subplots()).axes[0].texts
    }
    assert set(map(str, rows)) <= marked


def test_discrete_responses_are_reported(frame):
    frame["count"] = np.random.default_rng(1).poisson(np.exp(frame.x))
    for response, kind in (("d", "binary"), ("count", "count")):
        cautions = diagnose(f"{response} ~ x + z", frame).cautions
        assert note(cautions, "discrete-response").fields["kind"] == kind
    assert "discrete-response" not in codes(diagnose("e ~ x + z", frame).cautions)


def test_a_censored_response_is_not_called_a_count(frame):
    hours = np.maximum(np.round(800 * (frame.z + frame.e)), 0)
    cautions = diagnose("hours ~ x + z", frame.assign(hours=hours)).cautions
    assert note(cautions, "discrete-response").fields["kind"] == "censored"


def test_a_variable_and_its_square_are_one_finding(frame):
    frame = frame.assign(age=20 + 40 * frame.x, agesq=(20 + 40 * frame.x) ** 2)
    for square in ("agesq", "I(age**2)"):
        assert list(diagnose(f"y ~ age + {square} + z", frame).by_regressor.index) == ["age", "z"]


def test_a_small_wide_group_gets_its_own_ratio():
    rng = np.random.default_rng(0)
    region = rng.choice(["north", "south"], 20_000, p=[0.92, 0.08])
    y = np.where(region == "south", 3, 1) * rng.standard_t(5, 20_000)
    found = diagnose("y ~ region", {"y": y, "region": region})
    assert list(found.scale_ratios) == ["regressor", "comparison", "ratio", "lower", "upper"]
    row = found.scale_ratios.iloc[0]
    assert row.comparison == "south against north"
    assert row.ratio == pytest.approx(3, rel=0.08)  # Three standard errors
    assert row.lower < row.ratio < row.upper < 1.15 * row.lower
    assert f"{row.ratio:.2f} times as wide" in " ".join(str(found.summary(brief=True)).split())
    assert "robust scale" in " ".join(str(found).split())


def test_weights_that_widen_the_errors_may_be_survey_weights(frame):
    fit = smf.wls("e ~ z", frame, weights=1 + 8 * frame.d).fit()
    assert "survey-weights" in codes(diagnose(fit).cautions)


HARD = {
    "one dummy": ("y ~ d", lambda f: f),
    "no intercept": ("y ~ 0 + x + z", lambda f: f),
    "cell means": ("y ~ 0 + g", lambda f: f),
    "sum coding": ("y ~ C(g, Sum)", lambda f: f),
    "spline": ("y ~ bs(x, 4)", lambda f: f),
    "interactions": ("y ~ x * g + x:z", lambda f: f),
    "one-row dummy": ("y ~ x + d", lambda f: f.assign(d=f.index == 3)),
    "a group with no spread": ("y ~ d", lambda f: f.assign(y=f.d * f.e)),
    "mostly zeros": ("y ~ x + z", lambda f: f.assign(y=(f.e > 1.5) * f.w)),
    "a huge outlier": ("y ~ x + z", lambda f: f.assign(y=f.y + 1e12 * (f.index == 0))),
    "nine rows": ("y ~ x + z", lambda f: f[:9]),
    "repeated labels": (
        "y ~ x + g",
        lambda f: f.set_index(["g", "d"], drop=False).rename_axis([None] * 2),
    ),
    "missing values": ("y ~ x + z", lambda f: f.assign(z=f.z.where(f.index % 7 > 0))),
}


@pytest.fixture(scope="module")
def axes():
    return Figure().subplots()


@pytest.mark.parametrize("case", HARD)
def test_hard_data_give_a_whole_report(frame, case, axes):
    formula, change = HARD[case]
    found = ht.diagnose(formula, change(frame[:120]), n_resamples=39)
    content = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert 0 < content["test"]["pvalue"] <= 1
    assert content["scale_ratio"] >= 1
    assert len(content["influential"]) == 3
    assert str(found).isascii()
    assert len(str(found.summary(brief=True)).splitlines()) <= 30
    for kind in found.plot_kinds[1:]:
        axes.clear()
        assert found.plot(kind, axes) is axes.figure
        assert axes.has_data()


def test_the_callers_data_are_neither_changed_nor_read_again(frame):
    before = frame.copy(deep=True)
    expected = diagnose(FORMULA, frame).to_dict()
    pd.testing.assert_frame_equal(frame, before)
    late = diagnose(FORMULA, frame)
    frame.loc[:, ["x", "y"]] = 0.0
    table = late.by_regressor
    table["pvalue"] = 0
    assert late.to_dict() == expected


def test_it_survives_pickle(frame):
    found = diagnose("y ~ x + g", frame)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_the_page_is_self_contained_and_names_stay_text(frame, tmp_path):
    name = r"<script>$\nope$"
    frame = frame.rename(columns={"x": name}).set_axis([f"<b>{k}" for k in frame.index])
    found = diagnose(f"y ~ `{name}` + z", frame)
    open_figures = plt.get_fignums()
    found.to_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert plt.get_fignums() == open_figures
    assert "&lt;script&gt;" in page
    assert not re.search("<script|<b>|<link|https?:", page)
    assert page.count('src="data:image/png') == 4
    assert page.count('<tr class="rejects">') == (found.table.pvalue <= 0.05).sum() > 0


def test_plot_draws_one_panel_on_the_callers_axes(on_engel):
    figure, ax = plt.subplots()
    assert on_engel.plot("scale", ax) is figure
    assert ax.get_xlabel() == "income"
    plt.close(figure)
    with pytest.raises(ht.InputError, match="kind"):
        on_engel.plot("fan")


def test_the_verdict_is_the_headline(on_engel):
    for text in (str(on_engel), str(on_engel.summary(brief=True))):
        assert text.splitlines()[0].strip() == "The variance is not constant (p <= 0.01)"
    assert "The variance is not constant" in on_engel._repr_html_()


def test_the_spread_is_drawn_against_any_variable(frame):
    frame = frame.assign(day=pd.date_range("2020-01-01", periods=len(frame)))
    found = diagnose("y ~ x + z", frame)
    for name in ("x", "w", "g", "day"):
        ax = Figure().subplots()
        found.plot(ax=ax, regressor=name)
        assert ax.get_xlabel() == name
    with pytest.raises(ht.InputError, match="nope"):
        found.plot(regressor="nope")


@pytest.mark.parametrize(
    "keywords", [{}, {"absorb": ["firm", "year"], "cluster": "state", "time": "year"}]
)
def test_a_saved_diagnosis_says_the_same(panel, keywords, tmp_path):
    found = diagnose("y ~ x + z", panel, **keywords)
    found.save(tmp_path / "report")
    again = ht.load(tmp_path / "report")
    assert str(again) == str(found)
    assert again.to_dict() == found.to_dict()
    assert again.plot(ax=Figure().subplots(), regressor="z").axes[0].has_data()
