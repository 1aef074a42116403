"""Which columns are independent, whatever their units."""

from contextvars import ContextVar

import numpy as np

from hettest._linalg.matrices import row_blocks
from hettest._linalg.tolerances import EXACT

# A column is dependent when this share of its variation, or of its size, is all that is new in it.
_VARIATION_TOLERANCE = 1e-8
_SIZE_TOLERANCE = 1e-13
# A Gram matrix can be trusted while each column has at least this share that is new.
_CLEARLY_NEW = 1e-4
_LONG, _WELL_CONDITIONED = 20_000, 1e4
# Set while a saved fit is opened, which keeps the columns that it was fitted with.
keeps_single_precision: ContextVar[bool] = ContextVar("keeps_single_precision", default=False)


def is_constant(values: np.ndarray) -> np.ndarray:
    """Whether a vector, or each column of a matrix, is constant up to rounding."""
    high, low = values.max(axis=0), values.min(axis=0)
    return high - low <= EXACT * np.maximum(np.abs(high), np.abs(low))


def storage_noise(x: np.ndarray) -> np.ndarray:
    """For each column that was rounded to single precision, twice the norm of its rounding errors.

    Such a column fits in a float32, and needs the last of its bits. For any other this is zero.
    """
    noise, sample = np.zeros(x.shape[1]), x[:: 1 + len(x) // 100]
    with np.errstate(over="ignore", under="ignore"):
        single = sample.astype(np.float32)
    is_single = (single == sample).all(axis=0) & (single.view(np.uint32) & 1).any(axis=0)
    for j in np.flatnonzero(is_single & (not keeps_single_precision.get())):
        noise[j] = np.linalg.norm(np.spacing(x[:, j].astype(np.float32)).astype(float)) / np.sqrt(3)
    return noise


def independent_columns(
    x: np.ndarray, *, constant: bool = False, noise: np.ndarray | None = None
) -> np.ndarray:
    """The positions of the columns that earlier ones (and a constant, if asked) do not span.

    What is new in a column must exceed the rounding `noise` of those that nearly span it. That is
    `storage_noise`, unless `x` was computed from other columns.
    """
    noise = storage_noise(x) if noise is None else noise
    size = np.sqrt(np.einsum("ij,ij->j", x, x))
    means = np.ones(len(x)) @ x / len(x) if constant else np.zeros(x.shape[1])
    gram, left = np.zeros((x.shape[1], x.shape[1])), np.zeros(x.shape[1])
    for rows in row_blocks(x):
        block = x[rows] - means
        gram += block.T @ block
        left += np.ones(len(block)) @ block / len(x) if constant else 0
    # The rounding in the mean of a long constant column would pass for variation.
    means, gram = means + left, gram - len(x) * np.outer(left, left)
    variation = np.sqrt(np.maximum(np.diag(gram), 0))
    floor = np.maximum(_VARIATION_TOLERANCE * variation, _SIZE_TOLERANCE * size)
    if not constant:  # A shift inflates the variation, so only rounding may count against a column.
        floor = 100 * _SIZE_TOLERANCE * size
    live = np.flatnonzero(variation > np.maximum(floor, noise))
    correlation = gram[np.ix_(live, live)] / np.outer(variation[live], variation[live])
    try:
        novelty = np.diag(np.linalg.cholesky(correlation))
        least = max(_CLEARLY_NEW, 100 * np.max(noise[live] / variation[live], initial=0))
        if np.all((novelty > least) & (novelty * variation[live] > floor[live])):
            return live
    except np.linalg.LinAlgError:
        pass
    # The Gram matrix loses half the digits, so doubtful cases are decided on the columns.
    triangle = np.asarray(np.linalg.qr(x[:, live] - means[live], mode="r"))
    basis = np.empty((len(triangle), min(triangle.shape)))
    kept: list[int] = []
    for position, column in zip(live, triangle.T, strict=True):
        known, rounding = basis[:, : len(kept)], noise[position]
        if noise[kept].any():
            spanning = known.T @ triangle[:, np.searchsorted(live, kept)]
            rounding += np.abs(np.linalg.solve(spanning, known.T @ column)) @ noise[kept]
        for _ in range(2):
            column = column - known @ (known.T @ column)
        length = np.linalg.norm(column)
        if length > max(floor[position], rounding) and len(kept) < basis.shape[1]:
            basis[:, len(kept)] = column / length
            kept.append(int(position))
    return np.array(kept, dtype=np.intp)


def orthonormal_slopes(x: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what the columns add to a constant. Its width is their rank."""
    kept = x[:, independent_columns(x, constant=True)]
    kept = kept - kept.mean(axis=0)
    if len(kept) > _LONG and kept.size:  # Cholesky is far quicker, and as good if well conditioned.
        gram = kept.T @ kept
        scale = np.sqrt(np.diag(gram))
        correlation = gram / np.outer(scale, scale)
        if np.linalg.cond(correlation) < _WELL_CONDITIONED:
            return kept @ (np.linalg.inv(np.linalg.cholesky(correlation)) / scale).T
    basis, triangle = np.linalg.qr(kept)
    return basis * np.sign(np.diag(triangle))
