"""Kernel means: Nadaraya-Watson and local linear, for a batch of responses."""

import numpy as np

from hettest._parallel import Progress
from hettest._solvers.local_windows import Tile, Windows

# Shrinks the slopes to zero where a window holds one value of x.
_RIDGE = 1e-8


def local_means(
    windows: Windows,
    ys: np.ndarray,
    *,
    linear: bool,
    n_jobs: int | None = 1,
    progress: Progress = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each of `ys` (B, n) at each point, (B, m), and the leverage there, (m,).

    The leverage is the weight that the mean gives to a row that lies at the point.
    """
    parts = windows.map(
        _tile_means, windows.site_sums(ys), windows.counts, linear, n_jobs=n_jobs, progress=progress
    )
    means, leverage = zip(*parts, strict=True)
    return np.hstack(means), np.concatenate(leverage)


def _tile_means(
    tile: Tile, windows: Windows, sums: np.ndarray, counts: np.ndarray, linear: bool
) -> tuple[np.ndarray, np.ndarray]:
    sums, counts = sums[:, tile.sites], counts[tile.sites].astype(float)
    offsets = windows.offsets(tile)
    weights = windows.weights(tile, offsets)
    total = weights @ counts
    if not linear:
        return sums @ weights.T / total, 1 / total
    centre = (offsets * weights) @ counts / total
    offsets -= centre[:, :, None]
    weighted = offsets * weights
    spread = (weighted * counts).transpose(1, 0, 2) @ offsets.transpose(1, 2, 0)
    spread = spread / total[:, None, None] + _RIDGE * np.eye(len(offsets))
    inverse = 1 / spread if len(offsets) == 1 else np.linalg.pinv(spread, hermitian=True)
    tilt = np.einsum("tij,jt->it", inverse, centre)
    weighted *= tilt[:, :, None]
    for term in weighted:
        weights -= term
    return sums @ weights.T / total, (1 + (tilt * centre).sum(axis=0)) / total
