"""statsmodels' vocabulary for least squares, with statsmodels as the oracle."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hettest as ht
from tests.notes import codes, warns

NUMBERS = """
    ess centered_tss uncentered_tss mse_model mse_resid mse_total scale resid_pearson
""".split()
MEASURES = """
    hat_matrix_diag resid_studentized resid_studentized_internal resid_studentized_external
    resid_press cov_ratio
""".split()
# Our formula and keywords. statsmodels gets a dummy for each absorbed effect.
CASES = {
    "plain": ("y ~ x + z", {}),
    "no intercept": ("y ~ 0 + x + z", {}),
    "weights": ("y ~ x + z", {"weights": "w"}),
    "absorbed": ("y ~ x + z", {"absorb": ["g"]}),
    "all": ("y ~ x + z", {"absorb": ["g", "h"], "weights": "w"}),
}
every_case = pytest.mark.parametrize(("formula", "keywords"), CASES.values(), ids=CASES)


@pytest.fixture
def df():
    rng, rows = np.random.default_rng(1), np.arange(160)
    x, z = rng.uniform(1, 3, 160), rng.normal(size=160)
    y = 1 + x + 0.1 * z + np.sqrt(x) * rng.normal(size=160)
    columns = {"y": y, "x": x, "z": z, "w": 1 / x, "g": rows % 5, "h": rows % 7, "firm": rows // 4}
    return pd.DataFrame(columns, index=rows + 100)


def classical(formula, df, **keywords):
    return ht.ols(formula, df, **keywords).fit(cov_type="nonrobust")


def oracle(formula, df, weights=None, absorb=()):
    formula += "".join(f" + C({name})" for name in absorb)
    return smf.wls(formula, df, weights=df[weights] if weights else 1.0).fit()


@every_case
def test_the_numbers(df, formula, keywords):
    ours, theirs = classical(formula, df, **keywords), oracle(formula, df, **keywords)
    for name in NUMBERS + ([] if "absorb" in keywords else ["condition_number"]):
        assert_allclose(getattr(ours, name), getattr(theirs, name), err_msg=name)
    for name in ("HC0_se", "HC1_se", "HC2_se", "HC3_se"):
        assert_allclose(getattr(ours, name), getattr(theirs, name)[ours.params.index])


def test_the_numbers_of_fgls_are_those_of_its_weights(df):
    ours = ht.fgls("y ~ x + z", df).fit()
    theirs = smf.wls("y ~ x + z", df, weights=ours.weights).fit()
    for name in (*NUMBERS, "HC1_se"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), err_msg=name)
    with warns("estimated-weights"):
        frame = ours.get_influence().summary_frame()
    assert_allclose(frame, ht.OLS.from_fit(ours).fit().get_influence().summary_frame())


def test_the_scale_does_not_grow_with_survey_weights(df):
    ours, plain = classical("y ~ x", df, sample_weights=np.full(160, 500)), classical("y ~ x", df)
    assert_allclose([ours.scale, *ours.resid_pearson], [plain.scale, *plain.resid_pearson])
    assert np.isnan(classical("y ~ 1", df).mse_model)


@every_case
def test_influence(df, formula, keywords):
    fit, model = classical(formula, df, **keywords), oracle(formula, df, **keywords).model
    whitened = pd.DataFrame(model.wexog, df.index, model.exog_names)
    theirs = sm.OLS(pd.Series(model.wendog, df.index), whitened).fit().get_influence()
    ours = fit.get_influence()
    for name in MEASURES:
        assert_allclose(getattr(ours, name), getattr(theirs, name), err_msg=name)
    for name in ("cooks_distance", "dffits", "dffits_internal"):
        for own, other in zip(getattr(ours, name), getattr(theirs, name), strict=True):
            assert_allclose(own, other, err_msg=name)
    frame = theirs.summary_frame()
    if "absorb" in keywords:
        frame = frame.drop(columns=frame.filter(regex="Intercept|C\\(").columns)
    pd.testing.assert_frame_equal(ours.summary_frame(), frame)
    without = classical(formula, df.iloc[1:], **keywords)
    assert_allclose(ours.dfbeta[0], fit.params - without.params)


def test_a_row_of_leverage_one_has_no_studentized_residual(df):
    frame = classical("y ~ x + I(x == x.max())", df).get_influence().summary_frame()
    assert frame.index[frame.isna().any(axis=1)].tolist() == [df.x.idxmax()]


def test_influence_takes_memory_in_proportion_to_the_rows(df):
    big = df.sample(50_000, replace=True, random_state=0).assign(g=np.arange(50_000) % 5_000)
    fit = classical("y ~ x + z", big, absorb="g")
    tracemalloc.start()
    fit.get_influence().summary_frame()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60 * 8 * len(big)


@pytest.mark.parametrize("use_t", [True, False])
@pytest.mark.parametrize(
    ("cov_type", "options"),
    [
        ("nonrobust", {}),
        ("HC3", {}),
        ("cluster", {}),
        ("cluster", {"use_correction": True}),
        ("cluster", {"use_correction": False}),
        ("HAC", {"maxlags": 3}),
        ("HAC", {"maxlags": 3, "use_correction": True}),
    ],
)
def test_cov_kwds_and_use_t(df, cov_type, options, use_t, tmp_path):
    options = options | ({"groups": df.firm} if cov_type == "cluster" else {})
    fit, theirs = (
        api.wls("y ~ x + z", df, weights=df.w).fit(cov_type=cov_type, cov_kwds=options, use_t=use_t)
        for api in (ht, smf)
    )
    fit.save(tmp_path / "fit")
    again = ht.wls("y ~ x + z", df, weights="w").fit()
    again = again.get_robustcov_results(cov_type, use_t, **options)
    for ours in (fit, again, ht.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        for name in ("bse", "pvalues", "fvalue", "f_pvalue", "df_resid", "use_t"):
            assert_allclose(getattr(ours, name), getattr(theirs, name), err_msg=name)
        assert_allclose(ours.conf_int(), theirs.conf_int())
        assert_allclose(ours.t_test("x = z").pvalue, theirs.t_test("x = z").pvalue)
        is_changed = options.get("use_correction") == (cov_type == "HAC")
        assert ("use_correction" in str(ours.summary(test=False))) == is_changed


def test_other_errors_keep_the_method_of_fgls(df):
    model = ht.fgls("y ~ x + z", df)
    again = model.fit(method="mle", use_t=False).get_robustcov_results()
    assert (again.method, again.cov_type, again.use_t) == ("mle", "HC1", False)
    assert_allclose(again.bse, model.fit(method="mle", cov_type="HC1").bse)


def test_the_interval_of_a_mean_follows_the_options(df):
    options = {"groups": "firm", "use_correction": False}
    fit = ht.fgls("y ~ x", df).fit(cov_type="cluster", cov_kwds=options, use_t=False)
    assert_allclose(fit.mean_interval({"x": [0]}).iloc[0, 1:], fit.conf_int().iloc[0])


def test_rows_taken_for_a_series_are_checked_against_their_dates(df):
    backwards = df.set_axis(pd.date_range("2020", periods=160)[::-1])
    with warns("time-order"):
        fit = ht.ols("y ~ x", backwards).fit(cov_type="HAC", cov_kwds={"maxlags": 2})
    assert "time-order" in codes(fit.summary(test=False))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "HAC", "cov_kwds": {"maxlag": 2}}, "not 'maxlag'. Did you mean 'maxlags'"),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": 2}, "lags": 3}, "keep one"),
        ({"cov_type": "HC1", "cov_kwds": {"maxlags": 2}}, "is for cov_type='HAC'"),
        ({"cov_type": "HC1", "cov_kwds": {"use_correction": True}}, "use_correction is for"),
        ({"cov_kwds": {"groups": "firm"}}, "needs cov_type='cluster'"),
        ({"cov_kwds": "firm"}, "must be a dict"),
    ],
)
@pytest.mark.parametrize("name", ["ols", "fgls"])
def test_no_option_is_ignored(df, name, options, message):
    with pytest.raises(ht.InputError, match=message):
        getattr(ht, name)("y ~ x", df).fit(**options)


@every_case
@pytest.mark.parametrize("smaller", ["x", "I(x + 2 * z)"])
def test_nested_fits(df, formula, keywords, smaller):
    formulas = formula, formula.replace("x + z", smaller)
    ours, ours_small = (classical(each, df, **keywords) for each in formulas)
    theirs, theirs_small = (oracle(each, df, **keywords)._results for each in formulas)
    assert_allclose(tuple(ours.compare_f_test(ours_small)), theirs.compare_f_test(theirs_small))
    assert_allclose(ours.compare_lr_test(ours_small)[:], theirs.compare_lr_test(theirs_small))
    statistic, _, count = theirs.compare_lm_test(theirs_small)
    effects = theirs.model.exog.shape[1] - len(ours.params)  # lm_test takes them off n.
    test = ours.compare_lm_test(ours_small)
    assert_allclose([test.statistic, test[2]], [statistic * (1 - effects / 160), count])


def test_absorbed_effects_can_be_tested(df):
    ours, theirs = classical("y ~ x", df, absorb=["g", "h"]), oracle("y ~ x + C(g) + C(h)", df)
    for small in (classical("y ~ x + C(g)", df), classical("y ~ x", df, absorb="g")):
        expected = theirs.compare_f_test(oracle("y ~ x + C(g)", df))
        assert_allclose(tuple(ours.compare_f_test(small)), expected)
        with pytest.raises(ht.InputError, match="compare_f_test"):
            ours.compare_lm_test(small)


def test_known_weights_may_differ_by_a_factor(df):
    full, small = (ht.fgls(f, df, weights="w").fit() for f in ("y ~ x + z", "y ~ x"))
    expected = oracle("y ~ x + z", df, "w").compare_lr_test(oracle("y ~ x", df, "w"))
    assert_allclose(tuple(full.compare_lr_test(small)), expected)


@pytest.mark.parametrize("change", [lambda x: x + 1e6, lambda x: x * 1e-9, lambda x: x * 1e9])
def test_units_do_not_decide_what_is_nested(df, change):
    expected = classical("y ~ x + z", df).compare_lm_test(classical("y ~ x", df))
    df = df.assign(x=change(df.x))
    test = classical("y ~ x + z", df).compare_lm_test(classical("y ~ x", df))
    assert test.statistic == pytest.approx(expected.statistic, rel=1e-5)
    with pytest.raises(ht.InputError, match="not nested"):
        classical("y ~ h + z", df).compare_f_test(classical("y ~ x", df))


def test_with_robust_errors_only_the_lm_test_is_robust(df):
    full, small = (ht.ols(f, df, cluster="firm").fit() for f in ("y ~ x + z", "y ~ x"))
    for compare in (full.compare_f_test, full.compare_lr_test):
        with warns("other-covariance"):
            assert codes(compare(small)) == ["other-covariance"]
    test = pickle.loads(pickle.dumps(full.compare_lm_test(small)))
    assert test.statistic == pytest.approx(full.lm_test("z = 0").statistic)
    assert test.name in str(test)


@pytest.mark.parametrize("name", ["compare_f_test", "compare_lr_test", "compare_lm_test"])
@pytest.mark.parametrize(
    ("small", "message"),
    [
        (lambda df: classical("y ~ x", df.iloc[1:]), "rows"),
        (lambda df: classical("w ~ x", df), "response"),
        (lambda df: classical("y ~ x", df, weights="w"), "weights"),
        (lambda df: classical("y ~ w", df), "not nested"),
        (lambda df: classical("y ~ x", df, absorb=df.g > 1), "not nested"),
        (lambda df: classical("y ~ x + z + h + g", df), "not nested"),
        (lambda df: oracle("y ~ x", df), "from_fit"),
    ],
)
def test_fits_that_are_not_nested_are_refused(df, name, small, message):
    with pytest.raises(ht.InputError, match=message):
        getattr(classical("y ~ x + z + h", df), name)(small(df))


def test_survey_weights_are_not_taken_for_inverse_variances(df):
    full, small = (ht.ols(f, df, sample_weights="w").fit() for f in ("y ~ x + z", "y ~ x"))
    for call in (full.get_influence, lambda: full.compare_lr_test(small)):
        with pytest.raises(ht.InputError, match="survey weights"):
            call()
