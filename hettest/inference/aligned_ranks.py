"""Scores of the ranks of absolute residuals, and what the fit's own error does to their law.

A median fit is off by about ``x'(X'X)^-1 X' sign(u) / 2f(0)``. Under skewed errors that moves the
mean score of the rows near x, by as much as the scores' own noise, however large n is. So for
centred columns Z, with H the projection on the regressors X,

    Z'a  ~  Z'(I - H) a + Z'H (a - kappa sign(u)).

Only the part of Z in the span of X is touched, and kappa is zero for symmetric errors.
"""

from collections.abc import Callable

import numpy as np

from hettest.inference.sparsity import inner_bandwidth

ScoreFunction = Callable[[np.ndarray], np.ndarray]

# Absolute residuals this close, relative to their size and to the upper quartile, are tied.
_TIE_TOLERANCE = 1e-8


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
