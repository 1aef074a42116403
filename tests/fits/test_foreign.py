"""Fits of pyfixest, linearmodels and statsmodels give the same tests as our own."""

import copy

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.base.covtype import descriptions as sm_descriptions
from statsmodels.tsa.ar_model import AutoReg

import hettest as ht
from hettest.exceptions import collected_doubts
from hettest.fits.adapters import as_fit
from tests.notes import codes, note, warns

pf = pytest.importorskip("pyfixest")
lm = pytest.importorskip("linearmodels")
pytestmark = pytest.mark.filterwarnings(
    r"ignore:(?s).*(missing values|singleton|collinear|inplace)"
)

BY_FIRM = {"CRV1": "firm"}
PANEL_LAGS = {"time_id": "year", "panel_id": "firm", "lag": 1}


@pytest.fixture(scope="module")
def df():
    """A shuffled, unbalanced panel with gaps. `q` and `r` are instruments for `x`."""
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(240), 8)
    z, q, r, u, e = rng.normal(size=(5, 240))
    frame = pd.DataFrame({"firm": [f"f{i}" for i in firm], "year": 2000 + year, "z": z, "q": q})
    frame = frame.assign(r=r, x=q + r + u, w=rng.uniform(1, 3, 240), g=rng.choice([*"abc"], 240))
    frame["y"] = frame.x + z + rng.normal(size=30)[firm] + (u + e) * np.exp(z / 5)
    frame.loc[[3, 50], "z"] = np.nan
    return frame.sample(220, random_state=0)


def panel(df):
    return df.set_index(["firm", "year"])


def numbered(df):
    return df.assign(firm=df.firm.str[1:].astype(int))


def ols(df, formula="y ~ x + z", **keywords):
    return ht.OLS.from_formula(formula, df, **keywords).fit()


def assert_same(fits, **options):
    with collected_doubts():
        first, *others = (ht.breusch_pagan(fit, n_resamples=39, **options) for fit in fits)
    for other in others:
        assert (other.name, other.df) == (first.name, first.df)
        assert other.statistic == pytest.approx(first.statistic, rel=1e-6)
        assert other.pvalue == pytest.approx(first.pvalue, rel=1e-6)
    return first


def plain(df):
    return [
        ols(df, weights="w"),
        smf.wls("y ~ x + z", df, weights=df.w).fit(),
        pf.feols("y ~ x + z", df, weights="w"),
        lm.PooledOLS.from_formula("y ~ 1 + x + z", panel(df), weights=panel(df).w).fit(),
        lm.IV2SLS.from_formula("y ~ 1 + x + z", df, weights=df.w).fit(),
    ]


def clustered(df):
    kept = df.dropna()
    codes, clusters = pd.factorize(kept.firm)[0], {"cov_type": "clustered", "cluster_entity": True}
    return [
        ols(df, cluster="firm"),
        smf.ols("y ~ x + z", kept).fit(cov_type="cluster", cov_kwds={"groups": codes}),
        pf.feols("y ~ x + z", df, vcov=BY_FIRM),
        lm.PanelOLS.from_formula("y ~ 1 + x + z", panel(df)).fit(**clusters),
    ]


def one_way(df):
    absorbed = df[["firm"]].astype("category")
    return [
        ols(df, absorb="firm", weights="w"),
        pf.feols("y ~ x + z | firm", df, weights="w"),
        lm.AbsorbingLS(df.y, df[["x", "z"]], absorb=absorbed, weights=df.w).fit(),
    ]


def one_way_in_time(df):
    model = lm.PanelOLS.from_formula("y ~ x + z + EntityEffects", panel(df), weights=panel(df).w)
    return [
        ols(df, absorb="firm", time="year", weights="w"),
        pf.feols("y ~ x + z | firm", numbered(df), weights="w", vcov="NW", vcov_kwargs=PANEL_LAGS),
        model.fit(),
    ]


def two_way(df):
    model = lm.PanelOLS.from_formula("y ~ 1 + x + z + EntityEffects + TimeEffects", panel(df))
    return [
        ols(df, absorb=["firm", "year"], cluster="firm"),
        pf.feols("y ~ x + z | year + firm", df, vcov=BY_FIRM),
        model.fit(cov_type="clustered", cluster_entity=True),
    ]


def instrumented(df):
    return [
        pf.feols("y ~ z | x ~ q + r", df, weights="w"),
        lm.IV2SLS.from_formula("y ~ 1 + z + [x ~ q + r]", df, weights=df.w).fit(),
    ]


