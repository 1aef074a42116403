"""The band: the rows near the fit, which are all that a pivot looks at.

Every other row enters only through the gradient (Portnoy and Koenker 1997). The band holds each
row whose hyperplane comes within a radius of a segment in coefficient space, so a minimum over
the band that lies within that radius is the minimum over all rows, with no further check.

Where the band goes is a guess at the next solution, and a bad guess costs only another pass. The
constants of the guess are measured, and the time changes little when one is halved or doubled.
"""

from typing import Any

from hettest._solvers.basis import combine, dot, release, rounding
from hettest._solvers.grouped import add_to_levels, level_effect
from hettest._solvers.jit import routine
from hettest._solvers.simd import (
    LANES,
    count_bits,
    first_bit,
    larger,
    load,
    offset,
    root,
    smaller,
    store,
    total,
    where,
)
from hettest._solvers.simplex import pull
from hettest._solvers.state import EPS, HUGE, INF, TINY, WORD, State, row_start

_CHUNK = 4096  # rows between two flushes of the running sums, which keeps their rounding small
FEW_ROWS = 300  # below this, a band costs more than it saves


@routine
def sweep(s: State, above: float, below: float, out: Any) -> None:
    """One pass over the design: every residual at `s.coef`, and every distance from the segment.

    `out` gets the sum of w x, times `above` or `below` by the residual's sign.
    """
    n, dense, coef, reach, lanes = s.n, s.k, s.coef, s.reach, s.lanes
    target, weights, norm, resids, distances = s.target, s.w, s.norm, s.resid, s.distance
    touched, fuzz = 0, 4.0 * EPS * (4.0 + s.condition) * root(dot(s, coef, coef))
    for j in range(0, s.q, LANES):
        store(out, j, 0.0)
    for start in range(0, n, _CHUNK):
        for i in range(start, start + _CHUNK if start + _CHUNK < n else n, LANES):
            x = offset(s.x, i * s.width)
            resid, change = load(target, i) - level_effect(s, x, coef), level_effect(s, x, reach)
            for k in range(dense):
                column = load(x, k * LANES)
                resid -= coef[k] * column
                change += reach[k] * column
            w = load(weights, i)
            pulls = w * where(resid < 0.0, below, above)
            for k in range(0, dense * LANES, LANES):
                store(lanes, k, load(lanes, k) + pulls * load(x, k))
            add_to_levels(s, x, pulls, out)
            nearest = smaller(abs(resid), abs(resid - change))
            nearest = where((resid < 0.0) ^ (resid < change), 0.0, nearest)
            distance = where(w > 0.0, nearest / load(norm, i) - fuzz, INF)
            store(resids, i, resid)
            store(distances, i, distance)
            touched += count_bits(distance <= 0.0)
        for k in range(dense):
            out[k] += total(load(lanes, k * LANES))
            store(lanes, k * LANES, 0.0)
    s.touched = touched
    s.passes += 1


@routine
def find_radius(s: State, margin: float) -> float:
    """A radius that takes in about `margin` rows besides those that the segment touches."""
    distances, low, high = s.distance, 0.0, INF
    radius = s.spacing * margin
    for attempt in range(16):
        count = -s.touched
        for i in range(0, s.n, LANES):
            count += count_bits(load(distances, i) <= radius)
        if 0.8 * margin <= count <= 1.3 * margin:
            s.spacing = radius / count
            return radius
        if count < margin:
            low = radius
        else:
            high = radius
        # Proportional at first. With ties the count moves in jumps, many powers of ten apart.
        factor = margin / larger(float(count), 0.1)
        radius *= factor if attempt < 2 else factor * factor * factor
        if not low < radius < high or (attempt > 2 and low > 0.0 and high < INF):
            radius = root(low) * root(high)
        radius = smaller(larger(radius, 1e-200), 1e100)
    radius = low if low > 0.0 else high
    s.spacing = radius / margin
    return radius


@routine
def admit(s: State, row: int, weight: float) -> None:
    """Append a row to the band."""
    m, width, resid = s.m, s.width, s.resid[row]
    source, copy = offset(s.x, row_start(row, width)), offset(s.band_x, row_start(m, width))
    for k in range(0, width * LANES, LANES):
        copy[k] = source[k]
    s.index[m], s.band_y[m], s.band_w[m], s.band_norm[m] = row, s.target[row], weight, s.norm[row]
    s.side[m], s.gap[m] = -1.0 if resid < 0.0 else 1.0, abs(resid) + TINY
    s.m = m + 1


