"""The side-by-side table."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import hettest as ht
from tests.notes import codes, note, warns

FORMULA = "y ~ x + z + g"


def assert_column(table, name, results):
    expected = np.column_stack([results.params, results.bse, results.pvalues])
    np.testing.assert_allclose(table[name], expected.ravel(), rtol=1e-7)


def test_each_column_is_its_estimator(frame):
    table = ht.compare_estimators(FORMULA, frame)
    assert list(table) == ["OLS", "HC0", "HC1", "HC2", "HC3", "FGLS", "DQR"]
    model = smf.ols(FORMULA, frame)
    assert list(table.index.unique("term")) == model.exog_names
    assert_column(table, "OLS", model.fit())
    for name in ("HC0", "HC1", "HC2", "HC3"):
        assert_column(table, name, model.fit(cov_type=name, use_t=True))
    assert_column(table, "FGLS", ht.FGLS.from_formula(FORMULA, frame).fit())
    assert_column(table, "DQR", ht.DQR.from_formula(FORMULA, frame).fit())


@pytest.mark.parametrize("scale", ["~ np.log(w) + x", "fitted"])
def test_the_options_reach_fgls(frame, scale):
    options = {"method": "mle", "cov_type": "HC3"}
    table = ht.compare_estimators(smf.ols(FORMULA, frame).fit(), scale=scale, **options)
    assert_column(table, "FGLS", ht.FGLS.from_formula(FORMULA, frame, scale=scale).fit(**options))


def test_a_weighted_fit_gets_its_own_column(frame):
    fit = smf.wls(FORMULA, frame, weights=frame.w).fit()
    table = ht.compare_estimators(fit)
    assert_column(table, "WLS", fit)
    assert_column(table, "OLS", smf.ols(FORMULA, frame).fit())


def test_an_estimator_that_fails_is_left_blank(frame):
    frame["rare"] = frame.index == 0
    with warns("not-run", "leverage-one", "very-high-leverage") as caught:
        table = ht.compare_estimators("y ~ x + rare", frame, method="mle")
    assert "FGLS" in note(caught, "not-run")
    assert codes(caught).count("leverage-one") == 1
    assert table["FGLS"].isna().all()
    assert table["OLS"].notna().all()


@pytest.mark.parametrize(
    "options", [{"scale": "~ nope"}, {"method": "ml"}, {"cov_type": "HC6"}], ids=str
)
def test_bad_options_are_refused(frame, options):
    with pytest.raises(ht.InputError, match=next(iter(options))):
        ht.compare_estimators(FORMULA, frame, **options)


def test_it_prints_rounded_and_whole(engel):
    table = ht.compare_estimators("foodexp ~ income", engel)
    text = repr(table)
    assert text.splitlines()[1].split() == list(table)
    assert "0.4852" in text
    assert not any(sign in text for sign in ("e+", "e-", "..."))
    assert max(map(len, text.splitlines())) <= 80
    assert "0.4852" in table._repr_html_()
    assert type(table.round(2)) is pd.DataFrame


@pytest.mark.parametrize(
    ("keywords", "column"),
    [
        ({"cluster": "firm"}, "CR1"),
        ({"absorb": "firm", "time": "year"}, "jackknife"),
        ({"time": range(240)}, "EWC"),
        ({"sample_weights": "people"}, "HC1"),
    ],
    ids=["cluster", "panel", "series", "survey"],
)
def test_the_keywords_reach_each_estimator(panel, keywords, column):
    table = ht.compare_estimators("y ~ x + z", panel, cov_type="auto", **keywords)
    ols, fgls = (kind.from_formula("y ~ x + z", panel, **keywords) for kind in (ht.OLS, ht.FGLS))
    assert_column(table, column, ols.fit(cov_type=column))
    assert_column(table, "FGLS", fgls.fit(cov_type="auto"))
    assert table["DQR"].isna().all() == ("absorb" in keywords)
    assert set(table) <= set(repr(table).split())


def test_the_users_own_errors_stand_beside_the_others(panel):
    groups = {"groups": panel.firm.factorize()[0]}
    for fit in (
        smf.ols("y ~ x", panel).fit(cov_type="cluster", cov_kwds=groups),
        ht.OLS.from_formula("y ~ x", panel).fit(cov_type="HC4"),
    ):
        assert_column(ht.compare_estimators(fit), "yours", fit)
    table = ht.compare_estimators(smf.ols("y ~ x", panel).fit(cov_type="HC1"))
    assert "yours" not in table
    assert "HC1 has your fit's own" in repr(table)
