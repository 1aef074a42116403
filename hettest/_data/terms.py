"""A design's columns as the variables that a reader thinks of."""

from dataclasses import dataclass

import numpy as np

from hettest._data.design import Design
from hettest._linalg import Projection

# A column is a power of another if a cubic in that one leaves no more than this of it. That
# allows for a square that was stored in single precision.
_POWER = 1e-5
_MOST_COMPARED, _ROWS_COMPARED = 60, 2_000


@dataclass(frozen=True, eq=False)
class Variable:
    """A term of the formula: its name, its columns, their names, and the level with no dummy."""

    name: str
    values: np.ndarray
    labels: tuple[str, ...]
    categorical: bool = False
    base: str = "the base level"

    @property
    def is_numeric(self) -> bool:
        """Whether it is one column of numbers."""
        return self.values.shape[1] == 1 and not self.categorical


def terms_of(design: Design) -> list[Variable]:
    """The terms of a design, less any that is the square or the cube of another."""
    x = design.slopes if design.width else design
    places: dict[str, list[int]] = {}
    for j, term in enumerate(x.terms):
        places.setdefault(term, []).append(j)
    found = [
        Variable(
            term,
            x.values[:, at],
            tuple(x.names[j] for j in at),
            x.categorical[at[0]],
            _base_level(x, term, at),
        )
        for term, at in places.items()
    ]
    powers = _powers([each for each in found if each.is_numeric][:_MOST_COMPARED])
    return [each for each in found if each not in powers]


def _base_level(x: Design, term: str, columns: list[int]) -> str:
    """The name of the level that has no dummy, if the formula tells."""
    factors = {} if x.recipe is None else x.recipe.info.factor_infos
    levels = next((info.categories or () for f, info in factors.items() if f.code == term), ())
    ends = tuple(x.names[j].removeprefix(term) for j in columns)
    left = [str(level) for level in levels if not {f"[T.{level}]", f"[{level}]"} & set(ends)]
    if ends == ("[T.True]",):
        left = ["False"]
    return left[0] if len(left) == 1 else Variable.base


def _powers(numeric: list[Variable]) -> list[Variable]:
    if len(numeric) < 2:
        return []
    rows = slice(None, None, 1 + len(numeric[0].values) // _ROWS_COMPARED)
    table = np.array([each.values[rows, 0] for each in numeric])
    table -= table.mean(axis=1, keepdims=True)
    sizes, powers = np.linalg.norm(table, axis=1), []
    for each, column in zip(numeric, table, strict=True):
        if each not in powers and len(np.unique(column)) > 5:
            space = Projection(np.column_stack([column, column**2, column**3]))
            spanned = np.linalg.norm(space.residuals(table), axis=1) < _POWER * sizes
            powers += [
                v for v, is_power in zip(numeric, spanned, strict=True) if is_power and v != each
            ]
    return powers
