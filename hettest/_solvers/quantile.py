"""Exact regression quantiles of one design, for many responses, weights and values of tau.

Inputs are trusted: finite, with `x` of full column rank, weights that are not negative, and each
tau inside (0, 1). They are never modified.

Where the minimiser is not unique, one canonical vertex is returned: the limit from tau - 0, and
among several of those the extreme one in a fixed generic direction. It depends on neither the
order of the rows, the other taus, nor the units of y and x.

Where the rows of positive weight lack full rank, a coefficient that they do not determine is NaN.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hettest._solvers.batch import read_vertex, solve_batch
from hettest._solvers.design import standardise
from hettest._solvers.process import Process, trace
from hettest._solvers.state import DEFICIENT, EPS, FAILED, workspace
from hettest.exceptions import ConvergenceError

__all__ = ["Process", "QuantileSolver", "Solution"]

_WORK = 1 << 29  # bounds the cells times taus in one call of a kernel: Ctrl-C is seen between calls
_EXTREME = 1e-10  # a tau nearer than this to 0 or 1 is lost in the rounding of the gradient
_FAILURE = (
    "The quantile regression solver could not prove its answer optimal. The regressors are "
    "probably almost collinear, or span too many orders of magnitude: drop or transform some."
)


@dataclass(frozen=True)
class Solution:
    """One regression quantile.

    Attributes
    ----------
    coef : ndarray, (p,)
    resid : ndarray, (n,)
        Exactly 0.0 on the basis, and on rows that are fitted up to rounding.
    basis : ndarray of int, (p,)
        Rows that determine the fit, in increasing order. Fewer if the weights lose rank.
    dual : ndarray, (n,)
        The rank scores: a in [0, 1], with X'Wa = (1 - tau) X'w. Among tied rows they are one
        valid choice of many, which depends on the order of the rows.
    objective : float
        The weighted sum of check losses.
    unique : bool
        Whether no other coefficients reach that sum.
    """

    coef: np.ndarray
    resid: np.ndarray
    basis: np.ndarray
    dual: np.ndarray
    objective: float
    unique: bool


class QuantileSolver:
    """A prepared design: standardised once, reusable, thread-safe and picklable.

    Parameters
    ----------
    x : array_like, (n, p)
        It need not hold a constant.
    """

    def __init__(self, x: ArrayLike) -> None:
        self._design = standardise(np.asarray(x, dtype=float))

    def path(self, y: ArrayLike, taus: ArrayLike, weights: ArrayLike | None = None) -> np.ndarray:
        """Coefficients (len(taus), p). The taus may come in any order and may repeat."""
        return self.paths(y, taus, weights)[0]

    def paths(
        self,
        ys: ArrayLike,
        taus: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        warm: bool = False,
    ) -> np.ndarray:
        """Coefficients (B, len(taus), p), for `ys` (B, n) or (n,) and `weights` None or (B, n).

        Each problem's result is the same to the last bit, whatever else is in the batch. With
        `warm`, for one response and weights that change slowly, each problem starts instead from
        the last one's basis: that is quicker at a single tau, and the same up to rounding.
        """
        taus = np.asarray(taus, dtype=float).ravel()
        if not (taus[1:] > taus[:-1]).all():
            rising, position = np.unique(taus, return_inverse=True)
            return self.paths(ys, rising, weights, warm=warm)[:, position]
        step = max(_WORK // (self._design.blocks.size * (1 + self._design.p // 12)), 8)
        parts = [
            self._run(ys, taus[k : k + step], weights, warm=warm)[0]
            for k in range(0, len(taus) or 1, step)
        ]
        return np.concatenate(parts, axis=1) if len(parts) > 1 else parts[0]

    def residuals(self, ys: ArrayLike, tau: float) -> np.ndarray:
        """Residuals (B, n): exactly 0.0 on the basis and on rows that are zero up to rounding."""
        return self._run(ys, np.array([tau]), None, residuals=True)[1]

    def solve(self, y: ArrayLike, tau: float, weights: ArrayLike | None = None) -> Solution:
        """One regression quantile, with its residuals, basis, dual and objective."""
        taus = np.array([tau])
        coefs, (resid,), memory = self._run(y, taus, weights, residuals=True)
        basis, dual, flat = self._vertex(memory)
        w = self._rows(weights)[0]
        dual[w == 0] = resid[w == 0] > 0
        unique = bool((basis >= 0).all())
        if unique and flat:  # a flat edge may have no length, so look at the far end of the face
            other = self._run(y, taus, weights, residuals=True, lean=-1.0)[1][0]
            unique = not other[basis].any()
        objective = float(w @ (resid * (tau - (resid < 0))))
        return Solution(coefs[0, 0], resid, np.sort(basis[basis >= 0]), dual, objective, unique)

    def process(self, y: ArrayLike, lower: float = 0.0, upper: float = 1.0) -> Process:
        """The solution for every tau from `lower` to `upper`, in O(np) memory.

        Tied rows are ranked in a fixed pseudo-random order, which depends on their positions.
        """
        y = self._rows(y)[0].copy()
        untied = _break_ties(self.residuals(y, 0.5)[0], y, self._design.p)
        # Outwards from the middle, so that an outlier's rounding reaches no other piece.
        anchor = float(np.clip(0.5, lower, upper))
        halves = []
        for end in (lower, upper):
            memory = self._run(untied, np.array([anchor]), None)[2]
            scores = self._vertex(memory)[1]
            halves.append(self._trace(memory, y, np.where(scores > 0.5, 1.0, -1.0), float(end)))
        down, up = halves
        breaks = np.concatenate([down[0][::-1], [anchor], up[0]])
        coefs, basis, rates = (np.concatenate([down[k][::-1], up[k]]) for k in (1, 2, 3))
        keep = np.diff(breaks) > 0
        keep[np.argmax(keep)] = True
        breaks, coefs, basis, rates = breaks[:-1][keep], coefs[keep], basis[keep], rates[keep]
        new = np.concatenate([[True], (basis[1:] != basis[:-1]).any(axis=1)])
        breaks = np.append(breaks[new], upper)
        return Process(breaks, coefs[new], basis[new], rates[new], anchor, scores)

    def _rows(self, values: ArrayLike | None) -> np.ndarray:
        """A read-only C matrix with n columns: the one array type that the kernel is built for."""
        n = self._design.n
        rows = np.ones(n) if values is None else np.require(values, float, ["C", "A", "E"])
        if rows.ndim not in (1, 2) or rows.shape[-1] != n:
            raise ValueError(f"Expected {n} values for each problem, not shape {rows.shape}.")
        rows = rows.reshape(-1, n)
        rows.flags.writeable = False
        return rows

    def _run(
        self,
        ys: ArrayLike,
        taus: np.ndarray,
        weights: ArrayLike | None,
        residuals: bool = False,
        lean: float = 1.0,
        warm: bool = False,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Coefficients, residuals if asked for, and the memory that holds the last solution."""
        design, y, w = self._design, self._rows(ys), self._rows(weights)
        count = len(y) if len(w) == 1 else len(w)
        if len(y) not in (1, count):
            raise ValueError(f"{len(y)} responses do not match {len(w)} sets of weights.")
        taus = np.minimum(np.maximum(taus, _EXTREME), 1.0 - _EXTREME, dtype=float)
        coefs = np.empty((count, len(taus), design.p))
        resids = np.empty((count if residuals else 0, design.n))
        statuses = np.zeros(count, dtype=np.int64)
        memory = workspace(design.n, design.p)
        arrays = [_read_only(array) for array in (design.blocks, design.norm, design.frame)]
        step = max(_WORK // (design.blocks.size * (len(taus) + design.p) * 8), 1)
        for start in range(0, count, step):
            part = slice(start, start + step)
            problems = (y if len(y) == 1 else y[part], w if len(w) == 1 else w[part], taus)
            outputs = (coefs[part], resids[part], statuses[part])
            solve_batch(memory, *arrays, *problems, lean, bool(warm), *outputs)
            if FAILED in statuses[part]:
                raise ConvergenceError(_FAILURE)
        for b in np.flatnonzero(statuses == DEFICIENT):
            coefs[b, :, self._undetermined(w[b % len(w)])] = np.nan
        return coefs, resids, memory

    def _undetermined(self, weights: np.ndarray) -> np.ndarray:
        """Which coefficients can change without changing the fit on any row of positive weight."""
        rows = self._design.rows(np.flatnonzero(weights))
        values, vectors = np.linalg.eigh(rows.T @ rows)
        free = vectors[:, values <= max(1e-13 * values[-1], values[0])]
        back = self._design.back
        return np.abs(back @ free).max(axis=1) > 1e-9 * np.abs(back).max(axis=1)

    def _vertex(self, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        basis, dual = np.empty(self._design.p, dtype=np.int64), np.empty(self._design.n)
        flat = read_vertex(memory, basis, dual)
        return basis, np.clip(dual, 0.0, 1.0), flat

    def _trace(
        self, memory: np.ndarray, y: np.ndarray, sides: np.ndarray, end: float
    ) -> list[np.ndarray]:
        """Breaks, coefficients, bases and rates, from the solution in `memory` to `end`."""
        shape = (min(self._design.n + 16, 1 << 15), self._design.p)
        parts: list[list[np.ndarray]] = []
        while not parts or parts[-1][0][-1] != end:
            out = [np.empty(shape[0]), np.empty(shape), np.empty(shape, np.int64), np.empty(shape)]
            count = trace(memory, y, sides, end, *out)
            if count <= 0:
                raise ConvergenceError(_FAILURE)
            parts.append([array[:count] for array in out])
        return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


def _break_ties(resid: np.ndarray, y: np.ndarray, p: int) -> np.ndarray:
    """The residuals, moved by just enough pseudo-random noise that no p + 1 share a fit."""
    sizes = np.sort(np.abs(resid[resid != 0]))
    scale = sizes[(len(sizes) - 1) // 4] if len(sizes) else np.abs(y).max() or 1.0
    rounding = EPS * np.median(np.abs(y))
    repeats = (np.diff(sizes) <= 1e-13 * scale).sum() + len(y) - len(sizes) - p
    tied = repeats > 1e-4 * len(y) or len(np.unique(y)) < 0.9999 * len(y)
    size = max(1e-8 * scale, min(1e4 * rounding, 1e-5 * scale)) if tied else 1e-13 * scale
    noise = np.random.default_rng(0).uniform(-1.0, 1.0, len(y))
    return resid + noise * size * np.maximum(1.0, 1e-3 * np.abs(resid) / scale)
