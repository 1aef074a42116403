"""A fitted LocalLinearDQR."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from hettest._data.checks import check_choice, check_probability
from hettest._parallel import Progress
from hettest.exceptions import InputError, Note, doubt
from hettest.inference.assumptions import model_doubts
from hettest.inference.calibration import calibrate
from hettest.inference.covariance import mean_variance
from hettest.inference.density import error_density
from hettest.inference.hypothesis import HypothesisTest
from hettest.inference.resampling import Resampler, Seed
from hettest.models.base import interval_frame
from hettest.models.dqr.covariance import PathCovariance
from hettest.models.dqr.estimator import WeightedSample, grid_path, midpoint_grid
from hettest.models.equations import Equation, View
from hettest.models.local_dqr import figures, flatness
from hettest.models.local_dqr.variables import (
    BaseLocalLinearDQR,
    fitted_values,
    scale_beside,
    scale_values,
)
from hettest.models.local_dqr.variance import VarianceCurve
from hettest.models.margins import NewRows
from hettest.models.spread import Scale, SpreadResults, error_table
from hettest.output import plots
from hettest.output.summary import Section, Table, Text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PERCENTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LocalLinearDQRResults(SpreadResults):
    """The mean, the variance function and the distribution of the errors.

    The methods on the variance need only the variables of the scale in `exog`. Outside the data
    they warn, and hold the value at the nearest end.

    The plots are ``"overview"`` (the next three), ``"scale"``, ``"density"``, ``"interval"`` and
    ``"variance"``.

    Attributes
    ----------
    bandwidth : float
        The kernel's standard deviation, in the units of the smoothing variable.
    bandwidth_rule : {"auto", "paper", "cv", "given"}
        Where it came from.
    n_quantiles, grid, trim
        The grid of tau.
    error_noise : float
        The relative variance of a squared error, which sets the width of the band. Untrimmed it
        is the kurtosis less one: 2 for normal errors.
    """

    model: BaseLocalLinearDQR
    bandwidth: float
    bandwidth_rule: str
    n_quantiles: int
    grid: str
    trim: float
    curve: VarianceCurve
    grid_quantiles: np.ndarray
    held_out_errors: np.ndarray
    error_noise: float
    scale_coef: np.ndarray | None = None
    scale_cov: np.ndarray | None = None

    _title = "Local linear dynamic quantile regression"
    _short_name, _reference_law, _listed = "Local DQR", "normal", ("scale_params", "bandwidth")
    _takes_exog_scale = True
    plot_kinds = ("overview", "scale", "density", "interval", "variance")

    @property
    def scale_equation(self) -> Equation:
        """The slopes of the log standard deviation in the variables that shift the curve.

        If there are none, it has the slope of the straight line that is nearest to the curve.
        """
        if self.scale_coef is not None and self.scale_cov is not None:
            names, coef, cov = tuple(self.model.shift_names), self.scale_coef, self.scale_cov
            return Equation(
                link="log sd", names=names, coef=coef, cov=cov, design=self.model._scale
            )
        centred, scale = self._along - self._along.mean(), self._scale_at(NewRows())
        weights, sd = centred[None] / (centred @ centred), scale.sd.to_numpy()
        rows = self._scale_influence(weights / sd @ scale.gradient())
        names, coef = (self.model.scale_name,), weights @ np.log(sd)
        return Equation(link="log sd", names=names, coef=coef, cov=rows.T @ rows)

    @property
    def equations(self) -> dict[str, Equation]:
        """The mean, and the log standard deviation if it has further variables."""
        own = {} if self.scale_coef is None else {"scale": self.scale_equation}
        return super().equations | own

    @property
    def scale_params(self) -> pd.Series:
        """gamma: the slopes of the log standard deviation in the scale's further variables."""
        return self.scale_equation.params[self.model.shift_names]

    @property
    def scale_bse(self) -> pd.Series:
        """The standard errors of `scale_params`."""
        return self.scale_equation.bse[self.model.shift_names]

    def predict_variance(self, exog: Any = None) -> pd.Series:
        """The variance of the response, which is always positive."""
        points, w, index = self._points(exog)
        return pd.Series(self.curve.at(points) * self._factor(w), index=index)

    def variance_derivative(self, exog: Any = None) -> pd.Series:
        """The slope of the variance in the smoothing variable: the mean of the local slopes."""
        points, w, index = self._points(exog)
        return pd.Series(self.curve.slope_at(points) * self._factor(w), index=index)

    def variance_band(self, exog: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Pointwise intervals of level 1 - `alpha`, in columns variance, lower and upper.

        They allow for the smoothing bias and for the skewness of a variance, so the estimate is
        not in their middle. Their square roots are intervals for the standard deviation.
        """
        alpha = check_probability("alpha", alpha)
        return self._band(*self._points(exog), alpha)

    @property
    def std_resid(self) -> pd.Series:
        """The residuals over their standard deviations."""
        return self.resid / self.predict_scale().to_numpy()

    @property
    def error_quantiles(self) -> pd.Series:
        """The quantiles of the standardised error, by tau. Their grid is never trimmed."""
        index = pd.Index(midpoint_grid(self.grid_quantiles.size), name="tau")
        return pd.Series(self.grid_quantiles, index=index, copy=True)

    def error_density(self, points: Any = None) -> pd.Series:
        """The kernel density of the standardised error at `points`, by default on a grid."""
        return error_density(self.grid_quantiles, self.nobs, points)

    def test_heteroskedasticity(
        self,
        *,
        terms: str = "smooth",
        method: str = "auto",
        n_resamples: int = 199,
        rng: Seed = 0,
        n_jobs: int | None = None,
        progress: Progress = "auto",
    ) -> HypothesisTest:
        """Test that the variance is the same all along the smoothing variable, against any shape.

        It smooths the ranks of the absolute residuals at five bandwidths of its own, so the
        options of `fit` do not change it.

        Parameters
        ----------
        terms : {"smooth", "all"}
            Where the scale has further variables, ``"smooth"`` lets them shift the variance under
            the null too. ``"all"`` tests that it depends on none of the scale's variables.
        method : {"auto", "permutation"}
            Both permute the residuals of the median regression, and fit it again.
        n_resamples, rng, n_jobs, progress
            The draws, the seed, the workers and the progress bar.
        """
        check_choice("method", method, ("auto", "permutation"))
        check_choice("terms", terms, ("smooth", "all"))
        resampler = Resampler(n_resamples, rng, n_jobs, progress)
        model = self.model
        notes = (
            []
            if model.data.x.spans_constant
            else [Note("The test added an intercept.", "added-intercept")]
        )
        name, others = model.scale_name, ", ".join(dict.fromkeys(model._scale.terms[1:]))
        if model.on_fitted:
            plan, name = flatness.fitted_plan(model.data), "the fitted value"
        elif not others:
            plan = flatness.flatness_plan(model.data, model.exog_scale)
        elif terms == "all":
            plan = flatness.joint_plan(model.data, model.exog_scale, model._shifts)
            name += f", {others}"
        else:
            plan = flatness.shifted_plan(
                model.data, model.exog_scale, model._shifts, model.shift_names
            )
            name += f", given {others}"
        return calibrate(
            plan,
            "permutation",
            resampler,
            name=f"Local linear test of a flat variance in {name}",
            null=f"the variance of the errors does not change with {name}",
            notes=notes + model_doubts(model.data),
        )

    @property
    def _along(self) -> np.ndarray:
        return self.model._along(self.coef)

    def _points(self, exog: Any, quiet: bool = False) -> tuple[np.ndarray, np.ndarray, pd.Index]:
        """The smoothing variable and the scale's other columns, in new data or the fitted rows."""
        model, nodes = self.model, self.curve.nodes
        if exog is None:
            return self._along, model._shifts, model.data.index
        if model.on_fitted:
            x, index = self._rows(exog)
            values = fitted_values(x, self.coef)[:, None]
        else:
            values, index = scale_values(model._scale, model.data.x, exog)
        points = values[:, 0]
        if count := int(self.curve.outside(points).sum()) * (not quiet):
            doubt(
                f"{count:,} of {points.size:,} rows lie outside the data, where "
                f"{model.scale_name!r} runs from {nodes[0]:g} to {nodes[-1]:g}. The variance there "
                "is held at its value at the nearest end.",
                "outside-data",
            )
        return points, values[:, 1:], index

    def _scale_at(self, new: NewRows) -> Scale:
        """Its gradient is in the log variance at each node, and then in `_parametric`'s columns."""
        given = new.exog if new.exog_scale is None else new.exog_scale
        if new.exog_scale is not None and self.model.on_fitted:
            raise InputError("With scale='fitted' the variance follows exog: drop exog_scale.")
        points, w, index = self._points(given, new.quiet)
        sd = np.sqrt(self.curve.at(points) * self._factor(w))

        def gradient() -> sparse.csr_matrix:
            parts = [self.curve.interpolation(points) / 2, self._parametric(given, points, w)]
            return sparse.diags(sd) @ sparse.hstack(parts, "csr")

        return Scale(pd.Series(sd, index), gradient)

    def _scale_beside_mean(self, new: NewRows) -> Scale:
        model = self.model
        if model.on_fitted or new.exog is None or new.exog_scale is not None:
            return self._scale_at(new)
        given = scale_beside(model._scale, model.data.x, new.exog, new.rows(self.model.data)[0])
        return self._scale_at(NewRows(given))

    def _parametric(self, exog: Any, points: np.ndarray, w: np.ndarray) -> np.ndarray:
        """The gradient of the log scale in gamma, or in the mean's coefficients if it follows them.

        The curve is fitted afterwards, and takes up what these columns share with their neighbours.
        """
        own, factor = self.model._shifts, np.ones(len(points))
        if self.model.on_fitted:
            own, w = self.model.exog, self._rows(exog)[0]
            # Unlike slope_at, this has no jump at the ends, which a difference would magnify.
            factor = np.interp(points, self.curve.nodes, self.curve.slope / self.curve.variance) / 2
        if not own.size:
            return np.empty((len(points), 0))
        order = np.argsort(self._along)
        return factor[:, None] * (
            w - self.curve.local_means(self._along[order], own[order], points)
        )

    def _scale_influence(self, gradients: np.ndarray) -> np.ndarray:
        z, u, count = self._along, self._errors, len(self.curve.nodes)
        excess, order = u**2 / np.mean(u**2) - 1, np.argsort(z)
        # Where rows are few the curve follows each, so its residual shows too little of its noise.
        curve = self.curve
        hidden = np.interp(z, curve.nodes, np.clip(2 * curve.leverage - curve.roughness, 0, 1))
        excess = np.copysign(np.sqrt(excess**2 + hidden * np.mean(excess**2)), excess)
        rows = np.empty((len(z), len(gradients)))
        rows[order] = self.curve.row_weights(z[order], gradients[:, :count]) * excess[order, None]
        if self.model.on_fitted:
            return rows + self._mean_influence @ gradients[:, count:].T
        if self.scale_coef is None:
            return rows
        own = np.linalg.pinv(self._parametric(None, z, self.model._shifts)).T * excess[:, None]
        own *= self.scale_bse.to_numpy() / np.linalg.norm(own, axis=0)
        return rows + own @ gradients[:, count:].T

    @cached_property
    def _mean_influence(self) -> np.ndarray:
        data = self.model.data
        sample = WeightedSample.of(data)
        path = grid_path(sample, midpoint_grid(min(self.n_quantiles, 99), self.trim))
        influence = PathCovariance(path, sample).influence(path.shares)
        return data.sorted().restore(influence.rows() @ np.asarray(influence.to_coef).T)

    @cached_property
    def _error_table(self) -> tuple[np.ndarray, np.ndarray]:
        return error_table(self.held_out_errors, np.ones(len(self.held_out_errors)))

    def _noise(self, new: NewRows) -> np.ndarray:
        variances = self.predict_variance().to_numpy()
        return mean_variance(self.model.exog, variances, new.rows(self.model.data)[0])

    def _factor(self, w: np.ndarray | None) -> np.ndarray | float:
        """exp(2 w'gamma), with w less its means. None stands for those means."""
        if self.scale_coef is None or w is None:
            return 1.0
        return np.exp(2 * (w - self.model._shifts.mean(axis=0)) @ self.scale_coef)

    def _band(
        self, points: np.ndarray, w: np.ndarray | None, index: pd.Index, alpha: float
    ) -> pd.DataFrame:
        extra = 0.0
        if self.scale_cov is not None:
            # The curve absorbs an error in gamma at the local average of w, and only there.
            z, shifts = self._along, self.model._shifts
            order = np.argsort(z)
            local = self.curve.local_means(z[order], shifts[order], points)
            distance = (shifts.mean(axis=0) if w is None else w) - local
            extra = 4 * np.maximum(np.sum(distance @ self.scale_cov * distance, axis=1), 0)
        limits = self.curve.band(points, self.error_noise, alpha, extra)
        values = np.vstack([self.curve.at(points), limits]) * self._factor(w)
        return pd.DataFrame(values.T, index=index, columns=["variance", "lower", "upper"])

    def _limits(
        self, mean: np.ndarray, variance: np.ndarray, alpha: float, index: pd.Index
    ) -> pd.DataFrame:
        low, high = self._error_quantiles(np.array([alpha, 2 - alpha]) / 2)
        sd = np.sqrt(variance)
        return interval_frame(mean, mean + low * sd, mean + high * sd, index)

    def _facts(self) -> Iterable[tuple[str, Any]]:
        trimmed = f", trimmed by {self.trim:g} at each end" if self.trim else ""
        rule = self.bandwidth_rule
        if rule == "paper":
            rule += ", times a factor for each tau"
        return [
            ("Variance in", self.model.scale_name),
            ("Bandwidth", f"{self.bandwidth:.4g} ({rule})"),
            ("Quantiles", f"{self.n_quantiles:,} on a {self.grid} grid{trimmed}"),
            *super()._facts(),
        ]

    def _tables(self, view: View) -> Iterable[Section]:
        points, shifted = np.quantile(self._along, PERCENTILES), self.scale_coef is not None
        band = self._band(points, None, pd.Index(points), view.alpha)
        yield self._main_equation.section(view)
        yield along(points, band, self.model.scale_name, view.alpha, shifted)
        if shifted:
            yield from shifts(self.scale_equation.section(view))

    def _plot_overview(self, ax: Any) -> "Figure":
        figure, axes = plots.panels(ax, 3)
        for each, kind in zip(axes, ("scale", "density", "interval"), strict=False):
            self.plot(kind, each)
        return figure

    def _plot_scale(self, ax: Any) -> "Figure":
        return self._plot_sizes(ax, 1, "Standard deviation", "absolute residual")

    def _plot_variance(self, ax: Any) -> "Figure":
        return self._plot_sizes(ax, 2, "Variance", "squared residual")

    def _plot_sizes(self, ax: Any, power: int, title: str, ylabel: str) -> "Figure":
        points = self._grid()
        band = self._band(points, None, pd.Index(points), 0.05) ** (power / 2)
        resid, ylabel = self._adjusted_resid(ylabel)
        labels = title, self.model.scale_name, ylabel
        return figures.scale(self._along, np.abs(resid) ** power, band, labels, ax)

    def _plot_density(self, ax: Any) -> "Figure":
        figure, (axes,) = plots.panels(ax)
        density = self.error_density()
        plots.density(axes, density.index.to_numpy(), density.to_numpy())
        return figure

    def _plot_interval(self, ax: Any) -> "Figure":
        model, z, grid = self.model, self._along, self._grid()
        along, name = self._plot_axis()
        if self.scale_coef is None and (model.on_fitted or np.array_equal(along, z)):
            known, rows = np.unique(z, return_index=True)
            mean = np.interp(grid, known, self.fittedvalues.to_numpy()[rows])
            values, label = model.endog, model.endog_names
            name = model.scale_name if model.on_fitted else name
        else:  # Only the residuals' limits are a curve.
            mean, name = np.zeros_like(grid), model.scale_name
            values, label = self._adjusted_resid("residual")
        limits = self._limits(mean, self.curve.at(grid), 0.05, pd.Index(grid))
        return figures.intervals(z, values, limits, name, label, ax)

    def _grid(self) -> np.ndarray:
        nodes = self.curve.nodes
        return np.union1d(nodes, np.linspace(nodes[0], nodes[-1], 200))

    def _adjusted_resid(self, label: str) -> tuple[np.ndarray, str]:
        """The residuals as if the scale's further variables were at their means."""
        resid = self.resid.to_numpy() / np.sqrt(self._factor(self.model._shifts))
        return resid, label if self.scale_coef is None else f"{label}, others at their means"


def along(points: np.ndarray, band: pd.DataFrame, name: str, alpha: float, shifted: bool) -> Table:
    """The standard deviation at the `PERCENTILES` of the smoothing variable."""
    table = band**0.5
    table.index = pd.Index([f"{share:.0%}" for share in PERCENTILES], name="percentile")
    table.columns = ["std dev", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    table.insert(0, "value", points)
    held = ", with the other variables at their means" if shifted else ""
    return Table(f"Standard deviation along {name}{held}", table)


def shifts(table: Table) -> list[Section]:
    """The log-linear part, and how to read its first row."""
    if not len(table.frame):
        return [table]
    name, slope = table.frame.index[0], float(table.frame.iloc[0, 0])
    reading = "A unit more of a variable multiplies the standard deviation by exp(coef)"
    example = f": by {np.exp(slope):.3g} for {name}." if 0.005 < abs(slope) < 10 else "."
    return [table, Text("", (reading + example,))]
