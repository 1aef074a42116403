import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest

import hettest as ht
from hettest._data.build import from_arrays, from_formula
from hettest._data.model_data import checked_regression
from tests.notes import note, warns


def checked(formula, data, **options):
    result = from_formula(formula, data, **options)
    checked_regression(result)
    return result


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + g + C(k) + flag",
        "y ~ 0 + g + bs(x, df=4)",
        "np.log(x) ~ center(y) * g",
        "y ~ C(g, Treatment('b')) + I(x > 2)",
        "y ~ C(k, Sum, levels=[3, 2, 1]):x",
    ],
)
def test_designs_are_patsys(survey, formula):
    y, x = patsy.dmatrices(formula, survey.astype({"g": object}))
    data = from_formula(formula, survey)
    assert list(data.x.names) == x.design_info.column_names
    np.testing.assert_allclose(data.x.values, x)
    np.testing.assert_allclose(data.y, y[:, 0])
    np.testing.assert_allclose(data.x.new(survey.iloc[5:8])[0], x[5:8])


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame.to_dict("list"),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.astype(object),
        lambda frame: frame.astype({"g": "category", "k": np.int8}),
        lambda frame: frame.set_axis([0] * len(frame)),
        pl.from_pandas,
        lambda frame: pl.from_pandas(frame).lazy(),
    ],
)
def test_containers_and_dtypes_give_one_design(survey, convert):
    formula = "y ~ x + g + flag + I(k**7)"
    expected, found = from_formula(formula, survey), from_formula(formula, convert(survey))
    assert found.x.names == expected.x.names
    np.testing.assert_array_equal(found.x.values, expected.x.values)


def test_incomplete_rows_go_before_transforms_and_levels(survey):
    survey.loc[0, ["x", "g"]] = np.nan, "only here"
    survey.loc[1, "k"] = np.nan
    survey["unused"] = np.nan
    data = checked("y ~ center(x) + g", survey, scale="~ k")
    assert (data.n_dropped, list(data.index[:1])) == (2, [2])
    assert data.x.names == ("Intercept", "g[T.b]", "g[T.c]", "center(x)")
    assert data.x.values[:, -1].sum() == pytest.approx(0, abs=1e-12)
    np.testing.assert_array_equal(data.z.values[:, 1], survey.k[2:])


def test_the_callers_names_are_found_but_do_not_hide_patsys(survey):
    def double(values):
        return 2 * values

    C, power, outside = 5, 3, np.arange(61.0)  # noqa: F841
    survey.loc[3, "y"] = np.nan
    data = from_formula("y ~ double(x) + I(x**power) + outside + C(k) + log(x)", survey)
    columns, x = dict(zip(data.x.names, data.x.values.T, strict=True)), survey.x.drop(3)
    np.testing.assert_allclose(columns["double(x)"], 2 * x)
    np.testing.assert_allclose(columns["I(x ** power)"], x**3)
    np.testing.assert_allclose(columns["log(x)"], np.log(x))
    np.testing.assert_array_equal(columns["outside"], x.index)


@pytest.mark.parametrize(
    "name", ["food exp", "return", "Größe (€)", "it's", 'a"b', "a~b", "µ", "1"]
)
def test_backticks_name_any_column(survey, name):
    data = from_formula(f"`{name}` ~ x", survey.rename(columns={"y": name}))
    assert data.y_name == name
    np.testing.assert_array_equal(data.y, survey.y)


def test_a_column_may_be_called_inf(survey):
    frame = survey.assign(inf=survey.y, NaN=survey.x)
    data = from_formula("inf ~ NaN + I(NaN**2)", frame)
    assert data.y_name == "inf"
    assert data.x.names[1:] == ("Q('NaN')", "I(NaN ** 2)")
    np.testing.assert_array_equal(data.x.values[:, 1], survey.x)


def test_a_power_that_patsy_ignores_warns(survey):
    with warns("idle-power"):
        assert "I(x**2)" in note(from_formula("y ~ x + x**2", survey), "idle-power")
    assert not from_formula("y ~ (x + k)**2", survey).notes