@routine
def select(s: State, margin: float, sample: float) -> None:
    """Build the band from a `sweep` of the gradient.

    It gets about `margin` rows beyond those that the segment touches. About `sample` distant
    rows join them, weighted up to stand for the rest: they change nothing near the segment, and
    steer a search that strays far from it.
    """
    combine(s, s.origin, 1.0, s.coef, 0.0, s.coef)
    s.whole = s.touched + margin + sample >= 0.6 * s.active
    s.radius = HUGE if s.whole else find_radius(s, margin)
    in_place = s.whole and 2 * s.active > s.n
    if in_place:
        s.band_x, s.band_y, s.band_w, s.band_norm, s.m = s.x, s.target, s.w, s.norm, s.n
        for i in range(0, s.n, LANES):
            resid = load(s.resid, i)
            store(s.side, i, where(resid < 0.0, -1.0, 1.0))
            store(s.gap, i, where(load(s.distance, i) < INF, abs(resid) + TINY, INF))
        for i in range(s.n):
            s.index[i] = i
    else:
        s.band_x, s.band_y, s.band_w, s.band_norm = s.copy_x, s.copy_y, s.copy_w, s.copy_norm
        s.m = 0
    for j in range(s.p):
        row = s.member[j]
        if row >= 0 and s.grouped and not in_place:  # it joins in its turn, to keep the order
            s.distance[row] = -HUGE * (1.0 + j)
        elif row >= 0:
            i = s.place[j] = row if in_place else s.m
            if not in_place:
                admit(s, row, s.w[row])
            pull(s, i, 0.5 - 0.5 * s.side[i])
            s.gap[i], s.bound[j], s.distance[row] = INF, s.w[row], INF
    if in_place:
        return
    radius, ticket = s.radius, s.mass / sample if sample > 0.0 and not s.whole else 0.0
    n, distances = s.n, s.distance
    for base in range(0, n, WORD):
        bits = 0
        for i in range(base, base + WORD if base + WORD < n else n, LANES):
            distance = load(distances, i)
            chosen = distance <= radius
            if ticket:
                drawn = load(s.lottery, i) * ticket < load(s.w, i) * load(s.norm, i)
                chosen |= drawn & (distance < INF)
            bits |= chosen << (i - base)
        while bits:
            row = base + first_bit(bits)
            bits &= bits - 1
            far = distances[row] > radius
            admit(s, row, larger(s.w[row], ticket / s.norm[row]) if far else s.w[row])
            if s.grouped and distances[row] <= -HUGE:
                i, j = s.m - 1, int(-distances[row] / HUGE - 0.5)
                pull(s, i, 0.5 - 0.5 * s.side[i])
                s.place[j], s.gap[i], s.bound[j] = i, INF, s.w[row]
    i = s.m
    while i % LANES:  # the spare lanes of the last block are rows that are never met
        s.side[i], s.gap[i], s.band_y[i], s.band_norm[i] = 1.0, INF, 0.0, 0.0
        for k in range(0, s.width * LANES, LANES):
            s.band_x[row_start(i, s.width) + k] = 0.0
        i += 1


@routine
def stray(s: State, coef: Any) -> float:
    """The distance from `coef` to the band's segment."""
    away = s.work
    combine(s, away, 1.0, coef, -1.0, s.origin)
    along = dot(s, away, s.reach) / (dot(s, s.reach, s.reach) + TINY)
    combine(s, away, 1.0, away, -smaller(larger(along, 0.0), 1.0), s.reach)
    return root(dot(s, away, away))


@routine
def refresh(s: State) -> bool:
    """Recompute the band's gaps at `s.coef`. Is every row on its recorded side, to rounding?"""
    coef, gaps = s.coef, s.gap
    slack, wrong = -rounding(s, coef), 0
    for i in range(0, s.m, LANES):
        x = offset(s.band_x, i * s.width)
        resid = load(s.band_y, i) - level_effect(s, x, coef)
        for k in range(s.k):
            resid -= coef[k] * load(x, k * LANES)
        gap = where(load(gaps, i) < INF, resid * load(s.side, i), INF)
        wrong |= gap < slack * load(s.band_norm, i)
        store(gaps, i, abs(gap) + TINY)
    return wrong == 0


@routine
def stretch(low: float, high: float) -> float:
    """About how far a typical error distribution's quantile moves from one tau to another."""
    middle = 0.5 * (low + high)
    spread = root(middle * (1.0 - middle))
    return (high - low) / (spread * root(spread))


