"""The forms for clusters, absorbed effects and survey weights."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.signal import lfilter

import hettest as ht
from hettest._data.build import design_from_formula, from_formula
from hettest.exceptions import collected_doubts
from hettest.fits.iv import IVFit
from hettest.fits.solve import solve
from hettest.inference.resampling import DonorClusters
from tests.notes import codes, note, warns

TESTS = {
    "breusch_pagan": ht.breusch_pagan,
    "white": ht.white,
    "white-fitted": partial(ht.white, scale="fitted"),
    "glejser": ht.glejser,
    "harvey": ht.harvey,
    "park": partial(ht.park, scale="w"),
    "szroeter": partial(ht.szroeter, order_by="x"),
    "levene": partial(ht.levene, groups="g"),
    "brown_forsythe": partial(ht.brown_forsythe, groups="g"),
}
DECLARED = {
    "clusters": {"cluster": "firm"},
    "survey": {"sample_weights": "w"},
    "panel": {"absorb": "firm", "weights": "w"},
    "all": {"absorb": ["firm", "year"], "time": "year", "sample_weights": "w", "cluster": "firm"},
}
QUICK = {"n_resamples": 19}


def panel(seed=0, firms=30, years=5, slope=0.0, rho=0.0):
    """Skewed errors with a firm's effect in them, and an x that varies mostly between firms."""
    rng, n = np.random.default_rng(seed), firms * years
    firm, year = np.divmod(np.arange(n), years)
    x = rng.normal(size=firms)[firm] + rng.normal(size=n) / 2
    shocks = lfilter([1], [1, -rho], rng.chisquare(4, (firms, years)) - 4).ravel()
    y = 3 * x + np.exp(slope * x) * (shocks + rng.chisquare(4, firms)[firm] - 4)
    columns = {"x": x, "y": y, "w": rng.uniform(0.5, 2, n), "g": rng.choice(list("abc"), n)}
    return pd.DataFrame({"firm": firm, "year": year} | columns)


def fit_of(frame, formula="y ~ x", **keywords):
    return solve(from_formula(formula, frame, **keywords))


def statistic(influence, clusters):
    sums = pd.DataFrame(np.asarray(influence)).groupby(np.asarray(clusters)).sum().to_numpy()
    return sums.sum(0) @ np.linalg.solve(sums.T @ sums, sums.sum(0))


def centred(values):
    return values - values.mean()


def test_it_is_the_clustered_score_statistic():
    f = panel()
    fit = smf.ols("y ~ x + w", f).fit(cov_type="cluster", cov_kwds={"groups": f.firm})
    expected = statistic(centred(f[["x", "w"]]).mul(centred(fit.resid**2), axis=0), f.firm)
    for options in ({}, {"studentize": False}, {"form": "f"}):
        test = ht.breusch_pagan(fit, **options, **QUICK)
        assert (test.statistic, test.df) == (pytest.approx(expected), 2)
        assert test.name.startswith("Breusch-Pagan test on x, w, clustered by")


def test_survey_weights_weight_the_fit_the_centring_and_the_sum():
    f = panel()
    squares = smf.wls("y ~ x", f, weights=f.w).fit().resid ** 2
    z, a = (v - np.average(v, weights=f.w) for v in (f.x, squares))
    test = ht.breusch_pagan(fit_of(f, sample_weights="w"), **QUICK)
    assert test.statistic == pytest.approx(statistic(f.w * z * a, f.index))
    assert "survey-weighted" in test.name


def test_glejser_allows_for_the_fitted_mean():
    """The oracle moves each cluster's weight, and so finds its influence numerically."""
    f = panel(firms=40, years=50)
    x = np.column_stack([np.ones(len(f)), f.x])

    def mean_score(weights):
        resid = f.y - x @ np.linalg.solve(x.T * weights @ x, x.T * weights @ f.y)
        return np.cov(f.x, np.abs(resid), aweights=weights, ddof=0)[0, 1] * weights.sum()

    moved = [
        mean_score(1 + 0.1 * (f.firm == k).to_numpy())
        - mean_score(1 - 0.1 * (f.firm == k).to_numpy())
        for k in range(40)
    ]
    found = ht.glejser(fit_of(f, cluster="firm"), **QUICK).statistic
    # The oracle takes each row's own slope of |e|, and we their mean: they agree in the limit.
    assert found == pytest.approx(statistic(moved, range(40)), rel=0.1)


