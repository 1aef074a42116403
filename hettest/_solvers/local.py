"""Exact local polynomial quantile fits with a Gaussian kernel.

At a point a, with bandwidth g, row s has the weight exp(-|x_s - a|^2 / (2 g^2)), and the fit
minimises the weighted check loss over polynomials in x - a. Distance is Euclidean: scale the
columns of x first. Inputs are trusted to be finite, and are never modified.
"""

import numpy as np
from numpy.typing import ArrayLike

from hettest._parallel import Progress


def local_quantiles(
    x: ArrayLike,
    ys: ArrayLike,
    points: ArrayLike,
    bandwidths: ArrayLike,
    taus: ArrayLike,
    *,
    degree: int = 1,
    factors: ArrayLike = 1.0,
    leave_out: ArrayLike | None = None,
    n_jobs: int | None = 1,
    progress: Progress = False,
) -> np.ndarray:
    """Level and slopes, (B, m, K, 1 + d), of B responses at m points for K values of tau.

    `x` is (n, d) or (n,), `ys` (B, n) or (n,), and `points` (m, d) or (m,), in any order. The fit
    at point i and tau k has the bandwidth ``bandwidths[i] * factors[k]``, and omits the row
    ``leave_out[i]`` (-1 for none). Slopes are in the units of x; at degree 0 they are 0.
    """
    from hettest._solvers.quantile import QuantileSolver

    x, points = (np.asarray(a, dtype=float).reshape(np.shape(a)[0], -1) for a in (x, points))
    ys, taus = np.atleast_2d(ys), np.ravel(taus)
    widths = np.outer(np.broadcast_to(bandwidths, len(points)), np.broadcast_to(factors, taus.size))
    d = x.shape[1]
    out = np.zeros((len(ys), len(points), taus.size, 1 + d))
    for i, k in np.ndindex(widths.shape):
        z = x - points[i]
        w = np.exp(-0.5 * (z**2).sum(axis=1) / widths[i, k] ** 2)
        if leave_out is not None and (row := np.asarray(leave_out)[i]) >= 0:
            w[row] = 0.0
        squares = [z[:, a] * z[:, b] for a in range(d) for b in range(a + 1)]
        design = np.column_stack([np.ones(len(x)), *([], z.T, [*z.T, *squares])[degree]])
        for b, y in enumerate(ys):
            coef = QuantileSolver(design).solve(y, taus[k], w).coef[: 1 + d]
            out[b, i, k, : coef.size] = coef
    return out
