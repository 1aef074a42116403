"""The tests across the units of a panel, against slow sums."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.signal import lfilter

import hettest as ht
from hettest._data.build import from_formula
from hettest.fits.solve import solve
from tests.notes import codes, note, warns


def panel(units=30, periods=6, spread=0.0, rho=0.0, seed=0):
    rng = np.random.default_rng(seed)
    errors = lfilter([1], [1, -rho], rng.standard_t(4, (units, periods + 20)))[:, 20:]
    errors = (errors * np.exp(spread * rng.normal(size=(units, 1)))).ravel()
    unit, time = np.divmod(np.arange(errors.size), periods)
    x = rng.normal(size=errors.size)
    return pd.DataFrame({"y": x + unit + errors, "x": x, "unit": unit, "t": time})


def within(frame, **keywords):
    return solve(from_formula("y ~ x", frame, absorb="unit", **keywords))


def test_groupwise_is_its_sum_over_pairs():
    frame = panel(periods=9).sample(200, random_state=0).assign(w=lambda d: 1 + d.t)
    fit = within(frame, weights="w")
    e, variance = fit.resid / fit.sqrt_weights, 1 / fit.weights
    units = [
        {
            (s, t): (abs(e[s] - e[t]) / np.sqrt(variance[s] + variance[t])) ** 0.5
            for s, t in combinations(rows, 2)
        }
        for rows in frame.groupby("unit").indices.values()
        if len(rows) >= 4
    ]
    mean = np.mean([a for unit in units for a in unit.values()])
    scores = [np.array([*unit.values()]) - mean for unit in units]
    shared = [np.array([[len({*p} & {*q}) for p in unit] for q in unit]) for unit in units]
    both = list(zip(scores, shared, strict=True))
    u = np.mean(np.concatenate([np.outer(a, a)[m == 1] for a, m in both]))
    v = np.mean(np.concatenate(scores) ** 2) - 2 * u
    total = variance = 0
    for a, m in both:
        k = (m == 0) / np.sum(m > 0)
        product = k @ (v * np.eye(len(a)) + u * m)
        total, variance = total + a @ k @ a, variance + 2 * np.trace(product @ product)
    test = ht.groupwise(fit, "unit", n_resamples=19)
    assert test.statistic == pytest.approx(total / np.sqrt(variance))


def test_greenes_test_is_its_formula_and_warns_in_a_short_panel():
    frame = panel()
    squares = smf.ols("y ~ x + C(unit)", frame).fit().resid ** 2
    by_unit = squares.groupby(frame.unit)
    expected = ((by_unit.mean() - squares.mean()) ** 2 / by_unit.sem() ** 2).sum()
    with warns("unsafe-limit"):
        test = ht.groupwise(within(frame), "unit", "asymptotic")
    assert (test.statistic, test.df) == (pytest.approx(expected), 30)


def test_groupwise_holds_its_size_under_heavy_tails_and_has_power():
    def rate(count, **design):
        fits = (within(panel(seed=seed, **design)) for seed in range(count))
        return np.mean([ht.groupwise(fit, "unit", n_resamples=19).reject() for fit in fits])

    assert rate(100) < 0.05 + 2 * np.sqrt(0.05 * 0.95 / 100)
    assert rate(10, spread=0.8) >= 0.8


def test_groupwise_takes_a_limit_that_agrees_with_its_permutations():
    fit = within(panel(2000, 4))
    limit, permuted = (
        ht.groupwise(fit, "unit", m, n_resamples=399) for m in ("auto", "permutation")
    )
    assert limit.method == "asymptotic"
    assert limit.pvalue == pytest.approx(permuted.pvalue, abs=3 * 0.5 / np.sqrt(399))


def test_groupwise_says_what_it_assumes():
    frame = panel(60, 8, rho=0.8)
    test = ht.groupwise(within(frame, time="t"), "unit", n_resamples=19)
    assert codes(test) == ["prewhitened"]
    assert float(test.notes[0].split(" - ")[1][:4]) == pytest.approx(0.8, abs=0.2)
    for fit, code, fact in (
        (within(frame), "serial-correlation", "time="),
        (within(panel(periods=2)), "needs-normal", ""),
        (within(panel(), cluster="t"), "dependent-rows", "clusters of t"),
    ):
        with warns(code) as caught:
            ht.groupwise(fit, "unit", n_resamples=19)
        assert fact in note(caught, code)
    with pytest.raises(ht.InputError, match="two periods"):
        ht.groupwise(within(panel(periods=2)), "unit", "asymptotic")
