"""Formulas that reach outside the frame, summarise a column, or hold dates or redundant terms."""

import datetime
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest

import hettest as ht
from tests.notes import codes, note, warns

KOENKER = 109.26273  # R's bptest on Engel's data
MODELS = [ht.DQR, ht.QuantReg, ht.FGLS, ht.RankScoreHet, ht.QuantileARCH]


def least_squares(formula, data):
    return ht.FGLS.from_formula(formula, data, scale="~ 1").fit(cov_type="HC0")


@pytest.mark.parametrize(
    "formula", ["foodexp ~ df.income", "df['foodexp'] ~ df['income']", "foodexp ~ 0 + X"]
)
def test_a_side_that_names_no_column_is_still_evaluated(formula, engel):
    df = engel.sample(frac=1, random_state=0)
    X = np.column_stack([np.ones(235), df.income])  # noqa: F841
    test = ht.breusch_pagan(formula, data=df, scale="~ income")
    assert test.statistic == pytest.approx(KOENKER)


def test_outside_values_lose_the_rows_that_the_frame_loses(engel):
    df = engel.assign(z=np.arange(235.0) % 7).sample(frac=1, random_state=0)
    df.iloc[3, 0] = df.iloc[9, 1] = np.nan
    expected = least_squares("foodexp ~ I(z * income)", df).params
    found = ht.FGLS.from_formula("foodexp ~ I(z * df.income)", df, scale="~ 1").fit().params
    assert found.tolist() == expected.tolist()
    trend = least_squares("foodexp ~ np.arange(235)", engel).params.iloc[1]
    assert trend == pytest.approx(np.polyfit(np.arange(235), engel.foodexp, 1)[0])


@pytest.mark.parametrize("term", ["df.income", "np.arange(235)", "I(income * df.income)"])
def test_outside_values_cannot_predict(term, engel):
    df = engel
    fit = ht.FGLS.from_formula(f"foodexp ~ {term}", df, scale="~ 1").fit(cov_type="HC0")
    with pytest.raises(ht.InputError, match="outside the data frame"):
        fit.predict(df.assign(income=1.0))


@pytest.mark.parametrize(
    "term",
    [
        "income - income.mean()",
        "income / np.std(income)",
        "income - income.median()",
        "income.rank()",
        "income.groupby(income > 900).transform('mean')",
    ],
)
def test_a_summary_of_a_column_is_not_recomputed_on_new_rows(term, engel):
    fit = least_squares(f"foodexp ~ I({term})", engel)
    pd.testing.assert_series_equal(fit.predict(engel), fit.fittedvalues)
    with pytest.raises(ht.InputError, match=r"center\(x\)"):
        fit.predict({"income": [500.0, 501.0]})


@pytest.mark.parametrize("term", ["center(income)", "I(income - income.min())", "income.abs()"])
def test_a_term_that_keeps_its_meaning_predicts(term, engel):
    fit = least_squares(f"foodexp ~ {term}", engel)
    found = [fit.predict({"income": [income]})[0] for income in (500, 4000)]
    assert found == pytest.approx([390.0646, 2088.1891], abs=1e-4)  # R's predict.lm


def test_lags_start_afresh_on_new_rows(engel):
    fit = least_squares("foodexp ~ income.shift(1)", engel)
    found = fit.predict({"income": [500.0, 600.0]})
    assert found.isna().tolist() == [True, False]
    assert found[1] == pytest.approx(fit.params @ [1, 500])


DAYS = pd.Series(pd.date_range("2020-01-01", periods=61))


@pytest.mark.parametrize(
    "column",
    [
        DAYS,
        DAYS.dt.to_period("D"),
        DAYS.dt.date,
        DAYS - DAYS[0],
        pd.Series([datetime.time(3 + k // 60, k % 60) for k in range(61)]),
    ],
    ids=["datetime", "period", "date", "duration", "time"],
)
def test_dates_are_refused_with_an_expression_that_works(column, survey):
    data = survey.assign(when=column, step=np.arange(61))
    with pytest.raises(ht.InputError, match="dates, times or durations") as caught:
        least_squares("y ~ when", data)
    term = re.search("write (.*); for", str(caught.value))[1]
    expected = least_squares("y ~ step", data).tvalues.iloc[1]
    assert least_squares(f"y ~ {term}", data).tvalues.iloc[1] == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::hettest.HettestWarning")
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("redundant", "plain"),
    [("x + I(2 * x)", "x"), ("g + I(g == 'a') + x", "g + x"), ("cr(x, df=4)", "0 + cr(x, df=4)")],
)
def test_redundant_columns_are_left_out_with_a_note(model, redundant, plain, survey):
    found, expected = (model.from_formula(f"y ~ {f}", survey).fit() for f in (redundant, plain))
    assert "redundant" in codes(found.summary(test=False))
    if model is not ht.FGLS or "cr" not in plain:  # Its default scale has no constant to share.
        assert found.predict(survey).tolist() == pytest.approx(expected.fittedvalues.tolist())


def test_a_prediction_in_an_empty_cell_warns(survey):
    data = survey[~((survey.g == "c") & survey.flag)]
    fit = least_squares("y ~ x + g * flag", data)
    pd.testing.assert_series_equal(fit.predict(data), fit.fittedvalues)
    with warns("not-identified") as caught:
        fit.predict({"x": [2.0], "g": ["c"], "flag": [True]})
    assert "empty cell" in note(caught, "not-identified")


def test_two_values_that_could_be_one_row_warn(survey):
    fit = ht.FGLS(survey.y.to_numpy(), np.column_stack([np.ones(61), survey.x])).fit()
    with warns("ambiguous-exog"):
        assert fit.predict([1, 5]).tolist() == fit.predict([[1, 5]]).tolist()
    assert len(fit.predict([2, 5])) == 2


def test_a_bar_names_absorb(survey):
    with pytest.raises(ht.InputError, match="absorb="):
        ht.diagnose("y ~ x | g", survey)
    assert len(least_squares("y ~ I(flag | (x > 2))", survey).params) == 2


def test_editing_the_frame_after_a_fit_changes_nothing(survey):
    fit = least_squares("y ~ x", survey)
    before = ht.breusch_pagan(fit, "~ k").statistic
    survey.loc[:30, "k"] = 7
    assert ht.breusch_pagan(fit, "~ k").statistic == before


def test_an_unused_wide_integer_does_no_harm(engel):
    frame = pl.from_pandas(engel).with_columns(big=pl.lit(2**100, dtype=pl.Int128))
    assert ht.breusch_pagan("foodexp ~ income", data=frame).statistic == pytest.approx(KOENKER)
