"""The test statistics of a batch of residuals, (B, n) to (B, K), and their limits."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hettest._linalg.tolerances import SOLVED
from hettest._solvers.local_windows import Tile, Windows
from hettest.exceptions import InputError
from hettest.inference.density import kernel_density, robust_scale, silverman_bandwidth
from hettest.inference.distributions import NORMAL, ChiSquare, Distribution
from hettest.models.np_measure.estimate import check_loss, losses, marginal_quantiles, measure
from hettest.models.np_measure.smoother import Smoother


def leave_in(
    smoother: Smoother, errors: np.ndarray, taus: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """H with each row kept in its own quantile."""
    return measure(errors, smoother.quantiles(errors, taus), taus, weights)


@np.errstate(divide="ignore", invalid="ignore")  # The test refuses an undefined statistic.
def gamma(
    smoother: Smoother, errors: np.ndarray, taus: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """T h^(d/2) H / sigma, of Song and Taamouti (2021, Theorem 4).

    With L the kernel weights that sum to 1 in each window, and f_t the density of the quantile's
    error at 0 given x_t, sigma^2 / h^d = 2 (tau (1 - tau) / r)^2 T / (T - 1) times the sum of
    w_t^2 L_ts^2 / f_t^2 over all t, and all s other than t.
    """
    n, sites = errors.shape[1], smoother.windows.row_sites
    left = smoother.both_quantiles(errors, taus)[1]
    u = errors[:, None, :] - left
    widths = 0.9 * robust_scale(u.T).T[:, :, None] * n**-0.2  # Silverman's rule
    own, squares, f = _window_averages(smoother, NORMAL.pdf(u / widths) / widths)
    others = np.maximum(squares - own**2, 0)[sites] * weights**2
    r = losses(errors, left, taus, weights).mean(axis=2)
    total = (others / np.maximum(f[:, :, sites] * r[:, :, None], 1e-100) ** 2).sum(axis=2)
    sigma = taus * (1 - taus) * np.sqrt(2 * n / (n - 1) * total)
    return n * measure(errors, left, taus, weights) / sigma


def scaled_saving(smoother: Smoother, errors: np.ndarray, taus: np.ndarray) -> np.ndarray:
    """The loss that the leave-in quantiles of one sample save, over f v.

    f is the density of the errors at their quantile, and v the variance of a row's influence on
    a local quantile, less its influence on the local mean.
    """
    marginal = marginal_quantiles(errors, taus)
    local = smoother.quantiles(errors[None], taus)[0]
    saving = (check_loss(errors - marginal, taus) - check_loss(errors - local, taus)).sum(axis=1)
    f = kernel_density(errors, marginal[:, 0], silverman_bandwidth(errors))
    if smoother.mean == "constant":
        return saving * f / (taus * (1 - taus))
    psi = taus[:, None] - (errors < marginal)
    return saving / (f * np.var(psi / f[:, None] - errors, axis=1))


def saving_distribution(smoother: Smoother) -> ChiSquare:
    """The gamma distribution with the null mean and variance of `scaled_saving`."""
    own, squares, _ = _window_averages(smoother, np.empty((0, 0, len(smoother.x))))
    trace, total = own @ smoother.windows.counts, squares @ smoother.windows.counts
    mean, variance = trace - total / 2 - 0.5, (trace - 1) / 2
    if min(mean, variance) < 1e-3:
        raise InputError("The bandwidth is so wide that all windows are alike. Narrow it.")
    return ChiSquare(df=2 * mean**2 / variance, scale=variance / (2 * mean))


@dataclass(frozen=True)
class Bonferroni:
    """The bound on the largest of `count` statistics, each with the distribution `each`."""

    each: Distribution
    count: int

    @property
    def name(self) -> str:
        return self.each.name + (f", Bonferroni over {self.count} taus" if self.count > 1 else "")

    def sf(self, x: Any) -> Any:
        return np.minimum(self.count * self.each.sf(x), 1.0)

    def cdf(self, x: Any) -> Any:
        return 1 - self.sf(x)

    def isf(self, alpha: Any) -> Any:
        return self.each.isf(alpha / self.count)

    def ppf(self, probability: Any) -> Any:
        return self.isf(1 - probability)


def joint_scores(values: np.ndarray) -> np.ndarray:
    """Standardise each tau over the rows of `values`, the data's and the draws', and average."""
    centred, sd = values - values.mean(axis=0), values.std(axis=0)
    return np.divide(centred, sd, out=np.zeros_like(centred), where=sd > SOLVED).mean(axis=1)


def _window_averages(
    smoother: Smoother, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At each site: L_tt, the sum of L_ts^2, and the average of `values` (B, K, n) under L."""
    windows = smoother.windows
    sums = windows.site_sums(values.reshape(-1, len(smoother.x)))
    parts = windows.map(
        _tile_averages, windows.counts, sums, n_jobs=smoother.n_jobs, progress=smoother.progress
    )
    own, squares, averages = (np.hstack(part) for part in zip(*parts, strict=True))
    return own, squares, averages.reshape(*values.shape[:2], len(own))


def _tile_averages(
    tile: Tile, windows: Windows, counts: np.ndarray, sums: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    weights, counts = windows.weights(tile), counts[tile.sites].astype(float)
    own = 1 / (weights @ counts)
    return own, np.square(weights) @ counts * own**2, sums[:, tile.sites] @ weights.T * own
