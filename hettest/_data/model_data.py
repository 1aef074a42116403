"""A response and its designs on the same complete rows, from a formula or from arrays."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from hettest._data import syntax
from hettest._data.checks import check_choice
from hettest._data.design import Design, check_full_rank
from hettest._data.formula import Recipe, caller_namespace, refuse_name, resolve
from hettest._data.frames import (
    as_frame,
    check_finite,
    common_index,
    from_polars,
    get_column,
    numeric_table,
    plain_column,
)
from hettest._data.linalg import is_constant
from hettest._storable import Storable
from hettest.exceptions import InputError

Missing = Literal["drop", "raise"]

# Methods of a column that read its neighbours, and leave the first rows missing.
_LAGS = {"shift", "diff", "pct_change", "rolling"}


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelData(Storable):
    """What a model is fitted to. Every array is our own read-only copy.

    Attributes
    ----------
    y, y_name
        The response.
    x, z : Design
        The regressors of the mean, and those of the scale if the user named any.
    index, rows, n_dropped
        The labels of the rows kept, their positions in the user's data, and how many were not.
    extra : dict of Series
        Other variables on the same rows, such as weights.
    source : DataFrame or None
        The user's whole frame, for `column`. It is neither pickled nor saved.
    """

    y: np.ndarray
    y_name: str
    x: Design
    z: Design | None = None
    index: pd.Index
    rows: np.ndarray
    n_dropped: int = 0
    formula: str | None = None
    extra: dict[str, pd.Series] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    source: pd.DataFrame | None = field(default=None, metadata={"stored": False})

    def __post_init__(self) -> None:
        self.y.setflags(write=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._restore, (self._state(),)

    def column(self, variable: Any, role: str) -> pd.Series:
        """A complete variable on the kept rows, from a column's name or from its values."""
        if isinstance(variable, str):
            if self.source is None:
                raise InputError(f"{role}: there is no frame to find {variable!r} in. Pass values.")
            variable = get_column(self.source, variable, role)
        given = _as_series(variable, role)
        labelled = isinstance(variable, pd.Series)
        if len(given) == len(self.y) + self.n_dropped:
            given = given.iloc[self.rows]
        positional = self.source is None and self.index.equals(pd.Index(self.rows))
        common_index(
            {
                "The response": pd.Series(self.y, index=self.index),
                role: given if labelled and not positional else given.array,
            }
        )
        if given.isna().any():
            row = self.index[int(np.argmax(given.isna().to_numpy()))]
            raise InputError(f"{role} is missing in row {row}. Fill it, or drop those rows first.")
        return given.set_axis(self.index).copy()


def from_arrays(
    endog: Any,
    exog: Any,
    exog_scale: Any = None,
    *,
    extra: Mapping[str, Any] | None = None,
    missing: Missing = "raise",
) -> ModelData:
    """Check arrays, Series or frames. No constant is added; ``exog=None`` has no columns."""
    given = {"endog": endog, "exog": exog, "exog_scale": exog_scale}
    parts = {
        role: as_frame(part, role) if isinstance(part, Mapping) else from_polars(part)
        for role, part in given.items()
        if part is not None or role == "endog"
    }
    tables = {role: numeric_table(part, role) for role, part in parts.items()}
    others = {role: from_polars(v) for role, v in (extra or {}).items() if v is not None}
    series = {role: _as_series(value, role) for role, value in others.items()}
    index = common_index(parts | others)
    y, y_names = tables["endog"]
    if y.shape[1] != 1:
        raise InputError(f"endog must be one column, not {y.shape[1]}. The order is (endog, exog).")

    gaps = {role: column.isna().to_numpy() for role, column in series.items()}
    for role, (values, names) in tables.items():
        for j in np.flatnonzero(np.isnan(values.sum(axis=0, where=~np.isinf(values)))):
            label = role if values.shape[1] == 1 else f"{role}[:, {j}]"
            gaps[names[j] if names else label] = np.isnan(values[:, j])
    rows = _complete_rows(gaps, index, missing)
    kept = index[rows] if len(rows) < len(index) else index

    def design(role: str, prefix: str) -> Design:
        values, names = tables.get(role, (np.empty((len(index), 0)), None))
        result = Design.from_matrix(values[rows] if kept is not index else values, names, prefix)
        check_finite(result.values, [n if names else f"{role} ({n})" for n in result.names], kept)
        return result

    check_finite(y[rows], y_names or ["endog"], kept)
    return ModelData(
        y=y[rows, 0],
        y_name=y_names[0] if y_names else "y",
        x=design("exog", "x"),
        z=None if exog_scale is None else design("exog_scale", "z"),
        index=kept,
        rows=rows,
        n_dropped=len(index) - len(rows),
        extra={role: column.iloc[rows].set_axis(kept) for role, column in series.items()},
    )


