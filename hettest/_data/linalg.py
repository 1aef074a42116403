"""Rank, projection and row order, whatever the units of the columns."""

import numpy as np

# A column is dependent when this share of its spread, or of its size, is all that is new in it.
_SPREAD_TOLERANCE = 1e-8
_SIZE_TOLERANCE = 1e-13


def is_constant(values: np.ndarray) -> np.ndarray:
    """Whether a vector, or each column of a matrix, is constant up to rounding."""
    high, low = values.max(axis=0), values.min(axis=0)
    return high - low <= 1e-14 * np.maximum(np.abs(high), np.abs(low))


def independent_columns(x: np.ndarray, *, constant: bool = False) -> np.ndarray:
    """The positions of the columns that earlier ones (and a constant, if asked) do not span."""
    size = np.sqrt(np.einsum("ij,ij->j", x, x))
    if constant:
        x = x - x.mean(axis=0)
    gram = x.T @ x
    spread = np.sqrt(np.diag(gram))
    floor = np.maximum(_SPREAD_TOLERANCE * spread, _SIZE_TOLERANCE * size)
    if not constant:  # A shift inflates the spread, so only rounding may count against a column.
        floor = 100 * _SIZE_TOLERANCE * size
    live = np.flatnonzero(spread > floor)
    correlation = gram[np.ix_(live, live)] / np.outer(spread[live], spread[live])
    try:
        novelty = np.diag(np.linalg.cholesky(correlation))
        if np.all((novelty > 1e-4) & (novelty * spread[live] > floor[live])):
            return live
    except np.linalg.LinAlgError:
        pass
    # The Gram matrix loses half the digits, so doubtful cases are decided on the columns.
    triangle = np.asarray(np.linalg.qr(x[:, live], mode="r"))
    basis = np.empty((len(triangle), min(triangle.shape)))
    kept: list[int] = []
    for position, column in zip(live, triangle.T, strict=True):
        known = basis[:, : len(kept)]
        for _ in range(2):
            column = column - known @ (known.T @ column)
        length = np.linalg.norm(column)
        if length > floor[position] and len(kept) < basis.shape[1]:
            basis[:, len(kept)] = column / length
            kept.append(int(position))
    return np.array(kept, dtype=np.intp)


def orthonormal_slopes(x: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what the columns add to a constant. Its width is their rank."""
    kept = x[:, independent_columns(x, constant=True)]
    basis, triangle = np.linalg.qr(kept - kept.mean(axis=0))
    return basis * np.sign(np.diag(triangle))


def inverse_gram(x: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """(X'WX)^-1 from a QR factor, so that a shifted column costs half as many digits."""
    triangle = np.linalg.qr(x if weights is None else x * np.sqrt(weights)[:, None], mode="r")
    inverse = np.linalg.inv(triangle)
    return inverse @ inverse.T


def symmetric_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric square root, which unlike the eigenvectors is continuous in the matrix."""
    spectrum, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(spectrum, 0)) @ axes.T


def canonical_order(*blocks: np.ndarray) -> np.ndarray:
    """The order that sorts the rows by the blocks' columns, first column first.

    Seeded resampling on rows in this order gives the same answer however the user sorted them.
    """
    columns = [column for block in blocks for column in block.reshape(len(block), -1).T]
    order = np.arange(len(blocks[0]))
    groups = np.zeros(len(order), dtype=np.intp)
    for column in columns:
        if column.min() == column.max():
            continue
        within = np.argsort(column[order], kind="stable")
        within = within[np.argsort(groups[within], kind="stable")]
        order, groups = order[within], groups[within]
        values = column[order]
        starts = (values[1:] != values[:-1]) | (groups[1:] != groups[:-1])
        if starts.all():
            break
        groups = np.concatenate([[0], np.cumsum(starts)])
    return order
