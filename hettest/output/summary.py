"""A summary: facts, tables and sentences, as text, HTML, LaTeX or CSV."""

import csv
import html
import io
import math
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import pandas as pd

from hettest._storable import Storable
from hettest.output import escape
from hettest.output.terms import Chosen, Folded, choose, folded_line

WIDTH = 78
_Rows = list[list[str]]
_Format = Callable[[str, Any], str]
_WIDEST_NUMBER = 11
_SMALLEST_PVALUE = 1e-4
# These classes stop a notebook's MathJax from reading a pair of dollar signs.
_NO_MATH = "tex2jax_ignore mathjax_ignore"


class Shown(float):
    """A number that prints as its own `text`, and goes to a spreadsheet in full."""

    text: str

    def __new__(cls, value: float, text: str = "") -> "Shown":
        number = super().__new__(cls, value)
        number.text = text
        return number


def format_number(value: float) -> str:
    """At least four significant digits, whatever the units."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    size = abs(value)
    if size == 0:
        return "0"
    if not 1e-3 <= size < 1e8:
        return f"{value:.3e}"
    decimals = 1 if size >= 1e4 else max(4, 3 - math.floor(math.log10(size)))
    return f"{value:.{decimals}f}"


def format_digits(value: float, digits: int) -> str:
    """So many significant digits, or all of those before the point."""
    whole = len(f"{abs(value):.0f}")
    return f"{value:#.{max(digits, whole) if whole <= 10 else digits}g}".rstrip(".")


def format_pvalue(value: float) -> str:
    """Four decimals, and never a bare zero."""
    if math.isnan(value):
        return ""
    if value >= _SMALLEST_PVALUE:
        return f"{value:.4f}"
    return f"{value:.1e}" if value > 1e-300 else "<1e-300"


def stated_pvalue(value: float | str, name: str = "p", space: str = " ") -> str:
    """Such as "p = 0.0312" or "p <= 0.001", from a number or from a test's ``pvalue_text``."""
    text = value if isinstance(value, str) else format_pvalue(value)
    number = text.lstrip("<= ")
    return space.join([name, text.removesuffix(number).strip() or "=", number])


def column_format(values: Iterable[float], digits: int = 4, decimals: int = 4) -> str:
    """One format for all the values, in which the smallest keeps `digits` digits, or one fewer.

    It is scientific only where decimals would make the largest too long.
    """
    sizes = [abs(value) for value in values if value and math.isfinite(value)] or [1.0]
    smallest, largest = (math.floor(math.log10(size)) for size in (min(sizes), max(sizes)))
    for kept in (digits, max(digits - 1, 2)):
        places = max(decimals if largest < 4 else 1, kept - 1 - smallest)
        if max(largest, 0) + 2 + places <= _WIDEST_NUMBER:
            return f".{places}f"
    return ".3e"


def format_column(label: str, values: Iterable[Any]) -> list[str]:
    """The cells of a table's column, with one format for its numbers."""
    values = list(values)
    is_ratio = label in ("t", "z")  # Digits of a ratio near zero say nothing.
    floats = [value for value in values if _is_float(value)]
    spec = column_format(max(abs(v), 1) if is_ratio else v for v in floats)

    def cell(value: Any) -> str:
        if not _is_float(value) or not math.isfinite(value):
            return _display(label, value)
        if _is_pvalue(label):
            return f"{value:.4f}" if value >= _SMALLEST_PVALUE else f"<{_SMALLEST_PVALUE:.4f}"
        return format(value + 0.0, spec)  # The sum drops the sign of a zero.

    return list(map(cell, values))


def _is_float(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, Integral | Shown)


def _is_pvalue(label: str) -> bool:
    return label.startswith("P>") or "pvalue" in label.replace("-", "")


def _display(label: str, value: Any) -> str:
    if value is None or value is pd.NA:
        return ""
    if isinstance(value, Shown):
        return escape.one_line(value.text)
    if isinstance(value, bool) or not isinstance(value, Real):
        return escape.one_line(value)
    if isinstance(value, Integral):
        return str(value)
    return format_pvalue(float(value)) if _is_pvalue(label) else format_number(float(value))


def spreadsheet_cell(label: str, value: Any) -> str:
    """A number with all its digits, or text that a spreadsheet will not run."""
    if isinstance(value, float):
        return "" if math.isnan(value) else repr(float(value)).replace("-inf", "'-inf")
    return str(value) if isinstance(value, Integral) else escape.spreadsheet(_display(label, value))


@dataclass(frozen=True)
class Facts(Storable):
    """Labelled values, one on each line."""

    title: str
    items: tuple[tuple[str, Any], ...]

    def rows(self, cell: _Format) -> _Rows:
        rows = [[cell("", label), cell(label, value)] for label, value in self.items]
        for row, (_, value) in zip(rows, self.items, strict=True):
            if isinstance(value, Shown) and cell is not _display:
                row.append(cell("", value.text))
        return rows