@pytest.mark.parametrize("label", ["A", "a.", " a", "\uff41"])
def test_two_spellings_of_a_label_warn(survey, label):
    survey.loc[0, "g"] = label
    with warns("similar-levels"):
        assert repr(label) in note(from_formula("y ~ g", survey), "similar-levels")
    assert not from_formula("y ~ g", survey.assign(g=["A", "A+", "A-"] * 20 + ["B"])).notes


def test_lags_drop_their_first_row_and_never_jump_a_gap(survey):
    data = from_formula("y ~ x.shift(1)", survey)
    np.testing.assert_array_equal(data.x.values[:, 1], survey.x[:-1])
    survey.loc[9, "y"] = np.nan
    with pytest.raises(ht.InputError, match="lags across rows"):
        from_formula("y ~ x.shift(1)", survey)


def with_cell(frame, column, value):
    frame = frame.astype({column: object if isinstance(value, str) else float})
    frame.loc[7, column] = value
    return frame


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ x", lambda d: with_cell(d, "x", np.inf), "'x' is infinite in row 7"),
        ("y ~ np.log(x)", lambda d: with_cell(d, "x", 0), r"'np.log\(x\)' is infinite in row 7"),
        ("y ~ np.log(x)", lambda d: with_cell(d, "x", -1), "undefined .* row 7"),
        ("y ~ x", lambda d: with_cell(d, "x", "oops"), "'x' is numeric except .*'oops' in row 7"),
        ("y ~ k", lambda d: with_cell(d, "k", "few"), "'k' is numeric except"),
        ("y ~ x", lambda d: with_cell(d, "y", "oops"), "'y' is numeric except"),
        ("y ~ x", lambda d: d.astype({"x": str}), "'x' holds numbers as text"),
        ("y ~ x", lambda d: d.assign(y=d.y * 1e200), "'y' has values of size"),
        ("y ~ x", lambda d: d.assign(y=3.0), "'y' is constant"),
        ("y ~ x", lambda d: d.assign(x=np.nan), "No row is complete: 'x'"),
        ("y ~ x", lambda d: d.iloc[:2], "Too few rows: 2"),
        ("y ~ x", lambda d: d.iloc[:0], "no rows"),
        ("y ~ C(x)", lambda d: d, r"'C\(x\)' alone makes 60"),
        ("y ~ t", lambda d: d.assign(t=pd.date_range("2020", periods=61)), "'t' holds dates"),
        ("y ~ flagg", lambda d: d, "'flagg' is not a column.*Did you mean 'flag'"),
        ("y ~ np", lambda d: d, "'np' is not a column"),
        ("y ~ food exp", lambda d: d.assign(**{"food exp": 1}), r'Q\("food exp"\)'),
        ("return ~ x", lambda d: d.assign(**{"return": 1}), r'Q\("return"\)'),
        ("y ~ a-b", lambda d: d.assign(**{"a-b": 1}), r'Q\("a-b"\)'),
        ("y ~ x^2", lambda d: d, r"I\(x\*\*2\)"),
        ("y ~ x + y", lambda d: d, "also a regressor"),
        ("g ~ x", lambda d: d, "'g' must be numeric"),
        ("x + k", lambda d: d, "needs one response"),
        ("y ~ x", lambda d: pd.concat([d, d.x], axis=1), "2 columns named 'x'"),
        ("y ~ x", lambda d: {"y": d.y, "x": d.x[:9]}, "61 rows but column 'x' has 9"),
        ("y ~ x", lambda d: {"y": d.y, "x": d.x[::-1]}, "different indexes"),
        ("y ~ x", lambda d: "data.csv", "read_table"),
    ],
)
def test_bad_formula_input_names_its_cause(survey, formula, change, message):
    with pytest.raises(ht.InputError, match=message):
        checked(formula, change(survey))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda d: (d.y, d.x[:9]), "endog has 61 rows but exog has 9"),
        (lambda d: (d.y, d.x[::-1]), "different indexes"),
        (lambda d: (d.y, with_cell(d, "x", np.nan)[["k", "x"]]), "'x' is missing .* row 7"),
        (lambda d: (with_cell(d, "y", -np.inf).y.to_numpy(), d.x), "'endog' is infinite"),
        (lambda d: (d.y, d[["x", "g"]]), "'g' must be numeric"),
        (lambda d: (d[["x", "k"]], d.y), "endog must be one column"),
        (lambda d: ("y ~ x", d), "from_formula"),
        (lambda d: (d.y, np.ones((61, 2, 2))), "3 dimensions"),
        (lambda d: (d.y, d.x * 1j), "complex"),
    ],
)
def test_bad_arrays_name_their_cause(survey, arguments, message):
    with pytest.raises(ht.InputError, match=message):
        from_arrays(*arguments(survey))


