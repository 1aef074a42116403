"""A table's cells before they are typed, and the helpers that work on a column of them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hettest.files.cells import UNCALCULATED
from hettest.files.request import quote

PADDING = " \t\n\r\x0b\x0c\x1a\xa0\u2007\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"


@dataclass(frozen=True)
class RawColumn:
    """One named column of a `RawTable`, with that table's `rows` and its part of `stored`."""

    name: str
    cells: pa.ChunkedArray | pd.Series
    rows: np.ndarray
    stored: np.ndarray

    def first(self, mask: np.ndarray) -> str:
        """The first cell in a mask."""
        return self.cells[int(np.argmax(mask))].as_py()

    def cite(self, mask: np.ndarray) -> str:
        """The start of a sentence on the first cell in a mask."""
        cell = quote(self.first(mask).lstrip(UNCALCULATED))
        return f"Column {self.name!r} has {cell} in row {self.rows[np.argmax(mask)]}"


@dataclass(frozen=True)
class RawTable:
    """Columns whose rows still know their place in the file.

    Attributes
    ----------
    columns : list
        Text without padding, in which an empty cell is "", or a Series that came with its type.
    rows : ndarray
        Each row's number in the file, from 1, as a spreadsheet would show it.
    widths : ndarray or None
        Each row's count of fields, for delimited text.
    stored : list of ndarray
        For a workbook, which cells of each column are stored as numbers or times, and not as text.
    sep : str or None
    names : list of str
        Empty until the header is found.
    labels : list of str
        The columns that the file itself declares to be text.
    """

    columns: list[pa.ChunkedArray | pd.Series]
    rows: np.ndarray
    widths: np.ndarray | None = None
    stored: Sequence[np.ndarray] = ()
    sep: str | None = None
    names: Sequence[str] = ()
    labels: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | np.ndarray) -> "RawTable":
        """The rows in a slice or a mask."""
        if isinstance(which, slice):
            columns = [column[which] for column in self.columns]
        elif which.all():
            return self
        else:
            columns = [select(column, which) for column in self.columns]
        widths = None if self.widths is None else self.widths[which]
        stored = [mask[which] for mask in self.stored]
        return replace(self, columns=columns, rows=self.rows[which], widths=widths, stored=stored)

    def named(self) -> Iterator[RawColumn]:
        """The columns, once they have names."""
        stored = self.stored or [np.zeros(len(self), dtype=bool)] * len(self.columns)
        for name, cells, mask in zip(self.names, self.columns, stored, strict=True):
            yield RawColumn(name, cells, self.rows, mask)

    def records(self) -> list[tuple[str, ...]]:
        """The cells, row by row."""
        return list(zip(*(column.to_pylist() for column in self.columns), strict=True))

    def row(self, i: int) -> tuple[str, ...]:
        """The cells of one row."""
        return self[i : i + 1].records()[0]

    def start(self, i: int) -> str:
        """The first thing in one row."""
        return next(filter(None, self.row(i)))

    def filled(self, start: int = 0) -> np.ndarray:
        """Which rows have something in them, from column `start` on."""
        mask = np.zeros(len(self), dtype=bool)
        for column in self.columns[start:]:
            mask |= flags(pc.binary_length(column))
            if mask.all():
                break
        return mask


def flags(values: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """An Arrow array as a numpy mask."""
    return np.array(values.to_numpy(zero_copy_only=False), dtype=bool)


def matches(cells: pa.ChunkedArray, pattern: str) -> np.ndarray:
    """Which cells hold the regular expression."""
    return flags(pc.match_substring_regex(cells, pattern))


def among(cells: pa.ChunkedArray, values: Iterable[str]) -> np.ndarray:
    """Which cells equal one of `values`."""
    return flags(pc.is_in(cells, value_set=pa.array(list(values), pa.string())))


def select(cells: pa.ChunkedArray | pd.Series, mask: np.ndarray) -> pa.ChunkedArray | pd.Series:
    """The cells in a numpy mask."""
    if isinstance(cells, pd.Series):
        return cells[mask].reset_index(drop=True)
    return cells.filter(pa.array(mask))


def blank(cells: pa.ChunkedArray, mask: np.ndarray) -> pa.ChunkedArray:
    """The cells, null where the mask is set. (In pyarrow 14, if_else garbles sliced text.)"""
    return cells.take(pa.array(np.arange(len(mask)), mask=mask)) if mask.any() else cells


def translate(cells: pa.ChunkedArray, old: pa.Array, new: Sequence[object]) -> pa.ChunkedArray:
    """For each cell among the distinct `old`, its partner in `new`; null for any other."""
    return pc.take(pa.array(new), pc.index_in(cells, value_set=old))
