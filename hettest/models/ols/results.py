"""An OLS model's data and its fit: the test of homoskedasticity, the summary and the plots."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hettest._data.grouping import Grouping
from hettest._data.model_data import ModelData
from hettest._data.sampling import check_distinct_weights
from hettest.classical.squares import breusch_pagan
from hettest.exceptions import InputError, collected_doubts
from hettest.fits.least_squares import LeastSquaresFit
from hettest.fits.solve import solve
from hettest.inference.dependence import Serial
from hettest.inference.hypothesis import HypothesisTest
from hettest.inference.standard_errors import error_dependence
from hettest.inference.wald import coefficient_table
from hettest.models.least_squares import LeastSquaresResults
from hettest.models.model import Model
from hettest.models.ols.series_test import serial_breusch_pagan
from hettest.output import plots
from hettest.output.escape import plot_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FOR_ANY_FORM = {"data", "n_resamples", "rng", "n_jobs", "progress"}
_GRID_POINTS = 60
_MOST_COEFFICIENTS = 30  # in a plot


class BaseOLS(Model):
    """The data of a linear regression, and their least-squares solution."""

    def _setup(self, data: ModelData, weights_text: str | None = None) -> None:
        check_distinct_weights(data.weights, data.sample_weights)
        super()._setup(data)
        solution = solve(self.data)
        assert isinstance(solution, LeastSquaresFit)
        if not solution.data.x.width:
            cause = " ".join(["The absorbed effects leave no coefficient.", *solution.notes])
            raise InputError(f"{cause} Add a regressor that varies within them, or absorb less.")
        self.data = solution.data
        if solution.notes:
            self.data = replace(self.data, notes=(*self.data.notes, *solution.notes))
        self._solution, self.weights_text = solution, weights_text

    @property
    def weights(self) -> np.ndarray | None:
        """The known inverse variances, if there are any."""
        return self.data.weights

    def _options(self) -> dict[str, Any]:
        return {"weights_text": self.weights_text} if self.weights_text else {}

    def __reduce__(self) -> tuple[Any, ...]:
        return self._restore, (self._state(),)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OLSResults(LeastSquaresResults):
    """A fitted `OLS` model. The classical tests and `diagnose` take it, with all that it declares.

    `bse` is the usual standard error of its `cov_type`. `pvalues` and `conf_int` also use
    `df_inference` and `bse_scale`.
    """

    model: BaseOLS

    _title = "Least squares"
    plot_kinds = ("residuals", "fit", "coefficients")

    @cached_property
    def _fit(self) -> LeastSquaresFit:
        return self.model._solution

    @property
    def wresid(self) -> pd.Series:
        """The residuals times the square roots of the known `weights`."""
        return pd.Series(self._fit.resid, index=self.model.data.index, copy=True)

    @property
    def leverage(self) -> pd.Series:
        """The diagonal of the hat matrix, absorbed effects included."""
        return pd.Series(self._fit.influence.leverage, index=self.model.data.index, copy=True)

    def test_heteroskedasticity(self, scale: Any = None, **options: Any) -> HypothesisTest:
        """`hettest.breusch_pagan` on this fit, in the form that suits how its rows were drawn.

        For one time series it allows for autocorrelation, unless an option asks for another form.

        Parameters
        ----------
        scale : str, list of str or array-like, optional
            What the variance may depend on. The default is the regressors.
        **options
            Those of `hettest.breusch_pagan`, such as ``form="f"`` or ``method="permutation"``.
        """
        data = self.model.data
        is_series = isinstance(error_dependence(data), Serial) and data.sample_weights is None
        if is_series and options.keys() <= _FOR_ANY_FORM:
            return serial_breusch_pagan(self._as_fit(), scale, **options)
        return breusch_pagan(self, scale, **options)

    def _as_fit(self) -> LeastSquaresFit:
        """What the classical tests see."""
        data = self.model.data
        return self._fit.relabelled(data=data, notes=data.dropped(), reported=self._reported())

    def _facts(self) -> Iterable[tuple[str, Any]]:
        facts = list(super()._facts())
        if self.model.weights is not None:
            facts.insert(
                0, ("Weights", f"{self.model.weights_text or 'given'} (inverse variances)")
            )
        return facts

    def _plot_residuals(self, ax: Any) -> "Figure":
        figure, (axes,) = plots.panels(ax)
        fit, time = self._fit, self.model.data.time
        along, name, title = fit.fitted, "fitted value", "against fitted values"
        if time is not None and time.count == self.nobs:
            along, name, title = _on_axis(time), time.name, "over time"
        plots.scatter(axes, along, fit.resid)
        plots.reference_line(axes, 0)
        title = f"{fit.weighted('residuals').capitalize()} {title}"
        plots.label(axes, title=title, x=name, y=fit.weighted("residual"))
        return figure

    def _plot_fit(self, ax: Any) -> "Figure":
        figure, (axes,) = plots.panels(ax)
        data, (along, name) = self.model.data, self._plot_axis()
        if data.absorbed or not self._is_curve_in(name):
            along, name = self._fit.fitted, "fitted value"
            ends = np.array([along.min(), along.max()])
            plots.curve(axes, ends, ends, name="perfect fit")
        else:
            grid = np.linspace(along.min(), along.max(), _GRID_POINTS)
            with collected_doubts():
                x, _ = data.x.new({name: grid})
            df, scale = self._covariance.by_combination(x)
            errors = np.linalg.norm(x @ self._covariance.factor, axis=1)
            table = coefficient_table(pd.Series(x @ self.coef), errors, df, scale=scale).to_numpy()
            band, band_name = (table[:, 4], table[:, 5]), f"95% interval ({self.cov_type})"
            plots.curve(axes, grid, table[:, 0], band, name="mean", band_name=band_name)
        plots.scatter(axes, along, data.y)
        plots.label(axes, title="Least-squares fit", x=name, y=data.y_name)
        return figure

    def _is_curve_in(self, name: str) -> bool:
        """Whether the fit is a function of the one numeric variable `name`."""
        x = self.model.data.x
        if x.recipe is None:
            return x.slopes.names == (name,) and x.width == 1 + (x.constant is not None)
        has_own_values = any(np.ndim(value) for value in x.recipe.values.values())
        return list(x.recipe.columns) == [name] and not (any(x.categorical) or has_own_values)

    def _plot_coefficients(self, ax: Any) -> "Figure":
        figure, (axes,) = plots.panels(ax)
        x = self.model.data.x
        slopes = [j for j in range(x.width) if j != x.constant] or [0]
        numeric_first = sorted(slopes, key=lambda j: x.categorical[j])
        shown = sorted(numeric_first[:_MOST_COEFFICIENTS])
        lower, upper = self.conf_int().to_numpy()[shown].T
        heights = -np.arange(len(shown))
        axes.hlines(heights, lower, upper, color=plots.ESTIMATE, lw=1.6)
        axes.plot(self.coef[shown], heights, "o", color=plots.ESTIMATE)
        axes.axvline(0, color=plots.REFERENCE, lw=1.2, ls="--")
        axes.set_yticks(heights, [plot_label(x.names[j]) for j in shown])
        axes.set_ylim(0.5 - len(shown), 0.5)
        # The regressors' units differ, so an interval may be too short to see.
        rows = zip(self.coef[shown], lower, upper, strict=True)
        numbers = axes.secondary_yaxis("right")
        numbers.set_yticks(heights, ["{:.3g} [{:.3g}, {:.3g}]".format(*row) for row in rows])
        numbers.tick_params(length=0, labelsize="small")
        numbers.spines["right"].set_visible(False)
        which = "Coefficients" if shown == slopes else f"{len(shown)} of {len(slopes):,} slopes"
        plots.label(axes, title=f"{which}, with 95% intervals ({self.cov_type})", x="estimate")
        return figure


def _on_axis(time: Grouping) -> np.ndarray:
    """Each row's time as a number or a date, or else as its rank."""
    labels = time.labels.to_timestamp() if isinstance(time.labels, pd.PeriodIndex) else time.labels
    return labels.to_numpy()[time.codes] if labels.dtype.kind in "iufM" else time.codes
