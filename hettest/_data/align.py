"""Matching a further variable to the rows of a model: by label if both have any, else in order."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hettest._data.frames import from_polars, get_column
from hettest.exceptions import InputError


@dataclass(frozen=True)
class Rows:
    """Rows with the labels `index`, at `positions` among the user's `total` rows.

    `labelled` says that the labels are the user's own. Names are looked up in `frame`.
    """

    index: pd.Index
    positions: np.ndarray
    total: int
    labelled: bool
    frame: pd.DataFrame | None = None

    @classmethod
    def whole(cls, index: pd.Index, labelled: bool, frame: pd.DataFrame | None = None) -> "Rows":
        """All the user's rows."""
        return cls(index, np.arange(len(index)), len(index), labelled, frame)

    def locate(self, given: Any, role: str, needed: np.ndarray | None = None) -> np.ndarray:
        """Where each of these rows is in `given`; -1 for one that is absent.

        With `needed`, the other rows may be absent. So may any, if `given` has only our own labels
        and does not just count its rows, as after ``reset_index``.
        """
        n, length = len(self.index), len(given)
        positions = {self.total: self.positions, n: np.arange(n)}.get(length)
        if not (self.labelled and isinstance(given, pd.Series | pd.DataFrame)):
            if positions is not None:
                return positions
            before = f" ({self.total:,} before some were dropped)" if self.total > n else ""
            raise InputError(
                f"{role} has {length:,} rows but the model has {n:,}{before}: their lengths must "
                "match."
            )
        labels, index = given.index, self.index
        if positions is not None and (labels if length == n else labels[positions]).equals(index):
            return positions
        if labels.is_unique and index.is_unique and labels.nlevels == index.nlevels:
            found = labels.get_indexer(index)
            if (found if needed is None else found[needed]).min(initial=0) >= 0:
                return found
            is_part = np.sum(found >= 0) == length and not labels.equals(pd.RangeIndex(length))
            if needed is not None and is_part:
                return found
        way_out = (
            "pass .to_numpy() to match by position"
            if positions is not None
            else "give it a value for each row, or NaN"
        )
        raise InputError(
            f"{role} ({length:,} rows) and the model ({n:,} rows) have different indexes, so "
            f"their rows may not match. Align them, or {way_out}."
        )

    def column(self, given: Any, role: str, needed: np.ndarray | None = None) -> pd.Series:
        """One variable on these rows, from a column's name or from its values. It may have gaps."""
        if isinstance(given, str):
            if self.frame is None:
                raise InputError(f"{role}: there is no frame to find {given!r} in. Pass values.")
            column = get_column(self.frame, given, role)
            found = self.locate(column, "data")
        else:
            given = _vector(given, role)
            column, found = pd.Series(given), self.locate(given, role, needed)
        values = column.array.take(found, allow_fill=found.min() < 0)
        name = role if column.name is None else str(column.name)
        return pd.Series(values, index=self.index, name=name, copy=False)


def _vector(given: Any, role: str) -> Any:
    given = from_polars(given)
    if getattr(given, "shape", ())[1:] == (1,):
        given = given.iloc[:, 0] if isinstance(given, pd.DataFrame) else given[:, 0]
    if np.ndim(np.asarray(given, dtype=object) if isinstance(given, list) else given) != 1:
        raise InputError(f"{role} must be a column's name, or one value for each row.")
    return given
