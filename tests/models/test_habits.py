"""What a statsmodels user writes for any model: its arguments, and the errors that guide."""

import copy
import inspect
import pickle
import subprocess
import sys
import traceback

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import hettest as ht
from hettest.models.habits import OF_MODELS, OF_RESULTS
from tests.everything import estimates, sample
from tests.notes import codes

MODELS = {
    "ols": ht.OLS,
    "wls": ht.OLS,
    "fgls": ht.FGLS,
    "quantreg": ht.QuantReg,
    "dqr": ht.DQR,
    "local_linear_dqr": ht.LocalLinearDQR,
    "np_het_measure": ht.NPHetMeasure,
    "rank_score_het": ht.RankScoreHet,
    "quantile_arch": ht.QuantileARCH,
}
every_model = pytest.mark.parametrize("name", MODELS)
any_warning = pytest.mark.filterwarnings("ignore::hettest.HettestWarning")


@pytest.fixture
def df():
    rows = np.arange(200)
    return sample(n=200).assign(firm=rows % 50, half=rows % 2, t=rows).set_axis(rows[::-1] + 7)


@every_model
@any_warning
def test_a_subset_is_the_smaller_frame(name, df):
    mask = df.x < 2.5
    expected = MODELS[name].from_formula("y ~ x", df[mask]).fit()
    for subset in (mask, df.index[mask]):
        fit = getattr(ht, name)("y ~ x", df, subset).fit()
        pd.testing.assert_series_equal(estimates(fit), estimates(expected))
        assert (fit.model.formula, fit.model.data.n_dropped) == ("y ~ x", 0)


@pytest.mark.parametrize(
    "pick",
    [
        lambda df: (df.x > 2).to_numpy(),
        lambda df: (df.x > 2).tolist(),
        lambda df: (df.x > 2).sort_index(),
        lambda df: [9, 30, 30, 12, 100, 50, 51],
        lambda df: slice(100, 20),
        lambda df: lambda frame: frame.x > 2,
    ],
)
def test_a_subset_means_what_it_does_in_statsmodels(df, pick):
    df.loc[[12, 150], "y"] = np.nan
    ours, theirs = (api.ols("y ~ x", df, subset=pick(df)).fit() for api in (ht, smf))
    assert_allclose(ours.params, theirs.params)
    assert ours.resid.index.equals(theirs.resid.index)
    assert ours.model.data.n_dropped == df.loc[pick(df)].y.isna().sum()