def instrumented_with_effects(df):
    kept = df.dropna()
    model = lm.IV2SLS.from_formula("y ~ 1 + C(firm) + z + [x ~ q + r]", kept)
    return [
        pf.feols("y ~ z | firm | x ~ q + r", df, vcov=BY_FIRM),
        model.fit(cov_type="clustered", clusters=kept.firm.astype("category").cat.codes),
    ]


DOORS = [plain, clustered, one_way, one_way_in_time, two_way, instrumented]


@pytest.mark.parametrize("doors", DOORS)
def test_one_model_gives_one_test(df, doors):
    test = assert_same(doors(df))
    assert ("clustered by firm" in test.name) == (doors not in (plain, instrumented))


@pytest.mark.parametrize("doors", [*DOORS, instrumented_with_effects])
def test_one_model_gives_one_verdict(df, doors):
    with collected_doubts():
        first, *others = (ht.diagnose(fit, n_resamples=39).verdict for fit in doors(df))
    for other in others:
        assert (other.statistic, other.pvalue) == pytest.approx((first.statistic, first.pvalue))


def test_instruments_with_effects_equal_instruments_with_dummies(df):
    with collected_doubts():
        one, two = (ht.breusch_pagan(f, n_resamples=39) for f in instrumented_with_effects(df))
    assert (one.statistic, one.df) == (pytest.approx(two.statistic), 3)


def test_further_variables_are_matched_to_the_rows(df):
    fits = two_way(df)
    assert_same(fits, scale="~ w + g", data=df)
    assert_same(fits, scale=df.w.to_numpy())
    assert_same(fits, scale="year")
    by_index = ht.breusch_pagan(fits[2], "~ w + year", data=panel(df).sort_index(), n_resamples=39)
    assert by_index.statistic == pytest.approx(assert_same(fits[:2], scale="~ w + year").statistic)
    with pytest.raises(ht.InputError, match="pass that frame as data="):
        ht.breusch_pagan(fits[2], "w")


def test_computed_terms_are_built_again_as_they_were(df):
    theirs = pf.feols("y ~ log(w) + center(x):z + i(g, z, ref='a') | firm^g + year", df)
    fit = as_fit(theirs)
    assert fit.data.x.names == tuple(theirs.coef().index)
    assert fit.coef == pytest.approx(theirs.coef().to_numpy(), rel=1e-4)
    assert "alone in their group" in note(fit, "dropped")
    x = as_fit(pf.feols("y ~ x + i(g, ref='b') | firm", df)).data.x
    assert set(zip(x.terms, x.categorical, strict=True)) == {("x", False), ("g", True)}


def test_a_fit_of_effects_alone(df):
    resid = df.y - df.groupby("firm").y.transform("mean")
    assert as_fit(pf.feols("y ~ 1 | firm", df)).resid == pytest.approx(resid.to_numpy())


def test_two_ways_of_clusters_and_the_users_own_errors(df):
    model = lm.PanelOLS.from_formula("y ~ 1 + x + z", panel(df))
    results = model.fit(cov_type="clustered", cluster_entity=True, cluster_time=True)
    theirs = pf.feols("y ~ x + z", df, vcov={"CRV1": "firm + year"})
    for source, bse in ((results, results.std_errors), (theirs, theirs.se())):
        fit = as_fit(source)
        assert [way.name for way in fit.data.clusters] == ["firm", "year"]
        assert fit.reported.bse.to_dict() == bse.to_dict()


def test_driscoll_kraay_errors_warn(df):
    for fit in (
        lm.PooledOLS.from_formula("y ~ 1 + x", panel(df)).fit(cov_type="kernel"),
        pf.feols("y ~ x", numbered(df), vcov="DK", vcov_kwargs=PANEL_LAGS),
    ):
        with warns("dependent-rows") as caught:
            assert as_fit(fit).data.clusters[0].name == "year"
        assert "not over time" in note(caught, "dependent-rows")


def test_hac_errors_declare_a_series(df):
    series = df.dropna().assign(t=lambda d: np.arange(len(d)))
    for fit in (
        smf.ols("y ~ x", series).fit(cov_type="hac", cov_kwds={"maxlags": 2}),
        pf.feols("y ~ x", series, vcov="NW", vcov_kwargs={"time_id": "t", "lag": 2}),
        lm.IV2SLS.from_formula("y ~ 1 + x", series).fit(cov_type="kernel"),
    ):
        found = as_fit(fit)
        assert found.reported.cov_type == "HAC"
        assert found.data.time.codes.tolist() == series.t.tolist()