def test_a_panel_is_rescaled_and_centred_by_length():
    f = panel().sample(frac=0.6, random_state=0)
    f["e"] = smf.ols("y ~ x + C(firm)", f).fit().resid
    f["length"] = f.groupby("firm").e.transform("size")
    kept = f[f.length > 1].assign(a=lambda d: d.e**2 / (1 - 1 / d.length))
    a, z = (kept.groupby("length")[name].transform(centred) for name in "ax")
    test = ht.breusch_pagan(fit_of(f, absorb="firm"), **QUICK)
    assert test.statistic == pytest.approx(statistic(a * z, kept.firm))
    assert "clustered by firm" in test.name


def test_with_time_a_panel_is_differenced():
    f = panel().sample(frac=0.8, random_state=0).sort_index()
    f["e"] = smf.ols("y ~ x + C(firm)", f).fit().resid
    steps = f.groupby("firm")[["e", "x", "year"]].diff().dropna()
    pairs = steps.assign(a=steps.e**2, z=f.x - steps.x / 2)
    a, z = (pairs.groupby("year")[name].transform(centred) for name in "az")
    found = ht.breusch_pagan(fit_of(f, absorb="firm", time="year"), **QUICK).statistic
    # Ours also has the effect of the slope, which vanishes only in the limit.
    assert found == pytest.approx(statistic(a * z, f.firm[pairs.index]), rel=0.02)


def test_dummies_for_the_clusters_are_absorbed():
    f = panel()
    dummies = ht.white(fit_of(f, "y ~ C(firm) + x", cluster="firm"))
    absorbed = ht.white(fit_of(f, absorb="firm"))
    assert dummies.statistic == pytest.approx(absorbed.statistic)
    assert dummies.pvalue == absorbed.pvalue


def test_a_few_large_absorbed_groups_are_only_dummies():
    f = panel()
    test = ht.breusch_pagan(fit_of(f, absorb="g"))
    assert test.statistic == pytest.approx(ht.breusch_pagan("y ~ x + g", "x", data=f).statistic)
    assert not test.notes


@pytest.mark.parametrize("declared", DECLARED)
def test_units_labels_and_row_order_change_nothing(declared):
    f = panel().iloc[3:-2]
    other = f.assign(y=f.y * 1e-8, x=f.x * 1e6 + 1e9, w=f.w * 1e4, firm=-f.firm)
    fits = [
        fit_of(each, **DECLARED[declared]) for each in (f, other.sample(frac=1, random_state=0))
    ]
    quantile = {} if fits[0].data.absorbed else {"mss": ht.machado_santos_silva}
    for name, test in (TESTS | quantile).items():
        with collected_doubts():
            one, two = (test(fit, n_resamples=39) for fit in fits)
        assert two.statistic == pytest.approx(one.statistic, rel=1e-5), name
        assert two.pvalue == one.pvalue, name
        assert "clustered" in one.name or "survey-weighted" in one.name


def test_size_and_power():
    def rate(count, slope=0.0, **keywords):
        fits = (fit_of(panel(seed, years=20, slope=slope), **keywords) for seed in range(count))
        return np.mean([ht.glejser(fit, **QUICK).reject() for fit in fits])

    assert rate(40) > 0.15
    assert rate(150, cluster="firm") == pytest.approx(0.05, abs=2 * np.sqrt(0.05 * 0.95 / 150))
    assert rate(20, slope=0.7, cluster="firm") > 0.5