def test_arrays_are_named_copied_and_may_drop_rows(survey):
    x = np.column_stack([survey.x, np.ones(61), survey.k])
    x[4, 0] = np.nan
    data = from_arrays(survey.y.to_numpy(), x, missing="drop")
    assert (data.x.names, data.n_dropped, 4 in data.index) == (("x1", "const", "x2"), 1, False)
    assert x.flags.writeable
    assert not np.shares_memory(x, data.x.values)


def test_new_data_keep_gaps_and_name_unseen_levels(survey):
    design = from_formula("y ~ center(x) + g + C(k)", survey).x
    new = pd.DataFrame({"x": [2.0, None], "g": "c", "k": [3.0, 1.0]}, index=["p", "q"])
    matrix, index = design.new(new)
    np.testing.assert_allclose(matrix[0], [1, 0, 1, 0, 1, 2 - survey.x.mean()])
    assert np.isnan(matrix[1]).all()
    assert list(index) == ["p", "q"]
    for change, message in [
        ({"g": "z"}, "level 'z'"),
        ({"k": 9}, "level 9"),
        ({"x": "a"}, "numeric"),
    ]:
        with pytest.raises(ht.InputError, match=message):
            design.new(new.assign(**change))
    with pytest.raises(ht.InputError, match="'g' is not a column"):
        design.new(new.drop(columns="g"))


def test_new_arrays_match_by_name_and_may_leave_out_the_constant(survey):
    design = from_arrays(survey.y, survey[["x", "k"]].assign(const=1.0)).x
    for new in (
        {"k": [5], "x": [4]},
        [[4, 5, 1]],
        [4, 5, 1],
        [[4, 5]],
        pd.Series({"k": 5, "x": 4}),
    ):
        np.testing.assert_array_equal(design.new(new)[0], [[4, 5, 1]])
    with pytest.raises(ht.InputError, match="4 columns"):
        design.new(np.ones((2, 4)))


def test_an_intercept_replaces_one_of_a_full_set_of_dummies(survey):
    design = from_formula("y ~ 0 + g + x", survey).x
    assert design.spans_constant
    assert design.with_intercept().names == ("Intercept", "g[a]", "g[b]", "x")
    np.testing.assert_array_equal(
        design.with_intercept().new(survey)[0], design.with_intercept().values
    )
    assert not from_formula("y ~ 0 + x", survey).x.spans_constant


@pytest.mark.parametrize("dtype", ["str", "string[pyarrow]", "object", "category"])
def test_clusters_may_be_text(survey, dtype):
    frame = survey.assign(firm=pd.array([f"f{k % 7}" for k in range(len(survey))], dtype=dtype))
    (cluster,) = from_formula("y ~ x", frame, cluster="firm").clusters
    assert len(set(cluster.codes)) == 7


def test_column_follows_the_kept_rows(survey):
    survey.loc[0, "y"] = np.nan
    data = from_formula("y ~ x", survey)
    for variable in ("k", survey.k, survey.k.to_numpy(), survey.k[1:], survey.k[::-1]):
        np.testing.assert_array_equal(data.kept.column(variable, "groups"), survey.k[1:])
    with pytest.raises(ht.InputError, match="different indexes"):
        data.kept.column(survey.k[5:], "groups")
