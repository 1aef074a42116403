"""A model's summary shows each table of critical values once, and explains it in words."""

import re

import pytest

import hettest as ht
from hettest.inference.distributions import NORMAL
from tests.everything import sample

DATA = sample(n=200)


def words(summary):
    return " ".join(str(summary).split())


@pytest.mark.parametrize("model", [ht.OLS, ht.FGLS, ht.QuantReg])
def test_a_chi_square_test_shows_its_critical_values_once(model):
    results = model.from_formula("y ~ x", DATA).fit()
    test = results.test_heteroskedasticity(method="asymptotic")
    text = words(results.summary(test=test))
    assert text.count(f"{test.critical_values.loc[0.05, 'upper']:.4f}") == 1
    assert "reference" not in text


def test_a_reference_table_says_why_it_differs():
    results = ht.DQR.from_formula("y ~ x", DATA).fit()
    test = results.test_heteroskedasticity(method="permutation", n_resamples=99)
    assert "reference: Bessel sup-Q^2(1) 8.3141 9.8968" in words(results.summary(test=test))
    text = words(results.summary(test=test, details=True))
    assert "differ because they come from another distribution (99 permutations)" in text
    assert not re.search(r"\b(law|upper)\b", text)


@pytest.mark.parametrize(
    ("tail", "rows"),
    [
        ("upper", "reject above 1.2816 1.6449 2.3263"),
        ("lower", "reject below -1.2816 -1.6449 -2.3263"),
        ("both", "reject below -1.6449 -1.9600 -2.5758 reject above 1.6449 1.9600 2.5758"),
    ],
)
def test_each_tail_is_named_by_where_it_rejects(tail, rows):
    test = ht.HypothesisTest.from_law(1.0, NORMAL, tail=tail, name="A test", null="nothing")
    assert rows in words(test)
    assert list(test.critical_values) == ["lower", "upper"]
    _, critical = test.sections(details=False, reference=("normal", ht.critical_values("normal")))
    assert all(row.startswith("reject") for row in critical.frame.index)
