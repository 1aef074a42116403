"""The linear scale model y = x'beta + (x'gamma) e (Xiong and Tian 2014, section 4.1)."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hettest._data.checks import check_choice, check_probability
from hettest._data.linalg import canonical_order
from hettest.exceptions import InputError, doubt
from hettest.inference.covariance import mean_variance
from hettest.inference.density import error_density
from hettest.inference.laws import NORMAL
from hettest.inference.wald import coefficient_table
from hettest.models.base import interval_frame
from hettest.models.dqr.covariance import PathErrors
from hettest.models.dqr.estimator import DENSE
from hettest.models.dqr.results import DQRResults
from hettest.models.dqr.scale_estimators import StandardLaw, direct_weights, regression_weights
from hettest.output import plots
from hettest.output.summary import Section, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WEIGHTS = {"regression": regression_weights, "direct": direct_weights}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinearScaleResults(DQRResults):
    """The mean, the scale and the error law of a linear scale model. See `DQRResults.fit_scale`.

    Its own plots are ``"scale"`` (the prediction band over the data) and ``"density"``.

    Attributes
    ----------
    error_law : str or None
        The law of the errors, if it was given.
    """

    scale_coef: np.ndarray
    scale_cov: np.ndarray
    error_law: str | None
    # c(tau) on the fit's grid; then a finer table of the same function, for intervals.
    grid_quantiles: np.ndarray
    table_levels: np.ndarray
    table_quantiles: np.ndarray

    _title = "Linear scale model by dynamic quantile regression"
    plot_kinds = ("scale", "density", "paths", "process", "fan")

    @property
    def scale_params(self) -> pd.Series:
        """gamma: the standard deviation of the response is x'gamma."""
        return pd.Series(self.scale_coef, index=self.model.exog_names, copy=True)

    @property
    def scale_bse(self) -> pd.Series:
        """The standard errors of `scale_params`."""
        return pd.Series(np.sqrt(np.diag(self.scale_cov)), index=self.model.exog_names)

    @property
    def error_quantiles(self) -> pd.Series:
        """The quantiles of the standardised error, by tau."""
        index = pd.Index(self._even_path.taus, name="tau", copy=True)
        return pd.Series(self.grid_quantiles, index=index, copy=True)

    def error_density(self, points: Any = None) -> pd.Series:
        """The kernel density of the standardised error at `points`, by default on a grid."""
        return error_density(self.grid_quantiles, self.nobs, points)

    def predict_scale(self, exog: Any = None) -> pd.Series:
        """The standard deviation of the response; NaN, with a warning, where it is not positive."""
        x, index = self._rows(exog)
        scale = x @ self.scale_coef
        if (scale <= 0).any():
            doubt(_not_positive(scale) + " It is NaN there.")
        return pd.Series(np.where(scale > 0, scale, np.nan), index=index)

    def predict_interval(self, exog: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals that hold a new response with probability 1 - `alpha`."""
        tails = np.array([0.5, -0.5]) * check_probability("alpha", alpha) + [0, 1]
        if tails[0] < self.table_levels[0]:
            doubt(f"There are too few rows for alpha={alpha:g}, so the intervals are too short.")
        low, high = np.interp(
            NORMAL.ppf(tails), NORMAL.ppf(self.table_levels), self.table_quantiles
        )
        x, index = self._rows(exog)
        mean, scale = x @ self.coef, self.predict_scale(exog).to_numpy()
        # The error of the fitted mean adds to that of a new response.
        variances = (self.model.exog @ self.scale_coef) ** 2
        noise = NORMAL.isf(tails[0]) ** 2 * mean_variance(self.model.exog, variances, x)
        centre, reach = scale * (high + low) / 2, np.sqrt((scale * (high - low) / 2) ** 2 + noise)
        return interval_frame(mean, mean + centre - reach, mean + centre + reach, index)

    def _facts(self) -> Iterable[tuple[str, Any]]:
        return [*super()._facts(), ("Error law", self.error_law or "estimated")]

    def _tables(self, alpha: float) -> Iterable[Section]:
        scale = coefficient_table(self.scale_params, self.scale_bse, self.df_resid, alpha)
        return [Table("Mean", self._coefficient_table(alpha)), Table("Standard deviation", scale)]

    def _plot_scale(self, ax: Any) -> "Figure":
        figure, (axes,) = plots.panels(ax)
        along, name = self._plot_axis()
        order = np.argsort(along)
        mean, lower, upper = self.predict_interval().to_numpy()[order].T
        plots.scatter(axes, along[order], self.model.endog[order])
        plots.curve(axes, along[order], mean, (lower, upper), name="mean", band_name="95% interval")
        plots.label(axes, title="Prediction intervals", x=name, y=self.model.endog_names)
        return figure

    def _plot_density(self, ax: Any) -> "Figure":
        figure, (axes,) = plots.panels(ax)
        density = self.error_density()
        plots.density(axes, density.index.to_numpy(), density.to_numpy())
        return figure


def fit_linear_scale(fit: DQRResults, dist: Any, method: str) -> LinearScaleResults:
    """Split the quantile coefficients of `fit` into a mean, a scale and an error law."""
    check_choice("method", method, _WEIGHTS)
    if dist is None and method == "direct":
        raise InputError("method='direct' needs the errors' law: pass dist, or use 'regression'.")
    path, order = fit._even_path, canonical_order(fit.model.exog, fit.model.endog)
    x, y = fit.model.exog[order], fit.model.endog[order]
    errors = PathErrors(path, x, y)
    gamma, quantiles = errors.direction
    if not gamma.any():
        raise InputError(
            "The fit is the same at every quantile, so it shows no scale. The response is fitted "
            "exactly or heavily tied, or n_quantiles is 1."
        )
    codes = None if fit.clusters is None else fit.clusters[order]
    state = {field.name: getattr(fit, field.name) for field in fields(DQRResults)}
    notes = list(fit.notes)
    if dist is None:
        scale_weights, name = path.shares * quantiles, None
        quantiles = np.sort(quantiles)
        levels, table = _residual_table(y - x @ fit.coef, x @ gamma, x.shape[1])
        if fit.trim or len(quantiles) < min(DENSE, fit.nobs):
            notes.append(
                "The scale is the standard deviation of the fitted quantiles, which a short or "
                "trimmed grid makes smaller than that of the errors. Intervals are not affected."
            )
    else:
        law = StandardLaw.of(dist)
        mean_weights, scale_weights = _WEIGHTS[method](path.taus, law)
        gamma, quantiles, name = scale_weights @ path.coefs, law.quantiles(path.taus), law.name
        levels = NORMAL.cdf(np.linspace(-6, 6, 2401))
        table = law.quantiles(levels)
        state["coef"], state["cov"] = (
            mean_weights @ path.coefs,
            errors.sandwich(mean_weights, codes)[0],
        )
        state["cov_type"] = "robust" if codes is None else "cluster"
        if not law.has_variance:
            notes.append(f"{name} has no variance: the scale is a multiple of its own scale.")
    if (x @ gamma <= 0).any():
        notes.append(doubt(_not_positive(x @ gamma)))
    state["notes"] = tuple(notes)
    return LinearScaleResults(
        **state,
        scale_coef=gamma,
        scale_cov=errors.sandwich(scale_weights, codes)[0],
        error_law=name,
        grid_quantiles=quantiles,
        table_levels=levels,
        table_quantiles=table,
    )


def _residual_table(resid: np.ndarray, scale: np.ndarray, p: int) -> tuple[np.ndarray, np.ndarray]:
    """The sorted standardised residuals, at the levels where a new one would fall below them."""
    positive = scale > 0
    errors = np.sort(resid[positive] / scale[positive]) * np.sqrt(len(resid) / (len(resid) - p))
    return np.arange(1, errors.size + 1) / (errors.size + 1), errors


def _not_positive(scale: np.ndarray) -> str:
    return (
        f"The fitted linear scale is not positive on {int(np.sum(scale <= 0)):,} of {scale.size:,} "
        "rows. FGLS and LocalLinearDQR keep it positive."
    )
