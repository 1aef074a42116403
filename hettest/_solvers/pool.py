"""Many taus on a design too large for the cache, without a pass over all of it for each.

A subsample shows the path roughly. For a run of neighbouring taus, one pass copies the rows near
that stretch of the path into a pool, and merges the others into one row above the fit and one below
(Portnoy and Koenker 1997). No merged row changes side within a known radius, so a solution of the
pool that lies inside it is the solution of the whole problem. Any other tau is solved in full.
"""

from collections.abc import Callable, Iterator

import numpy as np

from hettest._solvers.jit import kernel
from hettest._solvers.simd import (
    LANES,
    first_bit,
    load,
    offset,
    pointer,
    smaller,
    splat,
    store,
    total,
    vectorised_by_hand,
    where,
)
from hettest._solvers.standard_design import StandardDesign, aligned_empty, read_only
from hettest._solvers.state import padded, row_start

MIN_ROWS = 300_000
_THINNING = 12  # the subsample takes one block of rows in this many
_SPAN = 0.075  # of tau, for one pool
_CAPACITY = 0.35  # of the rows; a larger pool would save nothing
_CHUNK = 4096  # rows between two flushes of the running sums, which keeps their rounding small

# (design, y, weights, taus, start) to coefficients (taus, p), which are NaN if it failed.
Solve = Callable[[StandardDesign, np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def worth_pooling(design: StandardDesign, taus: np.ndarray) -> bool:
    """Whether pools would be small, and would each serve several of the rising `taus`."""
    if design.n < max(MIN_ROWS, 2000 * design.p**2) or design.k is not None:
        return False
    return len(taus) >= 3.5 * len(list(_runs(taus))) > 0 and design.blur < 1e3


def pooled_path(
    design: StandardDesign, y: np.ndarray, w: np.ndarray, taus: np.ndarray, solve: Solve
) -> np.ndarray:
    """The coefficients at rising `taus`, with NaN at those that no pool could prove."""
    p, runs = design.p, list(_runs(taus))
    coefs, forward = np.full((len(taus), p), np.nan), np.linalg.inv(design.back).T
    y, w = design.in_blocks(y), design.in_blocks(w)
    taken = slice(0, design.n // LANES, _THINNING)
    norm, sample_y, sample_w = (a.reshape(-1, LANES)[taken].ravel() for a in (design.norm, y, w))
    sample = design._replace(n=len(norm), blocks=design.blocks[taken].copy(), norm=norm)
    ends = np.unique([0, *(run.stop - 1 for run in runs)])
    knots = solve(sample, sample_y, sample_w, taus[ends], np.zeros((2, p))) @ forward
    guide = np.column_stack([np.interp(taus, taus[ends], column) for column in knots.T])
    probe = np.flatnonzero(sample_w * norm)[::8]
    if not (np.isfinite(guide).all() and probe.size):
        return coefs
    rows = sample.blocks[probe // LANES, :, probe % LANES], sample_y[probe], norm[probe]
    effective = sample_w.sum() ** 2 / (sample_w @ sample_w)
    capacity = padded(int(_CAPACITY * design.n) + 4 * LANES, LANES)
    memory = aligned_empty(capacity * p).reshape(-1, p, LANES), np.empty((3, capacity))
    last = None  # the solution just before the run, if it is known
    for run in runs:
        before, end = max(run.start - 1, 0), run.stop - 1
        first = guide[before] if last is None else last
        reach = guide[end] - guide[before]
        # The guide's error, or that of its change, is like that of a share of the subsample.
        variance = 0.25 if last is None else taus[end] - taus[before]
        radius = _radius(
            *rows, first, reach, (2.0 * p + 5.0 * np.sqrt(p)) * np.sqrt(variance / effective)
        )
        pool = (
            _pool(design, y.ravel(), w.ravel(), first, reach, radius, *memory) if radius else None
        )
        last = None
        if pool is not None:
            start = first + guide[run.start] - guide[before]
            move = guide[min(run.start + 1, end)] - guide[run.start]
            found = solve(*pool, taus[run], np.array([start, move]))
            points = found @ forward
            inside = _stray(points, first, reach) < radius - 1e-9 * np.linalg.norm(first)
            coefs[run][inside], last = found[inside], points[-1] if inside[-1] else None
    return coefs


def _radius(
    z: np.ndarray,
    y: np.ndarray,
    norm: np.ndarray,
    first: np.ndarray,
    reach: np.ndarray,
    share: float,
) -> float:
    """One that takes in this `share` of the rows beside those on the segment; 0 if too many."""
    near, far = y - z @ first, y - z @ (first + reach)
    gaps = (np.minimum(np.abs(near), np.abs(far)) / norm)[(near < 0) == (far < 0)]
    count = int(share * len(y))
    if len(y) - len(gaps) + count > 0.9 * _CAPACITY * len(y):
        return 0.0
    return float(np.partition(gaps, count)[count])


def _pool(
    design: StandardDesign,
    y: np.ndarray,
    w: np.ndarray,
    first: np.ndarray,
    reach: np.ndarray,
    radius: float,
    blocks: np.ndarray,
    columns: np.ndarray,
) -> tuple[StandardDesign, np.ndarray, np.ndarray] | None:
    """The pool's design, y and weights, laid out in `blocks` and `columns`; None without room."""
    p, sums = design.p, np.zeros((2, design.p + 3))
    arrays = map(read_only, (design.blocks, design.norm, y, w))
    m = screen(*arrays, first, reach, radius, blocks, columns, sums, np.zeros((2 * p + 6, LANES)))
    if m < 0:
        return None
    for side in sums[sums[:, -1] > 0]:
        blocks[m // LANES, :, m % LANES] = side[:p] / side[-1]
        columns[:, m], m = (*side[p:-1] / side[-1], side[-1]), m + 1
    blocks[m // LANES, :, m % LANES :], columns[0, m : m + LANES] = 0.0, 0.0
    pool = design._replace(n=m, blocks=blocks, norm=columns[0], hidden=design.n - m)
    return pool, columns[1, :m], columns[2, :m]


def _runs(taus: np.ndarray) -> Iterator[slice]:
    start = 0
    while start < len(taus):
        end = int(np.searchsorted(taus, taus[start] + _SPAN, side="right"))
        yield slice(start, end)
        start = end


def _stray(points: np.ndarray, first: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The distance of each point from the segment between `first` and ``first + reach``."""
    along = np.clip((points - first) @ reach / (reach @ reach or 1.0), 0.0, 1.0)
    return np.linalg.norm(points - first - along[:, None] * reach, axis=1)


@kernel
def screen(
    blocks: np.ndarray,
    norm: np.ndarray,
    y: np.ndarray,
    w: np.ndarray,
    first: np.ndarray,
    reach: np.ndarray,
    radius: float,
    pool: np.ndarray,
    columns: np.ndarray,
    sums: np.ndarray,
    scratch: np.ndarray,
) -> int:
    """Copy the rows within `radius` of the segment to `pool`, and their norm, y and w to `columns`.

    The two rows of `sums` get the others' weighted sums of z, norm, y and 1: above the fit, and
    below it. Returns the number of rows copied, or -1 if there is no room for them.
    """
    vectorised_by_hand()
    n, p, m = y.shape[0], first.shape[0], 0
    above, below = pointer(scratch), offset(pointer(scratch), (p + 3) * LANES)
    for i in range(0, n, LANES):
        z, resid, change = offset(pointer(blocks), i * p), load(pointer(y), i), splat(0.0)
        for k in range(p):
            resid -= first[k] * load(z, k * LANES)
            change += reach[k] * load(z, k * LANES)
        weight, size, negative = load(pointer(w), i), load(pointer(norm), i), resid < 0.0
        near = smaller(abs(resid), abs(resid - change)) <= radius * size
        near = (near | (negative ^ (resid < change))) & (weight > 0.0)
        up, down = where(near | negative, 0.0, weight), where(negative & ~near, weight, 0.0)
        for k in range(0, (p + 3) * LANES, LANES):
            if k < p * LANES:
                entries = load(z, k)
            elif k == p * LANES:
                entries = size
            else:
                entries = load(pointer(y), i) if k == (p + 1) * LANES else splat(1.0)
            store(above, k, load(above, k) + up * entries)
            store(below, k, load(below, k) + down * entries)
        if m + 3 * LANES > columns.shape[1]:
            return -1
        while near:
            lane, copy = first_bit(near), offset(pointer(pool), row_start(m, p))
            near &= near - 1
            for k in range(0, p * LANES, LANES):
                copy[k] = z[k + lane]
            columns[0, m], columns[1, m], columns[2, m] = norm[i + lane], y[i + lane], w[i + lane]
            m += 1
        if (i + LANES) % _CHUNK == 0 or i + LANES == n:
            for k in range(2 * p + 6):
                pointer(sums)[k] += total(load(above, k * LANES))
                store(above, k * LANES, 0.0)
    return m
