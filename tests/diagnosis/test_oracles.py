"""The clustered verdict against slow computations from the formulas in the manual.

The one regressor is a dummy, so the verdict has one member and its statistic is -log10 of that
member's p-value. Each test also computes the value without its correction, and checks that the
data tell the two apart.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.signal import lfilter

import hettest as ht
from hettest._data.build import design_from_formula, from_formula
from hettest.fits.iv import IVFit

pytestmark = pytest.mark.filterwarnings("ignore::hettest.HettestWarning")
# The package stops its robust fit within a hundredth of a standard error.
CLOSE = 5e-3


def huber_residuals(y, x):
    """Least squares, repeated on residuals of which the largest tenth are clipped."""
    x, resid = np.reshape(np.asarray(x, float), (len(y), -1)), np.asarray(y)
    resid = resid - x @ np.linalg.lstsq(x, resid)[0]
    for _ in range(300):
        reach = np.quantile(np.abs(resid), 0.9)
        resid = resid - x @ np.linalg.lstsq(x, resid.clip(-reach, reach))[0]
    return resid


def score_function(resid):
    """(r^2 - kappa r) / (6 + r^2), for tails that are no heavier than those of t(6)."""
    body, tail = np.quantile(np.abs(resid), [0.6, 0.975])
    assert tail / body < stats.t.ppf(0.9875, 6) / stats.t.ppf(0.8, 6)
    scale = body / stats.t.ppf(0.8, 6)

    def score(e, kappa):
        return ((e / scale) ** 2 - kappa * e / scale) / (6 + (e / scale) ** 2)

    def drift(kappa):
        return np.mean(score(resid + 1e-5, kappa) - score(resid - 1e-5, kappa))

    kappa = optimize.brentq(drift, -20, 20)
    return lambda e: score(e, kappa)


def cluster_sums(resid, z, clusters, strata=0):
    table = pd.DataFrame({"a": score_function(resid)(resid), "z": np.asarray(z), "s": strata})
    centred = table[["a", "z"]] - table.groupby("s").transform("mean")
    return (centred.a * centred.z).groupby(np.asarray(clusters)).sum().to_numpy()


def statistic(sums):
    return -np.log10(stats.chi2.sf(sums.sum() ** 2 / (sums**2).sum(), 1))


def verdict(fit, data=None, **options):
    return ht.diagnose(fit, data, **{"mean": "as-given", "n_resamples": 19} | options).verdict


def assert_corrected(found, right, uncorrected):
    assert found == pytest.approx(right, rel=CLOSE)
    assert uncorrected != pytest.approx(right, rel=10 * CLOSE)


def test_sums_are_taken_within_clusters():
    rng, firm = np.random.default_rng(0), np.arange(600) // 10
    d = 1.0 * (rng.random(60)[firm] + rng.random(600) / 4 > 0.6)
    y = d + (1 + d / 3) * (rng.uniform(-2, 2, 60)[firm] + rng.random(600))
    resid = huber_residuals(y, np.column_stack([np.ones(600), d]))
    assert_corrected(
        verdict("y ~ d", {"y": y, "d": d}, cluster=firm).statistic,
        statistic(cluster_sums(resid, d, firm)),
        statistic(cluster_sums(resid, d, np.arange(600))),
    )


def test_deviations_are_divided_by_their_standard_deviation():
    """Without sqrt(1 - 1 / T), the longer units would get larger scores and more weight."""
    rng = np.random.default_rng(0)
    firm = np.repeat(np.arange(300), np.resize([2, 2, 2, 8], 300))
    f = pd.DataFrame({"firm": firm, "T": np.bincount(firm)[firm]})
    f["d"] = 1.0 * (rng.random(300)[firm] + rng.random(len(f)) / 2 > 0.75)
    f["y"] = (1 + f.d * (f["T"] == 2)) * rng.uniform(-1, 1, len(f))
    within = f[["y", "d"]] - f.groupby("firm")[["y", "d"]].transform("mean")

    def tested(sd):
        resid = huber_residuals(within.y / sd, within.d / sd)
        return statistic(cluster_sums(resid, f.d, firm, f["T"].to_numpy()))

    found = verdict("y ~ d", f, absorb="firm").statistic
    assert_corrected(found, tested(np.sqrt(1 - 1 / f["T"])), tested(1))


def test_differences_are_compared_with_those_over_the_same_gap():
    rng, years = np.random.default_rng(0), np.array([0, 1, 2, 4, 6])
    walks = lfilter([1], [1, -0.7], rng.uniform(-1, 1, (150, 7)))[:, years]
    f = pd.DataFrame({"firm": np.arange(750) // 5, "year": np.tile(years, 150), "y": walks.ravel()})
    f["d"] = 1.0 * (rng.random(750) < 0.1 + f.year / 8)
    steps = f.groupby("firm").diff().dropna()
    resid, middle = huber_residuals(steps.y, steps.d), f.d[steps.index] - steps.d / 2
    assert_corrected(
        verdict("y ~ d", f, absorb="firm", time="year").statistic,
        statistic(cluster_sums(resid, middle, f.firm[steps.index], steps.year.to_numpy())),
        statistic(cluster_sums(resid, middle, f.firm[steps.index])),
    )


def test_after_instruments_each_sum_has_its_part_in_the_error_of_the_slopes():
    rng, firm = np.random.default_rng(0), np.arange(400) // 4
    d, e = 1.0 * (rng.random(400) < 0.5), rng.uniform(-1, 1, 400)
    x = d + 3 * d * e + rng.random(400) / 10
    f = pd.DataFrame({"y": x + (1 + d / 3) * e, "x": x, "d": d})
    instruments = design_from_formula("~ d", f)[0]
    fit = IVFit(data=replace(from_formula("y ~ x", f, cluster=firm), instruments=instruments))
    regressors, z = fit.data.x.values, instruments.values
    coef = np.linalg.solve(z.T @ regressors, z.T @ f.y)
    resid = f.y.to_numpy() - regressors @ coef
    score, sums = score_function(resid), cluster_sums(resid, d, firm)
    # What the total loses if the coefficients move by one cluster's part in their error
    parts = []
    for rows in (firm == g for g in range(100)):
        step = 1e-4 * regressors @ np.linalg.solve(z.T @ regressors, z[rows].T @ resid[rows])
        parts.append((d - d.mean()) @ (score(resid + step) - score(resid - step)) / 2e-4)
    assert_corrected(verdict(fit).statistic, statistic(sums - parts), statistic(sums))


@pytest.mark.parametrize("method", ["permutation", "asymptotic"])
def test_the_draws_put_back_what_centring_takes_from_a_large_cluster(method):
    """Centring takes a cluster's share of the rows. So many clusters get signs, or the limit."""
    rng, sizes = np.random.default_rng(0), np.array([400, 300, *[4] * 100])
    firm = np.repeat(np.arange(102), sizes)
    d = 1.0 * (firm % 2)
    y = rng.uniform(0.5, 1.5, 102)[firm] * rng.uniform(-1, 1, len(firm))
    sums = cluster_sums(huber_residuals(y, np.column_stack([np.ones(len(y)), d])), d, firm)
    draws = rng.standard_normal((400_000, 102))
    draws = np.sign(draws) if method == "permutation" else draws

    def critical(parts):
        return np.quantile(np.abs(draws @ parts), 0.9) / np.linalg.norm(sums)

    found = verdict("y ~ d", {"y": y, "d": d}, cluster=firm, n_resamples=400_000, method=method)
    as_z = stats.norm.isf(10 ** -found.critical_values.upper[0.10] / 2)
    assert_corrected(as_z, critical(sums / np.sqrt(1 - sizes / sizes.sum())), critical(sums))
