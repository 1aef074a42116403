"""The mean of regression quantiles over a grid of tau (Xiong and Tian 2014, section 2)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hettest._data.grouping import Grouping
from hettest._data.model_data import ModelData
from hettest._linalg.tolerances import EXACT, ROUNDING, SOLVED, TIED
from hettest._parallel import Progress, run_tasks
from hettest._solvers.quantile import QuantileSolver
from hettest._storable import Storable
from hettest.inference import sparsity
from hettest.inference.dependence import Clustered, Independent
from hettest.models.quantile_model import relative_weights

GRIDS = ("midpoint", "random", "process")

# From this many evenly spaced taus on, neighbours on the grid are close enough to difference.
DENSE = 50
# Taus times cells of the design: about a second of work, after which progress can be shown.
_CELLS_PER_TASK, _MOST_TASKS = 200_000_000, 20


@dataclass(frozen=True, eq=False)
class WeightedSample:
    """The rows in their canonical order, with their solver. Any `weights` have mean 1."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None
    clusters: tuple[Grouping, ...]
    solver: QuantileSolver
    labels: pd.Index

    @classmethod
    def of(cls, data: ModelData) -> "WeightedSample":
        rows = data.sorted()
        solver, labels = QuantileSolver(rows.x), data.index[rows.order]
        return cls(rows.x, rows.y, relative_weights(rows), rows.clusters, solver, labels)

    @cached_property
    def w(self) -> np.ndarray:
        """The weights, or ones."""
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @property
    def dependence(self) -> Independent:
        """The independent units: clusters or rows."""
        return Clustered(len(self.y), self.clusters) if self.clusters else Independent(len(self.y))

    @cached_property
    def centre(self) -> np.ndarray:
        """The mean row."""
        return np.average(self.x, axis=0, weights=self.weights)

    @cached_property
    def orthonormal(self) -> tuple[np.ndarray, np.ndarray]:
        """Q and R, with X = Q R and Q'WQ the identity."""
        roots = np.sqrt(self.w)[:, None]
        basis, triangle = np.linalg.qr(roots * self.x)
        return basis / roots, triangle

    @cached_property
    def loadings(self) -> np.ndarray:
        """W X (X'WX)^-1: each response's part in the least-squares coefficients."""
        basis, triangle = self.orthonormal
        return self.w[:, None] * basis @ np.linalg.inv(triangle).T

    def fits(self, taus: np.ndarray) -> np.ndarray:
        """The regression quantiles at `taus`."""
        return self.solver.path(self.y, taus, self.weights)


