"""Ties: more than p rows on one fit.

There the simplex method takes steps of no length, and could crawl or cycle. So once it stalls,
each response is moved by a tiny pseudo-random amount, which parts the ties. The basis that is
optimal then is kept only if it is proved optimal for the true responses too; if it is not, the
perturbation shrinks.
"""

from typing import Any

from hettest._solvers.basis import combine, dot, interpolate, rounding
from hettest._solvers.grouped import level_effect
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
    where,
)
from hettest._solvers.state import INF, State


@routine
def natural_jitter(s: State) -> float:
    """A perturbation far above the fit's rounding, and far below the usual gaps in data."""
    size = root(dot(s, s.coef, s.coef))
    if size <= 1e3 * s.jitter:  # the fit is zero, so only the smallest response gives a scale
        least = splat(1.0)
        for i in range(0, s.n, LANES):
            y = abs(load(s.y, i))
            least = smaller(where(y > 0.0, y, 1.0), least)
        size = larger(size, -largest(0.0 - least))
    return 1e-8 * size


@routine
def fit_basis(s: State, y: Any, level: Any, out: Any) -> None:
    """The coefficients that fit `y` on the basic rows."""
    for j in range(s.p):
        level[j] = y[s.member[j]] if s.member[j] >= 0 else s.level[j]
    interpolate(s, level, out)


@routine
def perturb(s: State, jitter: float) -> None:
    """Move each response by up to `jitter` times its row's length. The band must be rebuilt."""
    s.jitter, s.target, s.untied = jitter, s.jittered, 0
    last = (s.n - 1) // LANES * LANES
    for i in range(0, last + 1, LANES):  # the tickets, in another order
        shift = (2.0 * load(s.lottery, last - i) - 1.0) * load(s.norm, i)
        store(s.jittered, i, load(s.y, i) + jitter * shift)
    fit_basis(s, s.target, s.level, s.coef)


@routine
def audit(s: State) -> None:
    """Compare `s.answer` with every row. The residuals, with exact zeros, go to `s.distance`."""
    answer, slack = s.answer, rounding(s, s.answer)
    nearest, ties = splat(INF), 0
    for i in range(0, s.n, LANES):
        x = offset(s.x, i * s.width)
        resid = load(s.y, i) - level_effect(s, x, answer)
        for k in range(s.k):
            resid -= answer[k] * load(x, k * LANES)
        distance, active = abs(resid) / load(s.norm, i), load(s.w, i) > 0.0
        zero = distance <= slack
        store(s.distance, i, where(zero, 0.0, resid))
        nearest = smaller(where(active & ~zero, distance, INF), nearest)
        ties += count_bits(active & zero)
    combine(s, s.audited, 1.0, answer, 0.0, answer)
    s.clearance, s.ties = -largest(0.0 - nearest), ties
    s.untied = s.untied + 1 if ties <= s.p else 0
    s.passes += 1


@routine
def holds_unperturbed(s: State) -> bool:
    """Set `s.answer`, and say whether the perturbation left every unfitted row on its own side.

    A row that the answer fits may count on either side, so the dual then proves it optimal.
    """
    fit_basis(s, s.y, s.spare, s.answer)
    combine(s, s.work, 1.0, s.answer, -1.0, s.audited)
    if s.clearance == 0.0 or root(dot(s, s.work, s.work)) > 0.25 * rounding(s, s.answer):
        audit(s)
    combine(s, s.work, 1.0, s.answer, -1.0, s.coef)
    shift = s.jitter + root(dot(s, s.work, s.work))
    return shift < s.clearance or shift <= rounding(s, s.answer)