@pytest.mark.parametrize("labels", [np.arange(200)[::-1], np.arange(200) // 2])
def test_a_subset_cuts_variables_from_outside_the_frame(df, labels):
    df = df.set_axis(labels)
    mask, outside = df.x < 2.5, np.sin(df.t.to_numpy())
    part = df.assign(outside=outside, other=df.t % 47)[mask]
    expected = ht.ols("y ~ x + outside", part, weights="1 / x", cluster=["firm", "other"]).fit()
    for weights in (1 / df.x, (1 / df.x).tolist(), 1 / part.x.to_numpy(), "1 / df.x"):
        clusters = [df.firm, df.t.to_numpy() % 47]
        fit = ht.ols("y ~ x + outside", df, mask, weights=weights, cluster=clusters).fit()
        assert_allclose([fit.params, fit.bse], [expected.params, expected.bse])


def test_a_subset_of_a_polars_frame(df):
    frame = pytest.importorskip("polars").from_pandas(df)
    fit = ht.wls("y ~ x", frame, frame["x"] > 2, weights=frame["x"]).fit()
    assert_allclose(fit.params, ht.wls("y ~ x", df[df.x > 2], weights="x").fit().params)


@pytest.mark.parametrize(
    ("pick", "message"),
    [
        (lambda df: "x > 2", "does not match"),
        (lambda df: [True, False], "does not match"),
        (lambda df: [7, 8, 9999], "does not match"),
        (lambda df: df[["x"]] > 2, "does not match"),
        (lambda df: df.x > 9, "no row"),
        (lambda df: 7, "one row"),
        (lambda df: df.half, "zeros and ones"),
    ],
)
def test_a_bad_subset_is_refused(df, pick, message):
    df = df.reset_index(drop=True)
    with pytest.raises(ht.InputError, match=message):
        ht.ols("y ~ x", df, subset=pick(df))


@pytest.mark.filterwarnings("ignore:EvalEnvironment")
@pytest.mark.parametrize("eval_env", [None, 1, 2, {"k": 7}, patsy.EvalEnvironment([{"k": 8}])])
def test_eval_env_finds_the_names_that_statsmodels_finds(df, eval_env):
    def inner(api):
        k = 2  # noqa: F841
        return api.ols("y ~ I(k * x)", df, eval_env=eval_env).exog

    k = 3  # noqa: F841
    assert_allclose(inner(ht), inner(smf))


def test_eval_env_serves_weights_and_scale_and_ends_with_the_call(df):
    k = 1  # noqa: F841
    model = ht.fgls("y ~ x", df, weights="x ** k", scale="~ f(x)", eval_env={"k": 2, "f": np.log})
    assert_allclose([model.weights, model.data.z.values[:, 1]], [df.x**2, np.log(df.x)])
    with pytest.raises(ht.InputError, match="'k' is not a column"):
        ht.ols("y ~ I(k * x)", df, eval_env=-1)
    assert_allclose(ht.ols("y ~ I(k * x)", df).exog[:, 1], df.x)
    with pytest.raises(ht.InputError, match="eval_env"):
        ht.ols("y ~ x", df, eval_env="here")


@every_model
def test_help_lists_every_argument(name):
    function = getattr(ht, name)
    arguments = list(inspect.signature(function).parameters)
    assert arguments[:3] == ["formula", "data", "subset"]
    assert {"missing", "eval_env"} <= set(arguments)
    assert all(argument in function.__doc__ for argument in arguments)


@every_model
@pytest.mark.parametrize(
    "word", ["cluster", "sample_weights", "absorb", "time", "weights", "scale"]
)
def test_a_keyword_is_taken_or_sent_to_a_model_that_takes_it(name, word, df):
    takers = {m for m in MODELS.values() if word in inspect.signature(m.from_formula).parameters}
    model = MODELS[name]
    for door, first in ((model.from_formula, ("y ~ x", df)), (model, (df.y, df.x))):
        if word not in inspect.signature(door).parameters:
            with pytest.raises(ht.InputError, match=f"takes no {word}=") as caught:
                door(*first, **{word: "firm"})
            assert isinstance(caught.value, TypeError)
            named = {m for m in MODELS.values() if f" {m.__name__}.from_f" in str(caught.value)}
            assert named == ({model} if model in takers else takers)
    assert takers


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda df: ht.ols("y ~ x", df).fit(cluster="firm"), r"Pass it to OLS\.from_formula"),
        (lambda df: ht.ols("y ~ x", df, cov_type="HC1"), r"Pass it to OLS\.fit"),
        (lambda df: ht.ols("y ~ x", df, clsuter="firm"), "Did you mean 'cluster'"),
        (lambda df: ht.quantreg("y ~ x", df).fit(vcov="iid"), "cov_type="),
        (lambda df: ht.quantreg("y ~ x", df).fit(0.5, q=0.3), "only one"),
        (lambda df: ht.dqr("y ~ x", df).fit(cov_kwds={"maxlags": 2}), "not 'maxlags'"),
        (lambda df: ht.dqr("y ~ x", df).fit(use_t="no"), "use_t"),
    ],
)
def test_a_wrong_argument_names_the_way_out(df, call, message):
    with pytest.raises(ht.InputError, match=message):
        call(df)


@every_model
def test_the_advice_on_a_bar_suits_the_model(name, df):
    absorbs = "absorb" in inspect.signature(getattr(ht, name)).parameters
    with pytest.raises(ht.InputError) as caught:
        getattr(ht, name)("y ~ x | half", df)
    assert ("absorb=" in str(caught.value), "C(firm)" in str(caught.value)) == (
        absorbs,
        not absorbs,
    )


def test_a_missing_attribute_names_the_way_out(df):
    fit = ht.quantreg("y ~ x", df).fit(q=0.3)
    assert fit.tau == 0.3
    for owner, table in ((fit, OF_RESULTS), (fit.model, OF_MODELS)):
        for name in table.keys() - set(dir(owner)):
            with pytest.raises(AttributeError) as caught:
                getattr(owner, name)
            assert str(caught.value).endswith(table[name])
        with pytest.raises(AttributeError, match="has no attribute 'nonsense'"):
            _ = owner.nonsense
    for twin in (copy.copy(fit), copy.deepcopy(fit), pickle.loads(pickle.dumps(fit))):
        assert twin.params.equals(fit.params)


