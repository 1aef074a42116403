"""keep=, drop= and folded categories, in the chooser and in each kind of table."""

import csv
import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hettest as ht
from hettest.output.summary import Summary, Table
from hettest.output.terms import check_chosen, choose, term_of

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(300, 4)), columns=["y", "x", "z", "my var"]).assign(
    school=np.arange(300) % 12,
    town=[f"t:{k % 13}]" for k in range(300)],
    code=pd.Categorical(np.arange(300) % 14),
    eleven=np.arange(300) % 11,
    sex=RNG.choice(["f", "m"], 300),
)
LINE = "C(school): 11 levels, not shown"


def fit(right):
    return ht.OLS.from_formula(f"y ~ {right}", DATA).fit(cov_type="HC1")


def chosen(right, **options):
    x = ht.OLS.from_formula(f"y ~ {right}", DATA).data.x
    positions, folded = choose(x.names, x.terms, **options)
    return [x.names[j] for j in positions], dict(folded)


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({"keep": "z"}, ["z"]),
        ({"keep": "x"}, ["x", "x:sex[T.m]", "I(x ** 2)"]),
        ({"keep": "sex"}, ["sex[T.m]", "x:sex[T.m]"]),
        ({"keep": "sex[T.m]"}, ["sex[T.m]"]),
        ({"keep": "sex:x"}, ["x:sex[T.m]"]),
        ({"keep": "I(x**2)"}, ["I(x ** 2)"]),
        ({"keep": ["z", "Intercept"]}, ["Intercept", "z"]),
        ({"keep": pd.Index(["my var"])}, ["Q('my var')"]),
        ({"keep": "`my var`"}, ["Q('my var')"]),
        ({"keep": "x", "drop": "sex"}, ["x", "I(x ** 2)"]),
        ({"drop": ("x", "sex", "my var")}, ["Intercept", "z"]),
    ],
)
def test_a_name_a_term_or_a_variable_chooses(options, names):
    assert chosen("x * sex + I(x**2) + z + `my var`", **options) == (names, {})


@pytest.mark.parametrize(
    ("right", "folded"),
    [
        ("x + C(school)", {"C(school)": 11}),
        ("x + C(eleven)", {}),
        ("0 + C(eleven)", {"C(eleven)": 11}),
        ("town", {"town": 12}),
        ("0 + code", {"code": 14}),
        ("x:town", {"x:town": 13}),
        ("C(school, Sum)", {"C(school, Sum)": 11}),
        ("bs(x, df=12)", {}),
        ("z:bs(x, df=12)", {}),
    ],
)
def test_only_a_long_category_folds(right, folded):
    x = ht.OLS.from_formula(f"y ~ {right}", DATA).data.x
    names, found = chosen(right)
    assert found == folded
    assert len(names) + sum(folded.values()) == x.width
    assert [term_of(name) for name in x.names] == list(x.terms)


def test_keep_unfolds_and_drop_leaves_no_line():
    for options in ({"keep": "school"}, {"keep": "C(school)"}, {"fold": False, "drop": "x"}):
        names, folded = chosen("0 + x + C(school)", **options)
        assert (len(names), folded) == (12, {})
    assert chosen("x + C(school)", drop="school") == (["Intercept", "x"], {})


@pytest.mark.parametrize("name", ["a-b", "a b", "50%", "(", "", "a | b", "1", "y ~ a", "'", "a\0"])
def test_a_column_of_an_array_may_have_any_name(name):
    names = ["a", name, "b"]
    assert choose(names, names, keep=name).positions == [1]
    assert choose(names, names, drop=["a", "b"]).positions == [1]


def test_columns_of_a_frame_are_no_levels():
    names = [f"df['x{k}']" for k in range(12)]
    assert choose(names, None) == (list(range(12)), ())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "shool"}, "keep: 'shool' is not .* Did you mean 'school'"),
        ({"drop": ["x", "np"]}, r"drop: 'np' .* The terms are: Intercept, C\(school\), np.exp"),
        ({"keep": 3}, "keep must be a name"),
        ({"drop": [None]}, "drop must be a name"),
        ({"keep": iter(["x"])}, "keep must be a name"),
        ({"fold": "no"}, "fold must be True or False"),
    ],
)
def test_bad_choices_are_named(options, message):
    with pytest.raises(ht.InputError, match=message):
        chosen("np.exp(x) + C(school)", **options)


def test_several_equations_are_checked_together():
    check_chosen(["x", "z"], ["x", "z"], "z", None)
    assert choose(["x"], ["x"], "z", check=False).positions == []


def test_a_folded_term_is_one_line_in_every_form():
    results = fit("x + C(school)")
    table = Table.of_terms("Estimates", results.params.to_frame(), results.model.data.x.terms)
    for shown in (Summary("", (table,)), ht.table([results, fit("x")], test=False)):
        for text in (shown.as_text(), shown.as_html(), shown.as_latex(), shown.as_csv()):
            assert text.count("school") == text.count(LINE) == 1


def test_a_folded_terms_name_stays_text():
    summary = Summary("", (Table("", pd.DataFrame({"coef": [1.0]}), (("=<b>$_\x1b", 12),)),))
    assert "=&lt;b&gt;$_" in summary.as_html()
    assert r"=\textless{}b\textgreater{}\$\_" in summary.as_latex()
    assert "'=<b>$_" in summary.as_csv()
    assert "\x1b" not in summary.as_text()


def test_a_regression_table_says_which_fits_have_the_folded_term():
    table = ht.table([fit("x"), fit("x + C(school)")], test=False)
    assert ["", LINE, "", "", "yes"] in list(csv.reader(io.StringIO(table.as_csv())))
    assert str(replace(table, fold=False)).count("C(school)[") == 11


def test_a_columns_own_terms_group_names_that_do_not_show_them():
    results = fit("C(school, Poly)")
    table, x = ht.table(results, test=False), results.model.data.x
    column = replace(table.columns[0], terms=dict(zip(x.names, x.terms, strict=True)))
    assert "C(school, Poly): 11 levels, not shown" in str(replace(table, columns=(column,)))


def test_a_regression_table_chooses_across_its_fits_and_equations():
    fgls = ht.FGLS.from_formula("y ~ x", DATA, scale="~ z").fit()
    table = ht.table([fit("sex"), fgls], test=False)
    text = str(replace(table, keep=["z", "sex"]))
    assert all(part in text for part in ("\nsex[T.m] ", "Log variance\nz "))
    assert "Intercept" not in text
    assert "Log variance" not in str(replace(table, keep="x"))
    with pytest.raises(ht.InputError, match="Did you mean 'sex'"):
        replace(table, drop="sexx")


def test_the_diagnosis_folds_and_chooses_its_standard_errors():
    found = ht.diagnose("y ~ x + C(school)", DATA, n_resamples=39)

    def errors(**options):
        return next(s for s in found.summary(**options).sections if s.title == "Standard errors")

    assert LINE in str(found)
    assert list(errors().frame.index) == ["Intercept", "x"]
    assert len(errors(keep="school").frame) == 11
    assert list(errors(drop="Intercept").frame.index) == ["x"]
