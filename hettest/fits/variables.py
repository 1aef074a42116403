"""The further variables that a test names, on the rows of a fit.

Where such a variable has gaps of its own, the fit that comes back is a refit without those rows.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hettest._data import syntax
from hettest._data.build import check_one_sided, design_from_formula
from hettest._data.design import Design
from hettest._data.formula import caller_namespace
from hettest._data.frames import (
    as_floats,
    as_frame,
    check_finite,
    from_polars,
    get_column,
    numeric_table,
)
from hettest._data.grouping import Grouping
from hettest._data.time import Time
from hettest._linalg.tolerances import NEGLIGIBLE
from hettest.exceptions import InputError, Note, doubt
from hettest.fits.absorbed import AbsorbedFit
from hettest.fits.expressions import names_fitted
from hettest.fits.iv import IVFit
from hettest.fits.least_squares import Refit
from hettest.fits.protocol import F, Fit

FITTED = ("fitted", "weighted-fitted")


def is_fitted(scale: Any) -> bool:
    """Whether `scale` asks for the fitted values."""
    return isinstance(scale, str) and scale in FITTED


def scale_design(fit: F, scale: Any) -> tuple[F, Design]:
    """The columns that ``scale=`` stands for. They may be redundant, or include a constant.

    `scale` is None for the regressors (after IV, the instruments), one of `FITTED`, a one-sided
    formula, one or more column names, or values.
    """
    fit, design = _scale_design(fit, scale)
    return _with_endogenous_doubts(fit, design.names), design


def _scale_design(fit: F, scale: Any) -> tuple[F, Design]:
    if scale is None:
        return fit, fit.data.instruments or fit.data.x
    if is_fitted(scale):
        if _is_column(fit, scale):
            text = (
                f'scale="{scale}" means the fitted values. For your own column of that name, write'
            )
            fit = replace(
                fit, notes=(*fit.notes, Note(f'{text} "~ {syntax.as_term(scale)}".', "own-fitted"))
            )
        return fit, Design.from_matrix(fitted_values(fit, scale)[:, None].copy(), [scale])
    if isinstance(scale, list | tuple) and scale and all(isinstance(s, str) for s in scale):
        scale = " + ".join(map(syntax.as_term, scale))
    if isinstance(scale, str):
        design, complete = _from_formula(fit, scale)
        return fit.without_gaps(complete, "scale"), design
    scale = as_frame(scale, "scale") if isinstance(scale, Mapping) else from_polars(scale)
    values, names = numeric_table(scale, "scale")
    labelled = isinstance(scale, pd.Series | pd.DataFrame)
    values = values[fit.data.kept.locate(scale if labelled else values, "scale")]
    complete = ~np.isnan(values).any(axis=1)
    fit = fit.without_gaps(complete, "scale")
    values = values if complete.all() else values[complete]
    check_finite(values, names or ["scale"] * values.shape[1], fit.data.index)
    return fit, Design.from_matrix(values, names, "z")


def variable(fit: F, given: Any, role: str) -> tuple[F, pd.Series]:
    """One variable of any type, from a column's name, a regressor's name, `FITTED` or values."""
    x, source = fit.data.x, fit.data.source
    if is_fitted(given) and not _is_column(fit, given):
        return fit, fitted_column(fit, given)
    if not isinstance(given, str):
        column = fit.data.kept.column(given, role)
    elif given in x.names and (source is None or given not in source.columns):
        column = pd.Series(x.values[:, x.names.index(given)], name=given)
    else:
        frame, rows = _frame(fit)
        try:
            column = get_column(frame, given, role).iloc[rows]
        except InputError as error:
            raise InputError(f"{error}{_no_frame_hint(fit)}") from None
    complete = column.notna().to_numpy()
    fit = _with_endogenous_doubts(fit, [str(column.name)])
    return fit.without_gaps(complete, role), column[complete]


def ordering(fit: F, order_by: Any) -> tuple[F, np.ndarray, str]:
    """Numbers that sort the rows as `order_by` does, and its name."""
    fit, column = variable(fit, order_by, "order_by")
    keys = column.to_numpy(float) if column.dtype.kind == "f" else Time.of(column, "order_by").codes
    if keys.min() == keys.max():
        raise InputError(f"order_by: {column.name!r} is constant, so it does not order the rows.")
    return fit, keys, str(column.name)


def fitted_values(fit: Fit | Refit, kind: str) -> np.ndarray:
    """The "fitted" or the "weighted-fitted" values, in a form that does not depend on the errors.

    After IV they are built on the first stage. Absorbed effects are left out, since each holds the
    mean of its unit's errors.
    """
    if isinstance(fit, IVFit):
        values = (fit.data.x.values - fit.regressors + fit.first_stage) @ fit.coef
    elif isinstance(fit, AbsorbedFit):
        values = fit.data.x.values @ fit.coef
    else:
        values = fit.fitted
    return values * fit.sqrt_weights if kind == "weighted-fitted" else values


def fitted_column(fit: Fit, kind: str = "fitted") -> pd.Series:
    """`fitted_values` on a fine grid, so that rounding error does not tell equal ones apart."""
    values = fitted_values(fit, kind)
    step = NEGLIGIBLE * np.ptp(values) or 1.0
    return pd.Series(values.min() + step * np.round((values - values.min()) / step), name=kind)


def _with_endogenous_doubts(fit: F, names: Iterable[str]) -> F:
    """The fit, with a warning if a test names one of its endogenous regressors."""
    instruments = fit.data.instruments
    if instruments is None:
        return fit
    endogenous = [name for name in names if name in set(fit.data.x.names) - set(instruments.names)]
    if not endogenous:
        return fit
    text = (
        f"{endogenous[0]!r} is endogenous, so the errors' size can vary with it even if they are "
        "homoskedastic. Test against the instruments and the exogenous regressors."
    )
    return replace(fit, notes=(*fit.notes, doubt(text, "endogenous")))


def names_fitted_values(fit: Fit, scale: Any) -> bool:
    """Whether `scale` is a formula in ``fitted``, and the user has no variable of that name."""
    if not names_fitted(scale, None) or _is_column(fit, "fitted"):
        return False
    return not isinstance(caller_namespace().get("fitted"), np.ndarray | pd.Series | list)


def _is_column(fit: Fit, name: str) -> bool:
    return name in fit.data.x.names or name in getattr(fit.data.source, "columns", ())


def _from_formula(fit: Fit, formula: str) -> tuple[Design, np.ndarray]:
    """The design on the fit's rows that are complete in it, and which those are."""
    frame, rows = _frame(fit)
    if formula in frame.columns:
        formula = syntax.as_term(formula)
    names = syntax.names_in(syntax.factor_codes(syntax.parse(formula, frame.columns)))
    if names_fitted_values(fit, formula):
        values = np.full(len(frame), np.nan)
        values[rows] = fitted_values(fit, "fitted")
        frame = frame.assign(fitted=values)
    # Lags, and the caller's own vectors, belong to the whole frame.
    if not names.has_lags and set(names.variables) - {"np"} <= set(frame.columns):
        used = frame.loc[:, frame.columns.isin(list(names.variables))]
        frame, rows = used.iloc[rows], np.arange(fit.nobs)
    check_one_sided(formula, frame)
    timed = _timing(fit, frame, rows) if names.has_lags else {}
    try:
        design, kept = design_from_formula(formula, frame, missing="drop", **timed)
    except InputError as error:
        raise InputError(f"scale: {error}{_no_frame_hint(fit)}") from None
    found = pd.Index(kept).get_indexer(rows)
    if not np.array_equal(found, np.arange(len(kept))):
        design = design.take(found[found >= 0])
    return design, found >= 0


