"""What the caller asked for, the columns that it names, and what the reader has to say."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hettest._data.checks import suggestion
from hettest._limits import limits
from hettest.exceptions import InputError, Note


@dataclass(frozen=True)
class Request:
    """The checked options of one `read_table` call, and the remarks gathered on the way."""

    columns: tuple[str, ...] | None
    text: tuple[str, ...]
    sheet: str | int | None
    sep: str | None
    decimal: str | None
    encoding: str | None
    header_row: int | None
    skip_rows: tuple[int, ...]
    na_values: tuple[str, ...]
    not_na: tuple[str, ...]
    day_first: bool | None
    totals: str
    value_labels: bool
    remarks: dict[Note, bool] = field(default_factory=dict)

    def note(self, sentence: str, code: str, *, warn: bool = False) -> None:
        """Record what was left out or assumed. Warnings are raised once the read has succeeded."""
        self.remarks[Note(sentence, code)] = warn

    def needs(self, name: str) -> bool:
        """Whether the column of this final name is held to the strict rules."""
        return self.columns is None or name in self.columns

    def about(self, name: str) -> "Request":
        """The request for one column. What it notes is dropped if the column is not needed."""
        return self if self.needs(name) else replace(self, remarks={})

    def missing_numbers(self) -> np.ndarray:
        """The numbers among `na_values`, and what each becomes when stored in single precision."""
        codes = pd.to_numeric(pd.Series(self.na_values, dtype=object), errors="coerce").dropna()
        double = codes.to_numpy(float)
        fractions = double[double != np.floor(double)]
        return np.concatenate([double, fractions.astype(np.float32)])

    def names_found(self, cells: Iterable[str]) -> int:
        """How many of the names asked for are among `cells`."""
        return len({fold(name) for name in self.columns or ()} & {fold(cell) for cell in cells})


def fold(name: str) -> str:
    """A name without its case, padding and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def option(name: str, value: object) -> str:
    """An option as Python and the command line spell it: ``decimal=',' (--decimal ,)``."""
    words = map(str, value if isinstance(value, list) else [value])
    word = " ".join(word if re.fullmatch(r"[\w,./-]+", word) else repr(word) for word in words)
    joint = "=" if word.startswith("-") else " "
    return f"{name}={value!r} (--{name.replace('_', '-')}{joint}{word})"


def quote(cell: str) -> str:
    """A cell, cut short enough for a message."""
    return repr(cell if len(cell) <= 50 else cell[:47] + "...")


def listing(noun: str, items: Sequence[object]) -> str:
    """A phrase such as "row 3" or "rows 3, 4, 5, 6, 7 and 20 more"."""
    shown = ", ".join(str(item) for item in items[:5])
    more = f" and {len(items) - 5:,} more" if len(items) > 5 else ""
    return f"{noun}{'s' if len(items) > 1 else ''} {shown}{more}"


def check_size(rows: int, columns: int) -> None:
    """Refuse a table that is past the limits."""
    limits.check("rows", rows, "The file")
    limits.check("columns", columns, "The file")
    limits.check("cells", rows * columns, "The file")


def final_names(headings: Sequence[str], columns: Sequence[Any], request: Request) -> list[str]:
    """A distinct name for each column, spelt as in ``columns=`` and ``text=`` where they match."""
    names = [unicodedata.normalize("NFC", " ".join(heading.split())) for heading in headings]
    asked = list(dict.fromkeys([*(request.columns or ()), *request.text]))
    claimed: dict[int, str] = {}
    _claim(asked, list(headings), claimed, columns, loosely=False)
    _claim(asked, names, claimed, columns, loosely=False)
    _claim(asked, names, claimed, columns, loosely=True)

    counts, taken = Counter(names), {*names, *claimed.values()}
    repeated: dict[str, list[str]] = defaultdict(list)
    for j, name in enumerate(names):
        if j in claimed or (name and counts[name] == 1):
            continue
        new = f"{name}_{len(repeated[name]) + 1}" if name else f"column{j + 1}"
        while new in taken:
            new += "_"
        taken.add(new)
        repeated[name].append(repr(new))
        names[j] = new
    _claim(asked, names, claimed, columns, loosely=True)

    for name, renamed in repeated.items():
        cause = f"the repeated heading {name!r}" if name else "no heading"
        request.note(
            f"The file has {cause} for what is now {listing('column', renamed)}.",
            "column-names",
            warn=bool(name) and request.columns is None,
        )
    names = [claimed.get(j, name) for j, name in enumerate(names)]
    for name in request.text:
        if request.columns is None and name not in names:
            raise InputError(f"text names {name!r}, which is no column.{suggestion(name, names)}")
    return names


def _claim(
    asked: list[str],
    names: list[str],
    claimed: dict[int, str],
    columns: Sequence[Any],
    *,
    loosely: bool,
) -> None:
    """Give each name that has no column yet the free column that matches it."""
    key = fold if loosely else str
    places = defaultdict(list)
    for j, name in enumerate(names):
        places[key(name)].append(j)
    for name in asked:
        found = [j for j in places[key(name)] if j not in claimed]
        if not name or not found or name in claimed.values():
            continue
        if not all(columns[j].equals(columns[found[0]]) for j in found[1:]):
            spellings = [names[j] for j in found]
            if len(set(spellings)) == 1:
                spellings = [f"{spellings[0]}_{k + 1}" for k in range(len(found))]
            raise InputError(
                f"The name {name!r} fits {listing('column', [j + 1 for j in found])} of the table, "
                f"and they differ. Rename one, or ask for {' or '.join(map(repr, spellings[:5]))}."
            )
        claimed[found[0]] = name


def plain_number(code: float) -> float:
    """A number as people write it: 99, and not 99.0."""
    return int(code) if code % 1 == 0 else float(code)
