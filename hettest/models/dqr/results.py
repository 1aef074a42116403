"""A fitted DQR model."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from hettest._parallel import Progress
from hettest.inference.hypothesis import HypothesisTest
from hettest.inference.resampling import Resampler, Seed
from hettest.models.coefficients import CoefficientResults
from hettest.models.dqr import figures
from hettest.models.dqr.estimator import QuantilePath, default_count
from hettest.models.dqr.process_test import process_test

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hettest.models.dqr.linear_scale import LinearScaleResults


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DQRResults(CoefficientResults):
    """The mean of the regression quantiles, and the quantiles themselves.

    Its plots are ``"paths"`` (each coefficient against tau), ``"process"`` (T(tau) with its
    critical line), ``"fan"`` (fitted quantiles over the data) and ``"density"`` (of the errors).

    Attributes
    ----------
    grid, trim
        As given to `DQR.fit`.
    """

    path: QuantilePath
    grid: str
    trim: float
    clusters: np.ndarray | None = None

    _title = "Dynamic quantile regression"
    _reference_law = "bessel"
    plot_kinds: ClassVar[tuple[str, ...]] = ("paths", "process", "fan", "density")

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

        The test cannot see a spread that is U-shaped in a regressor; `hettest.diagnose` can.

        Parameters
        ----------
        tau : float, optional
            Compare the slopes at this one quantile with their mean over tau.
        statistic : {"sup", "mean", "scale"}
            The supremum of T(tau), its mean, or one contrast aimed at a change of scale, which is
            the most powerful against one.
        method : {"auto", "permutation", "asymptotic", "bessel", "paper"}
            ``"auto"`` permutes unless the sample is large enough for ``"asymptotic"``, the true
            Gaussian limit. ``"bessel"`` is the paper's law for a statistic free of scale.
            ``"paper"`` is the test as printed, valid for standard normal errors alone.
        trim : float
            The test's own grid of tau runs from `trim` to 1 - `trim`.
        n_resamples, rng, n_jobs, progress
            The permutations' number, seed, workers and progress bar.
        """
        draws = Resampler(n_resamples, rng, n_jobs, progress)
        return process_test(self.model.data, self._even_path, tau, statistic, method, trim, draws)[
            0
        ]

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
            The law of e, if it is known, such as ``scipy.stats.t(5)``. It is standardised here.
        method : {"regression", "direct"}
            For a known law: regress the coefficients on its quantiles, or solve them in pairs.
        """
        from hettest.models.dqr.linear_scale import fit_linear_scale

        return fit_linear_scale(self, dist, method)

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
        return [("Quantiles", f"{self.n_quantiles:,} {grid}{trimmed}"), *super()._facts()]

    def _plot_paths(self, ax: Any) -> "Figure":
        return figures.paths(self.quantile_params, self.params, self.conf_int(), ax)

    def _plot_process(self, ax: Any) -> "Figure":
        return figures.process(self.test_process(), ax)

    def _plot_fan(self, ax: Any) -> "Figure":
        return figures.fan(self.model.data, self.coef, *self._plot_axis(), ax)

    def _plot_density(self, ax: Any) -> "Figure":
        return self.fit_scale().plot("density", ax)
