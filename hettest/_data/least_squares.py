"""Any least-squares fit that a user may pass, as one checked object."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hettest._data import model_data
from hettest._data.design import Design
from hettest._data.frames import as_floats, as_frame
from hettest._data.linalg import is_constant
from hettest._data.model_data import ModelData
from hettest._data.projection import Projection
from hettest.exceptions import InputError

_ACCEPTED = "Pass a statsmodels OLS or WLS result, an FGLS result, or a formula with data=."
_WAYS_OUT = {
    "GLS": "For a diagonal sigma, fit WLS with weights 1 / sigma.",
    "QuantReg": "For a quantile fit, use hettest.QuantReg and its test_heteroskedasticity().",
    "ARCHModelResult": "For a fitted GARCH, use hettest.li_mak.",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class LeastSquaresFit:
    """Ordinary or weighted least squares. Each result is computed once, when it is first used.

    Attributes
    ----------
    data : ModelData
        The raw response and regressors, the latter of full rank.
    weights : ndarray or None
        Inverse variances up to a factor; None for ordinary least squares.
    reweigh : callable or None
        If the weights were estimated, the function that estimates them from a response.
    labelled : bool
        Whether the row labels are the user's own, so that other variables can be matched by them.
    notes : tuple of str
        What the reader of any test on this fit should know.
    """

    data: ModelData
    weights: np.ndarray | None = None
    reweigh: Callable[[np.ndarray], np.ndarray] | None = None
    labelled: bool = True
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, data: ModelData, weights: np.ndarray | None = None) -> "LeastSquaresFit":
        """The fit of a model's own data, which are already checked."""
        positional = data.source is None and data.index.equals(pd.Index(data.rows))
        return cls(data=data, weights=weights, labelled=not positional)

    @property
    def nobs(self) -> int:
        """The number of rows."""
        return len(self.data.y)

    @property
    def df_resid(self) -> int:
        """The rows less the coefficients."""
        return self.nobs - self.projection.rank

    @cached_property
    def root(self) -> np.ndarray:
        """The square roots of the weights."""
        return np.ones(self.nobs) if self.weights is None else np.sqrt(self.weights)

    @cached_property
    def response(self) -> np.ndarray:
        """The weighted response."""
        return self.data.y if self.weights is None else self.root * self.data.y

    @cached_property
    def projection(self) -> Projection:
        """The space of the weighted regressors."""
        x = self.data.x
        return Projection(x.values, constant=x.constant is not None, weights=self.weights)

    @cached_property
    def resid(self) -> np.ndarray:
        """The weighted residuals. The second projection removes the rounding of the first."""
        return self.projection.residuals(self.projection.residuals(self.response))

    @cached_property
    def coef(self) -> np.ndarray:
        """A coefficient for each column of ``data.x``."""
        return self.in_design_order(self.projection.coefficients(self.response))

    @cached_property
    def fitted(self) -> np.ndarray:
        """The raw fitted values, Xb."""
        return self.data.x.values @ self.coef

    @cached_property
    def rounding(self) -> float:
        """The size of a residual that is zero but for rounding."""
        sample = slice(None, None, max(self.nobs // 1000, 1))
        terms = np.abs(self.data.x.values[sample]) @ np.abs(self.coef) * self.root[sample]
        return 4e-15 * float(np.abs(self.response).mean() + terms.mean())

    def in_design_order(self, rows: np.ndarray) -> np.ndarray:
        """Rows in the order of `projection`, intercept first, as rows for the design's columns."""
        x, kept = self.data.x, self.projection.kept
        placed = np.zeros((x.width, *rows.shape[1:]))
        placed[kept] = rows[len(rows) - kept.size :]
        if x.constant is not None:
            placed[x.constant] = rows[0] / x.values[0, x.constant]
        return placed

    def checked(self) -> "LeastSquaresFit":
        """This fit without redundant regressors, unless it leaves no spread to study."""
        data, x = self.data, self.data.x
        if self.nobs < 3 or self.df_resid < 2:
            raise InputError(
                f"Too few rows: {self.nobs:,} for {x.width} coefficients, so the fit is perfect "
                "or nearly so. Add rows or drop regressors."
            )
        if is_constant(data.y):
            raise InputError(
                f"The response {data.y_name!r} is constant, so the fit is perfect and there is no "
                "spread to study. Check that it is the right column."
            )
        if np.abs(self.resid).mean() <= self.rounding + 1e-13 * self.response.std():
            raise InputError(
                "The fit is perfect: its residuals are zero up to rounding, so there is no spread "
                "to study. Check that the response is not computed from the regressors."
            )
        if self.projection.rank == x.width:
            return self
        kept = [j for j in range(x.width) if j == x.constant or j in self.projection.kept]
        names = ", ".join(name for j, name in enumerate(x.names) if j not in kept)
        note = f"Left out, since the other regressors span them: {names}."
        return replace(self, data=replace(data, x=x.select(kept)), notes=(*self.notes, note))

    def without_gaps(self, complete: np.ndarray, role: str) -> "LeastSquaresFit":
        """The fit on the rows where the variable `role` is `complete`."""
        if complete.all():
            return self
        if not complete.any():
            raise InputError(f"{role} is missing in every row of the fit.")
        data, lost = self.data, int((~complete).sum())
        x = Design.from_matrix(data.x.values[complete], data.x.names)
        fewer = ModelData(
            y=data.y[complete],
            y_name=data.y_name,
            x=replace(x, terms=data.x.terms, categorical=data.x.categorical),
            index=data.index[complete],
            rows=data.rows[complete],
            n_dropped=data.n_dropped + lost,
            formula=data.formula,
            source=data.source,
        )
        note = f"{role} is missing in {lost:,} rows, so the model was refitted without them."
        weights = None if self.weights is None else self.weights[complete]
        notes = (*self.notes, note)
        return replace(self, data=fewer, weights=weights, reweigh=None, notes=notes).checked()


def as_least_squares(fit: Any, data: Any = None) -> LeastSquaresFit:
    """A formula with `data`, a statsmodels OLS or WLS result, or an FGLS result, as a checked fit.

    With a fitted model, `data` is the frame in which to find further variables. A class of ours
    takes part by having a method ``_least_squares()``.
    """
    if isinstance(fit, str):
        if data is None:
            raise InputError(f"The formula {fit!r} needs its data: pass data=df, by keyword.")
        found = model_data.from_formula(fit, data)
        return LeastSquaresFit(data=found, notes=found.notes + _dropped(found)).checked()
    if not isinstance(fit, LeastSquaresFit):
        fit = fit._least_squares() if hasattr(fit, "_least_squares") else _from_statsmodels(fit)
        fit = replace(fit, notes=fit.notes + _dropped(fit.data)).checked()
    if data is None:
        return fit
    return replace(fit, data=replace(fit.data, source=as_frame(data).copy(deep=False)))


def own_residuals(fit: Any) -> Any:
    """A statsmodels fit's residuals, if it is so plain that solving it again would add nothing.

    Otherwise None: it has weights or dropped rows, or is ill-conditioned or nearly perfect.
    """
    if not _is_statsmodels(getattr(fit, "model", None), "OLS"):
        return None
    model = _least_squares_model(fit)
    if len(getattr(model.data, "missing_row_idx", ())) or fit.df_resid < 2:
        return None
    spectrum, size = fit.eigenvals, np.abs(model.endog).max()
    accurate = spectrum[-1] > 1e-10 * spectrum[0] and np.asarray(fit.resid).std() > 1e-3 * size > 0
    return fit.resid if accurate else None


def zero_rows(fit: LeastSquaresFit) -> np.ndarray:
    """Whether each residual is zero but for rounding."""
    size = np.abs(fit.resid)
    return size <= fit.rounding + 1e-11 * size.mean()


def check_weights(weights: pd.Series) -> np.ndarray:
    """The weights as floats, if all are positive and finite."""
    values = as_floats(weights, "weights")
    bad = np.flatnonzero(~((values > 0) & np.isfinite(values)))
    if bad.size:
        raise InputError(
            f"weights must be positive and finite, but the one in row {weights.index[bad[0]]} is "
            f"{values[bad[0]]:g} ({bad.size:,} in all). Drop those rows, or correct them."
        )
    return values


def _dropped(data: ModelData) -> tuple[str, ...]:
    count = data.n_dropped
    return (f"{count:,} rows were dropped for missing values.",) if count else ()


def _from_statsmodels(fit: Any) -> LeastSquaresFit:
    model = _least_squares_model(fit)
    n = len(model.endog)
    dropped = np.asarray(getattr(model.data, "missing_row_idx", ()), dtype=np.intp)
    rows = np.delete(np.arange(n + dropped.size), dropped)
    labels = model.data.row_labels
    index = pd.Index(rows) if labels is None else labels
    found = model_data.from_arrays(model.endog, model.exog)
    formula, frame = getattr(model, "formula", None), getattr(model.data, "frame", None)
    x = found.x
    if x.width and (labels is not None or list(model.exog_names) != list(x.names)):
        x = Design.from_matrix(x.values, _distinct(model.exog_names))
    if formula is not None:
        x = _with_terms(x)
    try:
        source = None if frame is None else as_frame(frame).copy(deep=False)
    except InputError:  # statsmodels takes any mapping, such as one with a matrix in it.
        source = None
    data = replace(
        found,
        y_name=str(model.endog_names),
        x=x,
        index=index,
        rows=rows,
        n_dropped=dropped.size,
        formula=formula if isinstance(formula, str) else None,
        source=source,
    )
    weights = check_weights(pd.Series(np.broadcast_to(model.weights, n), index=index))
    if not 1e-30 < weights.max() < 1e30:  # The residuals' fourth powers must fit in a float.
        weights /= weights.max()
    return LeastSquaresFit(
        data=data, weights=None if np.all(weights == 1) else weights, labelled=labels is not None
    )


def _least_squares_model(fit: Any) -> Any:
    """The OLS or WLS model behind a statsmodels result. Anything else is refused by name."""
    results, model = getattr(fit, "_results", fit), getattr(fit, "model", None)
    if _is_statsmodels(fit, "WLS") or (hasattr(fit, "exog_names") and hasattr(fit, "fit")):
        raise InputError(f"This {type(fit).__name__} model is not fitted: call .fit() first.")
    if not _is_statsmodels(model, "WLS"):
        name = type(fit if model is None else model).__name__
        way_out = _WAYS_OUT.get(name) or _WAYS_OUT.get(type(fit).__name__, "")
        raise InputError(
            f"fit must be an ordinary or weighted least-squares fit, not {name}. "
            f"{_ACCEPTED} {way_out}".strip()
        )
    if not _is_statsmodels(results, "RegressionResults") or getattr(results, "regularized", False):
        raise InputError(
            f"fit must be a least-squares fit, not a regularized one. Call .fit(). {_ACCEPTED}"
        )
    assert model is not None
    if model.endog is None:
        raise InputError("The fit has lost its data to remove_data(): fit the model again.")
    return model


def _is_statsmodels(value: Any, name: str) -> bool:
    return any(
        kind.__name__ == name and kind.__module__.startswith("statsmodels.")
        for kind in type(value).__mro__
    )


def _distinct(labels: Any) -> list[str]:
    names = [str(label) for label in labels]
    return [f"{name}_{j}" if name in names[:j] else name for j, name in enumerate(names)]


def _with_terms(x: Design) -> Design:
    """Read each column's term from its name, which patsy and formulaic write alike."""
    suffix = re.compile(r"\[(?:T\.[^\]]*\]?|[^\]]*)\](?=:|$)")
    return replace(
        x,
        terms=tuple(suffix.sub("", name) for name in x.names),
        categorical=tuple(
            "C(" in name or any(not part[1:-1].isdigit() for part in suffix.findall(name))
            for name in x.names
        ),
    )
