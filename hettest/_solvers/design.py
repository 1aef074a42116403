"""A design in the coordinates and the layout that the kernels work in."""

from dataclasses import dataclass

import numpy as np

from hettest._solvers.simd import LANES
from hettest._solvers.state import padded

_CELLS = 1 << 16  # handled at a time, so that the temporaries stay in the cache
_MILD = 64.0  # cancellation that plain arithmetic can bear
_MAX_BLUR = 4e6  # past this, rounding in the data no longer excuses a near tie


@dataclass(frozen=True)
class Design:
    """``z = x @ back``, whose columns are orthogonal with mean square 1.

    Attributes
    ----------
    blocks : ndarray, (blocks, p, LANES)
        z, padded with rows of zeros.
    norm : ndarray
        The length of each of those rows.
    frame : ndarray, (p + 2, q)
        The rows of `back`, then the state's `blur` and `tilt`.
    """

    n: int
    p: int
    blocks: np.ndarray
    norm: np.ndarray
    frame: np.ndarray

    @property
    def back(self) -> np.ndarray:
        return self.frame[: self.p, : self.p]

    def rows(self, index: np.ndarray) -> np.ndarray:
        """``z[index]``."""
        return self.blocks[index // LANES, :, index % LANES]


def standardise(x: np.ndarray) -> Design:
    """Orthogonalise the columns of `x`, without losing digits to cancellation."""
    n, p = x.shape
    step = padded(max(_CELLS // p, 4 * p), LANES)
    chunks = [x[start : start + step] for start in range(0, n, step)]
    scale, back, blur = _whitener(chunks, n)
    mild = blur.max() <= max(_MILD, 2 * p)  # `blur` sums over the columns
    blocks = _aligned_empty(padded(n, LANES) * p).reshape(-1, p, LANES)
    moments = np.zeros((p + 2, p))  # of the columns less their first row: on z, themselves, and 1
    for k, chunk in enumerate(chunks):
        scaled = chunk * scale
        z = scaled @ back if mild else _accurate_product(scaled, back)
        scaled -= x[0] * scale
        moments[:p] += z.T @ scaled
        moments[p] += np.einsum("ij,ij->j", scaled, scaled)
        moments[p + 1] += np.ones(len(z)) @ scaled
        if len(z) % LANES:
            z = np.concatenate([z, np.zeros((-len(z) % LANES, p))])
        first = k * step // LANES
        blocks[first : first + len(z) // LANES] = z.reshape(-1, LANES, p).transpose(0, 2, 1)
    frame = np.zeros((p + 2, padded(p, LANES)))
    frame[:p, :p] = scale[:, None] * back
    frame[p, :p] = np.minimum(blur, _MAX_BLUR)
    frame[p + 1, :p] = _tilt(moments / n, np.einsum("bkl->k", blocks) / n)
    norm = np.sqrt(np.einsum("bkl,bkl->bl", blocks, blocks)).ravel()
    return Design(n, p, blocks, norm, frame)


def _whitener(chunks: list[np.ndarray], n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Powers of two that scale the columns, the matrix that then whitens them, and its blur."""
    with np.errstate(all="ignore"):
        gram = sum(chunk.T @ chunk for chunk in chunks) / n
        size = np.sqrt(np.diagonal(gram))
        if size.min() > 1e-140 and size.max() < 1e140:
            scale = np.ldexp(1.0, -np.frexp(size)[1])
            try:
                back = np.linalg.inv(np.linalg.cholesky(gram * scale * scale[:, None])).T
                blur = (size * scale) @ np.abs(back)
                if blur.max() < 1e3:
                    return scale, back, blur
            except np.linalg.LinAlgError:
                pass  # too ill-conditioned for the normal equations
    size = np.max([np.abs(chunk).max(axis=0) for chunk in chunks], axis=0)
    scale = np.ldexp(1.0, -np.frexp(size)[1])
    triangle = np.empty((0, len(scale)))
    for chunk in chunks:
        triangle = np.asarray(np.linalg.qr(np.concatenate([triangle, chunk * scale]), mode="r"))
    back = np.linalg.inv(triangle / np.sqrt(n))
    return scale, back, np.linalg.norm(triangle, axis=0) / np.sqrt(n) @ np.abs(back)


def _accurate_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """``a @ b`` with about 22 more bits: the leading parts multiply exactly (Ozaki et al. 2012)."""
    bits = (52 - a.shape[1].bit_length()) // 2
    high_a, high_b = _leading(a, bits, axis=1), _leading(b, bits, axis=0)
    return high_a @ high_b + (high_a @ (b - high_b) + (a - high_a) @ b)


def _leading(values: np.ndarray, bits: int, axis: int) -> np.ndarray:
    grid = np.ldexp(1.0, np.frexp(np.abs(values).max(axis=axis, keepdims=True))[1] - bits)
    return np.rint(values / grid) * grid


def _tilt(moments: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The covariance of the fit with a generic sum of the standardised columns, as a form in z.

    It depends on neither the order of the rows nor the columns' units and origins.
    """
    products, squares, means = moments[:-2], moments[-2], moments[-1]
    spread = np.sqrt(np.maximum(squares - means**2, 1e-60))  # a constant has no products either
    generic = np.exp(np.sin(np.arange(1.0, len(mean) + 1.0) ** 2))
    tilt = (products - mean[:, None] * means) @ (generic / spread)
    return tilt / (np.sqrt(tilt @ tilt) or 1.0)


def _aligned_empty(size: int) -> np.ndarray:
    memory = np.empty(size + LANES)
    start = -memory.ctypes.data // 8 % LANES
    return memory[start : start + size]
