import csv
import io
import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import hettest as ht
from hettest.output.summary import (
    Facts,
    Summary,
    Table,
    Text,
    format_column,
    format_number,
    format_pvalue,
)
from hettest.output.to_json import jsonable

NAMES = [
    "<script>",
    "=1+1",
    "a_b^2",
    "$x$",
    "[0]",
    "@a",
    "-b",
    "50% & #1 \\input{x}",
    "a\nb\x1b[2J",
]


@pytest.fixture
def hostile():
    frame = pd.DataFrame(-0.123456789012, index=NAMES, columns=NAMES[:2])
    sections = (
        Facts(NAMES[0], tuple(zip(NAMES, NAMES, strict=True))),
        Table(NAMES[1], frame),
        Text(NAMES[2], tuple(NAMES), tuple(NAMES)),
    )
    return Summary(NAMES[1], sections, tuple(NAMES))


def test_html_holds_no_markup_of_the_users(hostile):
    assert "<script>" not in hostile.as_html()
    assert "&lt;script&gt;" in hostile._repr_html_()


def test_csv_holds_no_formula_and_full_numbers(hostile):
    cells = [cell for row in csv.reader(io.StringIO(hostile.as_csv())) for cell in row]
    assert {cell for cell in cells if cell.startswith(tuple("=+-@"))} == {"-0.123456789012"}
    assert "'=1+1" in cells


def test_text_holds_no_control_character(hostile):
    assert "\x1b" not in str(hostile)


def test_latex_escapes_every_special_character(hostile, tmp_path):
    latex = hostile.as_latex()
    for expected in (r"\textless{}script", r"a\_b\textasciicircum{}2", r"\$x\$", r"50\% \& \#1"):
        assert expected in latex
    assert r"\input" not in latex
    if shutil.which("pdflatex"):
        document = rf"\documentclass{{article}}\begin{{document}}{latex}\end{{document}}"
        (tmp_path / "t.tex").write_text(document)
        subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, check=True)


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.0, "0"), (0.5451, "0.5451"), (0.0012345, "0.001234"), (5.4e-10, "5.400e-10"), (np.nan, "")],
)
def test_numbers_keep_four_digits(value, text):
    assert format_number(value) == text


@pytest.mark.parametrize(
    ("label", "values", "cells"),
    [
        ("std err", [21.2045, 0.02798], ["21.20450", "0.02798"]),
        ("coef", [-21.77031, 0.0005352, -0.0], ["-21.7703100", "0.0005352", "0.0000000"]),
        ("coef", [1234.5, 0.0001234], ["1234.500000", "0.000123"]),
        ("coef", [123456.78, 20000.0], ["123456.8", "20000.0"]),
        ("coef", [5.0, 5.4e-10, np.nan, np.inf], ["5.000e+00", "5.400e-10", "", "inf"]),
        ("t", [12.5, 0.00002, np.nan], ["12.5000", "0.0000", ""]),
        ("P>|t|", [0.0017, 8.3e-51, np.nan], ["0.0017", "<0.0001", ""]),
        ("df", [3, "1, 20", None], ["3", "1, 20", ""]),
    ],
)
def test_a_column_has_one_format(label, values, cells):
    assert format_column(label, values) == cells
    text = Summary("", (Table("", pd.DataFrame({label: values})),)).as_text()
    assert all(cell in text for cell in cells)


def test_a_pvalue_is_never_zero():
    assert [format_pvalue(p) for p in (0.05, 3e-9, 0.0)] == ["0.0500", "3.0e-09", "<1e-300"]


def test_json_is_strict():
    record = jsonable({1: np.array([np.nan, np.inf, 2]), "s": pd.Series({"a": np.int8(1)})})
    assert json.dumps(record, allow_nan=False) == '{"1": [null, null, 2.0], "s": {"a": 1}}'


def test_a_bound_on_a_pvalue_has_no_equals_sign():
    x = np.arange(1.0, 20_001)
    test = ht.breusch_pagan("y ~ x", {"x": x, "y": x * (-1) ** x})
    assert "pvalue<1e-300" in repr(test)
