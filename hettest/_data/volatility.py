"""What a test needs from a volatility model that the ``arch`` package fitted."""

from typing import Any

import numpy as np

from hettest.exceptions import InputError

_STEP = 1e-6


def is_arch_result(value: Any) -> bool:
    """Whether `value` is a fitted model of the ``arch`` package."""
    return type(value).__module__.startswith("arch.") and hasattr(value, "conditional_volatility")


def standardised(result: Any) -> tuple[np.ndarray, np.ndarray]:
    """The standardised residuals, and a basis of the centred gradient of their log variance."""
    resid, scale = np.asarray(result.resid), np.asarray(result.conditional_volatility)
    fitted = np.isfinite(resid) & np.isfinite(scale)
    resid, process = resid[fitted], result.model.volatility
    if resid.size < 4:
        raise InputError(
            "The volatility model has too few finite residuals: check that it converged."
        )
    params = np.asarray(result.params)[result.model.num_params :][: process.num_params]
    backcast, bounds = process.backcast(resid), process.variance_bounds(resid)

    def log_variance(values: np.ndarray) -> np.ndarray:
        variance = np.zeros(len(resid))
        process.compute_variance(values, resid, variance, backcast, bounds)
        return np.log(variance)

    # Only the first parameter, the level, has units. Steps go up, since zero is a boundary.
    steps = _STEP * np.maximum(np.abs(params), np.arange(len(params)) > 0)
    base = log_variance(params)
    changes = [log_variance(params + step) - base for step in np.diag(steps)]
    gradient = np.reshape(changes, (len(params), len(resid))).T
    gradient /= np.linalg.norm(gradient, axis=0) + np.finfo(float).tiny
    # The gradient often spans the constant, and what differences leave of it is their own error.
    basis, sizes, _ = np.linalg.svd(gradient - gradient.mean(axis=0), full_matrices=False)
    return resid / scale[fitted], basis[:, sizes > 100 * _STEP]