def _timing(fit: Fit, frame: pd.DataFrame, rows: np.ndarray) -> dict[str, Any]:
    """The fit's time and units on the whole `frame`, as the keywords that a lag follows."""
    time, keywords = fit.data.time, {}
    for role, groups in {"time": time, "cluster": time and fit.data.unit}.items():
        if groups is not None:
            own = pd.Series(groups.labels[groups.codes], rows, name=groups.name)
            named = frame.get(groups.name)
            is_column = named is not None and Grouping.of(named.iloc[rows]).is_same_as(groups)
            keywords[role] = (
                named if is_column else own.reindex(range(len(frame))).set_axis(frame.index)
            )
    return keywords


def _no_frame_hint(fit: Fit) -> str:
    if fit.data.source is None:
        return (
            " This fit holds only its own variables: pass the frame as data=, or pass the values."
        )
    return "" if fit.data.formula else " For a column of another frame, pass that frame as data=."


def _frame(fit: Fit) -> tuple[pd.DataFrame, np.ndarray]:
    """Where names are looked up, and the positions of the fit's rows in it."""
    data = fit.data
    if data.source is None:
        columns = dict(zip(data.x.names, data.x.values.T, strict=True))
        for design in (data.x, data.z):
            if design and design.recipe and len(design.recipe.columns) == fit.nobs:
                columns |= {name: c.array for name, c in design.recipe.columns.items()}
        return pd.DataFrame(columns, index=data.index), np.arange(fit.nobs)
    frame = data.source
    rows = data.kept.locate(frame, "data")
    response = frame.get(data.y_name)
    if isinstance(response, pd.Series) and response.dtype.kind in "iuf":
        y = as_floats(response, data.y_name)[rows]
        if not np.array_equal(y, data.y) and np.array_equal(np.sort(y), np.sort(data.y)):
            raise InputError(
                f"The rows of data are not in the order of the fit: {data.y_name!r} differs. Pass "
                "the frame that was fitted, or fit the model again."
            )
    return frame, rows