def test_an_autoregression_is_a_series_and_a_regression(df):
    y = df.y.reset_index(drop=True)
    fit, frame = AutoReg(y, lags=2).fit(), y.to_frame()
    formula = "y ~ y.shift(1) + y.shift(2)"
    for test in (ht.arch_lm, ht.mcleod_li):
        assert test(fit, 3).statistic == pytest.approx(test(formula, 3, data=frame).statistic)
    assert ht.arch_lm(fit, 3).statistic == pytest.approx(fit.test_heteroskedasticity(3).iloc[-1, 0])
    with warns("dependent-rows") as caught:
        assert ht.white(fit).statistic == pytest.approx(ht.white(formula, data=frame).statistic)
    assert "time series" in note(caught, "dependent-rows")
    arima = sm.tsa.ARIMA(y.cumsum() + 100, order=(1, 1, 0)).fit()
    assert ht.arch_lm(arima).statistic == pytest.approx(sm.stats.het_arch(arima.resid[1:], 1)[0])


def test_coefficients_that_are_not_the_datas_are_refused(df):
    effects, results = pf.feols("y ~ x + z | firm", df), two_way(df)[2]
    changed = copy.copy(effects)
    changed._data = effects._data.assign(x=effects._data.q)
    effects._beta_hat = effects._beta_hat * 1.1
    results._params = results._params * 1.1
    for fit in (changed, effects, results):
        with pytest.raises(ht.InputError, match="Cannot reproduce the coefficients"):
            ht.breusch_pagan(fit)


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda d: smf.probit("b ~ z", d).fit(disp=0), r"not Probit.*p\(1 - p\)"),
        (lambda d: smf.poisson("k ~ z", d).fit(disp=0), "not Poisson.*overdispersion"),
        (lambda d: smf.glm("k ~ z", d, family=sm.families.Poisson()).fit(), "overdispersion"),
        (lambda d: pf.fepois("k ~ z", d), "not Fepois.*overdispersion"),
        (lambda d: pf.feglm("b ~ z", d, family="probit"), r"p\(1 - p\)"),
        (lambda d: pf.feols("y + k ~ z", d), "fetch_model"),
        (lambda d: pf.feols("y ~ z", d, lean=True), "lean=True"),
        (
            lambda d: pf.feols("y ~ z", d.assign(k=d.k + 1), weights="k", weights_type="fweights"),
            "repeat",
        ),
        (lambda d: lm.RandomEffects.from_formula("y ~ 1 + z", panel(d)).fit(), "PanelOLS"),
        (lambda d: lm.IVGMM.from_formula("y ~ 1 + [x ~ q + z]", d).fit(), "IV2SLS"),
        (lambda d: lm.PanelOLS.from_formula("y ~ z", panel(d)), "not fitted"),
    ],
)
def test_other_models_are_refused_with_the_reason(df, fit, message):
    source = fit(df.assign(b=1 * (df.y > 0), k=df.y.abs().round()).dropna())
    for test in (ht.breusch_pagan, ht.arch_lm):
        with pytest.raises(ht.InputError, match=message):
            test(source)


def test_a_test_that_cannot_take_a_fit_says_why(df):
    for fit, message in (
        (ols(df, absorb="firm"), "with the effects of firm absorbed. Use breusch_pagan"),
        (instrumented(df)[1], "after instrumental variables. Use pagan_hall"),
        (ht.Residuals(df.y, df[["x"]]), "from residuals alone"),
    ):
        with pytest.raises(ht.InputError, match=message):
            ht.goldfeld_quandt(fit, "x")


@pytest.mark.parametrize(
    "fit",
    [
        lambda d: lm.IVLIML.from_formula("y ~ 1 + [x ~ q]", d).fit(),
        lambda d: lm.IVLIML.from_formula("y ~ 1 + [x ~ q + r]", d, kappa=1.0001).fit(),
        lambda d: lm.IVGMM.from_formula("y ~ 1 + [x ~ q + r]", d).fit(iter_limit=1),
    ],
)
def test_liml_and_gmm_are_refused_however_close_to_two_stage_least_squares(df, fit):
    for entry in (ht.pagan_hall, ht.diagnose, ht.arch_lm):
        with pytest.raises(ht.InputError, match=r"not IV(LIML|GMM).*IV2SLS fit"):
            entry(fit(df))


def test_the_ols_of_linearmodels_is_not_taken_for_the_liml_that_it_inherits(df):
    kept = df.dropna().assign(Intercept=1.0)
    assert_same([ols(kept), lm.iv.model._OLS(kept.y, kept[["Intercept", "x", "z"]]).fit()])


