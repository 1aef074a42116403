"""What users may pass as a fit, and how further variables find its rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import hettest as ht
from hettest._linalg import Projection
from hettest.fits.adapters import as_least_squares
from tests.classical.battery import FORMULA, sample
from tests.notes import codes, note


def gappy(index=None):
    data = sample()
    data.loc[[3, 40], "x"] = np.nan
    data.loc[[5, 40, 77], "w"] = np.nan
    return data if index is None else data.set_axis(index)


def test_every_route_gives_the_same_fit():
    data = sample()
    fit = smf.ols(FORMULA, data).fit()
    routes = [
        as_least_squares(FORMULA, data),
        as_least_squares(smf.ols(FORMULA, dict(data)).fit(cov_type="HC3")),
        as_least_squares(fit.get_robustcov_results("HC1")),
        as_least_squares(sm.OLS(fit.model.endog, fit.model.exog).fit(method="qr")),
    ]
    for route in routes:
        assert route.resid == pytest.approx(fit.resid.to_numpy())
        assert route.coef == pytest.approx(fit.params.to_numpy())
    assert routes[1].data.x.terms == routes[0].data.x.terms
    assert routes[1].data.x.categorical == routes[0].data.x.categorical
    assert as_least_squares(routes[0]) is routes[0]


def test_formulaic(monkeypatch):
    pytest.importorskip("formulaic")
    options = getattr(pytest.importorskip("statsmodels.formula"), "options", None)
    if options is None:
        pytest.skip("this statsmodels has only patsy")
    monkeypatch.setattr(options, "formula_engine", "formulaic")
    result = ht.breusch_pagan(smf.ols(FORMULA, gappy()).fit(), "~ w")
    assert result.statistic == pytest.approx(
        ht.breusch_pagan(FORMULA, "~ w", data=gappy()).statistic
    )


@pytest.mark.parametrize(
    "index",
    [
        None,
        np.arange(91) // 3,
        np.arange(91)[::-1],
        pd.MultiIndex.from_product([range(7), range(13)]),
    ],
    ids=["range", "duplicates", "reversed", "multi"],
)
def test_variables_find_their_rows(index):
    data = gappy(index)
    clean = data.dropna().reset_index(drop=True)
    expected = ht.breusch_pagan("y ~ x", "~ w", data=clean).statistic
    ordered = ht.goldfeld_quandt("y ~ x", "w", data=clean).statistic
    exog = sm.add_constant(data[["x"]])
    fits = [
        as_least_squares("y ~ x", data),
        smf.ols("y ~ x", data).fit(),
        sm.OLS(data.y, exog, missing="drop").fit(),
        sm.OLS(data.y.to_numpy(), exog.to_numpy(), missing="drop").fit(),
    ]
    kept = data.w[data.x.notna().to_numpy()]
    for fit in fits:
        for given in ("w", data.w, data[["w"]], data.w.to_numpy(), list(data.w), kept, kept.array):
            result = ht.breusch_pagan(fit, given, data=data)
            assert (result.statistic, result.nobs) == (pytest.approx(expected), 87)
            assert ht.goldfeld_quandt(fit, given, data=data).statistic == pytest.approx(ordered)
    assert "refitted" in codes(result)


def test_labels_win_over_positions():
    data = gappy()
    fit, shuffled = smf.ols("y ~ x", data).fit(), data.sample(frac=1, random_state=0)
    expected = ht.breusch_pagan(fit, "~ z").statistic
    assert ht.breusch_pagan(fit, shuffled.z).statistic == pytest.approx(expected)
    assert ht.breusch_pagan(fit, "~ z", data=shuffled).statistic == pytest.approx(expected)
    with pytest.raises(ht.InputError, match="not in the order"):
        ht.breusch_pagan(smf.ols("y ~ x", sample()).fit(), "~ z", data=shuffled.reset_index())
    with pytest.raises(ht.InputError, match="different indexes"):
        ht.breusch_pagan(fit, data.z.set_axis(data.index + 1000))
    data.sort_values("z", inplace=True)
    assert ht.breusch_pagan(fit, "~ z").statistic == pytest.approx(expected)


def test_a_fit_to_a_subset():
    data = sample()
    fit, part = smf.ols("y ~ x", data, subset=data.z > -0.5).fit(), data[data.z > -0.5]
    expected = ht.breusch_pagan("y ~ x", "~ w", data=part).statistic
    assert ht.breusch_pagan(fit, "~ w").statistic == pytest.approx(expected)
    assert ht.breusch_pagan(fit, data.w).statistic == pytest.approx(expected)


def test_a_lag_in_the_scale_is_taken_before_rows_are_dropped():
    data = gappy()
    expected = ht.breusch_pagan("y ~ x", data.z.shift(1), data=data).statistic
    assert ht.breusch_pagan("y ~ x", "~ z.shift(1)", data=data).statistic == pytest.approx(expected)


def test_an_array_fit_knows_its_own_columns():
    data = sample()
    fit = sm.OLS(data.y, sm.add_constant(data[["x", "z"]])).fit()
    expected = ht.breusch_pagan(fit, np.log(data.x)).statistic
    assert ht.breusch_pagan(fit, "~ np.log(x)").statistic == pytest.approx(expected)
    with pytest.raises(ht.InputError, match="pass the frame as data="):
        ht.goldfeld_quandt(fit, "w")


def test_dates_and_ordered_categories_order_the_rows():
    data = sample()
    ranks = data.x.rank().astype(int)
    fit = as_least_squares("y ~ x", data)
    dates = pd.Timestamp("2020", tz="UTC") + pd.to_timedelta(ranks, unit="D")
    for keys in (dates, dates.dt.date, ranks.astype(pd.CategoricalDtype(ordered=True))):
        assert ht.szroeter(fit, keys).statistic == pytest.approx(ht.szroeter(fit, "x").statistic)


@pytest.mark.filterwarnings("ignore:.*rank-deficient")
def test_redundant_regressors_cost_nothing():
    data = sample().assign(twice=lambda d: 2 * d.x)
    for test in (ht.white, ht.koenker_bassett, ht.machado_santos_silva):
        expected, result = test("y ~ x", data=data), test(smf.ols("y ~ x + twice", data).fit())
        assert (result.statistic, result.df) == (pytest.approx(expected.statistic), expected.df)
        assert "twice" in note(result, "redundant")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda d: smf.gls("y ~ x", d).fit(), "not GLS"),
        (lambda d: smf.glm("y ~ x", d).fit(), "not GLM"),
        (lambda d: smf.rlm("y ~ x", d).fit(), "not RLM"),
        (lambda d: smf.logit("I((y > 7) * 1) ~ x", d).fit(disp=0), "not Logit"),
        (lambda d: smf.quantreg("y ~ x", d).fit(), "not QuantReg"),
        (lambda d: smf.ols("y ~ x", d).fit_regularized(alpha=0.1), "regularized"),
        (lambda d: smf.ols("y ~ x", d).fit_regularized(alpha=0.1, L1_wt=0), "regularized"),
        (lambda d: smf.ols("y ~ x + z", d).fit_regularized(alpha=1, refit=True), "regularized"),
        (lambda d: smf.ols("y ~ x", d), r"call \.fit"),
        (lambda d: ht.FGLS.from_formula("y ~ x", d), r"call \.fit"),
        (lambda d: d.y, "not Series"),
        (lambda d: "y ~ x", "data="),
        (lambda d: smf.ols("I(3 * x - 1) ~ x", d).fit(), "perfect"),
        (lambda d: smf.ols("I(3 * x) ~ I(x + 1e6)", d).fit(), "perfect"),
        (lambda d: smf.ols("I(0 * x + 2) ~ x", d).fit(), "constant"),
        (lambda d: smf.ols("y ~ x + z", d[:3]).fit(), "Too few rows"),
    ],
)
def test_other_fits_are_refused_by_name(make, message):
    fit = make(sample())
    with pytest.raises(ht.InputError, match=message):
        ht.breusch_pagan(fit)


@pytest.mark.parametrize("closeness", [1, 1e-5])
@pytest.mark.parametrize("constant", [True, False])
def test_projection_is_weighted_least_squares(constant, closeness):
    rng = np.random.default_rng(0)
    x, y, weights = rng.normal(size=(40, 3)), rng.normal(size=40), rng.lognormal(size=40)
    x[:, 2] = x[:, 0] + closeness * x[:, 2]
    expected = sm.WLS(y, sm.add_constant(x) if constant else x, weights).fit()
    padded = np.column_stack([x, np.zeros(40), x[:, 1]])
    for columns in (x, padded):
        space = Projection(columns, constant=constant, weights=weights)
        response, root = np.sqrt(weights) * y, space.coefficient_map()
        assert space.residuals(response) == pytest.approx(expected.wresid)
        assert space.coefficients(response) == pytest.approx(expected.params)
        assert root @ root.T == pytest.approx(expected.normalized_cov_params)
        assert space.basis().T @ space.basis() == pytest.approx(np.eye(3 + constant), abs=1e-9)
