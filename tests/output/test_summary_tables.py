"""A summary's tables one at a time, and the forms that a notebook asks for."""

import io

import pandas as pd
import pytest

import hettest as ht
from hettest.output.summary import Summary, Table
from tests.everything import sample

NAME = "=<b>$a_b$"
DATA = sample().rename(columns={"x": NAME})
RESULTS = ht.OLS(DATA["y"], DATA[[NAME]].assign(const=1.0)).fit()


def test_the_first_tables_are_the_facts_and_the_coefficients():
    facts, coefficients, *_ = RESULTS.summary().tables
    assert ["Observations", "71"] in facts.data
    assert coefficients.data[0][:3] == ["", "coef", "std err"]
    assert [row[0] for row in coefficients.data[1:]] == [NAME, "const"]
    assert str(coefficients) in str(RESULTS.summary())


def test_pandas_reads_the_coefficients_back():
    pytest.importorskip("lxml")
    table = Table("Coefficients", RESULTS.params.to_frame("coef"), (("C(g)", 12),))
    for shown in (RESULTS.summary().tables[1], Summary("", (table,)).tables[0]):
        (frame,) = pd.read_html(io.StringIO(shown.as_html()), index_col=0)
        assert frame["coef"].to_dict() == pytest.approx(RESULTS.params.to_dict(), abs=1e-4)


def test_a_table_has_a_csv_in_full_and_a_bare_tabular():
    table = RESULTS.summary().tables[1]
    frame = pd.read_csv(io.StringIO(table.as_csv()), index_col=0)
    assert frame["coef"].tolist() == pytest.approx(RESULTS.params.tolist(), rel=1e-14)
    assert frame.index[0] == f"'{NAME}"
    lines = table.as_latex_tabular().splitlines()
    assert lines[0].startswith(r"\begin{tabular}")
    assert lines[-1] == r"\end{tabular}"


@pytest.mark.parametrize(
    "make",
    [
        RESULTS.summary,
        lambda: RESULTS.summary().tables[1],
        lambda: ht.table(RESULTS),
        RESULTS.test_heteroskedasticity,
        lambda: ht.diagnose(f"y ~ `{NAME}`", DATA, n_resamples=39),
    ],
)
def test_a_notebook_gets_latex_beside_the_html(make):
    formatters = pytest.importorskip("IPython.core.formatters")
    forms, _ = formatters.DisplayFormatter().format(make())
    assert set(forms) == {"text/plain", "text/html", "text/latex"}
    assert "&lt;b&gt;$a_b$" in forms["text/html"]
    assert r"\textless{}b\textgreater{}\$a\_b\$" in forms["text/latex"]
    assert NAME not in forms["text/html"] + forms["text/latex"]