def declared(source):
    """The names of a fit's clusters and time, the label of its errors, and its notes' codes."""
    with collected_doubts() as doubts:
        fit = as_fit(source)
    clusters, time = [way.name for way in fit.data.clusters], fit.data.time and fit.data.time.name
    return clusters, time, fit.reported and fit.reported.cov_type, codes(doubts)


@pytest.fixture(scope="module")
def stacked(df):
    """The complete rows, sorted by firm and year."""
    return numbered(df).dropna().sort_values(["firm", "year"]).assign(t=lambda d: d.year - 2000)


@pytest.mark.parametrize(
    ("cov_type", "options", "expected"),
    [
        ("nonrobust", {}, ([], None, None, [])),
        ("fixed scale", {}, ([], None, None, [])),
        ("fixed_scale", {}, ([], None, None, [])),
        ("HC0", {}, ([], None, "HC0", [])),
        ("hc3", {}, ([], None, "HC3", [])),
        ("Cluster", {"groups": "firm"}, (["firm"], None, "cluster", [])),
        ("cluster-crv3", {"groups": "firm"}, (["firm"], None, "cluster-crv3", [])),
        ("cluster", {"groups": ["firm", "year"]}, (["firm", "year"], None, "cluster", [])),
        ("cluster-jk", {"groups": "firm"}, (["firm"], None, "cluster-jk", [])),
        ("hac-panel", {"groups": "firm"}, (["firm"], None, "hac-panel", [])),
        ("HAC-Panel", {"time": "year"}, (["firm"], None, "hac-panel", [])),
        ("nw-panel", {"groups": "firm", "time": "t"}, (["firm"], None, "hac-panel", [])),
        ("HAC-Groupsum", {"time": "t"}, (["t"], None, "hac-groupsum", ["dependent-rows"])),
        ("nw-groupsum", {"time": "t"}, (["t"], None, "hac-groupsum", ["dependent-rows"])),
    ],
)
def test_what_each_covariance_of_statsmodels_declares(stacked, cov_type, options, expected):
    if cov_type.startswith("cluster-") and cov_type not in sm_descriptions:
        pytest.skip("This statsmodels has no cluster jackknife.")
    keywords = {key: stacked[name].to_numpy() for key, name in options.items()}
    if "time" in options or "panel" in cov_type:
        keywords["maxlags"] = 1
    fit = smf.ols("y ~ x", stacked).fit(cov_type=cov_type, cov_kwds=keywords)
    assert declared(fit) == expected


def test_panel_hac_errors_on_one_unit_declare_a_series(stacked):
    keywords = {"time": np.arange(len(stacked)), "maxlags": 2}
    fit = smf.ols("y ~ x", stacked).fit(cov_type="hac-panel", cov_kwds=keywords)
    assert declared(fit)[:2] == ([], "row")


def test_panel_hac_groups_that_miss_the_rows_are_refused(stacked):
    keywords = {"groups": stacked.firm.iloc[:-3], "maxlags": 1}
    fit = smf.ols("y ~ x", stacked).fit(cov_type="hac-panel", cov_kwds=keywords)
    with pytest.raises(ht.InputError, match="one value for each complete row"):
        ht.breusch_pagan(fit)


@pytest.mark.parametrize("name", lm.iv.model.COVARIANCE_ESTIMATORS)
def test_what_each_cross_section_covariance_of_linearmodels_declares(stacked, name):
    estimator = lm.iv.model.COVARIANCE_ESTIMATORS[name].__name__
    expected = {
        "HomoskedasticCovariance": ([], None, None, []),
        "HeteroskedasticCovariance": ([], None, "robust", []),
        "KernelCovariance": ([], "row", "HAC", []),
        "ClusteredCovariance": (["cluster"], None, "clustered", []),
    }[estimator]
    options = {"clusters": stacked.firm} if expected[0] else {}
    for model in (
        lm.IV2SLS.from_formula("y ~ 1 + [x ~ q]", stacked),
        lm.AbsorbingLS(stacked.y, stacked[["x"]], absorb=stacked[["g"]].astype("category")),
    ):
        assert declared(model.fit(cov_type=name, **options)) == expected


@pytest.mark.parametrize("name", lm.panel.covariance.CovarianceManager.COVARIANCE_ESTIMATORS)
def test_what_each_panel_covariance_of_linearmodels_declares(stacked, name):
    estimator = lm.panel.covariance.CovarianceManager.COVARIANCE_ESTIMATORS[name].__name__
    expected = {
        "HomoskedasticCovariance": ([], "year", None, []),
        "HeteroskedasticCovariance": ([], "year", "robust", []),
        "ClusteredCovariance": ([], "year", "clustered", []),  # No clusters are named.
        "ACCovariance": (["firm"], "year", "panel HAC", []),
        "DriscollKraay": (["year"], "year", "Driscoll-Kraay", ["dependent-rows"]),
    }[estimator]
    model = lm.PanelOLS.from_formula("y ~ x + EntityEffects", panel(stacked))
    assert declared(model.fit(cov_type=name)) == expected


