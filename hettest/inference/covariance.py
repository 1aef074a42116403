"""Sandwiches, clusters and the weighted bootstrap, for estimators built on regression quantiles."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hettest._data.linalg import independent_columns, inverse_gram
from hettest._data.model_data import ModelData
from hettest._solvers.quantile import QuantileSolver
from hettest.exceptions import InputError, doubt
from hettest.inference.resampling import Resampler

_FEW_CLUSTERS = 20


def quantile_influence(x: np.ndarray, density: np.ndarray) -> np.ndarray | None:
    """The rows of X H^-1, with H = X' diag(density) X; None where H is singular.

    A regression quantile's error is the sum of these rows, each times its tau - 1(u < 0).
    """
    if len(independent_columns(x[density > 1e-12 * density.max()])) < x.shape[1]:
        return None
    return x @ inverse_gram(x, density)


def mean_variance(design: np.ndarray, variances: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The variance of the fitted mean at `rows`, by the least-squares sandwich.

    It works in an orthonormal basis: x'Vx itself cancels to noise if a column is far from zero.
    """
    basis, triangle = np.linalg.qr(design)
    rotated = rows @ np.linalg.inv(triangle)
    return np.sum(rotated @ (basis.T * variances @ basis) * rotated, axis=1)


def cluster_codes(data: ModelData, cov_type: str, groups: Any) -> np.ndarray | None:
    """Each row's cluster as a number from 0, if `cov_type` is "cluster"."""
    if cov_type != "cluster":
        if groups is not None:
            raise InputError(f"groups needs cov_type='cluster', not {cov_type!r}.")
        return None
    if groups is None:
        raise InputError(
            "cov_type='cluster' needs groups=: a column's name, or a label for each row."
        )
    codes, labels = pd.factorize(data.column(groups, "groups"))
    if len(labels) < 2:
        raise InputError("groups has only one cluster; clustered errors need at least two.")
    return codes


def cluster_covariance(errors: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, int, list[str]]:
    """The covariance of the sum of the rows of `errors`, its degrees of freedom, and notes."""
    count = int(codes.max()) + 1
    sums = np.column_stack([np.bincount(codes, column, count) for column in errors.T])
    notes = [f"Standard errors allow any dependence within each of {count:,} clusters."]
    if count < _FEW_CLUSTERS:
        notes = [doubt(f"With only {count} clusters, the standard errors may be too small.")]
    return sums.T @ sums * count / (count - 1), count - 1, notes


def bootstrap_covariance(
    x: np.ndarray,
    y: np.ndarray,
    taus: np.ndarray,
    shares: np.ndarray,
    draws: Resampler,
    spread: np.ndarray | float = 1.0,
) -> np.ndarray:
    """The covariance of sum(shares * b(taus)), from fits with random weights on the rows.

    The weights are exponential (Jin, Ying and Wei 2001), or Weibull with mean 1 and about the
    standard deviation `spread`. Unlike rows drawn with replacement, they never lose a rare dummy.
    """
    cells = len(y) * (10 + len(taus) / 4)
    solver = QuantileSolver(x)
    shared = (solver, _without_outliers(solver, x, y, taus), taus, shares, spread**0.87)
    estimates = draws.run(_weighted_fits, *shared, cells=cells, label="Bootstrap")
    return np.atleast_2d(np.cov(estimates, rowvar=False))


def _without_outliers(
    solver: QuantileSolver, x: np.ndarray, y: np.ndarray, taus: np.ndarray
) -> np.ndarray:
    """`y` pulled in to a wide margin around the outermost fits, which leaves every fit as it is.

    Otherwise the one draw in which a fit reaches a gross outlier would make up the whole variance.
    """
    low, middle, high = solver.path(y, np.array([taus.min(), 0.5, taus.max()])) @ x.T
    margin = 2 * np.ptp(np.quantile(y - middle, [0.05, 0.95]))
    if margin <= 1e-9 * np.abs(middle).max():  # Nearly every row lies on the median fit.
        return y
    return np.clip(y, np.minimum(low, middle) - margin, np.maximum(high, middle) + margin)


def _weighted_fits(
    rng: np.random.Generator,
    count: int,
    solver: QuantileSolver,
    y: np.ndarray,
    taus: np.ndarray,
    shares: np.ndarray,
    power: np.ndarray | float,
) -> np.ndarray:
    weights = rng.standard_exponential((count, len(y))) ** power / special.gamma(1 + power)
    return shares @ solver.paths(y, taus, weights)
