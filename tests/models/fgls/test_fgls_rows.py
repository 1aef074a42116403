"""Clusters, absorbed effects, time, survey weights and expressions, by the steps done by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import hettest as ht
from tests.notes import ignoring
from tests.reference import frame

FORMULA, PANEL = "y ~ x + z", frame("panel.csv").query("year < 2009").reset_index(drop=True)

pytestmark = ignoring("few-clusters")


def fgls(formula=FORMULA, data=PANEL, **options):
    return ht.FGLS.from_formula(formula, data, **options)


def two_steps(mean, survey=1.0):
    """The regression of log e^2 on x, and the weights that it gives."""
    resid = smf.wls(mean, PANEL, weights=survey).fit().resid
    second = smf.wls("np.log(e**2) ~ x", PANEL.assign(e=resid), weights=survey)
    return second, np.exp(-second.fit().fittedvalues)


@pytest.mark.parametrize(
    ("keywords", "cov_type"),
    [
        ({}, "auto"),
        ({}, "HC4"),
        ({"cluster": "firm"}, "auto"),
        ({"cluster": "firm"}, "CR2"),
        ({"cluster": ["firm", "year"]}, "auto"),
        ({"time": "t"}, "auto"),
        ({"time": "t"}, "HAC"),
        ({"absorb": "firm", "cluster": "firm"}, "CR1"),
        ({"absorb": ["firm", "year"], "time": "year"}, "auto"),
        ({"sample_weights": "w"}, "auto"),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::hettest.HettestWarning")
def test_the_last_step_is_ols_with_the_estimated_weights(keywords, cov_type):
    dummies = "".join(f" + C({name})" for name in np.ravel(keywords.get("absorb", [])))
    second, weights = two_steps(FORMULA + dummies, PANEL.w if "sample_weights" in keywords else 1.0)
    fit = fgls(scale="~ x", **keywords).fit(cov_type=cov_type)
    last = ht.OLS.from_formula(FORMULA, PANEL, weights=weights, **keywords).fit(cov_type=cov_type)
    assert fit.log_variance_params.to_dict() == pytest.approx(second.fit().params.to_dict())
    for name in ("params", "bse", "pvalues"):
        assert getattr(fit, name).to_dict() == pytest.approx(getattr(last, name).to_dict())
    assert (fit.rsquared, fit.fvalue) == pytest.approx((last.rsquared, last.fvalue), nan_ok=True)


def test_the_variance_equation_is_clustered_too():
    second = two_steps(FORMULA)[0]
    expected = second.fit(cov_type="cluster", cov_kwds={"groups": PANEL.firm}, use_t=True)
    fit = fgls(scale="~ x", cluster="firm").fit(cov_type="CR1")
    assert fit.log_variance_bse.to_dict() == pytest.approx(expected.bse.to_dict())
    assert fit.log_variance_conf_int().to_numpy() == pytest.approx(expected.conf_int().to_numpy())
    test, theirs = fit.wald_test("x = 1", equation="variance"), expected.f_test("x = 1")
    assert (test.statistic, test.pvalue) == pytest.approx((theirs.fvalue, theirs.pvalue))


@pytest.mark.parametrize("method", ["two-step", "mle"])
def test_the_default_test_takes_its_clustered_form(method):
    expected = ht.breusch_pagan(ht.OLS.from_formula(FORMULA, PANEL, cluster="firm").fit())
    for fit in (
        fgls(cluster="firm").fit(method=method, cov_type="auto"),
        fgls().fit(method=method, cov_type="cluster", groups="firm"),
    ):
        test = fit.test_heteroskedasticity()
        assert "clustered by firm" in test.name
        assert (test.statistic, test.pvalue) == pytest.approx((expected.statistic, expected.pvalue))


@ignoring("incidental-parameters")
def test_the_likelihood_with_absorbed_effects_is_that_with_dummies():
    absorbed = fgls(scale="~ x", absorb="year").fit(method="mle", cov_type="HC1")
    dummies = fgls(f"{FORMULA} + C(year)", scale="~ x").fit(method="mle", cov_type="HC1")
    assert absorbed.log_variance_coef == pytest.approx(dummies.log_variance_coef)
    assert (absorbed.llf, absorbed.aic) == pytest.approx((dummies.llf, dummies.aic))
    assert absorbed.predict_scale(PANEL[:5]).tolist() == pytest.approx(dummies.predict_scale()[:5])


def test_a_survey_weight_of_two_is_a_row_taken_twice():
    data = PANEL.assign(people=1 + PANEL.t % 2)
    weighted = fgls(data=data, sample_weights="people").fit(method="mle", cov_type="HC0")
    repeated = fgls(data=data.loc[data.index.repeat(data.people)]).fit(method="mle", cov_type="HC0")
    assert weighted.coef == pytest.approx(repeated.coef)
    assert weighted.log_variance_coef == pytest.approx(repeated.log_variance_coef)


def test_information_criteria_count_the_slopes_of_the_variance():
    known = fgls(weights="w").fit(cov_type="HC0")
    expected = smf.wls(FORMULA, PANEL, weights=PANEL.w).fit()
    assert (known.aic, known.bic) == pytest.approx((expected.aic, expected.bic))
    estimated = fgls(scale="~ x").fit(cov_type="HC0")
    expected = smf.wls(FORMULA, PANEL, weights=two_steps(FORMULA)[1]).fit()
    assert estimated.aic == pytest.approx(expected.aic + 2)


def test_expressions_follow_new_rows_and_survive_saving(tmp_path):
    weights = 1 / (1 + smf.ols(FORMULA, PANEL).fit().fittedvalues ** 2)
    first = smf.wls(FORMULA, PANEL, weights=weights).fit().fittedvalues
    made = PANEL.assign(h=weights, m=first)
    expected = fgls(data=made, scale="~ m + I(m**2)", weights="h").fit(cov_type="HC0")
    model = fgls(scale="~ fitted + I(fitted**2)", weights="1 / (1 + fitted**2)")
    model.fit(cov_type="HC0").save(tmp_path / "fit")
    found = ht.load(tmp_path / "fit").predict_interval(PANEL[3:8])
    pd.testing.assert_frame_equal(found, expected.predict_interval(made[3:8]))


def test_a_series_of_weights_is_aligned_after_rows_were_dropped():
    data = PANEL.assign(x=PANEL.x.mask(PANEL.t == 4))
    expected = fgls(data=data, weights="w").fit(cov_type="HC0")
    assert fgls(data=data, weights=data.w[::-1]).fit(cov_type="HC0").coef == pytest.approx(
        expected.coef
    )


@pytest.mark.parametrize(
    ("model", "fit", "message"),
    [
        ({}, {"cov_type": "CR1"}, "needs clusters"),
        ({}, {"cov_type": "HAC"}, "order of time"),
        ({}, {"lags": 2}, "lags is for"),
        ({"weights": "w", "sample_weights": "w"}, {}, "same variable"),
        ({"weights": "1 / z"}, {}, "positive"),
        ({"weights": "1 / nope"}, {}, "In weights: 'nope'"),
    ],
)
def test_bad_input(model, fit, message):
    with pytest.raises(ht.InputError, match=message):
        fgls(**model).fit(**fit)
