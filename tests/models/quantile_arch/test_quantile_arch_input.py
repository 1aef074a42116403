"""What QuantileARCH takes, refuses and warns of."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import hettest as ht
from hettest import simulation as sim
from hettest.exceptions import collected_doubts
from tests.notes import codes, note, warns

X = sim.arch(0.3).draw(200)["ret"].to_numpy()
DATED = pd.Series(X, pd.bdate_range("2020-01-01", periods=200), name="ret")


@pytest.mark.parametrize(
    ("endog", "options", "message"),
    [
        (np.zeros(50), {}, "constant"),
        (np.tile([1.0, -1.0], 25), {}, "absolute value of 'y' is constant"),
        (np.tile([1.0, -2.0], 25), {"lags": 2}, "collinear"),
        (X * (np.arange(200) % 50 == 7), {}, "98% of 'y' is zero"),
        (X * (np.arange(200) % 50 == 7), {"exog": np.ones(200)}, "98% of 'y' is zero"),
        (X, {"exog": 2 * X}, "exactly"),
        (X, {"exog": 2}, "write lags=2"),
        (X, {"lags": 67}, "Too many lags.*at most 66"),
        (X, {"lags": 10**12}, "Too many lags"),
        (X, {"lags": "aic", "max_lags": 100}, "Too many lags"),
        (X[:10], {}, "too short"),
        (X, {"lags": 0}, "at least 1"),
        (X, {"lags": 1.5}, "whole number"),
        (X, {"lags": "hqic"}, "'aic', 'bic'"),
        (X, {"max_lags": 3}, "needs lags='aic'"),
        (X, {"form": "garch"}, "'linear', 'quadratic'"),
        (np.insert(X, 50, np.nan), {}, "gap.*after row 49"),
        (np.insert(X, 0, np.nan), {"missing": "raise"}, "missing"),
        (np.insert(X, 50, np.inf), {}, "infinite"),
        (DATED[::-1], {}, "newest first"),
        (DATED[::-1].to_period("D"), {}, "newest first"),
        (DATED.set_axis(DATED.index.strftime("%Y-%m-%d"))[::-1], {}, "newest first"),
        (DATED.sort_values(), {}, "not sorted"),
    ],
)
def test_refusals(endog, options, message):
    with pytest.raises(ht.InputError, match=message):
        ht.QuantileARCH(endog, **options).fit()


def test_a_gap_in_a_regressor_and_bad_quantile_counts_are_refused():
    data = {"ret": X, "x": np.where(np.arange(200) == 9, np.nan, X[::-1])}
    with pytest.raises(ht.InputError, match="gap"):
        ht.QuantileARCH.from_formula("ret ~ x", data)
    for count, message in [(0, "at least 1"), (10**9, "past the limit")]:
        with pytest.raises(ht.InputError, match=message):
            ht.QuantileARCH(X).fit(count)
    with pytest.raises(TypeError):
        ht.QuantileARCH(X, lag=2)


@pytest.mark.parametrize(
    ("formula", "data", "code", "cause"),
    [
        ("ret ~ 1", {"ret": 100 * np.exp(np.cumsum(X) / 100)}, "not-returns", "looks like prices"),
        ("ret ~ 0", {"ret": np.cumsum(X)}, "not-returns", "looks like prices"),
        ("ret ~ 0", {"ret": 1 + X / 100}, "not-returns", "always positive"),
        (
            "ret ~ 1",
            {"ret": lfilter([1], [1, -0.6], X)},
            "serial-correlation",
            "Add lags to the mean",
        ),
        (
            "ret ~ 1",
            DATED.to_frame().drop(DATED.index[50:90]),
            "time-order",
            "gap, from 2020-03-10",
        ),
        (
            "ret ~ 1",
            pd.DataFrame({"ret": X}, pd.period_range("2000", periods=201, freq="M").delete(9)),
            "time-order",
            "gap",
        ),
        ("ret ~ 1", pd.DataFrame({"ret": X}, DATED.index[:100].repeat(2)), "time-order", "repeats"),
        (
            "ret ~ 1",
            {"ret": X, "date": DATED.index[::-1]},
            "time-order",
            "'date' are not in time order",
        ),
    ],
)
def test_doubts_are_warned_of_and_noted(formula, data, code, cause):
    with warns(code) as caught:
        results = ht.QuantileARCH.from_formula(formula, data).fit()
    assert cause in note(caught, code)
    assert cause in note(results, code)


def test_missing_ends_are_dropped_and_counted():
    results = ht.QuantileARCH(np.pad(X, (2, 1), constant_values=np.nan)).fit()
    np.testing.assert_array_equal(results.params, ht.QuantileARCH(X).fit().params)
    assert "200 (3 dropped" in str(results.summary(test=False))
    assert results.conditional_scale.index[0] == 3


def test_a_statsmodels_fit_stands_for_its_residuals():
    from statsmodels.regression.linear_model import OLS

    fit = OLS(DATED, np.column_stack([np.ones(200), np.arange(200)])).fit()
    results = ht.QuantileARCH(fit).fit()
    pd.testing.assert_series_equal(
        results.conditional_scale, ht.QuantileARCH(fit.resid).fit().conditional_scale
    )
    assert "estimated-mean" in codes(results.test_heteroskedasticity(n_resamples=19))


def test_an_arch_fit_stands_for_its_standardised_residuals():
    arch = pytest.importorskip("arch")
    fit = arch.arch_model(DATED, mean="AR", lags=2, vol="ARCH").fit(disp="off")
    for given_as in (fit, fit.std_resid):
        results = ht.QuantileARCH(given_as).fit()
        np.testing.assert_array_equal(results.resid, fit.std_resid[2:])
        assert "standardised" in codes(results.test_heteroskedasticity(n_resamples=19))


def test_autocorrelation_is_warned_of_but_arch_alone_is_not():
    def warned(x):
        with collected_doubts() as doubts:
            ht.QuantileARCH(x).fit(3)
        return "serial-correlation" in codes(doubts) and "autocorrelation" in note(
            doubts, "serial-correlation"
        )

    shocks = np.random.default_rng(0).normal(size=(100, 150))
    assert sum(map(warned, lfilter([1], [1, -0.5], shocks))) >= 95
    process = ht.simulation.arch(0.5, "t5")
    rng = np.random.default_rng(0)
    assert sum(warned(process.sampler(150, rng)["ret"]) for _ in range(100)) <= 3


def test_the_sp500_is_tested_by_the_limit_without_a_warning():
    prices = pytest.importorskip("arch.data.sp500").load()["Adj Close"]
    results = ht.QuantileARCH.from_formula("ret ~ 1", {"ret": np.log(prices).diff()}, lags=5).fit()
    test = results.test_heteroskedasticity()
    assert (test.method, test.df, test.notes) == ("asymptotic", 5, ())
    assert test.pvalue < 1e-100


@pytest.mark.filterwarnings("ignore::hettest.HettestWarning")
@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(
    values=st.lists(
        st.sampled_from([0, 0, 0, 1, -1, 2, 1e-8, 1e8]) | st.floats(-9, 9, width=16),
        min_size=12,
        max_size=40,
    )
    | st.integers(0, 99).map(lambda seed: np.random.RandomState(seed).uniform(-9, 9, 40)),
    lags=st.sampled_from([1, 2, "aic"]),
    form=st.sampled_from(["linear", "quadratic"]),
    regressors=st.integers(0, 2),
    statistic=st.sampled_from(["waq", "single", "qs", "lm", "lbs", "rank"]),
)
def test_any_series_gives_a_finite_result_or_a_refusal(values, lags, form, regressors, statistic):
    y = np.array(values, dtype=float)
    x = np.column_stack([np.ones(len(y) - 1), y[:-1]])[:, :regressors] if regressors else None
    try:
        results = ht.QuantileARCH(y[1:], x, lags, form, max_lags=2 if lags == "aic" else None).fit()
        test = results.test_heteroskedasticity(statistic=statistic, n_resamples=19)
    except ht.InputError:
        assert len(np.unique(np.abs(y).round(2))) < 30 or np.abs(y).max() > 9, "an ordinary series"
        return
    numbers = [*results.params, *results.bse, *results.std_resid, results.forecast_quantile(0.5)]
    assert np.isfinite([*numbers, *results.quantile_bse.to_numpy().ravel()]).all()
    assert 0 < test.pvalue <= 1
