"""The further variables that a test names, on the rows of a least-squares fit.

Where such a variable has gaps of its own, the fit that comes back is a refit without those rows.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hettest._data import syntax
from hettest._data.design import Design
from hettest._data.frames import (
    as_floats,
    as_frame,
    check_finite,
    from_polars,
    get_column,
    numeric_table,
)
from hettest._data.least_squares import LeastSquaresFit
from hettest._data.model_data import _LAGS, design_from_formula
from hettest.exceptions import InputError

FITTED = ("fitted", "weighted-fitted")


def is_fitted(scale: Any) -> bool:
    """Whether `scale` asks for the fitted values."""
    return isinstance(scale, str) and scale in FITTED


def scale_design(fit: LeastSquaresFit, scale: Any) -> tuple[LeastSquaresFit, Design]:
    """The columns that ``scale=`` stands for. They may be redundant, or include a constant.

    `scale` is None for the regressors, one of `FITTED`, a one-sided formula, one or more column
    names, or values.
    """
    if scale is None:
        return fit, fit.data.x
    if is_fitted(scale):
        return fit, Design.from_matrix(_fitted(fit, scale)[:, None], [scale])
    if isinstance(scale, list | tuple) and scale and all(isinstance(s, str) for s in scale):
        scale = " + ".join(map(syntax.as_term, scale))
    if isinstance(scale, str):
        design, complete = _from_formula(fit, scale)
        return fit.without_gaps(complete, "scale"), design
    scale = as_frame(scale, "scale") if isinstance(scale, Mapping) else from_polars(scale)
    values, names = numeric_table(scale, "scale")
    labels = scale.index if isinstance(scale, pd.Series | pd.DataFrame) else None
    values = values[_positions(fit, len(values), labels, "scale")]
    complete = ~np.isnan(values).any(axis=1)
    fit = fit.without_gaps(complete, "scale")
    values = values if complete.all() else values[complete]
    check_finite(values, names or ["scale"] * values.shape[1], fit.data.index)
    return fit, Design.from_matrix(values, names, "z")


def variable(fit: LeastSquaresFit, given: Any, role: str) -> tuple[LeastSquaresFit, pd.Series]:
    """One variable of any type, from a column's name, a regressor's name, `FITTED` or values."""
    if is_fitted(given):
        values = _fitted(fit, given)
        step = 1e-10 * np.ptp(values) or 1.0  # Rounding must not order equal fitted values.
        return fit, pd.Series(np.round((values - values.min()) / step), name=given)
    if isinstance(given, str):
        x, source = fit.data.x, fit.data.source
        if given in x.names and (source is None or given not in source.columns):
            return fit, pd.Series(x.values[:, x.names.index(given)], name=given)
        frame, rows = _frame(fit)
        try:
            column = get_column(frame, given, role).iloc[rows]
        except InputError as error:
            raise InputError(f"{error}{_no_frame_hint(fit)}") from None
    else:
        given = from_polars(given)
        if getattr(given, "shape", ())[1:] == (1,):
            given = given.iloc[:, 0] if isinstance(given, pd.DataFrame) else given[:, 0]
        if np.ndim(np.asarray(given, dtype=object) if isinstance(given, list) else given) != 1:
            raise InputError(f"{role} must be a column's name, or one value for each row.")
        labels = given.index if isinstance(given, pd.Series) else None
        column = pd.Series(given).iloc[_positions(fit, len(given), labels, role)]
    complete = column.notna().to_numpy()
    column = column[complete].rename(role if column.name is None else str(column.name))
    return fit.without_gaps(complete, role), column


def ordering(fit: LeastSquaresFit, order_by: Any) -> tuple[LeastSquaresFit, np.ndarray, str]:
    """Numbers that sort the rows as `order_by` does, and its name."""
    fit, column = variable(fit, order_by, "order_by")
    name = str(column.name)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        keys = column.cat.codes.to_numpy()
    elif column.dtype.kind in "biuf":
        keys = column.to_numpy(dtype=float if column.dtype.kind == "f" else np.int64)
    elif pd.api.types.infer_dtype(column).startswith(("date", "time", "period")):
        keys = pd.factorize(column, sort=True)[0]
    else:
        try:
            keys = as_floats(column, name)
        except InputError:
            raise InputError(
                f"order_by: {name!r} holds text or categories, which have no order. Make it "
                "numeric or an ordered Categorical, or compare its groups with brown_forsythe."
            ) from None
    if keys.min() == keys.max():
        raise InputError(f"order_by: {name!r} is constant, so it does not order the rows.")
    return fit, keys, name


def _fitted(fit: LeastSquaresFit, kind: str) -> np.ndarray:
    return fit.fitted * fit.root if kind == "weighted-fitted" else fit.fitted.copy()


def _from_formula(fit: LeastSquaresFit, formula: str) -> tuple[Design, np.ndarray]:
    """The design on the fit's rows that are complete in it, and which those are."""
    frame, rows = _frame(fit)
    if formula in frame.columns:
        formula = syntax.as_term(formula)
    names = syntax.names_in(syntax.factor_codes(syntax.parse(formula, frame.columns)))
    # Lags, and the caller's own vectors, belong to the whole frame.
    if not names.methods & _LAGS and set(names.variables) - {"np"} <= set(frame.columns):
        used = frame.loc[:, frame.columns.isin(list(names.variables))]
        frame, rows = used.iloc[rows], np.arange(fit.nobs)
    try:
        design, kept = design_from_formula(formula, frame, missing="drop")
    except InputError as error:
        message = str(error).removeprefix("scale ")
        prefix = "scale: " if message == str(error) else "scale "
        raise InputError(f"{prefix}{message}{_no_frame_hint(fit)}") from None
    found = pd.Index(kept).get_indexer(rows)
    if not np.array_equal(found, np.arange(len(kept))):
        design = Design.from_matrix(design.values[found[found >= 0]], design.names)
    return design, found >= 0