def from_formula(
    formula: str,
    data: Any,
    *,
    scale: str | None = None,
    extra: Mapping[str, Any] | None = None,
    missing: Missing = "drop",
) -> ModelData:
    """Run a formula, and a one-sided `scale` formula, on the rows that are complete in both.

    Each of `extra` is a column's name or its values, and its missing rows are dropped too.
    """
    if not isinstance(formula, str):
        raise InputError(f'formula must be text such as "y ~ x", not {type(formula).__name__}.')
    frame = as_frame(data)
    left = syntax.parse(formula, frame.columns).lhs_termlist
    if len(left) != 1 or not left[0].factors:
        raise InputError(
            f'The formula {formula!r} needs one response left of its ~, as in "y ~ x". For '
            f"arithmetic there, write I(a + b). {syntax.syntax_hint(formula, frame.columns)}"
        )
    sides = [(formula, True), (formula, False)]
    if scale is not None:
        sides.append((check_one_sided(scale, frame), False))
    others = {}
    for role, value in (extra or {}).items():
        if value is not None:
            value = get_column(frame, value, role) if isinstance(value, str) else from_polars(value)
            others[role] = _as_series(value, role)
            common_index({"The data": frame, role: value})
    (y, x, *z), rows, notes = _run(sides, frame, others, missing)
    if y.width != 1:
        raise InputError(f"The response of {formula!r} must be one column, not {y.width}.")
    if y.terms[0] in x.terms:
        raise InputError(f"The response {y.names[0]!r} is also a regressor: drop it on the right.")
    index = frame.index[rows] if len(rows) < len(frame) else frame.index
    return ModelData(
        y=y.values[:, 0],
        y_name=syntax.bare_variable(left[0].factors[0].code) or y.names[0],
        x=x,
        z=z[0] if z else None,
        index=index,
        rows=rows,
        n_dropped=len(frame) - len(rows),
        formula=formula,
        extra={role: column.iloc[rows].set_axis(index) for role, column in others.items()},
        notes=(*_reading_notes(frame), *notes),
        source=frame.copy(deep=False),
    )


def design_from_formula(
    formula: str, data: Any, *, missing: Missing = "raise"
) -> tuple[Design, np.ndarray]:
    """The design of a one-sided formula, and the positions of the rows that it kept."""
    frame = as_frame(data)
    (design,), rows, _ = _run([(check_one_sided(formula, frame), False)], frame, {}, missing)
    return design, rows


def check_one_sided(formula: Any, frame: pd.DataFrame) -> str:
    """Return `formula` if it is text with no response."""
    if not isinstance(formula, str) or syntax.parse(formula, frame.columns).lhs_termlist:
        found = repr(formula) if isinstance(formula, str) else type(formula).__name__
        raise InputError(f'scale must be a formula with no response, such as "~ z", not {found}.')
    return formula


def check_regression(data: ModelData, spare_rows: int = 1) -> None:
    """Refuse too few rows, a constant response and collinear regressors."""
    n = len(data.y)
    for design in filter(None, (data.x, data.z)):
        if n < design.width + spare_rows:
            dropped = f" ({data.n_dropped:,} were incomplete)" if data.n_dropped else ""
            term, columns = next(iter(Counter(design.terms).most_common(1)), ("", 0))
            culprit = (
                f" {term!r} alone makes {columns}: is it an ID?" if columns > n / 3 > 1 else ""
            )
            raise InputError(
                f"Too few rows: {n:,}{dropped} for {design.width} coefficients, which need at "
                f"least {design.width + spare_rows}. Add rows or drop regressors.{culprit}"
            )
    if is_constant(data.y):
        raise InputError(
            f"The response {data.y_name!r} is constant, so it has no spread to study. Check that "
            "it is the right column."
        )
    check_full_rank(data.x)
    if data.z is not None:
        check_full_rank(data.z, "scale regressor")


