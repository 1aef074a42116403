"""A checked matrix of regressors that knows its names and how to extend to new data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hettest._data.formula import Recipe
from hettest._data.frames import as_frame, check_finite, from_polars, get_column, numeric_table
from hettest._data.grouping import Grouping
from hettest._linalg import independent_columns, is_constant
from hettest._storable import Storable
from hettest.exceptions import InputError, Note, doubt

_ONES = -1


@dataclass(frozen=True, eq=False, kw_only=True)
class Design(Storable):
    """Regressors on complete rows.

    Attributes
    ----------
    values : ndarray
        The read-only matrix.
    names, terms : tuple of str
        For each column its name, and the formula's term that it belongs to.
    categorical : tuple of bool
        For each column, whether a categorical variable went into it.
    recipe : Recipe or None
        The formula, if there was one.
    given, picks, named
        The names of the columns as the user gave them; which of them each column is now (-1 for
        a constant that was added); and whether the names are the user's own.
    relations : ndarray or None
        If redundant columns were left out, the combinations of the given ones that were zero.
    rows : ndarray or None
        If some were left out later, the position of each row among the recipe's own.
    """

    values: np.ndarray
    names: tuple[str, ...]
    terms: tuple[str, ...]
    categorical: tuple[bool, ...]
    given: tuple[str, ...]
    picks: tuple[int, ...]
    recipe: Recipe | None = None
    named: bool = True
    relations: np.ndarray | None = None
    rows: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.values.setflags(write=False)

    @classmethod
    def from_matrix(
        cls, values: np.ndarray, names: Sequence[str] | None = None, prefix: str = "x"
    ) -> "Design":
        """Take over `values`. Bare columns are called ``x1``, ``x2`` and ``const``."""
        labels = tuple(_default_names(values, prefix) if names is None else names)
        for name in {name for name in labels if labels.count(name) > 1}:
            raise InputError(f"Several regressors are named {name!r}: rename or drop them.")
        width = len(labels)
        return cls(
            values=values,
            names=labels,
            terms=labels,
            categorical=(False,) * width,
            given=labels,
            picks=tuple(range(width)),
            named=names is not None,
        )

    @classmethod
    def from_recipe(cls, recipe: Recipe, values: np.ndarray) -> "Design":
        """Label the matrix that `recipe` built."""
        info = recipe.info
        terms = [t for t, where in info.term_slices.items() for _ in range(where.start, where.stop)]
        kinds = [{info.factor_infos[factor].type for factor in term.factors} for term in terms]
        return replace(
            cls.from_matrix(values, info.column_names),
            terms=tuple(term.name() for term in terms),
            categorical=tuple("categorical" in kind for kind in kinds),
            recipe=recipe,
        )

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.names)

    @cached_property
    def constant(self) -> int | None:
        """The position of the intercept, if a column is one."""
        return _constant_position(self.values)

    @cached_property
    def slopes(self) -> "Design":
        """What the columns add to a constant: no intercept, and never a full set of dummies."""
        return self.select(independent_columns(self.values, constant=True).tolist())

    @property
    def spans_constant(self) -> bool:
        """Whether this design of full rank has an intercept, or dummies that add up to one."""
        return self.constant is not None or self.slopes.width < self.width

    def select(self, positions: Sequence[int]) -> "Design":
        """The design of some of the columns."""
        return replace(
            self,
            values=np.take(self.values, np.array(positions, dtype=np.intp), axis=1),
            names=tuple(self.names[j] for j in positions),
            terms=tuple(self.terms[j] for j in positions),
            categorical=tuple(self.categorical[j] for j in positions),
            picks=tuple(self.picks[j] for j in positions),
        )

    def without(self, positions: Sequence[int]) -> "Design":
        """The design of the other columns."""
        return self.select(sorted(set(range(self.width)) - set(positions)))

    def without_redundant(self, kept: Sequence[int] | None = None) -> tuple["Design", list[Note]]:
        """The design of the `kept` columns, which span the others, and a note that names those.

        By default they are the intercept and the columns that earlier ones do not span.
        """
        if kept is None:
            new = independent_columns(self.values, constant=self.constant is not None).tolist()
            kept = [j for j in range(self.width) if j == self.constant or j in new]
        dropped = [j for j in range(self.width) if j not in kept]
        if not dropped:
            return self, []
        design, relations = self.select(kept), np.zeros((len(self.given) + 1, len(dropped)))
        sizes = np.linalg.norm(design.values, axis=0)
        weights = np.linalg.lstsq(design.values / sizes, self.values[:, dropped], rcond=None)[0]
        relations[list(design.picks)] = -weights / sizes[:, None]
        relations[[self.picks[j] for j in dropped], range(len(dropped))] = 1
        names = ", ".join(self.names[j] for j in dropped)
        text = f"Left out as collinear, since the other regressors span them: {names}."
        return replace(design, relations=relations), [Note(text, "redundant")]

    def joined(self, columns: np.ndarray, names: Sequence[str] = ()) -> "Design":
        """This design and further columns, for a fit that will make no predictions."""
        names = names or [f"(added {self.width + j})" for j in range(columns.shape[1])]
        wider = Design.from_matrix(np.hstack([self.values, columns]), (*self.names, *names))
        categorical = self.categorical + (False,) * len(names)
        return replace(wider, terms=(*self.terms, *names), categorical=categorical)

    def take(self, rows: np.ndarray) -> "Design":
        """The design of some of the rows."""
        if self.recipe is None or (
            len(self.recipe.columns) != len(self.values) and self.rows is None
        ):
            return replace(self, values=self.values[rows])
        before = np.arange(len(self.values)) if self.rows is None else self.rows
        return replace(self, values=self.values[rows], rows=before[rows])

    def variables(self) -> dict[str, Any]:
        """The user's columns behind this design, on its rows."""
        if self.recipe is None:
            own = (j for j, pick in enumerate(self.picks) if j != self.constant and pick != _ONES)
            return {self.given[self.picks[j]]: self.values[:, j] for j in own}
        columns = self.recipe.columns if self.rows is None else self.recipe.columns.iloc[self.rows]
        if len(columns) != len(self.values):
            raise InputError(
                "The rows of this fit cannot be matched with its variables, as when lags follow "
                "the order of the rows. Add the lagged column to the frame, or pass time=, and "
                "fit again."
            )
        return {name: column.array for name, column in columns.items()}

    @cached_property
    def marked_rows(self) -> dict[int, np.ndarray]:
        """For each column of zeros and ones, by its position, the rows that hold a one."""
        if not np.isin(self.values[:100], (0, 1)).all(axis=0).any():
            return {}
        ones = self.values == 1
        is_dummy = (ones | (self.values == 0)).all(axis=0)
        rows, columns = np.divmod(np.flatnonzero(ones & is_dummy), self.width)
        by_column = rows[np.argsort(columns.astype(np.min_scalar_type(self.width)), kind="stable")]
        parts = np.split(by_column, np.cumsum(np.bincount(columns, minlength=self.width)))
        return {j: parts[j] for j in np.flatnonzero(is_dummy).tolist()}

    @cached_property
    def dummy_runs(self) -> list[tuple[list[int], Grouping]]:
        """Each run of columns that are dummies for separate groups, and those groups.

        The longest run comes first.
        """
        runs: list[list[int]] = []
        taken = np.zeros(len(self.values), dtype=bool)
        for j, marked in self.marked_rows.items():
            run = runs[-1] if runs else []
            same_term = run and (not self.categorical[j] or self.terms[j] == self.terms[run[0]])
            if not same_term or j > run[-1] + 1 or taken[marked].any():
                runs.append([])
                taken[:] = False
            runs[-1].append(j)
            taken[marked] = True
        runs = sorted((run for run in runs if len(run) > 1), key=len, reverse=True)
        return [(run, self._groups_of(run)) for run in runs]

    @property
    def dummies(self) -> tuple[list[int], Grouping] | None:
        """The longest of `dummy_runs`."""
        return next(iter(self.dummy_runs), None)

    def _groups_of(self, run: list[int]) -> Grouping:
        codes = np.zeros(len(self.values), dtype=np.intp)
        for code, j in enumerate(run, start=1):
            codes[self.marked_rows[j]] = code
        first, last = self.terms[run[0]], self.terms[run[-1]]
        return Grouping.of(pd.Series(codes, name=first if first == last else f"{first} to {last}"))

    def with_intercept(self) -> "Design":
        """A column of ones, then `slopes`. It spans the columns and the constant."""
        if self.constant == 0 and self.values[0, 0] == 1:
            return self
        slopes = self.slopes
        name = "const" if self.recipe is None else "Intercept"
        if name in slopes.names:
            name += "_"
        return replace(
            self,
            values=np.column_stack([np.ones(len(self.values)), slopes.values]),
            names=(name, *slopes.names),
            terms=(name, *slopes.terms),
            categorical=(False, *slopes.categorical),
            picks=(_ONES, *slopes.picks),
        )

    def new(self, exog: Any) -> tuple[np.ndarray, pd.Index]:
        """These columns for new data, and its row labels. An incomplete row is all NaN."""
        if self.recipe is None:
            matrix, index = self._new_arrays(from_polars(exog))
        else:
            matrix, index = self.recipe.apply(exog)
        matrix = np.column_stack([matrix, np.ones(len(matrix))])
        self._doubt_unseen(matrix)
        matrix = matrix[:, list(self.picks)]
        incomplete = np.isnan(matrix).any(axis=1)
        matrix[incomplete] = np.nan
        check_finite(matrix[~incomplete], self.names, index[~incomplete])
        return matrix, index

    def _doubt_unseen(self, given: np.ndarray) -> None:
        """Warn of new rows in which a column that was left out is no longer redundant."""
        if self.relations is None:
            return
        typical = np.abs(self.values).mean(axis=0) @ np.abs(self.relations[list(self.picks)])
        size = np.abs(given) @ np.abs(self.relations) + typical
        if unseen := (np.abs(given @ self.relations) > 1e-6 * size).any(axis=1).sum():
            doubt(
                f"{unseen:,} of the new rows have a combination of regressors that the data never "
                "had, such as an empty cell. Their prediction depends on which collinear column "
                "was left out, so it is arbitrary.",
                "not-identified",
            )

    def _new_arrays(self, exog: Any) -> tuple[np.ndarray, pd.Index]:
        """The given columns for new data. The constant, and any unused column, may be left out."""
        used = sorted(set(self.picks) - {_ONES})
        constant = _ONES if self.constant is None else self.picks[self.constant]
        varying = [j for j in used if j != constant]
        if isinstance(exog, pd.Series) and {self.given[j] for j in varying} <= set(exog.index):
            exog = exog.to_frame().T
        if isinstance(exog, Mapping | pd.DataFrame):
            exog = as_frame(exog, "exog").rename(columns=str)
            if self.named or {self.given[j] for j in varying} <= set(exog.columns):
                for j in varying:
                    get_column(exog, self.given[j], "exog")
                whole = set(self.given) <= set(exog.columns) and self.relations is not None
                exog = exog[list(self.given) if whole else [self.given[j] for j in varying]]
        table, _ = numeric_table([exog] if np.isscalar(exog) else exog, "exog")
        is_row = np.ndim(exog) == 1 and len(self.given) > 1 and len(table) == len(self.given)
        if is_row and len(varying) == 1:  # [1, 5] is one row with its constant; [2, 5] is two.
            is_row = table[1 - varying[0], 0] == 1 if len(table) == 2 else False
            if is_row and constant != _ONES:
                doubt(
                    f"exog={table[:, 0].tolist()} was read as one row with its constant, but could "
                    "be two values of the regressor. Write [[1, x]] for a row, or [[a], [b]].",
                    "ambiguous-exog",
                )
        if is_row or (np.ndim(exog) == 1 and 1 < len(varying) == len(table)):
            table, exog = table.T, None
        labelled = isinstance(exog, pd.Series | pd.DataFrame)
        index = exog.index if labelled else pd.RangeIndex(len(table))
        if table.shape[1] == len(self.given):
            return table, index
        if table.shape[1] != len(varying):
            raise InputError(
                f"exog has {table.shape[1]} columns, but the model has {len(self.given)}: "
                f"{', '.join(self.given)}."
            )
        matrix = np.full((len(table), len(self.given)), np.nan)
        if self.constant is not None and constant != _ONES:
            matrix[:, constant] = self.values[0, self.constant]
        matrix[:, varying] = table
        return matrix, index