def _no_frame_hint(fit: LeastSquaresFit) -> str:
    if fit.data.source is not None:
        return ""
    return " This fit holds only its own variables: pass the frame as data=, or pass the values."


def _frame(fit: LeastSquaresFit) -> tuple[pd.DataFrame, np.ndarray]:
    """Where names are looked up, and the positions of the fit's rows in it."""
    data = fit.data
    if data.source is None:
        columns = dict(zip(data.x.names, data.x.values.T, strict=True))
        for design in (data.x, data.z):
            if design and design.recipe and len(design.recipe.columns) == fit.nobs:
                columns |= {name: c.array for name, c in design.recipe.columns.items()}
        return pd.DataFrame(columns, index=data.index), np.arange(fit.nobs)
    frame = data.source
    rows = _positions(fit, len(frame), frame.index, "data")
    response = frame.get(data.y_name)
    if isinstance(response, pd.Series) and response.dtype.kind in "iuf":
        y = as_floats(response, data.y_name)[rows]
        if not np.array_equal(y, data.y) and np.array_equal(np.sort(y), np.sort(data.y)):
            raise InputError(
                f"The rows of data are not in the order of the fit: {data.y_name!r} differs. Pass "
                "the frame that was fitted, or fit the model again."
            )
    return frame, rows


def _positions(fit: LeastSquaresFit, length: int, labels: pd.Index | None, role: str) -> np.ndarray:
    """Where the fit's rows are among `length` values: by label if both have any, else in order."""
    data = fit.data
    total = fit.nobs + data.n_dropped
    rows = {total: data.rows, fit.nobs: np.arange(fit.nobs)}.get(length)
    if labels is None or not fit.labelled:
        if rows is None:
            before = f" ({total:,} before incomplete ones were dropped)" * (total > fit.nobs)
            raise InputError(
                f"{role} has {length:,} rows but the fit has {fit.nobs:,}{before}: their lengths "
                "must match."
            )
        return rows
    if rows is not None and (labels if length == fit.nobs else labels[rows]).equals(data.index):
        return rows
    if labels.is_unique and data.index.is_unique and labels.nlevels == data.index.nlevels:
        found = labels.get_indexer(data.index)
        if found.min() >= 0:
            return found
    raise InputError(
        f"{role} ({length:,} rows) and the fit ({fit.nobs:,} rows) have different indexes, so "
        "their rows may not match. Align them, or pass .to_numpy() to match by position."
    )