def _run(
    sides: list[tuple[str, bool]],
    frame: pd.DataFrame,
    others: Mapping[str, pd.Series],
    missing: Missing,
) -> tuple[list[Design], np.ndarray, tuple[str, ...]]:
    """A design for each (formula, is the response), the rows kept, and notes."""
    namespace = caller_namespace()
    found = []
    for formula, response in sides:
        terms = Recipe(formula, frame, response=response).terms
        codes = [factor.code for term in terms for factor in term.factors]
        names = syntax.names_in(codes)
        columns, values = resolve(names, formula, frame, namespace)
        for name in filter(None, map(syntax.bare_variable, codes)):
            if name not in columns and np.shape(values.get(name, 0))[:1] != (len(frame),):
                refuse_name(name, formula, frame)
        found.append((names, columns, values))
    read = {name: column for _, columns, _ in found for name, column in columns.items()}
    gaps = {name: column.isna().to_numpy() for name, column in (read | dict(others)).items()}
    rows = _complete_rows(gaps, frame.index, missing)
    lagged = any(names.methods & _LAGS for names, _, _ in found)
    if lagged and rows[-1] - rows[0] >= len(rows):
        raise InputError(
            "The formula takes lags across rows that are dropped as incomplete, which would pair "
            "the wrong rows. Add the lagged column to the frame first."
        )

    index = frame.index[rows]
    recipes = []
    for (formula, response), (names, columns, values) in zip(sides, found, strict=True):
        plain = {
            name: plain_column(column.iloc[rows], name, labels=name in names.labels).array
            for name, column in columns.items()
        }
        for name, column in plain.items():
            if column.dtype.kind == "f" and np.isinf(column).any():
                check_finite(np.asarray(column)[:, None], [name], index)
        training = pd.DataFrame(plain, index=pd.RangeIndex(len(rows)))
        recipes.append(Recipe(formula, training, values, response))
    matrices = [recipe.build(recipe.columns) for recipe in recipes]
    if lagged:
        gaps = {"The lag": np.isnan(np.hstack(matrices)).any(axis=1)}
        keep = _complete_rows(gaps, index, missing)
        matrices, rows, index = [matrix[keep] for matrix in matrices], rows[keep], index[keep]
    for recipe, matrix in zip(recipes, matrices, strict=True):
        check_finite(matrix, recipe.info.column_names, index)
    notes = [note for text, response in sides if not response for note in syntax.idle_powers(text)]
    notes += [note for recipe in recipes for note in recipe.misspelt_levels()]
    return list(map(Design.from_recipe, recipes, matrices)), rows, tuple(notes)


def _complete_rows(gaps: Mapping[str, np.ndarray], index: pd.Index, missing: Missing) -> np.ndarray:
    check_choice("missing", missing, ("drop", "raise"))
    if not len(index):
        raise InputError("The data have no rows.")
    complete = np.ones(len(index), dtype=bool)
    for name, gap in gaps.items():
        if missing == "raise" and gap.any():
            raise InputError(
                f"{name!r} is missing (NaN) in row {index[int(np.argmax(gap))]} ({gap.sum():,} in "
                "all). Fill those rows, or pass missing='drop'."
            )
        complete &= ~gap
    if not complete.any():
        worst = max(gaps, key=lambda name: gaps[name].sum())
        raise InputError(
            f"No row is complete: {worst!r} alone is missing in {gaps[worst].sum():,} of "
            f"{len(index):,} rows. Leave it out."
        )
    return np.flatnonzero(complete)


def _reading_notes(frame: pd.DataFrame) -> list[str]:
    """What `read_table` left out or assumed, which belongs in every summary of its frame."""
    notes = frame.attrs.get("notes")
    return [note for note in notes if isinstance(note, str)] if isinstance(notes, tuple) else []


def _as_series(value: Any, role: str) -> pd.Series:
    value = from_polars(value)
    if isinstance(value, pd.Series):
        return value
    if np.ndim(value) != 1:
        raise InputError(f"{role} must have one value for each row.")
    return pd.Series(value)
