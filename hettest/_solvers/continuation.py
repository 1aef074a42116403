"""Solve one problem at one tau after another, each from the solution before it.

Any kernel can drive the solver. In Python, make ``design = standardise(x)`` and
``memory = workspace(n, p)``; then, with contiguous float arrays::

    s = attach(memory, n, p)
    set_design(s, pointer(blocks), pointer(norm), pointer(frame))
    set_response(s, pointer(y))  # a cold start
    set_weights(s, pointer(weights))  # keeps the basis: call it as often as the weights change
    status = solve(s, tau, last_tau)  # as often as tau changes
    report(s, pointer(coef))

The state keeps no array alive, so pass them all into the kernel as arguments.
"""

import math
from typing import Any

from hettest._solvers.band import refresh, select, stray, sweep
from hettest._solvers.basis import combine, dot, interpolate, release
from hettest._solvers.jit import routine
from hettest._solvers.simd import (
    LANES,
    count_bits,
    larger,
    largest,
    load,
    offset,
    root,
    smaller,
    splat,
    store,
    total,
)
from hettest._solvers.simplex import descend
from hettest._solvers.state import (
    DEFICIENT,
    EPS,
    FAILED,
    GHOST,
    OPTIMAL,
    STALLED,
    STUCK,
    TINY,
    State,
)
from hettest._solvers.ties import holds_unperturbed, natural_jitter, perturb

_NEVER = 1 << 60


@routine
def set_design(s: State, blocks: Any, norm: Any, frame: Any) -> None:
    """Take the addresses of a `Design`'s arrays, which must outlive the state."""
    s.x, s.norm, s.back, s.target, s.lean = blocks, norm, frame, s.y, 1.0
    s.blur, s.tilt = offset(frame, s.p * s.q), offset(frame, (s.p + 1) * s.q)
    for k in range(s.p):
        s.max_blur = larger(s.max_blur, s.blur[k])
        s.member[k] = GHOST
    for i in range(s.n + LANES - 1):
        mixed = (i + 1) * 0x1E3779B97F4A7C15
        mixed = (mixed ^ (mixed >> 30)) * 0x3F58476D1CE4E5B9
        mixed = (mixed ^ (mixed >> 27)) * 0x14D049BB133111EB
        s.lottery[i] = ((mixed >> 11) & (2**52 - 1)) * EPS