@routine
def track_course(s: State, before: float) -> None:
    """Fold the move from tau = `before` into `s.velocity`, which forgets sooner in the tails."""
    scale = 1.0 / stretch(before, s.tau)
    combine(s, s.work, scale, s.coef, -scale, s.previous)
    speed, memory = root(dot(s, s.work, s.work)), 0.0
    if s.jitter > 0.0 and speed > 100.0 * s.speed > 0.0:  # a leap between ties foretells nothing
        s.speed = 0.0
        return
    if s.speed > 0.0 and (speed > 0.01 * s.speed or s.jitter == 0.0):
        memory = larger(1.0 - (s.tau - before) / (0.7 * s.tau * (1.0 - s.tau)), 0.0)
        memory = smaller(memory, 1.0 - 1.0 / s.solved)
    combine(s, s.velocity, memory, s.velocity, 1.0 - memory, s.work)
    s.speed = root(dot(s, s.velocity, s.velocity)) + TINY


@routine
def set_course(s: State, move: Any, tau: float) -> None:
    """Expect the fit to make this `move`, in the units of y, on its way to `tau`."""
    for j in range(s.p):
        s.velocity[j] = move[j] / (s.unit * stretch(s.tau, tau))
    s.speed = root(dot(s, s.velocity, s.velocity))


@routine
def plan_band(s: State, before: float, last: float) -> float:
    """Aim the next band along the path's course. Returns its margin, or 0 after leaping ahead.

    A band serves as many taus as balances the pass that builds it against the pivots within it.
    While the fit passes c rows, it wanders off course by about sqrt(c) rows in each direction.
    """
    p, step = float(s.p), s.tau - before
    rows = (s.active + s.hidden) * step
    pivots = smaller(1.0 + rows, 2.5 * p)
    ahead = smaller(root(1.3 * step / pivots), last - s.tau)
    if rows > 2.5 * p and ahead < 2.8 * step:  # a fresh start there takes fewer pivots
        combine(s, s.coef, 1.0, s.coef, stretch(before, s.tau), s.velocity)
        release(s)
        return 0.0
    s.horizon = s.tau + larger(ahead, 0.0)
    combine(s, s.reach, stretch(before, s.horizon), s.velocity, 0.0, s.velocity)
    return (
        2.0 * root((s.active + s.hidden) * (s.horizon - before)) * smaller(p, 3.0 * root(p))
        + 2.5 * p
        + 12.0
    )


@routine
def rebuild(s: State, planned: float, misses: int) -> None:
    """Build a band with the `planned` margin or, if that is 0, the one that the gradient asks for.

    The gradient's length tells how many rows away the solution is. As long as they help, Newton
    steps close in first: in orthogonal coordinates the Hessian is near a multiple of the identity,
    which the density of the rows gives. If the solution is still far, a sample of distant rows
    steers the search. Repeated `misses` grow the band until it is whole. In a wide design the band
    holds the rows that are likely to change side, not all that could, so one more pass checks it.
    """
    if not planned:
        s.horizon = 0.0
        combine(s, s.reach, 0.0, s.coef, 0.0, s.coef)
    p, margin, sample, rows = float(s.p), planned, 0.0, INF
    wide = root(5.0 * s.active * p) + 40.0
    while True:
        sweep(s, s.tau, s.tau - 1.0, s.gradient)
        if planned or s.active < FEW_ROWS or s.stop[0]:
            break
        length = root(dot(s, s.gradient, s.gradient))
        before, rows = rows, length * root(p) * (s.active + s.hidden) / s.mass
        margin = 2.6 * smaller(root(p), 4.0) * rows + 2.5 * p + 12.0
        costly = margin > smaller(smaller(0.07, 1.0 / p) * s.active, 2.0 * wide)
        costly &= rows > (3.0 if p <= 16.0 else 1.5) * p
        smooth = misses == 0 and s.touched < rows  # on a heap of ties there is no density
        if not (costly and smooth and rows < 0.75 * before):
            break
        radius = find_radius(s, smaller(2.0 * rows, 0.5 * (s.active - s.touched)))
        combine(s, s.coef, 1.0, s.coef, 0.8 * radius * root(p) / length, s.gradient)
        release(s)
    if s.active < FEW_ROWS or misses > 12:
        margin = s.active
    elif not planned and (margin > 2.0 * wide or misses >= 2):
        margin = sample = wide * (1 << (misses - 3) if misses > 3 else 1)
    select(s, margin, sample)
