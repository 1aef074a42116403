"""Ways in, predictions, summaries, saving, and what is refused or doubted."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hettest as ht
from tests.models.ols.oracle import FORMULA, PANEL
from tests.notes import note, notes_of, warns

N = len(PANEL)
DECLARED = [
    {"weights": "1 / x", "sample_weights": "w"},
    {"absorb": ["firm", "year"], "cluster": "firm"},
    {"absorb": "firm", "time": "year"},
    {"cluster": ["firm", "year"]},
    {"time": "t"},
]
quiet = pytest.mark.filterwarnings("ignore::hettest.HettestWarning")


def model(formula=FORMULA, data=PANEL, **keywords):
    return ht.OLS.from_formula(formula, data, **keywords)


@quiet
@pytest.mark.parametrize("keywords", DECLARED, ids=str)
def test_arrays_other_fits_and_saved_files_give_the_same(keywords, tmp_path):
    results = model(**keywords).fit()
    values = {k: v if k == "weights" else PANEL[v] for k, v in keywords.items()}
    by_arrays = ht.OLS(PANEL.y, PANEL.assign(const=1)[["const", "x", "z"]], **values).fit()
    results.save(tmp_path / "fit")
    loaded = ht.load(tmp_path / "fit")
    for other in (by_arrays, ht.OLS.from_fit(results).fit(), loaded):
        assert_allclose(other.conf_int(), results.conf_int())
        assert other.f_pvalue == pytest.approx(results.f_pvalue)
    assert str(loaded.summary(test=False)) == str(results.summary(test=False))
    assert loaded.lm_test("x = 0") == results.lm_test("x = 0")


@pytest.mark.parametrize(
    "keywords", [{}, {"cluster": "firm", "absorb": "firm"}, {"time": range(N)}], ids=str
)
def test_a_statsmodels_fit_with_gaps_takes_further_keywords(keywords):
    data = PANEL.assign(z=PANEL.z.mask(PANEL.t == 5))
    source = smf.wls(FORMULA, data, weights=data.w).fit()
    results = ht.OLS.from_fit(source, **keywords).fit()
    assert_allclose(results.conf_int(), model(data=data, weights="w", **keywords).fit().conf_int())
    assert str(results.summary(test=False)).count("dropped") == 1


def test_predictions_include_the_absorbed_effects():
    results = model(absorb=["firm", "year"], weights="w").fit()
    dummies = smf.wls(f"{FORMULA} + C(firm) + C(year)", PANEL, weights=PANEL.w).fit()
    new = pd.DataFrame({"x": [1.0, 2], "z": [0.0, 1], "firm": [3, 0], "year": [2001, 2005]})
    assert_allclose(results.predict(new), dummies.predict(new))
    apart = results.predict(new[["x", "z"]], absorb=[new.firm, new.year])
    assert_allclose(apart, dummies.predict(new))
    assert_allclose(results.leverage, ht.OLS.from_fit(dummies).fit(cov_type="nonrobust").leverage)
    with warns("not-identified") as caught:
        assert results.predict(new.assign(firm=[3, 99])).isna().tolist() == [False, True]
    assert "1 of the new rows" in note(caught, "not-identified")


@quiet
@pytest.mark.parametrize(
    ("keywords", "lines"),
    [
        ({}, ["jackknife (robust to heteroskedasticity)", "refer t x scale to Student"]),
        ({"weights": "1 / x"}, ["1 / x (inverse variances)"]),
        ({"absorb": "firm", "cluster": "firm"}, ["jackknife, clustered by firm", "within 0."]),
        ({"absorb": "firm"}, ["For a panel, pass cluster='firm'"]),
        ({"time": "t"}, ["EWC", "for a time series"]),
    ],
    ids=str,
)
def test_the_summary_says_what_was_used(keywords, lines):
    text = " ".join(str(model(**keywords).fit().summary()).split())
    assert [line for line in lines if line not in text] == []


def test_the_plots_show_the_results_own_numbers():
    dates = pd.period_range("2000-01", periods=N, freq="M")
    results = model("y ~ x", time=dates).fit()
    over_time = results.plot().axes[0]
    assert over_time.get_title() == "Residuals over time"
    assert_allclose(over_time.lines[0].get_ydata(), results.resid)
    grid, mean = results.plot("fit").axes[0].lines[0].get_data()
    assert_allclose(mean, results.predict({"x": grid}))
    (bar,) = results.plot("coefficients").axes[0].collections[0].get_segments()
    assert_allclose(bar[:, 0], results.conf_int().loc["x"])


@quiet
@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: model().fit(cov_type="CR1"), "needs clusters: pass cluster="),
        (lambda: model().fit(cov_type="CR2"), "needs clusters: pass cluster="),
        (lambda: model().fit(cov_type="cluster"), "needs clusters: pass cluster="),
        (lambda: model().fit(groups="firm"), "groups needs cov_type='cluster'"),
        (lambda: model(cluster=["firm", "year"]).fit(cov_type="CR2"), "one way of clusters"),
        (lambda: model(cluster=np.ones(N)), "only one cluster"),
        (lambda: model().fit(cov_type="HAC"), "needs the order of time"),
        (lambda: model(cluster="firm").fit(cov_type="EWC"), "needs the order of time"),
        (lambda: model(cluster="firm", time="year").fit(cov_type="HAC"), "for one time series"),
        (lambda: model(time="year"), "name its units"),
        (lambda: model(time="t").fit(lags=3), "lags is for cov_type='HAC'"),
        (lambda: model(time="t").fit(cov_type="HAC", lags=N), "below the number of rows"),
        (lambda: model(time="t").fit(cov_type="HAC", lags=1.5), "lags"),
        (lambda: model().fit(cov_type="hc3"), "HC3"),
        (lambda: model(weights="w", sample_weights="w"), "the same variable"),
        (lambda: model(weights="z"), "must be positive"),
        (lambda: model("y ~ x | firm"), "absorb="),
        (lambda: model("y ~ 1", absorb="firm"), "no coefficient"),
        (lambda: model("y ~ firm", absorb="firm"), "do not vary within the absorbed 'firm'"),
        (lambda: model(absorb="t"), "Is it an ID"),
        (
            lambda: model(absorb="firm").fit().f_test("C(firm)[T.1] = 0"),
            "'firm', which is absorbed",
        ),
        (lambda: model(absorb="firm").fit().t_test("Intercept = 0"), "which is absorbed"),
        (lambda: model(absorb="firm").fit().lm_test("firm = 0"), "which is absorbed"),
        (lambda: model(absorb="firm").fit().wild_bootstrap("firm = 0"), "which is absorbed"),
        (lambda: model(absorb="firm").fit().predict({"x": [1], "z": [1]}), "each new row's 'firm'"),
        (lambda: model().fit().predict(PANEL, absorb="firm"), "absorb is for new rows"),
        (lambda: model("y ~ x + I(2*x)").fit().f_test("I(2*x) = 0"), "which was left out"),
        (lambda: model().fit().f_test("q = 0"), "The coefficients are Intercept, x, z"),
        (lambda: model().fit().f_test("x = 0, 2 * x = 0"), "repeat the others"),
        (lambda: model().fit().lm_test("x = 0, 2 * x = 0"), "repeat the others"),
        (lambda: model().fit().wild_bootstrap("x = 0, 2 * x = 0"), "repeat the others"),
        (lambda: model(cluster=PANEL.firm % 2).fit().f_test("x = 0, z = 0"), "Test fewer"),
        (lambda: model(cluster=PANEL.firm % 2).fit().wild_bootstrap("x, z"), "Test fewer"),
        (lambda: model(time="t").fit().wild_bootstrap("x = 0"), "one time series"),
        (lambda: model(time="t").fit().test_heteroskedasticity(rng=-1), "rng must be"),
        (lambda: model().fit().conf_int(method="wild", n_resamples=9), "too few for alpha"),
        (lambda: model().fit().conf_int(method="pairs"), "wild"),
        (lambda: ht.OLS.from_fit(ht.Residuals(PANEL.y, PANEL[["x"]])), "a least-squares fit"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(ht.InputError, match=cause):
        call()


@pytest.mark.parametrize(
    ("call", "code", "cause"),
    [
        (lambda: model("y ~ x + I(t == 7)").fit(), "leverage-one", "leverage one"),
        (
            lambda: model("y ~ x + I(t == 7)").fit(cov_type="HC3"),
            "leverage-one",
            "error of 'I(t == 7)[T.True]'.",
        ),
        (
            lambda: model("y ~ x + I(firm == 7)", cluster="firm").fit(),
            "leverage-one",
            "a single cluster",
        ),
        (
            lambda: model("y ~ I(firm < 2)", cluster="firm").fit(cov_type="CR1"),
            "few-clusters",
            "A few clusters",
        ),
        (lambda: model(cluster=PANEL.firm % 5).fit(), "few-clusters", "only 5 clusters"),
        (lambda: model(cluster="firm").fit(cov_type="CR1"), "few-clusters", "only 16 clusters"),
        (
            lambda: model(cluster="firm").fit(cov_type="HC1"),
            "dependence-ignored",
            "ignores the clusters of 'firm'",
        ),
        (
            lambda: model(time="t").fit(cov_type="jackknife"),
            "dependence-ignored",
            "ignores dependence over time",
        ),
        (
            lambda: model(cluster="firm").fit().lm_test("x", robust=False),
            "dependence-ignored",
            "ignores clusters",
        ),
        (lambda: model(cluster=PANEL.firm % 8).fit().lm_test("x"), "few-clusters", "little power"),
        (
            lambda: model(cluster=PANEL.firm % 5).fit().wild_bootstrap("z"),
            "few-clusters",
            "even the bootstrap",
        ),
        (
            lambda: model(cluster=["firm", "year"]).fit().lm_test("z"),
            "dependence-ignored",
            "not for those of 'firm'",
        ),
    ],
)
def test_doubts_are_warned_of_and_kept(call, code, cause):
    with pytest.warns(ht.HettestWarning) as caught:
        notes = call().notes
    assert any(each.code == code and cause in each and each in notes for each in notes_of(caught))


def test_a_row_alone_in_its_absorbed_group_is_no_cause_for_doubt():
    data = PANEL.assign(firm=PANEL.firm.mask(PANEL.t == 7, 99))
    with_it, without = (model(data=d, absorb="firm").fit() for d in (data, data[data.t != 7]))
    assert_allclose(with_it.conf_int(), without.conf_int())


def test_a_panel_without_clusters_is_warned_of_if_its_errors_are_correlated():
    x, y = np.random.default_rng(0).normal(size=(2, 200, 8))
    units = np.repeat(np.arange(200), 8)
    ht.OLS(y.ravel(), x.cumsum(axis=1).ravel(), absorb=units).fit()  # A warning would be an error.
    with warns("dependence-ignored") as caught:
        ht.OLS(y.cumsum(axis=1).ravel(), x.cumsum(axis=1).ravel(), absorb=units).fit()
    assert "correlated within each" in note(caught, "dependence-ignored")


def test_the_bootstrap_warns_of_three_treated_clusters_in_twelve():
    y, cluster = np.random.default_rng(0).normal(size=120), np.arange(120) // 10
    six, three = (
        ht.OLS(y, np.c_[cluster < k, np.ones(120)], cluster=cluster).fit() for k in (6, 3)
    )
    assert not six.wild_bootstrap("x1 = 0").notes
    with warns("few-clusters") as caught:
        three.wild_bootstrap("x1 = 0")
    assert "A few clusters" in note(caught, "few-clusters")


def test_a_wide_interval_is_explained():
    data = PANEL.assign(z=PANEL.z.mask(PANEL.t == 7, 50))
    assert "high leverage decide 'z'" in note(model(data=data).fit(), "few-df")
    assert not model().fit().notes


def test_nothing_is_n_by_n():
    """Such a matrix would take 80 GB."""
    rng, n = np.random.default_rng(0), 100_000
    y, x = rng.normal(size=(2, n))
    for keywords in ({}, {"cluster": np.arange(n) % 2}, {"absorb": np.arange(n) // 2}):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ht.HettestWarning)
            results = ht.OLS(y, x, **keywords).fit()
            tests = (
                results.f_test("x1"),
                results.lm_test("x1"),
                results.wild_bootstrap("x1", n_resamples=19),
            )
        assert all(0 < test.pvalue <= 1 for test in tests)


def test_a_negative_two_way_variance_gives_the_larger_one_way_error():
    firm, year = np.divmod(np.arange(400), 20)
    data = {"firm": firm, "year": year, "x": 1.0 * (firm % 2 == year % 2) - 0.5}
    # Each x e cancels within its firm and its year, but for a little noise.
    data["y"] = (-1.0) ** (firm // 2 + year // 2) + np.random.default_rng(0).normal(size=400) / 99

    def error(cluster):
        return ht.OLS.from_formula("y ~ x", data, cluster=cluster).fit(cov_type="CR1").bse["x"]

    with warns("not-positive") as caught:
        found = error(["firm", "year"])
    assert len(caught) == 1
    assert found == pytest.approx(max(error("firm"), error("year")))


def test_a_sum_of_three_effects_that_no_rows_identify_is_not_predicted():
    """Any two of the categories are connected, but the cohort is the year less the age."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(6, size=(900, 2)), columns=["age", "year"])
    data = data.assign(cohort=data.year - data.age, x=rng.random(900), y=rng.random(900))
    fit = ht.OLS.from_formula("y ~ x", data, absorb=["age", "year", "cohort"]).fit()
    with warns("not-identified") as caught:
        found = fit.predict(data[:2].assign(cohort=data.cohort[:2] + np.arange(2)))
    assert "1 of the new rows" in note(caught, "not-identified")
    np.testing.assert_allclose(found, [fit.fittedvalues[0], np.nan])


@pytest.mark.parametrize("kind", [ht.OLS, ht.FGLS])
def test_robust_is_not_corrected_to_its_opposite(kind):
    with pytest.raises(ht.InputError, match="'HC1' for Stata") as caught:
        kind.from_formula(FORMULA, PANEL).fit(cov_type="robust")
    assert "nonrobust" not in str(caught.value)