@dataclass(frozen=True, eq=False)
class Table(Storable):
    """A frame under a title, with one format in a column. One named like a p-value holds them.

    Each `folded` term gets one line below the rows.
    """

    title: str
    frame: pd.DataFrame
    folded: Folded = ()

    @classmethod
    def of_terms(
        cls,
        title: str,
        frame: pd.DataFrame,
        terms: Sequence[str] | None,
        keep: Chosen = None,
        drop: Chosen = None,
        fold: bool = True,
        *,
        check: bool = True,
    ) -> "Table":
        """A table with a row for each coefficient that `choose` picks."""
        choice = choose(list(map(str, frame.index)), terms, keep, drop, fold, check=check)
        return cls(title, frame.iloc[choice.positions], choice.folded)

    @property
    def is_empty(self) -> bool:
        """Whether it has nothing to show."""
        return not (len(self.frame) or self.folded)

    @classmethod
    def of_levels(cls, title: str, frame: pd.DataFrame) -> "Table":
        """A table whose columns are significance levels."""
        return cls(title, frame.rename(columns=lambda level: f"{level:.0%}"))

    def rows(self, cell: _Format) -> _Rows:
        stubs = [f"{v:.6g}" if isinstance(v, float) else str(v) for v in self.frame.index]
        columns = [[cell("", label) for label in (self.frame.index.name or "", *stubs)]]
        for name, values in self.frame.items():
            label = str(name)
            exact = cell is not _display
            cells = [cell(label, v) for v in values] if exact else format_column(label, values)
            columns.append([cell("", label), *cells])
        return [list(row) for row in zip(*columns, strict=True)]


@dataclass(frozen=True)
class Text(Storable):
    """Paragraphs under a title. Lines of `code` keep their shape."""

    title: str
    paragraphs: tuple[str, ...]
    code: tuple[str, ...] = ()

    def rows(self, cell: _Format) -> _Rows:
        return [[cell("", line)] for line in (*self.paragraphs, *self.code)]


Section = Facts | Table | Text


@dataclass(frozen=True, repr=False)
class SummaryTable:
    """One of `Summary.tables`, with the methods of statsmodels' ``SimpleTable``."""

    section: Facts | Table

    @property
    def data(self) -> _Rows:
        """The cells as they print, row by row. Any headings come first."""
        return self.section.rows(_display)

    def as_text(self) -> str:
        """The table for a terminal."""
        return "\n".join(line.rstrip() for line in _titled_lines(self.section))

    def as_html(self) -> str:
        """The table as a fragment of HTML."""
        return section_html(self.section)

    def as_csv(self) -> str:
        """The table for a spreadsheet, with its numbers in full."""
        return csv_text(_csv_rows(self.section))

    def as_latex_tabular(self) -> str:
        """A ``tabular`` that needs no package."""
        return "\n".join(_tabular(self.section)) + "\n"

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
    _repr_latex_ = as_latex_tabular


@dataclass(frozen=True, repr=False)
class Summary:
    """A report that prints as text and renders in a notebook."""

    title: str
    sections: tuple[Section, ...]
    notes: tuple[str, ...] = ()

    @property
    def tables(self) -> list[SummaryTable]:
        """The tables in order, as in statsmodels: a model's opening facts, its coefficients, ..."""
        return [SummaryTable(each) for each in self.sections if not isinstance(each, Text)]

    def as_text(self) -> str:
        """The summary for a terminal."""
        lines = [*(line.center(WIDTH) for line in wrap(self.title)), "=" * WIDTH]
        for position, section in enumerate(self._all_sections()):
            if position:
                lines.append("")
            lines += _titled_lines(section)
        return "\n".join(line.rstrip() for line in [*lines, "=" * WIDTH])

    def as_html(self) -> str:
        """The summary as a fragment of HTML."""
        parts = [f'<div class="hettest {_NO_MATH}">\n<h3>{html.escape(self.title)}</h3>']
        parts += map(section_html, self._all_sections())
        return "\n".join([*parts, "</div>"])

    def as_latex(self) -> str:
        """The summary as a fragment of LaTeX that needs no package."""
        lines = [rf"\noindent\textbf{{\large {escape.latex(self.title)}}}\par"]
        for section in self._all_sections():
            lines.append(rf"\medskip\noindent\textbf{{{escape.latex(section.title)}}}\par")
            lines += _latex_lines(section)
        return "\n".join(lines) + "\n"

    def as_csv(self) -> str:
        """The summary for a spreadsheet, with its numbers in full."""
        rows = [[escape.spreadsheet(self.title)]]
        for section in self._all_sections():
            rows += [[], [escape.spreadsheet(section.title)]] if section.title else [[]]
            rows += _csv_rows(section)
        return csv_text(rows)

    def _all_sections(self) -> Iterator[Section]:
        yield from self.sections
        if self.notes:
            notes = enumerate(dict.fromkeys(self.notes), start=1)
            yield Text("Notes", tuple(f"[{number}] {note}" for number, note in notes))

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
    _repr_latex_ = as_latex


