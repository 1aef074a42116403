"""Regression rank scores (Gutenbrunner and Jurečková 1992), with a rule for tied rows.

Where one fit passes through more than p rows, the dual is not unique. Those rows then share their
scores as evenly as X'a = (1 - tau) X'1 allows, which for a constant alone gives midranks. The rule
reads only x and y. The rows must come in a canonical order.
"""

import numpy as np

from hettest._solvers.quantile import Process, QuantileSolver
from hettest.inference.aligned_ranks import fit_changes
from hettest.models.rank_score.scores import Score

# A fit that lasts for this much of tau is worth a pass over the rows.
_WIDE = 0.005
# Ties that cover this much of tau shrink the scores' variance by enough to matter.
_MANY_TIES = 0.05


def rank_scores(x: np.ndarray, y: np.ndarray, tau: float) -> np.ndarray:
    """a(tau) = argmax {y'a : X'a = (1 - tau) X'1, 0 <= a <= 1}."""
    if tau in (0, 1):
        return np.full(len(y), 1.0 - tau)
    solution = QuantileSolver(x).solve(y, tau)
    dual, tied = solution.dual.copy(), solution.resid == 0
    even = _projection(x[tied], dual[tied])
    if np.abs(even - 0.5).max() <= 0.5 + 1e-9:
        dual[tied] = np.clip(even, 0, 1)
    return _mean_over_repeats(x, y, dual)


def integrated_scores(x: np.ndarray, y: np.ndarray, score: Score) -> tuple[np.ndarray, bool]:
    """b = -integral of phi(t) da(t), exactly, and whether many rows are tied."""
    solver = QuantileSolver(x)
    process = solver.process(y)
    changes = fit_changes(x, process.coefs)
    knots = process.breaks[changes]
    area = score.antiderivative(knots)
    # While the fit stays the same, a(t) may go straight from where it starts to where it ends.
    b = process.integrate_scores(lambda t: np.interp(t, knots, area))
    widths, tied = np.diff(knots), np.diff(changes) > 1
    for k in np.flatnonzero(tied & (widths >= _WIDE)):
        rows = solver.residuals(y, knots[k] + widths[k] / 2)[0] == 0
        mean_phi = (area[k + 1] - area[k]) / widths[k]
        part = _integral_between(process, score, knots[k : k + 2], mean_phi)[rows]
        b[rows] += _projection(x[rows], part) - part
    return _mean_over_repeats(x, y, b), bool(widths[tied].sum() > _MANY_TIES)


def _integral_between(
    process: Process, score: Score, ends: np.ndarray, mean_phi: float
) -> np.ndarray:
    """The integral of a straight a(t) against phi between `ends`, up to a constant."""
    total = np.zeros(len(process.anchor_scores))
    for end, side in zip(ends, (-1, 1), strict=True):
        if 0 < end < 1:
            total += side * (score.phi(np.array([end]))[0] - mean_phi) * process.rank_scores(end)
    return total


def _projection(x: np.ndarray, values: np.ndarray) -> np.ndarray:
    basis = np.linalg.qr(x)[0]
    return basis @ (basis.T @ values)


def _mean_over_repeats(x: np.ndarray, y: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Give identical rows, which are neighbours, one value."""
    new = (np.diff(y) != 0) | (np.diff(x, axis=0) != 0).any(axis=1)
    group = np.concatenate([[0], np.cumsum(new)])
    return (np.bincount(group, values) / np.bincount(group))[group]
