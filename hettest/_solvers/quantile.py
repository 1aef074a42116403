"""Exact regression quantiles of one design, for many responses, weights and values of tau.

Inputs are trusted: finite, with `x` of full column rank and each tau inside (0, 1). They are never
modified. Where the minimiser is not unique, one canonical vertex is returned, which depends on
neither the order of the rows, the other taus, nor the units.
"""

from dataclasses import dataclass
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Solution:
    """One regression quantile: `coef` (p,), `resid` (n,), `basis` (p,), `dual` (n,)."""

    coef: np.ndarray
    resid: np.ndarray
    basis: np.ndarray
    dual: np.ndarray
    objective: float
    unique: bool


@dataclass(frozen=True)
class Process:
    """The exact process: `breaks` (m + 1,); `coefs`, `basis` and `rates` = da/dtau, (m, p)."""

    breaks: np.ndarray
    coefs: np.ndarray
    basis: np.ndarray
    rates: np.ndarray

    def rank_scores(self, tau: float) -> np.ndarray:
        """The regression rank scores a_i(tau), (n,)."""
        raise NotImplementedError

    def integrate_scores(self, antiderivative: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """b_i = -integral of phi da_i, (n,). `antiderivative` is called on `breaks`, 0 and 1 too."""
        raise NotImplementedError


class QuantileSolver:
    """A prepared design: standardised once, reusable, thread-safe and picklable."""

    def __init__(self, x: ArrayLike) -> None:
        self._x = np.array(x, dtype=float)

    def path(self, y: ArrayLike, taus: ArrayLike, weights: ArrayLike | None = None) -> np.ndarray:
        """Coefficients (len(taus), p). The taus may come in any order and may repeat."""
        return np.array([self.solve(y, tau, weights).coef for tau in np.ravel(taus)])

    def paths(self, ys: ArrayLike, taus: ArrayLike, weights: ArrayLike | None = None) -> np.ndarray:
        """Coefficients (B, len(taus), p), for `ys` (B, n) or (n,) and `weights` None or (B, n)."""
        if weights is None:
            return np.array([self.path(y, taus) for y in np.atleast_2d(ys)])
        pairs = zip(*np.broadcast_arrays(np.atleast_2d(ys), weights), strict=True)
        return np.array([self.path(y, taus, w) for y, w in pairs])

    def residuals(self, ys: ArrayLike, tau: float) -> np.ndarray:
        """Residuals (B, n): exactly 0.0 on the basis and on rows that are zero up to rounding."""
        return np.array([self.solve(y, tau).resid for y in np.atleast_2d(ys)])

    def solve(self, y: ArrayLike, tau: float, weights: ArrayLike | None = None) -> Solution:
        """One regression quantile, with its residuals, basis, dual and objective."""
        from scipy.optimize import linprog

        x, y = self._x, np.asarray(y, dtype=float)
        w = np.ones(len(y)) if weights is None else np.asarray(weights, dtype=float)
        fit = linprog(-y * w, A_eq=x.T * w, b_eq=(1 - tau) * x.T @ w, bounds=(0, 1))
        coef = -fit.eqlin.marginals
        resid = y - x @ coef
        resid[np.abs(resid) < 1e-11 * (np.abs(y) + np.abs(x) @ np.abs(coef))] = 0.0
        inside = (fit.x > 1e-9) & (fit.x < 1 - 1e-9)
        basis = np.argsort(np.abs(resid))[: x.shape[1]]
        objective = float(w @ (resid * (tau - (resid < 0))))
        return Solution(coef, resid, basis, fit.x, objective, inside.sum() == x.shape[1])

    def process(self, y: ArrayLike, lower: float = 0.0, upper: float = 1.0) -> Process:
        """The exact solution for every tau from `lower` to `upper`."""
        raise NotImplementedError
