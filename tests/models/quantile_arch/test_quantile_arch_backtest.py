"""QuantileARCH's forecasts out of sample, and the tests of their breaches."""

import json
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import hettest as ht
from benchmarks.garch_series import gjr
from hettest.inference.resampling import Resampler
from hettest.models.quantile_arch.backtest import breach_tests
from tests.notes import codes, ignoring, note, warns

DATA = gjr(0.05, 0.1, 0.85, "t5").draw(500).set_index(pd.bdate_range("2020-01-01", periods=500))
DATA["x"] = np.cos(np.arange(500))
QUICK = {"window": 200, "refit_every": 70, "n_resamples": 99}


def fit(formula="ret ~ 1", data=DATA, **options):
    return ht.QuantileARCH.from_formula(formula, data, **options).fit()


@pytest.fixture(scope="module")
def backtest():
    return fit(memory="auto").backtest(0.05, **QUICK)


@ignoring("scale-not-positive")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("ret ~ 0", {"lags": "aic", "max_lags": 4}),
        ("ret ~ 1", {"memory": "auto", "asymmetric": True}),
        ("ret ~ x", {"memory": 0.9, "lags": 2, "form": "quadratic"}),
    ],
)
def test_a_forecast_after_a_refit_is_that_of_a_fit_to_the_window(formula, options):
    forecasts = fit(formula, **options).backtest(0.05, **QUICK).forecasts
    assert forecasts.index.equals(DATA.index[200:])
    for start in (200, 270, 480):
        alone = fit(formula, DATA[start - 200 : start], **options)
        expected = alone.forecast_quantile(0.05, DATA[start : start + 1])
        assert forecasts.iloc[start - 200] == pytest.approx(expected)


def test_between_refits_the_scale_follows_the_series(backtest):
    first = fit(data=DATA[:200], memory="auto")
    (intercept, slope), mean, d = first.params, first.mean_params.iloc[0], first.decay
    scale, quantile = first.forecast_scale(), np.quantile(first.std_resid, 0.05, method="weibull")
    for day in DATA.index[200:270]:
        assert backtest.forecasts[day] == pytest.approx(mean + scale * quantile)
        scale = (1 - d) * (intercept + slope * abs(DATA["ret"][day] - mean)) + d * scale


def test_no_forecast_sees_its_own_row_or_a_later_one(backtest):
    changed = DATA.assign(ret=DATA["ret"] * np.where(np.arange(500) < 300, 1, -9))
    forecasts = fit(data=changed, memory="auto").backtest(0.05, **QUICK).forecasts
    np.testing.assert_allclose(forecasts[:101], backtest.forecasts[:101], rtol=1e-12)
    assert forecasts.iloc[101] != backtest.forecasts.iloc[101]


def test_the_loss_and_the_statistics_follow_their_formulas(backtest):
    u = (DATA["ret"][200:] - backtest.forecasts).to_numpy()
    hits, tests = (u < 0).astype(int), backtest.tests
    assert backtest.breach_rate == hits.mean()
    assert backtest.loss == pytest.approx(np.mean(np.maximum(0.05 * u, -0.95 * u)))
    kupiec = stats.power_divergence(np.bincount(hits), [285, 15], lambda_=0).statistic
    pairs = pd.crosstab(hits[:-1], hits[1:])
    independence = stats.chi2_contingency(pairs, correction=False, lambda_=0).statistic
    lags = [hits[4 - j : -j] for j in range(1, 5)]
    x = np.column_stack([np.ones(296), *lags, backtest.forecasts[4:]])
    dq = np.sum(sm.OLS(hits[4:] - 0.05, x).fit().fittedvalues ** 2) / (0.05 * 0.95)
    found = [test.statistic for test in tests.values()]
    np.testing.assert_allclose(found, [kupiec, kupiec + independence, dq])
    assert [test.df for test in tests.values()] == [1, 2, 6]