def test_clustered_errors_without_clusters_give_the_test_of_robust_ones(df):
    for model in (
        lm.PanelOLS.from_formula("y ~ x + EntityEffects", panel(df)),
        lm.IV2SLS.from_formula("y ~ 1 + x + z", df),
    ):
        assert_same([model.fit(cov_type="robust"), model.fit(cov_type="clustered")])


@pytest.mark.parametrize(
    ("vcov", "expected"),
    [
        ("iid", ([], None, None, [])),
        ("hetero", ([], None, "HC1", [])),
        ("HC2", ([], None, "HC2", [])),
        ({"CRV3": "firm"}, (["firm"], None, "CRV3", [])),
        ("NW", (["firm"], "year", "HAC", [])),
        ("DK", (["year"], None, "Driscoll-Kraay", ["dependent-rows"])),
    ],
)
def test_what_each_covariance_of_pyfixest_declares(stacked, vcov, expected):
    assert declared(pf.feols("y ~ x", stacked, vcov=vcov, vcov_kwargs=PANEL_LAGS)) == expected


def test_driscoll_kraay_errors_with_effects_give_one_test(stacked):
    model = lm.PanelOLS.from_formula("y ~ x + EntityEffects", panel(stacked))
    theirs = pf.feols("y ~ x | firm", stacked, vcov="DK", vcov_kwargs=PANEL_LAGS)
    assert_same([model.fit(cov_type="kernel"), theirs])


def test_classical_errors_stay_classical_after_the_diagnostics_of_pyfixest(stacked):
    fit = pf.feols("y ~ z | x ~ q", stacked, vcov="iid")
    fit.IV_Diag()
    assert as_fit(fit).reported is None


def test_an_unknown_covariance_is_refused(stacked):
    for fit, attribute in (
        (smf.ols("y ~ x", stacked).fit()._results, "cov_type"),
        (lm.IV2SLS.from_formula("y ~ 1 + x", stacked).fit(), "_cov_type"),
        (pf.feols("y ~ x", stacked, vcov="hetero"), "_vcov_type_detail"),
    ):
        setattr(fit, attribute, "HC-conley")
        for entry in (ht.breusch_pagan, ht.arch_lm, ht.diagnose, ht.OLS.from_fit):
            with pytest.raises(ht.InputError, match=r"covariance 'HC-conley'.*cluster= or time="):
                entry(fit)


@pytest.mark.parametrize("singletons", [True, False])
def test_a_panel_whose_index_repeats_has_units_but_no_time(df, singletons):
    pooled = df.assign(year=df.year // 4)
    if not singletons:
        pooled.loc[pooled.index[:2], "firm"] = ["alone", "apart"]
    try:
        model = lm.PanelOLS(
            panel(pooled).y, panel(pooled)[["x", "z"]], entity_effects=True, singletons=singletons
        )
    except ValueError:
        pytest.skip("This linearmodels refuses an index that repeats.")
    theirs, ours = model.fit(), ols(pooled if singletons else pooled.iloc[2:], absorb="firm")
    assert declared(theirs)[:2] == ([], None)
    assert declared(model.fit(cov_type="kernel"))[:2] == (["year"], None)
    expected = assert_same([ours, theirs], scale="w", data=pooled).statistic
    by_position = ht.breusch_pagan(theirs, pooled.w.to_numpy(), n_resamples=39)
    assert by_position.statistic == pytest.approx(expected)


def test_the_singletons_that_linearmodels_drops_keep_their_places(df):
    frame = df.assign(firm=["alone", *df.firm[1:]])
    model = lm.PanelOLS.from_formula("y ~ x + z + EntityEffects", panel(frame), singletons=False)
    assert as_fit(model.fit()).data.rows.tolist() == np.flatnonzero(frame.z.notna())[1:].tolist()


def test_maketables_marks_our_absorbed_effects_as_it_marks_those_of_pyfixest(df):
    maketables = pytest.importorskip("maketables")
    fits = [pf.feols("y ~ x | firm", df), ols(df, absorb=["firm", "year"]), ols(df)]
    table = maketables.ETable(fits).df
    assert table.loc["fe"].to_numpy().tolist() == [["x", "x", "-"], ["-", "x", "-"]]
    assert maketables.ETable(fits[1]).df.loc["fe"].index.tolist() == ["firm", "year"]
