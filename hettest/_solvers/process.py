"""The exact quantile process, by parametric programming (Koenker and d'Orey 1987, 1994).

While the basis stays the same, its rank scores are linear in tau. A piece ends where one of them
reaches 0 or 1; that row leaves, and the first row met along its edge enters.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hettest._solvers.band import refresh, select, stray, sweep
from hettest._solvers.basis import combine, express, interpolate, report
from hettest._solvers.jit import kernel
from hettest._solvers.perturbation import fit_basis
from hettest._solvers.simd import larger, offset, pointer, root
from hettest._solvers.simplex import pivot, pull, search
from hettest._solvers.state import EPS, INF, TINY, resume


@dataclass(frozen=True)
class Process:
    """Regression quantiles and rank scores at every tau, as m pieces.

    Attributes
    ----------
    breaks : ndarray, (m + 1,)
        The ends of the pieces, increasing.
    coefs : ndarray, (m, p)
        The regression quantile on each piece.
    basis : ndarray of int, (m, p)
        The rows that it passes through.
    rates : ndarray, (m, p)
        da/dtau for those rows. Every other row's score stays at 0 or 1.
    anchor, anchor_scores : float and ndarray, (n,)
        One tau, and the rank scores there.
    """

    breaks: np.ndarray
    coefs: np.ndarray
    basis: np.ndarray
    rates: np.ndarray
    anchor: float
    anchor_scores: np.ndarray

    def rank_scores(self, tau: float) -> np.ndarray:
        """The regression rank scores a_i(tau), (n,), for a tau within `breaks`."""
        if not self.breaks[0] <= tau <= self.breaks[-1]:
            raise ValueError(f"tau={tau} is outside [{self.breaks[0]}, {self.breaks[-1]}].")
        travelled = np.diff(np.clip(self.breaks, min(tau, self.anchor), max(tau, self.anchor)))
        scores = self.anchor_scores + np.sign(tau - self.anchor) * self._accumulate(travelled)
        basic = self.basis[np.searchsorted(self.breaks[1:-1], tau)]
        exact = np.rint(scores)
        exact[basic] = scores[basic]
        return np.clip(exact, 0.0, 1.0) + 0.0

    def integrate_scores(self, antiderivative: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The scores b_i = -∫ φ(t) da_i(t), (n,), exactly.

        `antiderivative` is that of φ. It is called once, on `breaks`, and must be finite at both
        of their ends.
        """
        return -self._accumulate(np.diff(antiderivative(self.breaks)))

    def _accumulate(self, widths: np.ndarray) -> np.ndarray:
        changes = (self.rates * widths[:, None]).ravel()
        return np.bincount(self.basis.ravel(), changes, len(self.anchor_scores))


def break_ties(resid: np.ndarray, y: np.ndarray, p: int) -> np.ndarray:
    """The residuals, moved by just enough pseudo-random noise that no p + 1 share a fit."""
    sizes = np.sort(np.abs(resid[resid != 0]))
    scale = sizes[(len(sizes) - 1) // 4] if len(sizes) else np.abs(y).max() or 1.0
    rounding = EPS * np.median(np.abs(y))
    repeats = (np.diff(sizes) <= 1e-13 * scale).sum() + len(y) - len(sizes) - p
    tied = repeats > 1e-4 * len(y) or len(np.unique(y)) < 0.9999 * len(y)
    size = max(1e-8 * scale, min(1e4 * rounding, 1e-5 * scale)) if tied else 1e-13 * scale
    noise = np.random.default_rng(0).uniform(-1.0, 1.0, len(y))
    return resid + noise * size * np.maximum(1.0, 1e-3 * np.abs(resid) / scale)


@kernel
def trace(
    stop: np.ndarray,
    memory: np.ndarray,
    k: int | None,
    y: np.ndarray,
    sides: np.ndarray,
    end: float,
    breaks: np.ndarray,
    coefs: np.ndarray,
    basis: np.ndarray,
    rates: np.ndarray,
) -> int:
    """Carry the solution in `memory` towards tau = `end`, until there or the arrays are full.

    `breaks` gets the far end of each piece, and `coefs` the fit of its basis to `y`. `sides` holds
    every row's side, so that a new band cannot change it by rounding. Returns the number of
    pieces, or -1 on failure.
    """
    s = resume(memory, k)
    p, heading, count, idle = s.p, 1.0 if end > s.tau else -1.0, 0, 0
    s.unit, s.stop = 1.0, pointer(stop)
    usual = 2.0 * root(s.n * p) + 16.0 * p + 100.0
    margin, stale, fresh = usual, True, False
    while count < breaks.shape[0] and idle < 1000 + 4 * s.n and not s.stop[0]:
        idle += 1
        if stale:
            combine(s, s.reach, 0.0, s.coef, 0.0, s.coef)
            sweep(s, s.tau, s.tau - 1.0, s.gradient)
            select(s, margin, 0.0)
            for i in range(s.m):
                if s.gap[i] < INF and s.side[i] != sides[s.index[i]]:
                    s.side[i] = -s.side[i]
                    pull(s, i, s.side[i])
            stale, fresh = False, True
        express(s, s.gradient, s.dual)
        express(s, s.sums, s.velocity)
        slot, sign, step = -1, 0.0, abs(end - s.tau)
        for j in range(p):
            rate = heading * s.velocity[j]
            if abs(rate) > s.tolerance * s.length[j]:
                room = larger(((s.bound[j] if rate > 0.0 else 0.0) - s.dual[j]) / rate, 0.0)
                if room < step:
                    slot, sign, step = j, 1.0 if rate > 0.0 else -1.0, room
        if abs(end - s.tau) - step < 1e-11:
            slot = -1
        if step > 1e-14 or slot < 0:
            tau = end if slot < 0 else s.tau + heading * step
            combine(s, s.gradient, 1.0, s.gradient, tau - s.tau, s.sums)
            breaks[count] = s.tau = tau
            fit_basis(s, pointer(y), s.spare, s.answer)
            report(s, offset(pointer(coefs), count * p))
            for j in range(p):
                basis[count, j], rates[count, j] = s.member[j], -s.velocity[j] / s.bound[j]
            count, idle = count + 1, 0
        if slot < 0:
            return count
        search(s, slot, sign, 0.0)
        if s.crossed >= 0:
            combine(s, s.spare, 1.0, s.coef, 1.0 / (s.met_urgency[0] + TINY), s.edge)
        elif s.whole:  # no row is left to meet, which is right only at tau = 0 or 1
            if count == 0 or abs(end - s.tau) > 1e-7:
                return -1
            breaks[count - 1] = end
            return count
        if s.crossed < 0 or not (s.whole or stray(s, s.spare) < s.radius):
            margin, stale = 4.0 * margin if fresh else usual, True
            continue
        sides[s.member[slot]] = -sign
        pivot(s, slot, sign)
        interpolate(s, s.level, s.coef)
        if s.pivots % 16 == 0:
            refresh(s)
        stale, fresh = margin > usual, False
        margin = usual
    return count if count == breaks.shape[0] else -1
