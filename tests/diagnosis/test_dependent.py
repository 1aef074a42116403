"""The verdict on clusters, panels, time series, curved means and surveys."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import hettest as ht
from benchmarks import dependent
from hettest.inference.robust_fit import Autoregression, HuberFit
from hettest.verdict.ranking import smooth_scores
from tests.notes import codes, ignoring, note, warns


def diagnose(formula, data=None, **options):
    return ht.diagnose(formula, data, **{"n_resamples": 99} | options)


# Tests for independent rows with a straight mean reject these far too often.
NULLS = [
    dependent.clusters("clusters", "t3", count=20, unequal=True),
    dependent.panel("two periods", "normal", periods=2),
    dependent.panel("unbalanced", "chi2_4", periods=8, rho=0.9, missing=0.25),
    dependent.series("series", "normal", rho=0.9),
    dependent.curved("curve", "normal", bend=2),
    dependent.curved("product", "normal", shape="interaction", bend=2),
    dependent.survey("survey", "normal", drawn_by="error"),
    dependent.endogenous("instruments", "normal"),
]


@pytest.mark.parametrize("process", NULLS, ids=lambda process: process.name)
def test_true_nulls_are_seldom_rejected(process):
    def verdict(sample):
        return dependent.diagnose(sample, n_resamples=19).verdict

    found = ht.simulation.rejection_rates(verdict, process, 300, replications=250)
    assert found.failed[0] == 0
    # A 5% test goes past this with a probability of 0.001. A 15% test stays below it with 0.008.
    assert found.rate[0] <= 24 / 250


SAMPLINGS = [
    {"cluster": "state"},
    {"absorb": "firm", "time": "year"},
    {"absorb": ["firm", "year"], "time": "year"},
    {"sample_weights": "people"},
    {"absorb": ["firm", "year"], "cluster": "state", "time": "year", "sample_weights": "people"},
]


@pytest.mark.parametrize("keywords", SAMPLINGS, ids=str)
def test_a_rising_variance_is_found_in_any_order_and_units(panel, keywords):
    moved = panel.assign(y=1e6 * panel.y, x=panel.x / 1e3 + 5, people=7 * panel.people)
    first, second = (
        diagnose("y ~ x + z", data, **keywords)
        for data in (panel, moved.sample(frac=1, random_state=0))
    )
    assert first.verdict.reject()
    assert first.by_regressor.loc["x", "shape"] == "rises"
    np.testing.assert_allclose(first.verdict.bounds, second.verdict.bounds, rtol=1e-5)
    assert first.verdict.statistic == pytest.approx(second.verdict.statistic, rel=1e-6)
    assert len(str(first.summary(brief=True)).splitlines()) <= 30


def test_the_clustered_statistic_matches_a_plain_computation(panel):
    panel["d"] = 1.0 * (panel.x > 0)
    design, y = np.column_stack([np.ones(len(panel)), panel.d]), panel.y.to_numpy()
    resid = y - design @ np.linalg.lstsq(design, y)[0]
    for _ in range(200):
        reach = np.quantile(np.abs(resid), HuberFit.of(y, None).level)
        resid = resid - design @ np.linalg.lstsq(design, resid.clip(-reach, reach))[0]
    a = smooth_scores(resid, None)[0]
    sums = ((panel.d - panel.d.mean()) * (a - a.mean())).groupby(panel.state).sum()
    expected = -np.log10(stats.chi2.sf(sums.sum() ** 2 / (sums**2).sum(), 1))
    verdict = diagnose("y ~ d", panel, cluster="state").verdict
    # The package stops its robust fit within a hundredth of a standard error.
    assert verdict.statistic == pytest.approx(expected, rel=1e-3)
    assert "clustered by state" in verdict.name


def test_a_shift_of_skewed_residuals_leaves_the_mean_score_alone():
    resid = stats.chi2.ppf(np.arange(1, 2000) / 2000, 4) - 4
    scores, slopes = smooth_scores(resid, None)
    assert slopes.mean() == pytest.approx(0, abs=1e-12)
    np.testing.assert_allclose(np.gradient(scores, resid)[5:-5], slopes[5:-5], atol=1e-3)


def test_the_autoregression_is_that_of_statsmodels():
    from statsmodels.tsa.ar_model import AutoReg

    data = dependent.series("", "normal", rho=0.6, theta=0.5).draw(5000)
    errors = (data.y - data.x).to_numpy()
    model = Autoregression.of(errors)
    theirs = AutoReg(errors - errors.mean(), model.order, trend="n", hold_back=18).fit()
    assert model.order > 1
    np.testing.assert_allclose(model.phi, theirs.params, atol=1e-6)


def test_a_series_is_sorted_by_time_and_its_correlation_is_named():
    data = dependent.series("", "normal", rho=0.8).draw(200)
    found = diagnose("y ~ x", data.sample(frac=1, random_state=0), time="time")
    in_order = diagnose("y ~ x", data, time_series=True)
    assert found.verdict.statistic == pytest.approx(in_order.verdict.statistic)
    assert "prewhitened" in codes(found.cautions)
    with warns("serial-correlation") as caught:
        diagnose("y ~ x", data)
    assert "time= or cluster=" in note(caught, "serial-correlation")


def test_the_mean_argument():
    data = dependent.curved("", "normal", bend=3).draw(400)
    found = {mean: diagnose("y ~ x + z", data, mean=mean) for mean in ("auto", "as-given")}
    assert found["as-given"].verdict.reject(0.01)
    assert [codes(each.cautions)[0] for each in found.values()] == ["curved-mean"] * 2
    assert "allows for the curve" in note(found["auto"].cautions, "curved-mean")
    assert "can pass for heteroskedasticity" in note(found["as-given"].cautions, "curved-mean")
    assert "in x, z, x:z" in note(
        diagnose("y ~ x + z", data, mean="flexible").verdict, "flexible-mean"
    )


def test_scale_names_the_only_variables_tested(frame):
    frame["y"] = frame.m + (1 + 2 * frame.d) * frame.e
    found = diagnose("y ~ x + z + w", frame, scale="~ d")
    assert found.by_regressor["shape"].to_dict() == {"d": "rises"}
    assert found.verdict.null.endswith("depend on d")


def test_dummies_for_many_units_are_absorbed(panel):
    dummies = diagnose("y ~ x + z + C(firm)", panel, cluster="firm", time="year")
    absorbed = diagnose("y ~ x + z", panel, absorb="firm", cluster="firm", time="year")
    assert dummies.verdict.statistic == pytest.approx(absorbed.verdict.statistic)
    assert "40 groups" in note(dummies.verdict, "absorbed-dummies")


@ignoring("took-time")
def test_dummies_for_units_and_years_are_two_way_effects(panel):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": panel.state}}
    dummies = diagnose(smf.ols("y ~ x + z + C(firm) + C(year)", panel).fit(**options)).verdict
    absorbed = diagnose("y ~ x + z", panel, absorb=["firm", "year"], cluster="state").verdict
    assert dummies.statistic == pytest.approx(absorbed.statistic)
    assert dummies.pvalue == absorbed.pvalue
    panel["age"] = panel.year + panel.state  # The two sets of dummies span it.
    assert diagnose("y ~ x + z + age + C(firm) + C(year)", panel).verdict.reject()


@pytest.mark.filterwarnings("ignore::hettest.HettestWarning")
def test_two_ways_of_clustering_give_the_wider_interval(panel):
    firm, year, both = (
        diagnose("y ~ x + z", panel, cluster=cluster, mean="as-given").scale_ratios.upper
        for cluster in ("firm", "year", ["firm", "year"])
    )
    np.testing.assert_allclose(both, np.maximum(firm, year))


def test_an_undeclared_year_warns(panel):
    with warns("serial-correlation") as caught:
        diagnose("y ~ x + z", panel, absorb="firm")
    assert "time='year'" in note(caught, "serial-correlation")


def test_fits_carry_their_own_clusters(panel):
    expected = diagnose("y ~ x + z", panel, cluster="state").verdict
    fits = [
        smf.ols("y ~ x + z", panel).fit(cov_type="cluster", cov_kwds={"groups": panel.state}),
        ht.OLS.from_formula("y ~ x + z", panel, cluster="state").fit(),
    ]
    verdicts = [diagnose(fit).verdict for fit in fits]
    verdicts.append(diagnose(smf.ols("y ~ x + z", panel).fit(), cluster="state").verdict)
    for verdict in verdicts:
        assert (verdict.statistic, verdict.pvalue) == pytest.approx(
            (expected.statistic, expected.pvalue)
        )


@ignoring("took-time")
def test_an_iv_fit_stays_one_when_the_verdict_fits_it_again(panel):
    import pyfixest

    panel["y"] += panel.x**2
    fit = pyfixest.feols("y ~ x | firm + year | q ~ z", panel, vcov={"CRV1": "firm"})
    found = ht.diagnose(fit, n_resamples=99)
    assert "after instrumental variables" in found.verdict.name
    assert set(found.by_regressor.index) == {"x", "z"}
    assert found.params.to_dict() == pytest.approx(fit.coef().to_dict())
    assert found._findings.examination.evidence.ranking.summed.fit.data.instruments.width > 2
    assert found.tests["Pagan-Hall"].statistic == pytest.approx(ht.pagan_hall(fit).statistic)
    assert "ht.pagan_hall(fit)" in found.code


@pytest.mark.filterwarnings("ignore:.*singleton")
@ignoring("took-time")
def test_singletons_are_not_called_missing_values(panel):
    import pyfixest

    fit = pyfixest.feols("y ~ x | firm + year", panel[5:], fixef_rm="singleton")
    assert "234 (1 dropped)" in str(diagnose(fit).summary(brief=True))


def test_units_with_variances_of_their_own_are_named(panel):
    panel["y"] = panel.flat + 5 * (panel.state % 4 == 0) * (panel.q - panel.z)
    found = diagnose("y ~ x + z", panel, absorb=["firm", "year"], time="year")
    assert codes(found.cautions)[0] == "unit-variances"
    assert "firm" in note(found.cautions, "unit-variances")
    assert found.tests["Groupwise"].reject(0.01)


def test_clusters_may_be_arrow_strings_with_rows_dropped(panel):
    panel.loc[3, "y"] = np.nan
    plain = diagnose("y ~ x", panel, cluster=panel.firm.astype(object)).verdict
    assert diagnose("y ~ x", panel, cluster=panel.firm.astype("string[pyarrow]")).verdict == plain


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ x", {"cluster": "half"}, "Too few clusters: 'half' has 2"),
        ("y ~ x", {"absorb": "state", "time": "year"}, "more than once|repeat"),
        ("y ~ x", {"sample_weights": "z"}, "negative"),
        ("y ~ x + first", {"cluster": "firm"}, "marks only one cluster"),
        ("y ~ x | firm", {}, "absorb="),
        ("y ~ x", {"mean": "curved"}, "mean"),
        ("y ~ x", {"cluster": pd.Series([1, 2, 3])}, "cluster"),
    ],
)
def test_bad_input_names_its_cause(panel, formula, keywords, message):
    panel = panel.assign(half=panel.state % 2, first=1.0 * (panel.firm == "f00"))
    with pytest.raises(ht.InputError, match=message):
        diagnose(formula, panel, **keywords)