@dataclass(frozen=True, eq=False)
class QuantilePath(Storable):
    """Regression quantiles, one row of `coefs` for each of the increasing `taus`.

    `shares` add up to one, and weigh the rows in the estimate.
    """

    taus: np.ndarray
    coefs: np.ndarray
    shares: np.ndarray

    def __post_init__(self) -> None:
        for values in (self.taus, self.coefs, self.shares):
            values.setflags(write=False)

    @property
    def mean(self) -> np.ndarray:
        """The DQR estimate."""
        return self.shares @ self.coefs

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the coefficients across tau."""
        deviations = self.coefs - self.mean
        return deviations.T @ (self.shares[:, None] * deviations)

    def evenly(self, count: int, trim: float) -> "QuantilePath":
        """The exact process, read off at a midpoint grid."""
        taus = midpoint_grid(count, trim)
        ends = trim + (1 - 2 * trim) * np.cumsum(self.shares)
        pieces = np.searchsorted(ends[:-1], taus - SOLVED)
        return QuantilePath(taus, self.coefs[pieces], np.full(count, 1 / count))


def default_count(n: int) -> int:
    """As many taus as rows, as the paper advises, up to 999."""
    return min(n, 999)


def midpoint_grid(count: int, trim: float = 0.0) -> np.ndarray:
    """The midpoints of `count` equal parts of (trim, 1 - trim)."""
    return trim + (1 - 2 * trim) * (np.arange(count) + 0.5) / count


def grid_taus(grid: str, count: int, trim: float, rng: np.random.Generator) -> np.ndarray:
    """The increasing taus of the "midpoint" or the "random" grid."""
    if grid == "random":
        return np.sort(rng.uniform(trim, 1 - trim, count))
    return midpoint_grid(count, trim)


def exact_path(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray | None, trim: float
) -> QuantilePath:
    """Every fit between `trim` and 1 - `trim`, each with the share of tau for which it lasts."""
    if weights is not None:  # The check loss of w u is w times that of u.
        x, y = x * weights[:, None], y * weights
    process = QuantileSolver(x).process(y, trim, 1 - trim)
    widths = np.diff(process.breaks)
    wide = widths > EXACT
    taus = process.breaks[:-1] + widths / 2
    return QuantilePath(taus[wide], process.coefs[wide], widths[wide] / widths[wide].sum())


def grid_path(
    sample: WeightedSample,
    taus: np.ndarray,
    n_jobs: int | None = None,
    progress: Progress = False,
) -> QuantilePath:
    """The fits at increasing `taus`, with equal shares."""
    count = min(len(taus), 1 + len(taus) * sample.x.size // _CELLS_PER_TASK, _MOST_TASKS)
    runs = np.array_split(taus, count)
    coefs = run_tasks(
        sample.fits,
        [(run,) for run in runs],
        n_jobs=n_jobs,
        progress=progress,
        label="Quantiles",
        sizes=[len(run) for run in runs],
    )
    return QuantilePath(taus, np.vstack(list(coefs)), np.full(len(taus), 1 / len(taus)))


def path_sparsity(path: QuantilePath, sample: WeightedSample) -> np.ndarray:
    """The slope in tau of the fitted quantile at the mean row, at each tau of the path."""
    taus, centre = path.taus, sample.centre
    if len(taus) >= DENSE and np.ptp(np.diff(taus)) < TIED:
        # Rough one by one, but the differences telescope in any sum over the grid.
        sides = np.clip(np.arange(len(taus)) + np.array([[-1], [1]]), 0, len(taus) - 1)
        levels, quantiles = taus[sides], (path.coefs @ centre)[sides]
    else:
        levels = sparsity.neighbouring_levels(taus, len(sample.y))
        quantiles = (sample.fits(levels.ravel()) @ centre).reshape(levels.shape)
    return np.maximum(sparsity.quantile_slope(taus, levels, quantiles), 0)


def tail_dominance(taus: np.ndarray, slopes: np.ndarray) -> float:
    """The variance of the estimate, over what it would be with the outer 5% of tau trimmed."""
    inner = (taus >= 0.05) & (taus <= 0.95)
    if not inner.any() or not slopes.any():
        return 1.0
    whole = sparsity.bridge_variance(taus, slopes / len(taus))
    trimmed = sparsity.bridge_variance(taus[inner], slopes[inner] / inner.sum())
    return whole / max(trimmed, SOLVED * whole)


def scale_direction(path: QuantilePath, sample: WeightedSample) -> tuple[np.ndarray, np.ndarray]:
    """gamma and c in b(tau) = beta + gamma c(tau), with c of unit variance (section 4.1.2).

    gamma is the leading principal axis of the fitted quantiles, so it ignores the units of the
    columns. Its sign makes the scale positive at the mean row. Both are zero if the path is flat.
    """
    triangle = sample.orthonormal[1]
    deviations = path.coefs - path.mean
    fitted = deviations @ triangle.T
    spectrum, axes = np.linalg.eigh(fitted.T @ (path.shares[:, None] * fitted))
    if np.sqrt(max(spectrum[-1], 0)) <= ROUNDING * np.linalg.norm(triangle @ path.mean):
        return np.zeros(len(triangle)), np.zeros(len(path.taus))
    quantiles = fitted @ axes[:, -1] / np.sqrt(spectrum[-1])
    gamma = (path.shares * quantiles) @ deviations
    sign = -1 if sample.centre @ gamma < 0 else 1
    return sign * gamma, sign * quantiles
