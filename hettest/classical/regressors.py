"""The scale variables of an auxiliary regression: as they are, or with squares and products."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hettest._data.design import Design
from hettest._data.least_squares import LeastSquaresFit
from hettest._data.projection import Projection
from hettest._data.variables import is_fitted
from hettest._limits import limits
from hettest.classical.auxiliary import Regressors
from hettest.classical.calibration import Refit, listed
from hettest.exceptions import InputError

FEWER_TERMS = "Pass scale='fitted', which needs two terms, or interactions=False."
_SUBJECT = "The auxiliary regression"


def linear(
    fit: LeastSquaresFit, z: Design, scale: Any, rows: np.ndarray | slice = slice(None)
) -> Regressors:
    """The columns of `z`, which is what `scale` stood for."""
    regressors = Regressors.of(_space(fit, z, rows), z.names)
    return _following(regressors, z, scale, _column)


def quadratic(fit: LeastSquaresFit, z: Design, scale: Any, interactions: bool = True) -> Regressors:
    """The columns of `z`, their squares and, with `interactions`, their products.

    Each variable is shifted to the middle of its range first, since the square of one that is far
    from zero has lost the digits that tell it from the variable itself.
    """
    n, kept = len(z.values), _space(fit, z).kept
    x, names = np.asfortranarray(z.values[:, kept]), [z.names[j] for j in kept]
    width = len(names)
    pairs = _new_products(x, interactions)
    if width + len(pairs) > 20 * n:  # Surely too many, and slow to rank.
        raise InputError(f"Too few rows: {n:,} for {width + len(pairs):,} terms. {FEWER_TERMS}")
    limits.check("cells", n * (width + len(pairs)), _SUBJECT, FEWER_TERMS)
    columns = np.empty((n, width + len(pairs)), order="F")
    shift = np.array([_shift(column) for column in x.T])
    np.subtract(x, shift, out=columns[:, :width])
    to_raw = np.eye(1 + columns.shape[1])
    to_raw[0, 1 : 1 + width] = -shift
    for at, (j, k) in enumerate(pairs, start=width):
        np.multiply(columns[:, j], columns[:, k], out=columns[:, at])
        names.append(f"{names[j]}^2" if j == k else f"{names[j]}*{names[k]}")
        to_raw[0, 1 + at] = shift[j] * shift[k]
        to_raw[1 + j, 1 + at] -= shift[k]
        to_raw[1 + k, 1 + at] -= shift[j]
    extras = "its square" if width == 1 else "their squares" + " and products" * interactions
    space = Projection(columns, overwrite=True)
    regressors = Regressors(space, names, f"{listed(names[:width])}, with {extras}", to_raw=to_raw)
    return _following(regressors, z, scale, with_square)


def with_square(values: np.ndarray) -> np.ndarray:
    """Two columns that span, with a constant, `values` and their squares."""
    centred = values - values.mean()
    if np.abs(centred).max() <= 1e-13 * np.abs(values).max():
        return np.empty((len(values), 0))
    return np.column_stack([centred, centred**2])


def _space(fit: LeastSquaresFit, z: Design, rows: np.ndarray | slice = slice(None)) -> Projection:
    is_the_fits = z is fit.data.x and z.constant is not None and fit.weights is None
    return fit.projection if is_the_fits and isinstance(rows, slice) else Projection(z.values[rows])


def _column(values: np.ndarray) -> np.ndarray:
    return values[:, None]


def _following(
    regressors: Regressors, z: Design, scale: Any, expand: Callable[[np.ndarray], np.ndarray]
) -> Regressors:
    """Say how `regressors` behave under permutation: fitted values change with each draw."""
    if is_fitted(scale):
        return replace(regressors, rebuild=partial(_of_fitted, scale, expand))
    return replace(regressors, keys=(z.values,))


def _of_fitted(
    kind: str, expand: Callable[[np.ndarray], np.ndarray], refit: Refit
) -> Iterator[np.ndarray]:
    return map(expand, refit.fitted(kind))


def _shift(column: np.ndarray) -> float:
    """The mean; or nothing for a dummy, whose zeros make products that are plainly redundant."""
    return 0.0 if column.min() == 0 and column.max() == 1 else float(column.mean())


def _new_products(x: np.ndarray, interactions: bool) -> list[tuple[int, int]]:
    """The pairs of columns whose product is not zero, a column, or an earlier product.

    Equal products are found by a fingerprint, their sum under uneven weights, and then confirmed
    row by row. That settles dummies, and a square that is already a regressor, on the raw values.
    """
    n, width = x.shape
    candidates = [(j, j) for j in range(width)]
    if interactions:
        sizes = np.abs(x)
        overlapping = np.argwhere(np.triu(sizes.T @ sizes, 1))
        limits.check("columns", 2 * width + len(overlapping), _SUBJECT, FEWER_TERMS)
        candidates += [(j, k) for j, k in overlapping.tolist()]
    weights = 1 + np.sin(np.arange(n)) ** 2
    sums, products = weights @ x, (x.T * weights) @ x
    seen: dict[str, list[tuple[int, ...]]] = {}
    for j in range(width):
        seen.setdefault(f"{sums[j]:.8e}", []).append((j,))
    pairs = []
    for j, k in candidates:
        alike = seen.setdefault(f"{products[j, k]:.8e}", [])
        if not any(_same_product(x, (j, k), other) for other in alike):
            alike.append((j, k))
            pairs.append((j, k))
    return pairs


def _same_product(x: np.ndarray, one: tuple[int, ...], other: tuple[int, ...]) -> bool:
    return all(
        np.allclose(rows[:, one].prod(axis=1), rows[:, other].prod(axis=1), rtol=4e-15, atol=0)
        for rows in (x[:20], x)
    )
