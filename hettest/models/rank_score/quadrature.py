"""Integrals over (0, 1) of a user's score function, which may jump or be unbounded at the ends."""

import numpy as np

from hettest.exceptions import InputError
from hettest.inference.aligned_ranks import ScoreFunction

# Lobatto's rule reads the ends of a cell, so a jump cannot hide beside them.
_NODES = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
EDGE = 1e-15
_MOST_CELLS = 200_000


def cell_integrals(f: ScoreFunction, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The integral of `f` over each cell from `low` to `high`."""
    points = np.clip(low[:, None] + (high - low)[:, None] * _NODES, EDGE, 1 - EDGE)
    return (high - low) * (f(points.ravel()).reshape(points.shape) @ _WEIGHTS)


def adapted_mesh(f: ScoreFunction) -> np.ndarray:
    """The ends of cells on each of which `cell_integrals` is right to about twelve digits."""
    mesh = np.linspace(0, 1, 257)
    low, high = mesh[:-1], mesh[1:]
    tolerance = 1e-13 * np.abs(f((low + high) / 2)).max()
    while low.size:
        middle = (low + high) / 2
        halves = cell_integrals(f, low, middle) + cell_integrals(f, middle, high)
        rough = (np.abs(cell_integrals(f, low, high) - halves) > tolerance) & (high - low > 1e-13)
        low, middle, high = low[rough], middle[rough], high[rough]
        mesh = np.concatenate([mesh, middle])
        if mesh.size > _MOST_CELLS:
            raise InputError("score is too rough to integrate. Pass a piecewise smooth function.")
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
    return np.sort(mesh)


def antiderivative(f: ScoreFunction, mesh: np.ndarray) -> ScoreFunction:
    """The integral of `f` from 0, as a function."""
    totals = np.concatenate([[0], np.cumsum(cell_integrals(f, mesh[:-1], mesh[1:]))])

    def integral(t: np.ndarray) -> np.ndarray:
        cell = np.searchsorted(mesh, t, side="right") - 1
        return totals[cell] + cell_integrals(f, mesh[cell], t)

    return integral
