"""A fitted DQR model."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from hettest._data.checks import check_probability
from hettest._parallel import Progress
from hettest.exceptions import doubt
from hettest.inference.covariance import mean_variance
from hettest.inference.density import error_density
from hettest.inference.distributions import NORMAL
from hettest.inference.hypothesis import HypothesisTest
from hettest.inference.resampling import Resampler, Seed
from hettest.inference.wald import coefficient_table
from hettest.models.base import interval_frame
from hettest.models.coefficients import CoefficientResults
from hettest.models.dqr import figures
from hettest.models.dqr.estimator import QuantilePath, default_count
from hettest.models.dqr.linear_scale import fit_linear_scale, not_positive
from hettest.models.dqr.process_test import process_test
from hettest.models.quantile_model import covariance_words, relative_weights
from hettest.output import plots
from hettest.output.summary import Section, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DQRResults(CoefficientResults):
    """The mean of the regression quantiles, and the quantiles themselves.

    Its plots are ``"paths"`` (each coefficient against tau, with a pointwise band), ``"process"``
    (T(tau) with its critical line), ``"fan"`` (fitted quantiles over the data) and ``"density"``
    (of the errors).

    Attributes
    ----------
    grid, trim
        As given to `DQR.fit`.
    """

    path: QuantilePath
    grid: str
    trim: float

    _title = "Dynamic quantile regression"
    _reference_law = "bessel"
    plot_kinds: ClassVar[tuple[str, ...]] = ("paths", "process", "fan", "density")

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Any:
        if (codes := state.pop("clusters", None)) is not None:  # as format version 1 keeps them
            model = state["model"]
            state["model"] = model._with(model.data.declare(groups=codes))
        return cls(**state)

    @property
    def clusters(self) -> np.ndarray | None:
        """Each row's cluster as a number from 0, if there are clusters."""
        declared = self.model.data.clusters
        return declared[0].by_appearance().codes if declared else None

    @property
    def n_quantiles(self) -> int:
        """The number of taus, or of pieces of the exact process."""
        return len(self.path.taus)

    @property
    def quantile_params(self) -> pd.DataFrame:
        """The coefficients at each tau; for the exact process, at the middle of each piece."""
        index = pd.Index(self.path.taus, name="tau", copy=True)
        return pd.DataFrame(self.path.coefs, index=index, columns=self.model.exog_names, copy=True)

    def test_heteroskedasticity(
        self,
        tau: float | None = None,
        *,
        statistic: str = "sup",
        method: str = "auto",
        trim: float = 0.05,
        n_resamples: int = 999,
        rng: Seed = 0,
        n_jobs: int | None = None,
        progress: Progress = "auto",
    ) -> HypothesisTest:
        """Test that the slopes are the same at every quantile.

        The test cannot see a variance that is U-shaped in a regressor; `hettest.diagnose` can. With
        clusters or survey weights it takes a clustered form.

        Parameters
        ----------
        tau : float, optional
            Compare the slopes at this one quantile with their mean over tau.
        statistic : {"sup", "mean", "scale"}
            The supremum of T(tau), its mean, or one contrast aimed at a change of scale, which is
            the most powerful against one.
        method : {"auto", "permutation", "bootstrap", "sign-flip", "asymptotic", "bessel", "paper"}
            ``"auto"`` permutes unless the sample is large enough for ``"asymptotic"``, the true
            Gaussian limit. With clusters or survey weights it is ``"sign-flip"``, or with under
            100 clusters ``"bootstrap"``, which gives each the errors of another. ``"bessel"`` is
            the paper's distribution for a statistic free of scale.
            ``"paper"`` is the test as printed, valid for standard normal errors alone.
        trim : float
            The test's own grid of tau runs from `trim` to 1 - `trim`.
        n_resamples, rng, n_jobs, progress
            The permutations' number, seed, workers and progress bar.
        """
        draws = Resampler(n_resamples, rng, n_jobs, progress)
        data = self.model.data
        return process_test(data, self._even_path, tau, statistic, method, trim, draws)[0]

    def test_process(
        self,
        *,
        method: str = "auto",
        trim: float = 0.05,
        n_resamples: int = 999,
        rng: Seed = 0,
        n_jobs: int | None = None,
        progress: Progress = "auto",
    ) -> pd.DataFrame:
        """T(tau) on the test's grid, and the 5% critical value of its supremum.

        The arguments are those of `test_heteroskedasticity`.
        """
        draws = Resampler(n_resamples, rng, n_jobs, progress)
        data = self.model.data
        test, process = process_test(data, self._even_path, None, "sup", method, trim, draws)
        return process.to_frame().assign(critical=test.critical_values.loc[0.05, "upper"])

    def fit_scale(self, *, dist: Any = None, method: str = "regression") -> "LinearScaleResults":
        """Fit the linear scale model y = x'beta + (x'gamma) e to the quantile coefficients.

        Parameters
        ----------
        dist : scipy distribution, optional
            That of e, if it is known, such as ``scipy.stats.t(5)``. It is standardised here.
        method : {"regression", "direct"}
            With `dist`: regress the coefficients on its quantiles, or solve them in pairs.
        """
        found = fit_linear_scale(
            self.model.data, self._even_path, self.coef, self.trim, dist, method
        )
        state = {field.name: getattr(self, field.name) for field in fields(DQRResults)}
        return LinearScaleResults(**state | found | {"notes": self.notes + found["notes"]})

    def predict_scale(self, exog: Any = None) -> pd.Series:
        """The standard deviation of the response, from ``fit_scale()``."""
        return self.fit_scale().predict_scale(exog)

    def predict_interval(self, exog: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for new responses, from ``fit_scale()``."""
        return self.fit_scale().predict_interval(exog, alpha)

    @property
    def _even_path(self) -> QuantilePath:
        """The path with equal shares, and no more than 999 taus if it is the exact process."""
        if self.grid == "process":
            return self.path.evenly(default_count(self.nobs), self.trim)
        return self.path

    def _facts(self) -> Iterable[tuple[str, Any]]:
        grid = "pieces of the exact process" if self.grid == "process" else f"on a {self.grid} grid"
        trimmed = f", trimmed by {self.trim:g} at each end" if self.trim else ""
        quantiles = f"{self.n_quantiles:,} {grid}{trimmed}"
        return [("Quantiles", quantiles), ("Covariance", covariance_words(self.cov_type))]

    def _plot_paths(self, ax: Any) -> "Figure":
        return figures.paths(
            self.model.data, self.quantile_params, self.params, self.conf_int(), ax
        )

    def _plot_process(self, ax: Any) -> "Figure":
        return figures.process(self.test_process(), ax)

    def _plot_fan(self, ax: Any) -> "Figure":
        return figures.fan(self.model.data, self.coef, *self._plot_axis(), ax)

    def _plot_density(self, ax: Any) -> "Figure":
        return self.fit_scale().plot("density", ax)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinearScaleResults(DQRResults):
    """The mean, the scale and the errors of a linear scale model. See `DQRResults.fit_scale`.

    Its own plots are ``"scale"`` (the prediction band over the data) and ``"density"``.

    Attributes
    ----------
    error_law : str or None
        The distribution of the errors, if it was given.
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
    def scale_cov_type(self) -> str:
        """The kind of `scale_bse`, a sandwich whatever the mean's `cov_type`."""
        return "cluster" if self.model.data.clusters else "robust"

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
        return pd.Series(self._scale(x), index=index)

    def predict_interval(self, exog: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals that hold a new response with probability 1 - `alpha`."""
        alpha = check_probability("alpha", alpha)
        x, index = self._rows(exog)
        return interval_frame(*self._interval(x, alpha), index)

    def _scale(self, x: np.ndarray) -> np.ndarray:
        scale = x @ self.scale_coef
        if (scale <= 0).any():
            doubt(not_positive(scale) + " It is NaN there.", "scale-not-positive")
        return np.where(scale > 0, scale, np.nan)

    def _interval(self, x: np.ndarray, alpha: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        tails = np.array([alpha / 2, 1 - alpha / 2])
        if tails[0] < self.table_levels[0]:
            doubt(
                f"There are too few rows for alpha={alpha:g}, so the intervals are too short.",
                "few-rows",
            )
        low, high = np.interp(
            NORMAL.ppf(tails), NORMAL.ppf(self.table_levels), self.table_quantiles
        )
        mean, scale = x @ self.coef, self._scale(x)
        # The error of the fitted mean adds to that of a new response.
        design, weights = self.model.exog, relative_weights(self.model.data)
        if weights is not None:
            design = design * np.sqrt(weights)[:, None]
        variances = (design @ self.scale_coef) ** 2
        noise = NORMAL.isf(tails[0]) ** 2 * mean_variance(design, variances, x)
        centre, reach = scale * (high + low) / 2, np.sqrt((scale * (high - low) / 2) ** 2 + noise)
        return mean, mean + centre - reach, mean + centre + reach

    def _facts(self) -> Iterable[tuple[str, Any]]:
        *grid, _ = super()._facts()
        kinds = f"{self.cov_type} for the mean, {self.scale_cov_type} for the standard deviation"
        same = self.cov_type == self.scale_cov_type
        errors = ("Error distribution", self.error_law or "estimated")
        return [*grid, ("Covariance", self.cov_type if same else kinds), errors]

    def _tables(self, alpha: float) -> Iterable[Section]:
        scale = coefficient_table(self.scale_params, self.scale_bse, self.df_resid, alpha)
        return [Table("Mean", self._coefficient_table(alpha)), Table("Standard deviation", scale)]

    def _plot_scale(self, ax: Any) -> "Figure":
        interval = partial(self._interval, alpha=0.05)
        return figures.prediction_band(self.model.data, interval, *self._plot_axis(), ax)

    def _plot_density(self, ax: Any) -> "Figure":
        figure, (axes,) = plots.panels(ax)
        density = self.error_density()
        plots.density(axes, density.index.to_numpy(), density.to_numpy())
        return figure
