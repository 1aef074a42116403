"""QuantileARCH's estimates, forecasts and outputs."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hettest as ht
from hettest import simulation as sim
from tests.notes import warns

DATES = pd.bdate_range("2020-01-01", periods=300, name="day")
DATA = (sim.arch([0.3, 0.2]).draw(300) + 0.5).set_index(DATES)


@pytest.fixture(scope="module")
def results():
    return ht.QuantileARCH.from_formula("ret ~ 1", DATA, lags=2).fit()


@pytest.mark.parametrize(("form", "power"), [("linear", 1), ("quadratic", 2)])
def test_a_long_series_recovers_the_truth(form, power):
    x = sim.arch([0.25, 0.15], form=form).draw(20_000)["ret"].to_numpy()
    fit = ht.QuantileARCH(x + 3, np.ones(len(x)), lags=2, form=form).fit()
    truth = np.array([1, 0.25, 0.15])
    assert (abs(fit.params - truth) < 3 * fit.bse).all()
    assert (fit.bse < 0.03).all()
    assert abs(fit.mean_params["const"] - 3) < 3 * fit.mean_bse["const"]
    assert np.mean(fit.std_resid**2) == pytest.approx(1)
    quantiles = stats.halfnorm.ppf(fit.taus) ** power
    assert (abs(fit.quantile_params - np.outer(quantiles, truth)) < 4 * fit.quantile_bse).all(
        axis=None
    )
    scale = (truth @ np.abs([1, x[-1], x[-2]]) ** power) ** (1 / power)
    assert fit.forecast_scale() == pytest.approx(scale, rel=0.05)
    assert fit.forecast_quantile(0.01) - 3 == pytest.approx(-2.326 * scale, rel=0.07)
    assert np.mean(x[2:] + 3 < fit.conditional_quantile(0.05)) == pytest.approx(0.05, abs=1e-4)


def test_standard_errors_match_the_variation_of_the_estimates():
    def estimates(sample):
        fit = ht.QuantileARCH(sample.endog, np.ones(500)).fit()
        own = pd.concat([fit.params, fit.quantile_params.iloc[14]])
        errors = pd.concat([fit.bse, fit.quantile_bse.iloc[14]])
        return {str(k): value for k, value in enumerate([*own, *errors])}

    process = sim.arch(0.3, "chi2_4", standardize=True)
    found = sim.replicate(estimates, process, 500, replications=200, progress=False)
    values = found[list("01234567")].to_numpy()
    np.testing.assert_allclose(values[:, 4:].mean(axis=0), values[:, :4].std(axis=0), rtol=0.2)


def test_scale_and_forecast_are_the_model_written_out(results):
    size = (DATA["ret"] - DATA["ret"].mean()).abs()
    b = results.params.to_numpy()
    expected = (b[0] + b[1] * size.shift(1) + b[2] * size.shift(2)).dropna()
    pd.testing.assert_series_equal(
        results.conditional_scale, expected, check_names=False, check_freq=False
    )
    assert results.forecast_scale() == pytest.approx(b @ [1, size.iloc[-1], size.iloc[-2]])
    tenth = np.sort(results.std_resid)[9]
    forecast = results.forecast_quantile([10 / 299, 0.5])
    assert forecast.iloc[0] == pytest.approx(DATA["ret"].mean() + results.forecast_scale() * tenth)
    pd.testing.assert_series_equal(
        results.fittedvalues + results.resid, DATA["ret"], check_names=False
    )
    with warns("few-rows"):
        results.forecast_quantile(0.001)


def test_the_forecast_uses_the_mean_model():
    data = DATA.assign(x=np.cos(np.arange(300)))
    own = ht.QuantileARCH.from_formula("ret ~ ret.shift(1)", data).fit()
    mean = own.forecast_quantile(0.5) - own.forecast_scale() * own.std_resid.median()
    assert mean == pytest.approx(own.mean_params @ [1, data["ret"].iloc[-1]])
    other = ht.QuantileARCH.from_formula("ret ~ x", data).fit()
    rise = other.forecast_quantile(0.1, {"x": [1]}) - other.forecast_quantile(0.1, {"x": [0]})
    assert rise == pytest.approx(other.mean_params["x"])
    with pytest.raises(ht.InputError, match="next period's 'x'"):
        other.forecast_quantile(0.1)
    with pytest.raises(ht.InputError, match="one complete row"):
        other.forecast_quantile(0.1, data)


def test_arrays_formulas_and_demeaning_agree(results):
    ret = DATA["ret"]
    arrays = ht.QuantileARCH(ret, np.ones(300), lags=2).fit()
    assert list(arrays.params.index) == ["const", "lag1", "lag2"]
    np.testing.assert_allclose(arrays.cov_params(), results.cov_params())
    bare = ht.QuantileARCH(ret - ret.mean(), lags=2).fit()
    formula = ht.QuantileARCH.from_formula("ret ~ 0", DATA - ret.mean(), lags=2).fit()
    for other in (arrays, bare, formula):
        np.testing.assert_allclose(other.params, results.params)
    assert bare.mean_params.empty
    assert not formula.predict(DATA).any()


@pytest.mark.parametrize(("length", "count"), [(11, 2), (50, 9), (100, 19), (300, 19)])
def test_the_default_number_of_quantiles(length, count):
    fit = ht.QuantileARCH(np.random.default_rng(0).normal(size=length)).fit()
    np.testing.assert_allclose(fit.quantile_params.index, np.arange(1, count + 1) / (count + 1))


def test_criteria_match_a_plain_loop():
    fit = ht.QuantileARCH.from_formula("ret ~ 1", DATA, lags="bic", max_lags=4).fit()
    size = fit.resid.abs()
    z = np.column_stack([np.ones(300), *(size.shift(j) for j in range(1, 5))])[4:]
    y, scale = size.to_numpy()[4:], np.ones(296)
    for _ in range(2):
        pilot = np.linalg.lstsq(z / scale[:, None], y / scale, rcond=None)[0]
        scale = z @ np.maximum(pilot, [0.1 * size.mean(), 0, 0, 0, 0])
    rss = [
        np.linalg.lstsq(z[:, : p + 1] / scale[:, None], y / scale, rcond=None)[1][0]
        for p in range(1, 5)
    ]
    table = fit.information_criteria()
    for name, penalty in [("aic", 2), ("bic", np.log(296))]:
        expected = 296 * np.log(rss / rss[0]) + penalty * np.arange(4)
        np.testing.assert_allclose(table[name], expected, atol=1e-6)
    assert fit.lags == table["bic"].idxmin()
    assert "chosen by BIC from 1 to 4" in str(fit.summary(test=False))


def test_a_negative_fitted_scale_is_floored_and_warned_of():
    x = np.random.default_rng(0).normal(size=200) * np.tile([3, 0.3], 100)
    with warns("scale-not-positive"):
        fit = ht.QuantileARCH(x).fit()
    assert fit.params["lag1"] < 0
    assert fit.conditional_scale.min() == pytest.approx(fit.params["const"] / 2)
    assert np.mean(fit.std_resid**2) == pytest.approx(1)


@pytest.mark.filterwarnings("ignore::hettest.HettestWarning")
@pytest.mark.parametrize("form", ["linear", "quadratic"])
@pytest.mark.parametrize("rounded", [False, True])
def test_units_change_nothing_and_inputs_are_untouched(form, rounded):
    y = np.round(2 * DATA["ret"].to_numpy()) if rounded else DATA["ret"].to_numpy().copy()
    x = np.column_stack([np.ones(300), np.cos(np.arange(300))])[:, : 2 - rounded]
    before = y.copy(), x.copy()

    def outputs(y, x):
        fit = ht.QuantileARCH(y, x, lags="aic", max_lags=3, form=form).fit()
        tests = [
            fit.test_heteroskedasticity(statistic=s, n_resamples=19)
            for s in ("waq", "single", "qs", "lm", "lbs", "rank")
        ]
        return [
            *fit.params[1:],
            *fit.tvalues,
            *(t.statistic for t in tests),
            *(t.pvalue for t in tests),
        ]

    expected = outputs(y, x)
    for other in [(y * 1e-9, x * 1e9), (1e6 - y, x + np.array([0, 1e6])[: x.shape[1]])]:
        np.testing.assert_allclose(outputs(*other), expected, rtol=1e-5, atol=1e-8)
    np.testing.assert_array_equal(y, before[0])
    np.testing.assert_array_equal(x, before[1])
    assert y.flags.writeable


def test_summary_and_statsmodels_tools(results):
    from statsmodels.iolib.summary2 import summary_col

    text = results.summary().as_text()
    for piece in ("Mean (least squares", "lag2", "Weighted average quantile", "999 permutations"):
        assert piece in text
    assert results.critical_values().loc[2, 0.05] == pytest.approx(5.991, abs=1e-3)
    assert f"{results.params['lag2']:.4f}" in str(summary_col([results]))
    assert results.wald_test("lag1 = 0").statistic == pytest.approx(results.tvalues["lag1"] ** 2)


def test_saved_and_pickled_results_work_as_before(tmp_path):
    fit = ht.QuantileARCH.from_formula(
        "ret ~ ret.shift(1)", DATA, lags="bic", form="quadratic"
    ).fit()
    fit.save(tmp_path / "fit.zip")

    def text(results):
        return str(results.summary(test=results.test_heteroskedasticity(n_resamples=19)))

    for copy in (ht.load(tmp_path / "fit.zip"), pickle.loads(pickle.dumps(fit))):
        assert text(copy) == text(fit)
        assert copy.forecast_quantile(0.05) == fit.forecast_quantile(0.05)
        pd.testing.assert_series_equal(copy.conditional_scale, fit.conditional_scale)
        pd.testing.assert_series_equal(copy.predict(DATA), fit.predict(DATA))


@pytest.mark.parametrize(
    "index",
    [
        DATES,
        DATES.tz_localize("Asia/Tokyo"),
        DATES.to_period("D"),
        DATES.strftime("%Y-%m-%d"),
        pd.Index(DATES.date),
    ],
    ids=["dates", "zoned", "periods", "text", "objects"],
)
def test_dates_reach_the_outputs_and_the_plot(index):
    fit = ht.QuantileARCH(DATA["ret"].set_axis(index) - 0.5, lags=2).fit()
    assert fit.conditional_scale.index.equals(index[2:])
    figure = fit.plot()
    series, lower, _ = figure.axes[0].lines
    assert (series.get_xdata() == DATES[2:].to_numpy()).all()
    np.testing.assert_allclose(lower.get_ydata(), fit.conditional_quantile(0.05))
    plt.close(figure)


def test_the_quantile_plot_has_a_panel_for_each_lag(results):
    figure = results.plot("quantiles")
    assert [axes.get_title() for axes in figure.axes] == ["lag1", "lag2"]
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), results.quantile_params["lag2"])
    plt.close(figure)
