"""Several fits side by side, as a paper prints them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import pandas as pd

from hettest._data.checks import check_flag
from hettest.output import escape
from hettest.output.grid import Block, Cell, Grid, Row
from hettest.output.summary import Shown, column_format, csv_text, spreadsheet_cell
from hettest.output.terms import Chosen, check_chosen, choose, folded_line, term_of

VALUES = ("coef", "std err", "pvalue")
STAR_LEVELS = (0.10, 0.05, 0.01)
TEST_PVALUE = "Heteroskedasticity test, p"
_WIDTH = 120


@dataclass(frozen=True, eq=False)
class Column:
    """One fit.

    Attributes
    ----------
    method, response : str
        The estimator, and what it explains.
    equations : dict of DataFrame
        Each has a row for each term and the columns `VALUES`. The main one has the title "".
    facts : dict
        What stands below the estimates, by its label.
    test : str
        The name of the test of heteroskedasticity, or why there is none.
    pvalue_text : str
        That test's ``pvalue_text``. If it is a bound, it prints in place of the number in `facts`.
    terms : dict
        The formula's term of each coefficient. One that is not listed is read from the name.
    """

    method: str
    response: str
    equations: dict[str, pd.DataFrame]
    facts: dict[str, Any]
    test: str = ""
    pvalue_text: str = ""
    terms: Mapping[str, str] = field(default_factory=dict)

    def fact(self, label: str) -> Any:
        """One of `facts`, or None."""
        value = self.facts.get(label)
        is_bound = label == TEST_PVALUE and self.pvalue_text.startswith("<=")
        return Shown(value, self.pvalue_text) if is_bound and value is not None else value


@dataclass(frozen=True, eq=False, repr=False)
class RegressionTable:
    """What `hettest.table` returns. It prints as text, and renders in a notebook."""

    columns: tuple[Column, ...]
    names: tuple[str, ...]
    fact_order: tuple[str, ...]
    stars: bool = True
    digits: int | None = None
    keep: Chosen = None
    drop: Chosen = None
    fold: bool = True

    def __post_init__(self) -> None:
        check_flag("fold", self.fold)
        pairs = [pair for title in self._titles() for pair in self._coefficients(title).items()]
        check_chosen([name for name, _ in pairs], [term for _, term in pairs], self.keep, self.drop)

    def as_text(self) -> str:
        """The table for a terminal."""
        return self._grid().as_text(_WIDTH)

    def as_html(self) -> str:
        """The table as a fragment of HTML."""
        return self._grid().as_html()

    def as_latex(self) -> str:
        r"""A ``tabular`` and its notes. The document needs ``\usepackage{booktabs}``."""
        return self._grid().as_latex()

    def as_csv(self) -> str:
        """The table for a spreadsheet, with its numbers in full and p-values in place of stars.

        A spreadsheet would read a standard error in parentheses as a negative number.
        """
        rows: list[list[Any]] = [["equation", "term", "value", *self.names]]
        rows.append(["", "Estimator", "", *(column.method for column in self.columns)])
        rows.append(["", "Response", "", *(column.response for column in self.columns)])
        for title in self._titles():
            shown, folded = self._chosen(title)
            for name, found in shown.items():
                for value in VALUES:
                    cells = [None if each is None else float(each[value]) for each in found]
                    rows.append([title, name, value, *cells])
            rows += [[title, line, "", *marks] for line, marks in folded.items()]
        rows += [["", label, "", *values] for label, values in self._facts()]
        if any(column.test for column in self.columns):
            rows.append(["", "Test", "", *(column.test for column in self.columns)])
        return csv_text([spreadsheet_cell("", cell) for cell in row] for row in rows)

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
    _repr_latex_ = as_latex

    def _grid(self) -> Grid:
        methods = [column.method for column in self.columns]
        header = [_text_row("", self.names)]
        if methods != list(self.names):
            header.append(_text_row("Estimator", methods))
        header.append(_text_row("Response", [column.response for column in self.columns]))
        blocks = [
            Block(tuple(header)),
            *(b for b in map(self._estimates, self._titles()) if b.rows),
        ]
        facts = [Row(label, tuple(_fact(label, v) for v in each)) for label, each in self._facts()]
        return Grid((*blocks, Block(tuple(facts))), tuple(self._notes()))

    def _estimates(self, title: str) -> Block:
        rows = []
        shown, folded = self._chosen(title)
        for name, found in shown.items():
            errors = [each["std err"] for each in found if each is not None]
            spec = column_format(errors, 2, 3) if self.digits is None else f".{self.digits}f"
            estimates, below = zip(*(self._cells(each, spec) for each in found), strict=True)
            rows += [Row(name, estimates), Row("", below)]
        rows += [_text_row(line, marks) for line, marks in folded.items()]
        return Block(tuple(rows), title)

    def _cells(self, found: pd.Series | None, spec: str) -> tuple[Cell, Cell]:
        if found is None or math.isnan(found["coef"]):
            return Cell(), Cell()
        coef, error, pvalue = found
        stars = sum(pvalue < level for level in STAR_LEVELS) if self.stars else 0
        below = Cell() if math.isnan(error) else Cell(f"({error:{spec}})", number=True)
        return Cell(format(coef, spec), stars, number=True), below

    def _titles(self) -> list[str]:
        titles = dict.fromkeys(title for column in self.columns for title in column.equations)
        return sorted(titles, key=bool)

    def _coefficients(self, title: str) -> dict[str, str]:
        """The coefficients that any column has in an equation, each with its formula's term."""
        names = (str(n) for c in self.columns for n in c.equations.get(title, pd.DataFrame()).index)
        known = {name: term for column in self.columns for name, term in column.terms.items()}
        return {name: known.get(name) or term_of(name) for name in names}

    def _chosen(self, title: str) -> tuple[dict[str, list[Any]], dict[str, list[str]]]:
        """Each shown coefficient's values by column, and which columns have each folded term."""
        frames = [c.equations.get(title, pd.DataFrame()).rename(index=str) for c in self.columns]
        terms = self._coefficients(title)
        names = list(terms)
        choice = choose(names, list(terms.values()), self.keep, self.drop, self.fold, check=False)
        shown = {
            name: [each.loc[name] if name in each.index else None for each in frames]
            for name in (names[j] for j in choice.positions)
        }
        return shown, {
            folded_line(term, count): ["yes" * (term in map(terms.get, f.index)) for f in frames]
            for term, count in choice.folded
        }

    def _facts(self) -> Iterator[tuple[str, list[Any]]]:
        for label in self.fact_order:
            values = [column.fact(label) for column in self.columns]
            if any(value is not None for value in values):
                yield label, values

    def _notes(self) -> Iterator[str]:
        levels = (f"{'*' * k} p < {level:.2f}" for k, level in enumerate(STAR_LEVELS, start=1))
        stars = f" {', '.join(levels)}." if self.stars else ""
        yield f"Standard errors in parentheses.{stars}"
        if self.stars and any(c.facts.get("Standard errors") == "jackknife" for c in self.columns):
            yield "With jackknife errors, the p-values are adjusted as in Hansen (2025)."
        tests: dict[str, list[str]] = {}
        for name, column in zip(self.names, self.columns, strict=True):
            if column.test:
                tests.setdefault(column.test, []).append(escape.one_line(name))
        for test, names in tests.items():
            yield f"Test of {', '.join(names)}: {test.rstrip('.')}."


def _text_row(label: str, texts: Sequence[str]) -> Row:
    return Row(label, tuple(map(Cell, texts)))


def _fact(label: str, value: Any) -> Cell:
    if value is None or isinstance(value, str):
        return Cell(value or "")
    if isinstance(value, Shown):
        return Cell(value.text)
    if isinstance(value, Integral):
        return Cell(f"{value:,}")
    if label == TEST_PVALUE and value < 0.001:
        return Cell("<0.001")
    return Cell("" if math.isnan(value) else f"{value:.3f}", number=True)