def _constant_position(values: np.ndarray) -> int | None:
    if not len(values):
        return None
    candidates = np.flatnonzero(is_constant(values[:100]) & (values[0] != 0))
    return next((int(j) for j in candidates if is_constant(values[:, j])), None)


def _default_names(values: np.ndarray, prefix: str) -> list[str]:
    constant = _constant_position(values)
    names = [f"{prefix}{j + 1}" for j in range(values.shape[1] - (constant is not None))]
    if constant is not None:
        names.insert(constant, "const")
    return names


def check_full_rank(design: Design, role: str = "regressor") -> None:
    """Refuse a design with a column that the others span, and name it."""
    values, constant = design.values, design.constant
    kept = set(independent_columns(values, constant=constant is not None).tolist())
    dependent = [j for j in range(design.width) if j not in kept and j != constant]
    if not dependent:
        return
    j = dependent[0]
    name = design.names[j]
    if is_constant(values[:, j]):
        found = "is zero in every row" if values[0, j] == 0 else "is constant, like the intercept"
        raise InputError(f"The {role} {name!r} {found}, so it is collinear. Drop it.")
    earlier = [k for k in sorted(kept) if k < j]
    block = values[:, [*earlier, j]] - (
        values[:, [*earlier, j]].mean(0) if constant is not None else 0
    )
    block /= np.linalg.norm(block, axis=0)
    weights = np.linalg.lstsq(block[:, :-1], block[:, -1], rcond=None)[0]
    partners = [
        repr(design.names[k]) for k, w in zip(earlier, weights, strict=True) if abs(w) > 1e-6
    ]
    shown = ", ".join(partners[:6]) + (", ..." if len(partners) > 6 else "")
    raise InputError(
        f"The {role} {name!r} is collinear with {shown or 'the intercept'}. Drop one of them; for "
        "powers of a variable far from zero, centre it first."
    )