def test_each_test_sees_its_own_failure():
    def rejected(hits, forecasts):
        tests = breach_tests(1.0 * hits, 0.05, forecasts, "auto", Resampler(99))
        return [test.reject() for test in tests.values()]

    day, wave = np.arange(1000), np.cos(np.arange(1000))
    assert rejected(day < 0, wave) == [True, True, True]
    assert rejected(day % 100 < 5, wave) == [False, True, True]
    assert rejected(day % 20 == 0, 1.0 * (day % 20 == 0))[::2] == [False, True]


def test_the_limits_are_used_only_with_many_breaches():
    rng = np.random.default_rng(0)
    hits, forecasts = 1.0 * (rng.random(12_000) < 0.05), rng.normal(size=12_000)
    test = breach_tests(hits, 0.05, forecasts, "auto", Resampler())["Christoffersen"]
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2))
    with warns("unsafe-limit") as caught:
        fit().backtest(0.05, method="asymptotic", **QUICK)
    assert "too rare" in note(caught, "unsafe-limit")


def test_an_upper_quantile_mirrors_a_lower_one_in_any_units(backtest):
    upper = fit(data=DATA * -1e6, memory="auto").backtest(0.95, n_jobs=2, **QUICK)
    np.testing.assert_allclose(upper.forecasts, -1e6 * backtest.forecasts)
    assert upper.breaches.equals(backtest.breaches)
    assert upper.loss == pytest.approx(1e6 * backtest.loss)
    for name, test in upper.tests.items():
        assert test.pvalue == backtest.tests[name].pvalue


def test_a_regressor_that_a_window_lacks_is_skipped():
    late = fit("ret ~ late", DATA.assign(late=1.0 * (np.arange(500) > 400))).backtest(0.05, **QUICK)
    np.testing.assert_allclose(late.forecasts[:210], fit().backtest(0.05, **QUICK).forecasts[:210])
    assert "regressors of the mean" in note(late, "in-sample")


def test_the_outputs(backtest):
    text = str(pickle.loads(pickle.dumps(backtest)).summary())
    for piece in ("300, from 2020-10-07", "15.0 (5.00%)", "Kupiec", "Dynamic quantile"):
        assert piece in text
    assert json.loads(json.dumps(backtest.to_dict(), allow_nan=False))["loss"] == backtest.loss
    figure = backtest.plot()
    _, forecasts, breaches = figure.axes[0].lines
    np.testing.assert_array_equal(forecasts.get_ydata(), backtest.forecasts)
    np.testing.assert_array_equal(breaches.get_ydata(), backtest.actual[backtest.breaches])
    plt.close(figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 1}, "tau must"),
        ({"tau": [0.01, 0.05]}, "tau must"),
        ({"window": 1000}, "window must be from 12 to 480"),
        ({"window": 5}, "window must be from"),
        ({"window": 0.5}, "window must"),
        ({"refit_every": 0}, "refit_every must"),
        ({"method": "exact"}, "method must"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ht.InputError, match=message):
        fit().backtest(**QUICK | options)


def test_windows_that_cannot_serve_are_reported():
    with warns("few-rows") as caught:
        assert "powerless" in codes(fit().backtest(0.001, **QUICK))
    assert "0.001" in note(caught, "few-rows")
    halted = DATA.assign(ret=DATA["ret"].where(np.arange(500) >= 200, 0))
    with pytest.raises(ht.InputError, match="window before 2020-10-07"):
        fit("ret ~ 0", halted).backtest(0.05, **QUICK)


def test_the_sp500_is_forecast_about_as_well_as_by_a_t_garch():
    prices = pytest.importorskip("arch.data.sp500").load()["Adj Close"]
    returns = 100 * np.log(prices).diff()
    found = ht.QuantileARCH(returns, memory="auto").fit().backtest(0.01, n_resamples=19)
    garch_loss = 0.033485  # arch's GARCH(1, 1) with t errors, on the same windows
    assert found.loss < 1.03 * garch_loss
    assert 0.007 < found.breach_rate < 0.014