def test_after_iv_the_sum_allows_for_the_endogenous_regressor():
    f = panel().assign(z=lambda d: d.x, x=lambda d: d.x + d.w * (d.y - 3 * d.x) / 4)
    z, _ = design_from_formula("~ z", f)
    fit = IVFit(data=replace(from_formula("y ~ x", f, cluster="firm"), instruments=z))
    x, e, p = fit.data.x.values, fit.resid, centred(f.z).to_numpy()
    on_slopes = np.linalg.solve(z.values.T @ x, z.values.T * e)
    expected = statistic(p * centred(e**2) - 2 * (p * e) @ x @ on_slopes, f.firm)
    assert ht.breusch_pagan(fit, **QUICK).statistic == pytest.approx(expected)
    with warns("endogenous") as caught:
        ht.breusch_pagan(fit, "x", **QUICK)
    assert "'x'" in note(caught, "endogenous")
    with warns("instruments") as caught:
        assert " on z" in ht.breusch_pagan(IVFit(data=replace(fit.data, clusters=()))).name
    assert "pagan_hall" in note(caught, "instruments")


def test_serial_correlation_without_time_warns():
    def warned(rho, **keywords):
        f = panel(firms=60, years=8, rho=rho).sample(frac=1, random_state=0)
        with collected_doubts() as doubts:
            ht.white(fit_of(f, "y ~ x + year", absorb="firm", **keywords), **QUICK)
        return "serial-correlation" in codes(doubts)

    assert [warned(0.7), warned(0.0), warned(0.7, time="year")] == [True, False, False]


def test_large_samples():
    f = panel(firms=6000, years=2).assign(state=lambda d: d.firm % 40)
    many = ht.breusch_pagan(fit_of(f, cluster="firm"))
    assert many.pvalue == pytest.approx(stats.chi2.sf(many.statistic, 1))
    fit = fit_of(f, cluster="state")
    thinned, whole = (
        ht.breusch_pagan(fit, method=method, n_resamples=399)
        for method in ("asymptotic", "permutation")
    )
    assert thinned.statistic == whole.statistic
    assert thinned.pvalue == pytest.approx(whole.pvalue, abs=3 * np.sqrt(2 * 0.25 / 399))


def test_each_cluster_reads_one_donor():
    sizes = np.array([1, 2, 7])
    codes = np.repeat(np.arange(3), sizes)
    draws = DonorClusters(1.0 * codes, sizes).draw(np.random.default_rng(0), 2000)
    assert np.array_equal(draws, draws[:, [0, 1, 3]][:, codes])
    assert np.mean(draws[:, 0] == 2) == pytest.approx(0.7, abs=3 * np.sqrt(0.21 / 2000))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: ht.white(fit_of(f, cluster="year")), "Too few clusters: 'year' has 5"),
        (
            lambda f: ht.white(fit_of(f[:40], "y ~ x + w + g", cluster="firm")),
            "Too few clusters: 8",
        ),
        (lambda f: ht.glejser(fit_of(f, cluster="firm"), 1.0 * (f.firm == 3)), "only one cluster"),
        (lambda f: ht.levene(fit_of(f, absorb="firm"), "firm"), "groupwise"),
        (lambda f: ht.white(fit_of(f[f.year < 2], absorb="firm"), "year"), "two periods"),
    ],
)
def test_bad_input(call, message):
    with collected_doubts(), pytest.raises(ht.InputError, match=message):
        call(panel())


def test_the_auxiliary_regression_shows_its_rows():
    f = panel().set_axis(np.arange(150)[::-1] * 3)
    fit = smf.ols("y ~ x", f).fit()
    expected = smf.ols("a ~ x", f.assign(a=fit.resid**2)).fit()
    test = ht.breusch_pagan(fit)
    pd.testing.assert_series_equal(test.fittedvalues, expected.fittedvalues, check_names=False)
    pd.testing.assert_series_equal(test.resid, expected.resid, check_names=False)
    assert ht.arch_lm(fit.resid, 2).resid.index.equals(f.index[2:])
