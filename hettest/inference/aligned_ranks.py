"""Scores of the ranks of absolute residuals, and what the fit's own error does to their law.

A median fit is off by about ``x'(X'X)^-1 X' sign(u) / 2f(0)``. Under skewed errors that moves the
mean score of the rows near x, by as much as the scores' own noise, however large n is. So for
centred columns Z, with H the projection on the regressors X,

    Z'a  ~  Z'(I - H) a + Z'H (a - kappa sign(u)).

Only the part of Z in the span of X is touched, and kappa is zero for symmetric errors.

Tied responses break that expansion: the least tilt of the fit ranks an atom's rows by x. There
`align` smooths both the fit and the ranks.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from hettest._data.linalg import orthonormal_slopes
from hettest._solvers.quantile import QuantileSolver
from hettest.inference.resampling import error_pool
from hettest.inference.sparsity import inner_bandwidth

ScoreFunction = Callable[[np.ndarray], np.ndarray]

# Absolute residuals this close, relative to their size and to the upper quartile, are tied.
_TIE_TOLERANCE = 1e-8
# The search for atoms stops refining here, so that its cost is linear in the rows.
_MOST_TAUS = 500


def log_score(u: np.ndarray) -> np.ndarray:
    """-log(1 - 0.97 u): the best score for Laplace errors, bounded so that outliers cannot rule."""
    return -np.log1p(-0.97 * u)


def absolute_rank_scores(resid: np.ndarray, score: ScoreFunction = log_score) -> np.ndarray:
    """score(rank of |resid| / (n + 1)), centred, for residuals of shape (n,) or (B, n).

    Tied residuals share the mean of their scores.
    """
    size = np.abs(np.atleast_2d(resid))
    count, n = size.shape
    table = score(np.arange(1, n + 1) / (n + 1))
    order = np.argsort(size, axis=1)
    order += n * np.arange(count)[:, None]
    ranked = size.ravel()[order]
    tied = np.zeros(size.shape, dtype=bool)
    tied[:, 1:] = np.diff(ranked) <= _TIE_TOLERANCE * (ranked[:, 1:] + ranked[:, [3 * n // 4]])
    values = np.tile(table - table.mean(), count)
    follows = tied.ravel()
    shared = np.flatnonzero(follows | np.roll(follows, -1))
    group = np.cumsum(~follows[shared]) - 1
    values[shared] = (np.bincount(group, values[shared]) / np.bincount(group))[group]
    scores = np.empty(size.size)
    scores[order.ravel()] = values
    return scores.reshape(np.shape(resid))


def median_leak(resid: np.ndarray, scores: np.ndarray) -> float:
    """kappa: how far a shift of the residuals moves their mean score, over their mean sign.

    `scores` is any function of ``abs(resid)``. The shift is one standard error of the median,
    which stays right where the density is steep. A median inside an atom gives zero.
    """
    n, ordered = len(resid), np.sort(resid)
    h = inner_bandwidth(0.5, n)
    sparsity = (ordered[int(n * (0.5 + h))] - ordered[int(n * (0.5 - h))]) / (2 * h)
    step = 0.5 / np.sqrt(n)
    size, first = np.unique(np.abs(resid), return_index=True)
    up, down = (
        np.interp(np.abs(ordered + shift), size, scores[first]).mean()
        for shift in (step * sparsity, -step * sparsity)
    )
    return float((up - down) / (4 * step))


def median_influence(resid: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """a - kappa sign(u), centred: what each row adds to the part of Z'a in the span of X."""
    influence = scores - median_leak(resid, scores) * np.sign(resid)
    return influence - influence.mean()


def aligned_covariance(
    z: np.ndarray, x_basis: np.ndarray, scores: np.ndarray, influence: np.ndarray
) -> np.ndarray:
    """The null covariance of ``z.T @ scores``, for centred columns `z`.

    `x_basis` is an orthonormal basis of the centred regressors, as from `orthonormal_slopes`.
    """
    inside = x_basis.T @ z
    spanned = inside.T @ inside
    return (z.T @ z - spanned) * scores.var(ddof=1) + spanned * influence.var(ddof=1)