def csv_text(rows: Iterable[Iterable[str]]) -> str:
    """Rows whose cells are escaped already, as the text of a file."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(rows)
    return buffer.getvalue()


def _csv_rows(section: Section) -> _Rows:
    return section.rows(spreadsheet_cell) + [[escape.spreadsheet(s)] for s in _folded(section)]


def _folded(section: Section) -> list[str]:
    return [folded_line(*each) for each in section.folded] if isinstance(section, Table) else []


def wrap(text: str, first: str = "", indent: int = 0) -> list[str]:
    """`text` as lines that fit a terminal. The first starts with `first`, the others indented."""
    lines = textwrap.wrap(
        escape.one_line(text),
        WIDTH,
        initial_indent=first,
        subsequent_indent=" " * indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return lines or [first]


def _titled_lines(section: Section) -> list[str]:
    title = [*wrap(section.title), "-" * WIDTH] if section.title else []
    return [*title, *_text_lines(section), *map(escape.one_line, _folded(section))]


def _text_lines(section: Section) -> list[str]:
    if isinstance(section, Text):
        lines = [
            line
            for paragraph in section.paragraphs
            for line in wrap(paragraph, indent=4 * paragraph.startswith("["))
        ]
        return lines + ["    " + escape.one_line(line) for line in section.code]
    rows = section.rows(_display)
    if isinstance(section, Facts):
        width = max(len(label) for label, _ in rows) + 3
        return [
            line for label, value in rows for line in wrap(value, f"{label}:".ljust(width), width)
        ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    gap = min(6, max(2, (WIDTH - sum(widths)) // max(len(widths) - 1, 1)))
    pads = [str.rjust if numeric else str.ljust for numeric in _numeric_columns(section)]
    return [
        (" " * gap).join(pad(c, w) for pad, c, w in zip(pads, row, widths, strict=True))
        for row in rows
    ]


def _numeric_columns(section: Facts | Table) -> list[bool]:
    if isinstance(section, Facts):
        return [False, False]
    columns = (values for _, values in section.frame.items())
    return [False, *(c.infer_objects().dtype.kind in "iuf" for c in columns)]


def section_html(section: Section) -> str:
    """One section as a fragment of HTML."""
    parts = [f"<h4>{html.escape(section.title)}</h4>"] if section.title else []
    if isinstance(section, Text):
        parts += [f"<p>{html.escape(paragraph)}</p>" for paragraph in section.paragraphs]
        if section.code:
            code = html.escape("\n".join(section.code))
            parts.append(f"<pre><code>{code}</code></pre>")
        return "\n".join(parts)
    sides = ["right" if numeric else "left" for numeric in _numeric_columns(section)]
    parts.append(f'<table class="{_NO_MATH}">')
    for number, row in enumerate(section.rows(_display)):
        cells = ""
        for position, (text, side) in enumerate(zip(row, sides, strict=True)):
            tag = "th" if position == 0 or (number == 0 and isinstance(section, Table)) else "td"
            cells += f'<{tag} style="text-align:{side}">{html.escape(text)}</{tag}>'
        parts.append(f"<tr>{cells}</tr>")
    # Outside the table, these lines leave its columns numeric for ``pandas.read_html``.
    folded = [f'<p class="{_NO_MATH}">{html.escape(line)}</p>' for line in _folded(section)]
    return "\n".join([*parts, "</table>", *folded])


def _latex_lines(section: Section) -> list[str]:
    if isinstance(section, Text):
        return [rf"\noindent {escape.latex(text)}\par" for (text,) in section.rows(_display)]
    start, *body, end = _tabular(section)
    return [rf"\noindent{start}", *body, rf"{end}\par"]


def _tabular(section: Facts | Table) -> list[str]:
    body = [" & ".join(map(escape.latex, row)) + r" \\" for row in section.rows(_display)]
    if isinstance(section, Facts):
        columns = r"lp{0.65\linewidth}"
    else:
        columns = "".join("r" if numeric else "l" for numeric in _numeric_columns(section))
        body.insert(1, r"\hline")
        span = rf"\multicolumn{{{len(columns)}}}{{l}}"
        body += [rf"{span}{{{escape.latex(line)}}} \\" for line in _folded(section)]
    return [rf"\begin{{tabular}}{{{columns}}}", r"\hline", *body, r"\hline", r"\end{tabular}"]