def test_what_is_sent_to_least_squares_is_there(df):
    sent = [name for name, advice in OF_RESULTS.items() if advice == OF_RESULTS["ssr"]]
    for fit in (ht.ols("y ~ x", df).fit(), ht.fgls("y ~ x", df).fit()):
        assert [name for name in sent if not hasattr(fit, name)] == []


def test_an_error_inside_a_property_is_not_hidden(df):
    class Own(ht.OLS):
        @property
        def wexog(self):
            return self.data.misspelt

    with pytest.raises(AttributeError, match="misspelt"):
        _ = Own.from_formula("y ~ x", df).wexog


def frames(caught):
    return [frame.name for frame in traceback.extract_tb(caught.value.__traceback__)]


def test_a_mistyped_column_prints_a_short_traceback():
    code = "import hettest as ht; ht.ols('foodexp ~ incme', ht.datasets.load('engel'))"
    lines = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert len(lines.splitlines()) < 10
    assert "Did you mean 'income'" in lines


def test_only_our_own_frames_are_dropped_and_only_from_an_input_error(df):
    fit = ht.ols("y ~ x + C(half)", df).fit()
    for new in ({"xx": [1], "half": [1]}, {"x": [1], "half": [5]}):
        with pytest.raises(ht.InputError) as caught:
            fit.predict(new)
        assert len(frames(caught)) == 2

    def mine(frame):
        return ht.ols("y ~ xx", frame)

    with pytest.raises(ht.InputError) as caught:
        ht.ols("y ~ x", df, subset=mine)
    assert frames(caught)[2:] == ["mine"]
    with pytest.raises(ZeroDivisionError) as caught:
        ht.ols("y ~ x", df, subset=lambda frame: 1 / 0)
    assert "subset_rows" in frames(caught)


@any_warning
@pytest.mark.parametrize("name", sorted(MODELS.keys() - {"np_het_measure"}))
def test_f_test_of_one_restriction_is_the_square_of_t(name, df):
    fit = getattr(ht, name)("y ~ x", df).fit(**({"cov_type": "HC1"} if "ls" in name else {}))
    test = fit.f_test([0, 1])
    assert_allclose([test.statistic, test.pvalue], [fit.tvalues.iloc[1] ** 2, fit.pvalues.iloc[1]])
    wald = fit.wald_test(np.eye(2), use_f=False)
    assert fit.f_test(np.eye(2)).statistic == pytest.approx(wald.statistic / 2)


@any_warning
@pytest.mark.parametrize("name", sorted(MODELS.keys() - {"np_het_measure", "quantile_arch"}))
def test_normal_tests_survive_saving(name, df, tmp_path):
    model = getattr(ht, name)("y ~ x", df)
    usual, fit = model.fit(), model.fit(use_t=False)
    fit.save(tmp_path / "fit")
    assert usual.use_t
    for each in (fit, ht.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert not each.use_t
        assert_allclose(each.pvalues, 2 * stats.norm.sf(abs(usual.tvalues)))
        assert_allclose(each.conf_int()[1], usual.params + stats.norm.isf(0.025) * usual.bse)
        assert_allclose(each.t_test("x = 0").pvalue, each.pvalues["x"])
    assert "P>|z|" in str(fit.summary(test=False))
    assert fit.to_dict(test=False)["pvalues"] == fit.pvalues.to_dict()
    assert fit.plot().axes
    assert "x" in str(ht.table([fit]))


def test_normal_tests_at_several_quantiles(df, tmp_path):
    ht.quantreg("y ~ x", df).fit(q=[0.3, 0.7], use_t=False).save(tmp_path / "fit")
    fit = ht.load(tmp_path / "fit")
    assert_allclose(fit.pvalues, 2 * stats.norm.sf(abs(fit.tvalues)))
    assert "P>|z|" in str(fit.summary(test=False))


@pytest.mark.parametrize("name", ["quantreg", "dqr", "fgls"])
def test_groups_in_cov_kwds_are_clusters(name, df):
    fit = getattr(ht, name)("y ~ x", df).fit(cov_type="cluster", cov_kwds={"groups": df.firm})
    declared = getattr(ht, name)("y ~ x", df, cluster="firm").fit(cov_type="cluster")
    assert_allclose(fit.bse, declared.bse)
    assert codes(fit) == codes(declared)