@routine
def normalise(n: int, values: Any, out: Any) -> float:
    """Copy `values`, padded with zeros and divided by the returned power of two, to below 1."""
    store(out, (n - 1) // LANES * LANES, 0.0)
    for i in range(n):
        out[i] = values[i]
    top = splat(0.0)
    for i in range(0, n, LANES):
        top = larger(abs(load(out, i)), top)
    unit = math.ldexp(1.0, math.frexp(smaller(larger(largest(top), 1e-300), 1e307))[1])
    for i in range(0, n, LANES):
        store(out, i, load(out, i) * (1.0 / unit))
    return unit


@routine
def set_weights(s: State, weights: Any) -> None:
    """Take new weights. The next `solve` starts from the last basis, at any tau."""
    normalise(s.n, weights, s.w)
    mass, s.active = splat(0.0), 0
    for i in range(0, s.n, LANES):
        weighted = load(s.w, i) * load(s.norm, i)
        mass += weighted
        s.active += count_bits(weighted > 0.0)
    s.mass = total(mass)
    sweep(s, 1.0, 1.0, s.sums)
    s.solved, s.speed, s.clearance = 0, 0.0, 0.0
    for j in range(s.p):
        if s.member[j] < 0 or s.w[s.member[j]] == 0.0:
            s.member[j], s.bound[j] = GHOST, 0.0


@routine
def set_response(s: State, y: Any) -> None:
    """Start a new problem from zero. Nothing of the last one is kept, to the last bit."""
    s.unit, s.target = normalise(s.n, y, s.y), s.y
    s.jitter = s.stride = s.speed = s.clearance = 0.0
    s.solved = s.whole = s.untied = s.ties = 0
    s.caution, s.spacing = 1.0, 0.3 / s.n
    for j in range(0, s.q, LANES):
        store(s.coef, j, 0.0)
        store(s.velocity, j, 0.0)
        store(s.reach, j, 0.0)
        store(s.work, j, 0.0)
    release(s)


@routine
def plan_band(s: State, step: float, remaining: float) -> float:
    """Aim the next band along the path's recent course. Returns its margin, in rows.

    While the fit passes c rows it wanders by about sqrt(c) rows in each of p directions. A band
    serves as many taus as balances the pass that builds it against the pivots within it.
    """
    p, rows = float(s.p), s.active * step
    span = root(T0 * s.active * rows / smaller(1.0 + rows, 2.5 * p)) / s.active
    ahead = smaller(span, remaining)
    if (
        rows > T1 * p and ahead < T2 * step
    ):  # far enough that a fresh start there takes fewer pivots
        combine(s, s.coef, 1.0, s.coef, step, s.velocity)
        release(s)
        ahead = 0.0
    else:
        ahead = larger(ahead, 0.0)
    s.horizon = s.tau + ahead
    length = ahead + step if s.member[0] >= 0 else 0.0
    combine(s, s.reach, length, s.velocity, 0.0, s.velocity)
    return s.caution * (
        T3 * smaller(p, 3.0 * root(p)) * root(s.active * (ahead + step)) + T4 * p + 16.0
    )


@routine
def solve(s: State, tau: float, last: float) -> int:
    """Put the regression quantile at `tau` in `s.answer`. The taus rise, and end at `last`.

    Returns OPTIMAL, FAILED, or DEFICIENT if the weighted rows leave a direction free.
    """
    step, s.tau = tau - s.tau, tau
    inherited = s.max_blur * root(4.0 * tau * (1.0 - tau) / (s.active + 1.0))
    s.tolerance = EPS * s.mass * (64.0 + 2.0 * inherited)
    combine(s, s.gradient, 1.0, s.gradient, step, s.sums)
    combine(s, s.previous, 1.0, s.coef, 0.0, s.coef)
    wide = root(T5 * s.active * s.p) + T6  # the margin, and the sample, of a search from afar
    margin, sample, stale = wide, wide, True
    if s.untied >= 3:
        perturb(s, 0.0)
        s.whole, s.horizon = 0, 0.0
    if s.solved and (tau <= s.horizon or (s.whole and s.active < T7)):
        margin, sample, stale = 0.5 * s.m, 0.0, False
    elif s.speed > 0.0 and step > 0.0:
        margin, sample = plan_band(s, step, last - tau), 0.0
        if s.active < T7:
            margin = s.active
    else:
        s.horizon = 0.0
        combine(s, s.reach, 0.0, s.velocity, 0.0, s.velocity)
    patience, misses = 2, 0
    for _ in range(100):
        if stale:
            select(s, margin, sample)
        pivots, status = s.pivots, descend(s, patience)
        if status == OPTIMAL and s.pivots == pivots and not stale:
            break
        stale = True
        interpolate(s, s.level, s.coef)
        distance = 0.0 if s.whole else stray(s, s.coef)
        if status == FAILED:
            return FAILED
        if status == STALLED:
            jitter = natural_jitter(s)
            if jitter > 100.0 * s.jitter:
                perturb(s, jitter)
                margin = sample = wide
            else:
                patience = _NEVER
        elif status != OPTIMAL or not distance < s.radius:
            misses += 1
            if sample == 0.0:
                s.caution = smaller(s.caution * T8, 8.0)
            if status == OPTIMAL and misses == 1 and distance < 3.0 * s.radius:
                sample = 0.0
                continue
            margin = sample = larger(wide, margin * (2.0 if misses > 3 else 1.0))
        elif refresh(s):
            if s.jitter == 0.0:
                combine(s, s.answer, 1.0, s.coef, 0.0, s.coef)
                break
            if holds_unperturbed(s):
                break
            perturb(s, 0.01 * s.jitter)
            patience, margin, sample = _NEVER, wide, wide
        s.horizon = 0.0
        combine(s, s.reach, 0.0, s.velocity, 0.0, s.velocity)
    else:
        return FAILED
    if s.solved and s.active >= T7:
        combine(s, s.work, 1.0 / (step + TINY), s.coef, -1.0 / (step + TINY), s.previous)
        speed = root(dot(s, s.work, s.work))
        memory = 0.0
        if 0.01 * s.speed < speed < 100.0 * s.speed or s.active * step < 10.0 * s.p:
            memory = larger(1.0 - step / (T9 * tau * (1.0 - tau)), 0.0)
            memory = smaller(memory, 1.0 - 1.0 / s.solved)
        combine(s, s.velocity, memory, s.velocity, 1.0 - memory, s.work)
        s.speed = root(dot(s, s.velocity, s.velocity)) + TINY
        s.caution = larger(s.caution * T10, 0.5)
    s.solved += 1
    for j in range(s.p):
        if s.member[j] == STUCK:
            return DEFICIENT
    return OPTIMAL


T0, T1, T2, T3, T4, T5, T6, T7, T8, T9, T10 = (
    1.5,
    5.0,
    2.0,
    4.0,
    4.0,
    10.0,
    40.0,
    300.0,
    1.25,
    0.3,
    0.98,
)
