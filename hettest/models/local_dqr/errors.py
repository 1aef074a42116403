"""The law of the standardised errors (Xiong and Tian 2014, Step III)."""

from typing import Any

import numpy as np
import pandas as pd

from hettest._data.model_data import from_arrays
from hettest.inference.density import kernel_density, silverman_bandwidth
from hettest.inference.laws import NORMAL


def scale_quantiles(resid: np.ndarray, scale: np.ndarray, taus: np.ndarray) -> np.ndarray:
    """The c that minimises the check loss of resid - c scale, at each tau: equation (4.12).

    It is a quantile of resid / scale, with the rows weighted by their scale.
    """
    errors = resid / scale
    order = np.argsort(errors)
    reached = np.cumsum(scale[order]) / scale.sum()
    return errors[order][np.searchsorted(reached[:-1], taus - 1e-9)]


def predictive_quantiles(errors: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The values below which a new error falls with probability `levels`."""
    positions = np.arange(1, errors.size + 1) / (errors.size + 1)
    return np.interp(NORMAL.ppf(levels), NORMAL.ppf(positions), np.sort(errors))


def error_density(quantiles: np.ndarray, nobs: int, points: Any = None) -> pd.Series:
    """The kernel density of a law's `quantiles` on an even grid of tau: equation (4.13)."""
    width = silverman_bandwidth(quantiles, 1.06, 1.34)
    if points is None:
        low, high = np.quantile(quantiles, [0.002, 0.998])
        points = np.linspace(low - 3 * width, high + 3 * width, 401)
    grid = pd.Index(from_arrays(np.atleast_1d(points), None).y, name="error")
    return pd.Series(kernel_density(quantiles, grid.to_numpy(), width), index=grid)
