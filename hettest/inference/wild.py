"""The wild bootstrap for least squares, by row or by cluster, with the null imposed.

A sample is the restricted fit plus its residuals u, each row's or cluster's times a random
multiplier v (Wu 1986; Cameron, Gelbach and Miller 2008). Its Wald statistic needs only sums over
each cluster, so no sample is refitted (Roodman, MacKinnon, Nielsen and Webb 2019).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hettest._data.grouping import Grouping
from hettest._data.model_data import ModelData
from hettest._linalg import leverage
from hettest._linalg.tolerances import NEGLIGIBLE, TIED
from hettest._thresholds import FEWEST_CLUSTERS
from hettest.exceptions import InputError, Note, doubt
from hettest.fits.influence import Influence
from hettest.inference.covariance import cr1_factor
from hettest.inference.dependence import Clustered, Serial
from hettest.inference.hypothesis import HypothesisTest
from hettest.inference.resampling import Resampler
from hettest.inference.restricted import Restricted, independent_units, one_way_doubts
from hettest.inference.small_sample import HatBlocks, power
from hettest.inference.standard_errors import (
    concentration_doubts,
    error_dependence,
    exact_fit_doubts,
)
from hettest.inference.wald import quadratic_form

# Fewer units than this have too few patterns of signs, and get Webb's (2023) six values.
_FEW_PATTERNS = 12
_SIX_VALUES = np.sqrt([0.5, 1, 1.5, 0.5, 1, 1.5]) * np.repeat([-1, 1], 3)
# An interval's end is sought this many standard errors out, and is infinite beyond them.
_FAR = 2.0**20
_BISECTIONS = 40
# Up to this many clusters, a table of each one's effect on each other's residuals is affordable.
_MOST_TABULATED = 1000
_BLOCK_CELLS = 500_000


@dataclass(frozen=True)
class Multipliers:
    """`n` independent values of mean 0 and variance 1: signs, or Webb's six if `n` is small."""

    n: int

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        if self.n < _FEW_PATTERNS:
            return rng.choice(_SIX_VALUES, size=(count, self.n))
        octets = rng.integers(256, size=(count, -(-self.n // 8)), dtype=np.uint8)
        bits = np.unpackbits(octets, axis=1, count=self.n).view(np.int8)
        return (2 * bits - 1).astype(float)


@dataclass(frozen=True, eq=False)
class _Samples:
    """The samples v u, for residuals u = `resid` and the basis r = `excluded`.

    The units, rows or clusters, take their multipliers in `order`. The variance of r'y is estimated
    from each unit's sum of `studentiser` times the residuals. For clusters, `studentiser` is r.
    `count` is how many samples will be drawn.
    """

    blocks: HatBlocks
    order: np.ndarray
    excluded: np.ndarray
    studentiser: np.ndarray
    resid: np.ndarray
    count: int

    @property
    def has_shortcut(self) -> bool:
        """Whether a sample needs sums over the clusters alone, and no pass over the rows."""
        blocks, most = self.blocks, min(self.count, _MOST_TABULATED)
        return blocks.groups is not None and (blocks.is_exact or blocks.count <= most)

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """`scores` with one cluster's multiplier 1 and the rest 0. Any sample's are their sums."""
        identity = np.eye(self.blocks.count)
        step = max(_BLOCK_CELLS // self.excluded.size, 1)
        parts = [self._by_row(identity[at : at + step]) for at in range(0, len(identity), step)]
        return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts])

    @cached_property
    def _sums(self) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """For each cluster in order: r'u, Q'u and Q'r, with Q the basis of the regressors."""

        def sums(rows: np.ndarray, column: np.ndarray) -> np.ndarray:
            return self.blocks.sums(rows * column[:, None])[self.order]

        basis = self.blocks.basis
        cross = [sums(basis, column) for column in self.excluded.T]
        return sums(self.excluded, self.resid), sums(basis, self.resid), cross

    def scores(self, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's r'y, (B, q), and the units' terms of its variance, (B, q, units)."""
        if not self.has_shortcut:
            return self._by_row(multipliers)
        if not self.blocks.is_exact:
            return multipliers @ self._table[0], np.tensordot(multipliers, self._table[1], 1)
        own, projected, cross = self._sums
        coordinates = multipliers @ projected
        terms = multipliers[:, None, :] * own.T
        for j, each in enumerate(cross):
            terms[:, j] -= coordinates @ each.T
        return multipliers @ own, terms

    def _by_row(self, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        influence, groups = self.blocks.influence, self.blocks.groups
        position = np.empty_like(self.order)
        position[self.order] = np.arange(len(position))
        y = multipliers.take(position if groups is None else position[groups.codes], axis=1)
        y *= self.resid
        score, effects = y @ self.excluded, influence.effects
        if effects is not None:
            root = 1.0 if effects.weights is None else np.sqrt(effects.weights)
            y = effects.remove((y / root).T).T * root
        y -= y @ influence.loadings @ influence.loadings.T
        terms = y[:, None, :] * self.studentiser.T
        return score, terms if groups is None else np.array([groups.sums(t.T).T for t in terms])

    def wald(self, multipliers: np.ndarray) -> np.ndarray:
        """Each sample's Wald statistic. It is infinite if the variance is singular."""
        score, terms = self.scores(multipliers)
        spectrum, axes = np.linalg.eigh(terms @ terms.swapaxes(1, 2))
        with np.errstate(divide="ignore"):
            return np.sum((score[:, None] @ axes)[:, 0] ** 2 / np.maximum(spectrum, 0), axis=1)


@dataclass(frozen=True, eq=False)
class _Line:
    """The samples for every null value of one coefficient, whose residuals are u = e + d r."""

    at_zero: _Samples
    slope: _Samples

    def __call__(self, multipliers: np.ndarray) -> np.ndarray:
        """The polynomials in d of each sample's score, s0 + s1 d, and variance, a + b d + c d^2."""
        (s0, t0), (s1, t1) = self.at_zero.scores(multipliers), self.slope.scores(multipliers)
        a, b, c = (np.einsum("bqg,bqg->b", *pair) for pair in ((t0, t0), (t0, t1), (t1, t1)))
        return np.column_stack([s0, s1, a, 2 * b, c])


class WildBootstrap:
    """Tests and intervals for the least-squares fit of `data` that has this `influence`.

    With clusters, the statistic has CR1's variance. Without, it has HC3's, and the restricted
    residuals are divided by sqrt(1 - h), with h the restricted fit's leverage.
    """

    def __init__(self, data: ModelData, influence: Influence, resampler: Resampler) -> None:
        dependence = error_dependence(data)
        if isinstance(dependence, Serial):
            raise InputError(
                "The wild bootstrap needs independent rows or clusters, and these are one time "
                "series. Use f_test or conf_int, with cov_type='EWC'."
            )
        groups: Grouping | None = dependence.groups if isinstance(dependence, Clustered) else None
        self._influence, self._resampler, self._dependence = influence, resampler, dependence
        self._names, self._blocks = data.x.names, HatBlocks(influence, groups)
        self._order = data.sorted().order
        if groups is not None:  # Clusters in the order of their first sorted row
            first = np.unique(groups.codes[self._order], return_index=True)[1]
            self._order = np.argsort(first)

    def test(self, matrix: np.ndarray, gap: np.ndarray, null: str) -> HypothesisTest:
        """The test of restrictions R = `matrix`, where R b - q is `gap`. Its statistic is W / q."""
        restricted, q = Restricted.of(self._influence, matrix, gap), len(gap)
        samples = self._samples(restricted, restricted.resid)
        statistic = quadratic_form(restricted.score, self._variance(samples))
        draws = self._replicate(samples, samples.wald)
        groups, divisor = self._blocks.groups, float(q)
        if groups is not None:
            divisor *= cr1_factor(self._influence, [groups]) * groups.count / (groups.count - 1)
        return HypothesisTest.from_draws(
            statistic / divisor,
            draws / divisor,
            method="wild bootstrap",
            law=f"{len(draws):,} draws",
            name=f"Wild {'' if groups is None else 'cluster '}bootstrap Wald test",
            null=null,
            assumptions=independent_units(self._dependence),
            notes=self._doubts(matrix, [null] * q),
        )

    def intervals(self, coef: np.ndarray, alpha: float) -> np.ndarray:
        """For each coefficient, the values that `test` does not reject at level `alpha`."""
        count = self._resampler.n_resamples
        if alpha * (count + 1) < 1:
            raise InputError(
                f"{count:,} resamples are too few for alpha={alpha:g}: raise n_resamples to at "
                f"least {int(np.ceil(1 / alpha)) - 1:,}."
            )
        identity = np.eye(len(coef))
        self._doubts(identity, list(self._names))
        bounds = np.full((len(coef), 2), np.nan)
        for j, row in enumerate(identity):
            restricted = Restricted.of(self._influence, row[None], np.zeros(1))
            at_zero = self._samples(restricted, restricted.resid)
            variance = self._variance(at_zero).item()
            if variance > NEGLIGIBLE**2 * np.mean(restricted.resid**2):
                line = _Line(at_zero, self._samples(restricted, restricted.excluded[:, 0]))
                draws = self._replicate(at_zero, line)
                ends = np.array([_end(draws, variance, alpha, side) for side in (-1, 1)])
                bounds[j] = np.sort(coef[j] - restricted.triangle.item() * ends)
        return bounds

    def _samples(self, restricted: Restricted, resid: np.ndarray) -> _Samples:
        r = studentiser = restricted.excluded
        count = self._resampler.n_resamples
        if self._blocks.groups is None:
            left = 1 - self._influence.leverage
            studentiser = r * power(left, -1)[:, None]
            resid = resid * power(left + leverage(r), -0.5)
        return _Samples(self._blocks, self._order, r, studentiser, resid, count)

    def _variance(self, samples: _Samples) -> np.ndarray:
        """That of the data's own r'y."""
        terms = self._blocks.sums(samples.studentiser * np.reshape(self._influence.errors, (-1, 1)))
        return terms.T @ terms

    def _replicate(self, samples: _Samples, statistic: Callable[..., np.ndarray]) -> np.ndarray:
        units, (n, q) = self._blocks.count, samples.excluded.shape
        cells = q * (units if samples.has_shortcut else n)
        scheme = Multipliers(units)
        return self._resampler.replicate(scheme, statistic, cells=4 * cells, label="Wild bootstrap")

    def _doubts(self, matrix: np.ndarray, names: list[str]) -> list[Note]:
        groups = self._blocks.groups
        if groups is None:
            return exact_fit_doubts(self._influence, "HC3", self._names)
        notes = one_way_doubts(self._dependence)
        if groups.count < FEWEST_CLUSTERS:
            text = f"With only {groups.count} clusters, even the bootstrap may reject too often."
            notes.append(doubt(text, "few-clusters"))
        return notes + concentration_doubts(self._influence, groups, matrix, names, "the bootstrap")


def _end(draws: np.ndarray, variance: float, alpha: float, side: int) -> float:
    """The score d, on one `side` of zero, at which the p-value falls to `alpha`."""
    s0, s1, a, b, c = draws.T

    def accepts(ratio: float) -> bool:
        d = side * ratio * np.sqrt(variance)
        reached = np.sum((s0 + s1 * d) ** 2 >= (1 - TIED) * ratio**2 * (a + b * d + c * d**2))
        return bool((1 + reached) / (1 + len(draws)) > alpha)

    low, high = 0.0, 1.0
    while accepts(high):
        if high > _FAR:
            return side * np.inf
        low, high = high, 2 * high
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if accepts(middle) else (low, middle)
    return float(side * high * np.sqrt(variance))
