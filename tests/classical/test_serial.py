import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.regression.linear_model import OLS
from statsmodels.tsa.stattools import acf

import hettest as ht
from tests.notes import note, warns
from tests.reference import frame

RETURNS = frame("arch300.csv")["ret"]


def by_hand(series, lags):
    squares = pd.concat([series.shift(k) ** 2 for k in range(lags + 1)], axis=1).dropna().to_numpy()
    return OLS(squares[:, 0], np.column_stack([np.ones(len(squares)), squares[:, 1:]])).fit()


def test_a_series_is_tested_as_it_is():
    expected = by_hand(RETURNS + 1, 3)
    assert ht.arch_lm(RETURNS + 1, 3).statistic == pytest.approx(297 * expected.rsquared)
    assert ht.arch_lm(list(RETURNS + 1), 3, form="f").pvalue == pytest.approx(expected.f_pvalue)


@pytest.mark.parametrize("test", [ht.arch_lm, ht.mcleod_li, ht.li_mak])
def test_gaps_at_the_ends_are_dropped(test):
    padded = np.concatenate([[np.nan], RETURNS, [np.nan]])
    assert test(padded).statistic == pytest.approx(test(RETURNS).statistic)


def test_no_lag_reaches_across_a_gap():
    gappy = RETURNS.mask(RETURNS.index == 100)
    expected = by_hand(gappy - gappy.mean(), 2)
    with warns("gaps"):
        result = ht.arch_lm("ret ~ 1", 2, data={"ret": gappy})
    assert (result.nobs, result.rsquared) == (295, pytest.approx(expected.rsquared))


def test_a_statsmodels_fit_is_solved_again_when_its_own_residuals_are_doubtful():
    t = np.arange(300.0)
    expected = ht.arch_lm("ret ~ t", data={"ret": RETURNS, "t": t}).statistic
    for trend in (t, t * 1e15):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # statsmodels takes the second for rank-deficient.
            fit = OLS(RETURNS, np.column_stack([np.ones(300), trend])).fit()
        assert ht.arch_lm(fit).statistic == pytest.approx(expected)
    with pytest.raises(ht.InputError, match="perfect"):
        ht.arch_lm(OLS(3 * t, t).fit())


def test_unsorted_dates_warn():
    dated = RETURNS.set_axis(pd.date_range("2020", periods=300)[::-1])
    with warns("time-order") as caught:
        ht.arch_lm(dated)
    assert "Sort them" in note(caught, "time-order")


def test_li_mak_on_a_series_skips_the_fitted_lags():
    result = ht.li_mak(RETURNS, 6, arch_order=2)
    assert (result.statistic, result.df) == (pytest.approx(300 * sum(acf(RETURNS**2)[3:7] ** 2)), 4)


def test_li_mak_is_the_quadratic_form_with_the_analytic_gradient():
    arch = pytest.importorskip("arch")
    fit = arch.arch_model(RETURNS, mean="Zero", vol="ARCH", p=1).fit(disp="off")
    past = np.concatenate([[fit.model.volatility.backcast(RETURNS.to_numpy())], RETURNS[:-1] ** 2])
    variance = fit.conditional_volatility.to_numpy() ** 2
    gradient = np.column_stack([np.ones(300), 1 / variance, past / variance])
    u = fit.std_resid**2 - np.mean(fit.std_resid**2)
    lags = np.column_stack([u.shift(k, fill_value=0) for k in range(1, 6)])
    rest = np.eye(300) - gradient @ np.linalg.pinv(gradient)
    r, v = lags.T @ rest @ u, lags.T @ rest @ lags
    result = ht.li_mak(fit, 5)
    assert result.statistic == pytest.approx(
        300 * r @ np.linalg.solve(v, r) / (u @ rest @ u), rel=1e-4
    )
    assert result.df == 5
    assert ht.li_mak(fit, 5, method="permutation").pvalue == pytest.approx(result.pvalue, abs=0.15)
    assert "li_mak" in note(ht.arch_lm(fit), "standardised")
    with pytest.raises(ht.InputError, match="li_mak"):
        ht.breusch_pagan(fit)


@pytest.mark.parametrize(
    "options", [{"vol": "EGARCH"}, {"o": 1, "dist": "t"}, {"mean": "AR", "lags": 2}]
)
def test_li_mak_passes_a_volatility_model_and_fails_a_constant_one(options):
    arch = pytest.importorskip("arch")
    assert ht.li_mak(arch.arch_model(RETURNS, **options).fit(disp="off")).pvalue > 0.01
    assert ht.li_mak(arch.arch_model(RETURNS, vol="Constant").fit(disp="off")).pvalue < 1e-4


@pytest.mark.parametrize(
    ("series", "lags", "message"),
    [
        (RETURNS, 200, "fewer lags"),
        (RETURNS, 0, "at least 1"),
        (np.resize([1.0, -1.0], 50), 1, "same size"),
        (np.ones((50, 2)), 1, "one column"),
        ([1.0, np.inf, 2, 3, 4, 5], 1, "infinite"),
        ([np.nan] * 9, 1, "Too few"),
    ],
)
@pytest.mark.parametrize("test", [ht.arch_lm, ht.mcleod_li, ht.li_mak])
def test_bad_series(test, series, lags, message):
    with pytest.raises(ht.InputError, match=message):
        test(series, lags)
