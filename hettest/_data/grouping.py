"""A variable that puts the rows in groups: clusters, absorbed effects, periods."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from hettest._storable import Storable
from hettest.exceptions import InputError

G = TypeVar("G", bound="Grouping")


@dataclass(frozen=True, eq=False)
class Grouping(Storable):
    """Each row's group, as its position in `labels`. Every label has a row."""

    name: str
    codes: np.ndarray
    labels: pd.Index

    def __post_init__(self) -> None:
        self.codes.setflags(write=False)

    @classmethod
    def of(cls, column: pd.Series) -> "Grouping":
        """The groups of a complete, named column, in the order of their labels."""
        try:
            codes, labels = pd.factorize(column)
        except TypeError:
            raise InputError(f"{column.name!r} holds lists or other containers.") from None
        try:
            order = labels.argsort()
        except TypeError:  # Numbers and text together
            order = np.argsort([repr(label) for label in labels])
        return cls(str(column.name), np.argsort(order)[codes], labels[order])

    @property
    def count(self) -> int:
        """The number of groups."""
        return len(self.labels)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of rows in each group."""
        return np.bincount(self.codes, minlength=self.count)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The sum of each group's rows of a vector or a matrix."""
        if values.ndim == 1:
            return np.bincount(self.codes, values, self.count)
        return np.array([self.sums(column) for column in values.T]).reshape(-1, self.count).T

    def take(self: G, rows: np.ndarray) -> G:
        """The groups of some of the rows."""
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=self.count) > 0
        return type(self)(self.name, (np.cumsum(used) - 1)[codes], self.labels[used])

    def by_appearance(self) -> "Grouping":
        """The same groups, numbered as they first appear, so that their labels do not matter."""
        codes, first = pd.factorize(self.codes)
        return Grouping(self.name, codes, self.labels[first])

    def is_nested_in(self, other: "Grouping") -> bool:
        """Whether each of these groups lies inside one of `other`."""
        parent = np.empty(self.count, dtype=other.codes.dtype)
        parent[self.codes] = other.codes
        return bool(np.array_equal(parent[self.codes], other.codes))

    def is_same_as(self, other: "Grouping") -> bool:
        """Whether the two form the same groups, whatever their labels."""
        return self.count == other.count and self.is_nested_in(other)

    def never_repeats_in(self, other: "Grouping") -> bool:
        """Whether no two rows share both groups, as with the periods and the units of a panel."""
        return self.crossed(other).count == len(self.codes)

    def crossed(self, other: "Grouping") -> "Grouping":
        """The cells that the two form together."""
        cells = self.codes.astype(np.int64) * other.count + other.codes
        return Grouping.of(pd.Series(cells, name=f"{self.name} and {other.name}"))