@dataclass(frozen=True)
class MedianAlignment:
    """The ranks of the absolute residuals of a median fit."""

    solver: QuantileSolver
    n_params: int
    score: ScoreFunction

    def residuals(self, ys: np.ndarray) -> np.ndarray:
        """Refit each row of `ys`, (B, n)."""
        return self.solver.residuals(ys, 0.5)

    def scores(self, resid: np.ndarray) -> np.ndarray:
        """Centred scores, of the shape of `resid`."""
        return absolute_rank_scores(resid, self.score)

    def influence(self, resid: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The argument of `aligned_covariance`."""
        return median_influence(resid, scores)

    def pool(self, resid: np.ndarray) -> np.ndarray:
        """The errors to permute."""
        return error_pool(resid, self.n_params)


@dataclass(frozen=True)
class SmoothAlignment:
    """The same four steps for tied data: tanh(e / spread) for the sign, and smoothed ranks.

    The score of a residual is read from a table of `values` at `sizes`.
    """

    solver: QuantileSolver
    basis: np.ndarray
    spread: float
    sizes: np.ndarray
    values: np.ndarray

    def residuals(self, ys: np.ndarray) -> np.ndarray:
        return _smooth_residuals(self.solver, self.basis, self.spread, ys)

    def scores(self, resid: np.ndarray) -> np.ndarray:
        scores = np.interp(np.abs(resid), self.sizes, self.values)
        return scores - scores.mean(axis=-1, keepdims=True)

    def influence(self, resid: np.ndarray, scores: np.ndarray) -> np.ndarray:
        shifted = resid + np.array([[-0.1], [0.1]]) * self.spread
        moved = np.interp(np.abs(shifted), self.sizes, self.values), np.tanh(shifted / self.spread)
        score_slope, sign_slope = (np.diff(each.mean(axis=1))[0] for each in moved)
        return scores - score_slope / sign_slope * np.tanh(resid / self.spread)

    def pool(self, resid: np.ndarray) -> np.ndarray:
        return np.sort(resid)


Alignment = MedianAlignment | SmoothAlignment


def align(x: np.ndarray, y: np.ndarray, score: ScoreFunction = log_score) -> Alignment:
    """The alignment that suits `y`, on a design `x` that spans the constant."""
    n, solver = len(y), QuantileSolver(x)
    spread = _spread_if_tied(solver, x, y)
    if spread is None:
        return MedianAlignment(solver, x.shape[1], score)
    basis = np.column_stack([np.full(n, n**-0.5), orthonormal_slopes(x)])
    resid = _smooth_residuals(solver, basis, spread, y)[0]
    # The rank that |e + noise| has on average, for normal noise of half the spread.
    others = np.quantile(np.abs(resid), (np.arange(50) + 0.5) / 50) / (spread / 2)
    sizes = np.unique(np.abs(np.round(others[:, None] * 8) + np.arange(-40, 41)) / 8)[:, None]
    ranks = (special.ndtr(sizes - others) + special.ndtr(-sizes - others)).mean(axis=1)
    values = score((1 + (n - 1) * ranks) / (n + 1))
    return SmoothAlignment(solver, basis, spread, sizes[:, 0] * spread / 2, values)


def fit_changes(x: np.ndarray, coefs: np.ndarray) -> np.ndarray:
    """For regression quantiles at rising taus: 0, each position of a new fit, and their number.

    The fit at the mean of `x` rises exactly where the fit changes.
    """
    centre = x.mean(axis=0)
    level = coefs @ centre
    spread = level[-1 - len(level) // 4] - level[len(level) // 4]
    rounding = np.abs(coefs) @ np.abs(centre)
    rises = np.diff(level) > 1e-9 * spread + 1e-13 * rounding[1:]
    return np.flatnonzero(np.concatenate([[True], rises, [True]]))


def _spread_if_tied(solver: QuantileSolver, x: np.ndarray, y: np.ndarray) -> float | None:
    """Half the range that holds the largest atom and half the other rows; None with no atom.

    An atom is a fit through more rows than the median's own error spans, sqrt(n) / 2.
    """
    n, p = x.shape
    count = min(int(4 * np.sqrt(n)), _MOST_TAUS)
    taus = (np.arange(count) + 0.5) / count
    coefs = solver.path(y, taus)
    changes = fit_changes(x, coefs)
    longest = np.argmax(np.diff(changes))
    # Atoms finer than the grid matter only if there are many, and then the median is in one.
    too_fine = count == _MOST_TAUS and len(changes) > count
    resid = solver.residuals(y, 0.5 if too_fine else taus[changes[longest]])[0]
    tied = np.sum(resid == 0)
    if tied - p < max(np.sqrt(n) / 2, 3):
        return None
    outside = (1 - tied / n) / 4
    low, high = np.interp([outside, 1 - outside], taus, coefs @ x.mean(axis=0))
    nearest = np.abs(resid[resid != 0]).min()
    return float(high - low if high - low > 1e-6 * nearest else nearest) / 2


def _smooth_residuals(
    solver: QuantileSolver, basis: np.ndarray, spread: float, ys: np.ndarray
) -> np.ndarray:
    """Solve X' tanh(e / spread) = 0 from the median fit, by steps that cannot overshoot."""
    resid = solver.residuals(ys, 0.5) / spread
    for _ in range(200):
        step = np.tanh(resid) @ basis
        resid -= step @ basis.T
        if np.abs(step).max() < 1e-4:  # The standard error of each coordinate is near 1.
            break
    return resid * spread
