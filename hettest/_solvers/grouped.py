"""The rows and the basis of a design with a category.

Rows are sorted by level, in the design and in the band. See `state` for the layout.

Every level has a row in the basis, so at most 2k basic rows share their level or have none, where
k counts the dense columns. Freeing any other row moves only its own level's intercept. So the
inverse has at most 2k full edges, and a pivot costs O(kp) instead of O(p^2).

Here `s.inverse` holds one edge after another. For each slot, `s.column` is the column of its row's
level, or -1, and `s.alone` says whether it is that level's only basic row.
"""

from typing import Any

from hettest._solvers.jit import routine
from hettest._solvers.simd import LANES, gather, load, offset, root, splat, store, total
from hettest._solvers.state import State, by_design, row_start


@routine
def express(s: State, vector: Any, out: Any) -> None:
    q, alone, column, length = s.q, s.alone, s.column, s.length
    for j in range(s.p):
        if alone[j]:
            out[j] = vector[column[j]] * length[j]
        else:
            edge, sums = offset(s.inverse, j * q), splat(0.0)
            for c in range(0, q, LANES):
                sums += load(vector, c) * load(edge, c)
            out[j] = total(sums)


@routine
def read_edge(s: State, slot: int, sign: float) -> None:
    for c in range(0, s.q, LANES):
        store(s.edge, c, sign * load(s.inverse, slot * s.q + c))


@routine
def isolate(s: State, slot: int) -> None:
    """Write the exact edge of a row that is alone in its level."""
    edge = offset(s.inverse, slot * s.q)
    for c in range(0, s.q, LANES):
        store(edge, c, 0.0)
    s.length[slot] = edge[s.column[slot]] = 1.0 / s.rows[slot * s.q + s.column[slot]]
    s.alone[slot] = 1


@routine
def eliminate(s: State, slot: int) -> None:
    """Update the edges for a new row in `slot`, given in `s.work` in terms of the old rows."""
    q, work, length = s.q, s.work, s.length
    pivot, scale, squares = offset(s.inverse, slot * q), 1.0 / work[slot], splat(0.0)
    for c in range(0, q, LANES):
        store(pivot, c, scale * load(pivot, c))
    work[slot] = 0.0
    length[slot] *= abs(scale)
    for first in range(0, q, LANES):
        if abs(load(work, first)) > 0.0:
            for j in range(first, first + LANES):
                if work[j] != 0.0:
                    edge, factor, sums = offset(s.inverse, j * q), work[j], splat(0.0)
                    for c in range(0, q, LANES):
                        entries = load(edge, c) - factor * load(pivot, c)
                        store(edge, c, entries)
                        sums += entries * entries
                    length[j] = root(total(sums))
        squares += load(length, first) * load(length, first)
    s.condition = root(total(squares) * s.p)


@routine
def exchange(s: State, slot: int) -> None:
    eliminate(s, slot)
    old, new = s.column[slot], s.entering
    if s.alone[slot]:  # only a row of the same level can take its place
        isolate(s, slot)
        s.wear += 0.1 * s.condition
        return
    s.wear += s.condition
    s.column[slot], left, last = new, 0, 0
    for j in range(s.p):
        if s.column[j] == new:
            s.alone[j] = 0
        if s.column[j] == old:
            left, last = left + 1, j
    if left == 1 and old >= 0:
        isolate(s, last)


@routine
def invert(s: State) -> None:
    """Start from one row of each level and the dense axes, then pivot the other k rows in."""
    p, q, k, inverse, work, column = s.p, s.q, s.k, s.inverse, s.work, s.column
    keys, others, count = s.keys, s.others, 0
    for c in range(k, p):
        keys[c] = -1
    for j in range(p):
        if column[j] >= 0 and keys[column[j]] < 0:
            keys[column[j]] = j
            isolate(s, j)
        else:
            others[count], s.alone[j] = j, 0
            count += 1
    for a in range(k):
        edge = offset(inverse, others[a] * q)
        for c in range(k):
            edge[c] = 1.0 if c == a else 0.0
        squares = 1.0
        for c in range(k, p):
            edge[c] = -s.rows[keys[c] * q + a] * s.length[keys[c]]
            squares += edge[c] * edge[c]
        s.length[others[a]] = root(squares)
    for a in range(k):
        slot = best = others[a]
        express(s, offset(s.rows, slot * q), work)
        for b in range(a + 1, k):
            if abs(work[others[b]]) > abs(work[best]):
                best = others[b]
        work[slot], work[best] = work[best], work[slot]
        s.length[slot], s.length[best] = s.length[best], s.length[slot]
        for c in range(0, q, LANES):
            held = load(inverse, slot * q + c)
            store(inverse, slot * q + c, load(inverse, best * q + c))
            store(inverse, best * q + c, held)
        eliminate(s, slot)
        if column[slot] >= 0:
            s.alone[keys[column[slot]]] = 0
    s.wear = 0.0


@routine
def interpolate(s: State, level: Any, out: Any) -> None:
    p, q, error, column = s.p, s.q, s.work, s.column
    for c in range(0, q, LANES):
        store(out, c, 0.0)
    for _ in range(2):
        for j in range(p):
            row, rest = offset(s.rows, j * q), level[j]
            if column[j] >= 0:
                rest -= row[column[j]] * out[column[j]]
            for c in range(s.k):
                rest -= row[c] * out[c]
            error[j] = rest
        for j in range(p):
            if s.alone[j]:
                out[column[j]] += error[j] * s.length[j]
            else:
                for c in range(0, q, LANES):
                    store(out, c, load(out, c) + error[j] * load(s.inverse, j * q + c))


@routine
def _level_effect(s: State, block: Any, coef: Any) -> Any:
    return load(block, s.k * LANES) * gather(coef, offset(block, (s.k + 1) * LANES))


@by_design(_level_effect)
def level_effect(s: State, block: Any, coef: Any) -> Any:
    """The levels' part of the fit `coef`, at the rows of one block."""
    return splat(0.0)


@routine
def _add_to_levels(s: State, block: Any, factors: Any, out: Any) -> None:
    columns, terms = offset(block, (s.k + 1) * LANES), factors * load(block, s.k * LANES)
    if columns[0] == columns[LANES - 1]:
        out[int(columns[0])] += total(terms)
        return
    spare = offset(s.lanes, s.k * LANES)
    store(spare, 0, terms)
    for lane in range(LANES):
        out[int(columns[lane])] += spare[lane]


@by_design(_add_to_levels)
def add_to_levels(s: State, block: Any, factors: Any, out: Any) -> None:
    """Add the rows of one block, times `factors`, to the levels' entries of `out`."""


@routine
def _level_start(s: State, column: int) -> int:
    low, high = 0, s.m
    while low < high:
        middle = (low + high) >> 1
        if s.band_x[row_start(middle, s.width) + (s.k + 1) * LANES] < column:
            low = middle + 1
        else:
            high = middle
    return low


@by_design(_level_start)
def level_start(s: State, column: int) -> int:
    """The first position in the band whose level's column is at least `column`."""
    return 0


@routine
def copy_row(s: State, i: int, slot: int) -> None:
    """Copy the row at position `i` of the band to `s.rows`."""
    row, x = offset(s.rows, slot * s.q), offset(s.band_x, row_start(i, s.width))
    if s.grouped:
        if s.column[slot] >= 0:
            row[s.column[slot]] = 0.0
        column, height = int(x[(s.k + 1) * LANES]), x[s.k * LANES]
        row[column], s.entering = height, column if height > 0.0 else -1
    for k in range(s.k):
        row[k] = x[k * LANES]
