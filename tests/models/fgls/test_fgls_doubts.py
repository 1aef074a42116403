"""FGLS's warnings, its intervals, and what it shows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure

import hettest as ht
from hettest.exceptions import collected_doubts
from hettest.output.summary import Table
from tests.classical.battery import sample
from tests.notes import codes, note, warns
from tests.reference import frame


def draw(sigma, seed, n=500):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(n)
    return ht.FGLS(1 + x + sigma(x) * rng.standard_normal(n), np.column_stack([np.ones(n), x]))


def doubted(model, **options):
    with collected_doubts() as doubts:
        model.fit(**options)
    return "variance-model" in codes(doubts)


def test_it_warns_of_a_wrong_variance_model_and_seldom_of_a_right_one():
    assert sum(doubted(draw(lambda x: 0.5 + abs(x), seed)) for seed in range(20)) >= 18
    assert sum(doubted(draw(lambda x: np.exp(x / 2), seed)) for seed in range(40)) <= 4


def test_the_warning_names_errors_that_need_none():
    model = draw(lambda x: 0.5 + x**2, 0)
    with warns("variance-model") as caught:
        fit = model.fit()
    assert 'cov_type="auto"' in note(caught, "variance-model")
    assert "reject the model of the variance" in " ".join(str(fit.summary()).split())
    assert not doubted(model, cov_type="auto")


def test_a_variance_extrapolated_far_out_is_noted():
    engel = frame("engel.csv")
    fit = ht.FGLS.from_formula("foodexp ~ income", engel).fit()
    assert f"In row {engel.income.idxmax()} " in note(fit, "extrapolated")
    fit.predict_interval({"income": [500, 2000]})
    with warns("extrapolated") as caught:
        fit.predict_interval({"income": [500, 5000]})
    assert "in 1 row" in note(caught, "extrapolated")
    assert not ht.FGLS.from_formula("foodexp ~ income", engel, scale="~ np.log(income)").fit().notes


def test_empirical_intervals_use_the_leave_one_out_residuals():
    fit = draw(lambda x: np.exp(x / 2), 1, 59).fit()
    y, x, weights = fit.model.endog, fit.model.exog, fit.weights.to_numpy()
    errors = []
    for i in range(59):
        rest = sm.WLS(np.delete(y, i), np.delete(x, i, 0), np.delete(weights, i)).fit()
        variance = 1 / weights[i] + x[i] @ rest.normalized_cov_params @ x[i]
        errors.append((y[i] - x[i] @ rest.params) / np.sqrt(fit.dispersion * variance))
    mean, low, high = fit.predict_interval(alpha=0.1, method="empirical").to_numpy().T
    error = np.sqrt(fit.predict_scale() ** 2 + np.diag(x @ fit.cov @ x.T)).to_numpy()
    # Of 59 values, the third from each end leaves 3 / 60 beyond it.
    assert (low - mean) / error == pytest.approx(sorted(errors)[2])
    assert (high - mean) / error == pytest.approx(sorted(errors)[-3])
    with pytest.raises(ht.InputError, match="needs 199"):
        fit.predict_interval(alpha=0.01, method="empirical")


def test_the_interval_of_a_constant_scale_is_the_delta_methods():
    fit = ht.FGLS.from_formula("y ~ x", sample(), scale="~ 1").fit(cov_type="HC0")
    squares = fit.resid**2 / np.mean(fit.resid**2)
    low, high = sm.OLS(squares - 1, np.ones(91)).fit().conf_int().to_numpy()[0] / 2
    scale, lower, upper = fit.scale_interval({"x": [2.0]}).to_numpy()[0]
    assert scale**2 == pytest.approx(fit.resid @ fit.resid / 89)
    assert np.log([lower / scale, upper / scale]) == pytest.approx([low, high])


@pytest.mark.parametrize(("method", "code"), [("two-step", "skewed"), ("mle", "heavy-tails")])
def test_the_variance_equation_is_doubted_under_lognormal_errors(method, code):
    normal = draw(np.ones_like, 2)
    skewed = ht.FGLS(np.exp(normal.endog - normal.exog[:, 1]), normal.exog)
    for model in (normal, skewed):
        fit = model.fit(method=method, cov_type="HC3")
        for shown in (fit.summary(), fit.wald_test([[0, 1]], equation="variance")):
            assert (code in codes(shown)) == (model is skewed)
    with warns("heavy-tails"):
        fit.scale_interval()


def test_the_mean_at_zero_has_the_intercepts_interval():
    fit = ht.FGLS.from_formula("y ~ x", sample()).fit(cov_type="auto")
    found = fit.mean_interval({"x": [0.0]}, 0.1).to_numpy()[0, 1:]
    assert found == pytest.approx(fit.conf_int(0.1).to_numpy()[0])


@pytest.mark.parametrize("statistic", ["score", "wald", "lr"])
def test_the_summary_prints_no_table_twice(statistic):
    fit = ht.FGLS.from_formula("y ~ x", sample()).fit()
    sections = fit.summary(test=fit.test_heteroskedasticity(statistic=statistic)).sections
    columns = [s.frame.iloc[:, 0].astype(float).round(6) for s in sections if isinstance(s, Table)]
    assert len(columns) >= 3
    assert not pd.Series(map(tuple, columns)).duplicated().any()


def test_the_band_is_smooth_with_several_regressors():
    fit = ht.FGLS.from_formula("y ~ x + z + g", sample()).fit()
    axes = fit.plot("fit", Figure().add_subplot()).axes[0]
    along, edge = axes.collections[0].get_paths()[0].vertices[1:200].T
    assert np.diff(along) == pytest.approx(along[1] - along[0])
    assert np.abs(np.diff(edge, 2)).max() < 0.05 * np.abs(np.diff(edge)).max()
