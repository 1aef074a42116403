"""How a sum of scores is tested when the rows come in clusters, or carry survey weights.

A test supplies centred variables z and scores a(e). With w the survey weights, cluster g has the
sum

    S(g) = sum over its rows of w z a(e),

less its part in the error of the fitted mean. For some columns of z, the statistic is

    (sum of S)' (sum of S S')^-1 (sum of S).

Its null distribution comes from one of three sources, which `choose_scheme` picks. Random signs on
the S(g) take them for symmetric. A bootstrap, in which each cluster gets the errors of another,
keeps their skewness; the statistic is studentised, so the draws need not copy the dependence within
clusters (Chung and Romano 2013). With very many clusters the sums are normal.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hettest._data.order import canonical_order
from hettest._limits import limits
from hettest._linalg import Projection, symmetric_root
from hettest._linalg.tolerances import SOLVED
from hettest._thresholds import FEW_CLUSTERS, FEWEST_CLUSTERS, MANY_CLUSTERS, VERY_MANY_CLUSTERS
from hettest.exceptions import InputError, Note, doubt
from hettest.fits.observations import Observations
from hettest.fits.protocol import Fit
from hettest.inference.dependence import Clustered, Independent
from hettest.inference.distributions import NORMAL, ChiSquare
from hettest.inference.hypothesis import HypothesisTest, Tail
from hettest.inference.resampling import DonorClusters, NormalDraws, RandomSigns, Resampler

# Each acts on errors along the last axis. A measure may put several scores on an axis before it.
Measure = Callable[[np.ndarray], np.ndarray]
Residualiser = Callable[[np.ndarray], np.ndarray]
# The sums of one statistic. A bare number stands for one sum, and the signed root of its statistic.
Block = int | Sequence[int]

# The bootstrap takes a share of each cluster's rows if there are more than this.
_MOST_ROWS = 10_000
# Bounded scores get signs if one draw of the bootstrap would add up more terms than this.
_MOST_TERMS = 2_000_000
# More sums than this are pooled into `VERY_MANY_CLUSTERS` groups of clusters, to bound the memory.
_MOST_SUMS = 30_000_000
_FEW_MARKED = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class ClusterScores:
    """What a clustered test supplies.

    Attributes
    ----------
    fit, seen, dependence
        The fit, its observations, and the independent units that its rows fall into.
    columns : ndarray, (n, q)
        z on the fit's rows, each column with a length of about 1.
    resid, measure
        The observations' residuals e, and the function a. K scores give K q sums, by score.
    bounded, ranked : bool
        Whether a levels off, so that the sums of many clusters are nearly symmetric; and whether
        it is a smooth function of the errors' ranks, so that those of a few are too.
    effect : callable or None
        For one column w z, each of the fit's rows' part in what the fitted mean takes from the sum.
    residualiser, kappa
        For some of the fit's rows, the function that fits the mean to other errors; and the mean
        slope of a, by which that fit moves the sums.
    keys : tuple of ndarray
        Variables that order the rows which the model cannot tell apart.
    """

    fit: Fit
    seen: Observations
    dependence: Independent
    columns: np.ndarray
    resid: np.ndarray
    measure: Measure = np.asarray
    bounded: bool = False
    ranked: bool = False
    effect: Callable[[np.ndarray], np.ndarray] | None = None
    residualiser: Callable[[np.ndarray], Residualiser] | None = None
    kappa: float = 0.0
    keys: tuple[np.ndarray, ...] = ()

    @cached_property
    def count(self) -> int:
        """G: the clusters that have an observation."""
        return int(np.count_nonzero(np.bincount(self._clusters[self.seen.rows])))

    @property
    def width(self) -> int:
        """The number of sums in each cluster."""
        return len(self._scores) * self.columns.shape[1]

    @cached_property
    def sums(self) -> np.ndarray:
        """S(g) of the data, (G, K q), in units of the scores' standard deviation."""
        clusters, rows = self._clusters, self.seen.rows
        if self.count * self.width > _MOST_SUMS and self.count > VERY_MANY_CLUSTERS:
            clusters = self._canonical[1] % VERY_MANY_CLUSTERS
        count, own = clusters.max() + 1, clusters[rows]
        sums = np.empty((len(self._scores), self.columns.shape[1], count))
        for j, z in enumerate(self._weighted_columns()):
            effect = 0 if self.effect is None else np.bincount(clusters, self.effect(z), count)
            for k, a in enumerate(self._scores):
                sums[k, j] = (np.bincount(own, z * a, count) - effect) / (a.std() or 1.0)
        return sums.reshape(-1, count).T

    @cached_property
    def leverage(self) -> np.ndarray | float:
        """The share of each sum's variance that centring the scores takes from it.

        It adds up, over the strata, (the cluster's sum of z there)^2 / the stratum's rows, and
        divides by the cluster's sum of z^2. For a z that is constant in the cluster, and one
        stratum, that is the cluster's share of the rows.
        """
        count, stratum = self._clusters.max() + 1, self.seen.stratum
        if len(self.sums) < count or self.count >= VERY_MANY_CLUSTERS:
            return 0.0
        own, sizes = self._clusters[self.seen.rows], np.bincount(stratum)
        cells = own * len(sizes) + stratum
        shares = [
            (np.bincount(cells, z, count * len(sizes)).reshape(count, -1) ** 2 @ (1 / sizes))
            / np.maximum(np.bincount(own, z * z, count), np.finfo(float).tiny)
            for z in self._weighted_columns()
        ]
        return np.tile(np.minimum(shares, 0.9).T, len(self._scores))

    def donors(self, thin: bool) -> tuple[DonorClusters, Callable[[np.ndarray], np.ndarray]]:
        """The bootstrap's errors, and the function that gives their S(g), (draws, K q, G)."""
        part, sizes = self._by_cluster(thin)
        seen, z = part.seen, np.array(list(part._weighted_columns()))
        refit = part.residualiser and part.residualiser(seen.rows)
        adding = _adding(z, sizes)
        by_stratum = (
            adding @ sparse.identity(seen.stratum.max() + 1).tocsr()[seen.stratum]
        ).toarray()
        spanned = (
            _adding(z - seen.weights * refit(z / seen.weights), sizes)
            if refit and self.kappa
            else None
        )
        scales = np.repeat([a.std() or 1.0 for a in self._scores], len(z))[:, None]

        def sums(errors: np.ndarray) -> np.ndarray:
            resid = refit(errors) if refit else errors
            a = self.measure(resid).reshape(-1, len(seen))
            found = adding @ a.T - by_stratum @ seen.means(a).T
            if spanned is not None:
                found -= self.kappa * (spanned @ resid.T)
            return np.ascontiguousarray(found.T).reshape(len(errors), -1, len(sizes)) / scales

        return DonorClusters(part.resid, sizes), sums

    def _by_cluster(self, thin: bool) -> tuple["ClusterScores", np.ndarray]:
        """The observations sorted by cluster, whatever their order; and the clusters' sizes."""
        place, clusters = self._canonical
        # Sorted rows would hand a donor's trend in the variance on to the cluster that reads them.
        order = np.random.default_rng(0).permutation(np.argsort(place[self.seen.rows]))
        order = order[np.argsort(clusters[self.seen.rows[order]], kind="stable")]
        own = clusters[self.seen.rows[order]]
        if thin and len(order) > _MOST_ROWS:
            position = np.arange(len(order)) - np.searchsorted(own, own)
            kept = position < np.bincount(own)[own] * _MOST_ROWS / len(order)
            ranks = (
                Projection(self.seen.of_rows(self.columns)[rows]).rank
                for rows in (order, order[kept])
            )
            if len(set(ranks)) == 1:  # A rare group must not be lost.
                order, own = order[kept], own[kept]
        part = replace(self, seen=self.seen.take(order), resid=self.resid[order])
        return part, np.unique(own, return_counts=True)[1]

    def _weighted_columns(self) -> Iterator[np.ndarray]:
        seen = self.seen
        return (seen.weights * seen.centred(seen.of_rows(column)) for column in self.columns.T)

    @cached_property
    def _scores(self) -> np.ndarray:
        return self.seen.centred(self.measure(self.resid).reshape(-1, len(self.seen)))

    @cached_property
    def _clusters(self) -> np.ndarray:
        """The cluster of each of the fit's rows."""
        dependence = self.dependence
        return (
            dependence.groups.codes
            if isinstance(dependence, Clustered)
            else np.arange(dependence.n)
        )

    @cached_property
    def _canonical(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's place and cluster, numbered by what the rows hold and not by their labels."""
        sample = self.fit.data.sorted(*self.keys)
        clusters = pd.factorize(self._clusters[sample.order])[0]
        return sample.restore(np.arange(self.fit.nobs)), sample.restore(clusters)


def _adding(z: np.ndarray, sizes: np.ndarray) -> sparse.csr_matrix:
    """The matrix, (q G, m), that adds up each row of `z` times a vector within each cluster."""
    q, m = z.shape
    ends = np.concatenate([[0], np.cumsum(np.tile(sizes, q))])
    return sparse.csr_matrix((z.ravel(), np.tile(np.arange(m), q), ends))


def choose_scheme(scores: ClusterScores, method: str) -> str:
    """Settle `method` as "bootstrap", "sign-flip" or "asymptotic".

    "auto" may be any of them, and "permutation" either of the first two.
    """
    if method not in ("auto", "permutation"):
        return method
    if method == "auto" and scores.count >= VERY_MANY_CLUSTERS:
        return "asymptotic"
    is_costly = min(len(scores.seen), _MOST_ROWS) * scores.width > _MOST_TERMS
    suits_signs = scores.bounded and (scores.count >= MANY_CLUSTERS or is_costly)
    return "sign-flip" if suits_signs or scores.ranked else "bootstrap"


def bootstrap_work(rows: int, clusters: int, terms: int) -> int:
    """The multiplications in one draw of the bootstrap, for a statistic with so many `terms`."""
    return min(rows, _MOST_ROWS) * terms + clusters * terms**2 + terms**3


@dataclass(frozen=True, eq=False)
class Statistics:
    """The statistics of some `blocks` of sums, and their joint null distribution."""

    scores: ClusterScores
    blocks: Sequence[Block]

    @cached_property
    def whiteners(self) -> list[np.ndarray]:
        """For each block W, with W' (sum of S S') W = I. What no cluster can show is left out."""
        found = []
        for block in self.blocks:
            sums = self.scores.sums[:, np.ravel(block)]
            spectrum, axes = np.linalg.eigh(sums.T @ sums)
            live = spectrum > SOLVED * max(spectrum[-1], 1)
            found.append(axes[:, live] / np.sqrt(spectrum[live]))
        return found

    @property
    def df(self) -> list[int]:
        """Each statistic's degrees of freedom."""
        return [whitener.shape[1] for whitener in self.whiteners]

    @property
    def observed(self) -> np.ndarray:
        """Their values for the data."""
        return self._of_totals(self.scores.sums.sum(axis=0)[None])[0]

    def null(
        self, method: str, resampler: Resampler, combine: Callable[[np.ndarray], Any] = np.asarray
    ) -> np.ndarray:
        """`combine` of their values, (draws, blocks), on draws of the null that they all share."""
        scores, scheme = self.scores, choose_scheme(self.scores, method)
        if scheme == "bootstrap":
            donors, sums = scores.donors(thin=method == "auto")
            work = sum(bootstrap_work(len(donors.errors), scores.count, q) for q in self.df)
            advice = "Test fewer variables, or lower n_resamples."
            limits.check("operations", work * resampler.n_resamples // 10, "The bootstrap", advice)
            cells = (
                2 * len(donors.errors) * scores.width / scores.columns.shape[1] + scores.sums.size
            )
            return resampler.replicate(
                donors, lambda e: combine(self._of_sums(sums(e))), cells=cells
            )
        parts = scores.sums / np.sqrt(1 - scores.leverage)
        if scheme == "asymptotic":
            parts = symmetric_root(parts.T @ parts)
        else:
            parts = parts[parts.any(axis=1)]
            parts = parts[canonical_order(parts.astype(np.float32))]
        draws = NormalDraws((len(parts),)) if scheme == "asymptotic" else RandomSigns(len(parts))
        cells = len(parts) * (1 + scores.width / 100)
        return resampler.replicate(
            draws, lambda v: combine(self._of_totals(v @ parts)), cells=cells
        )

    def _of_totals(self, totals: np.ndarray) -> np.ndarray:
        """For other totals of the sums, with the data's own sum of S S'."""
        columns = []
        for block, whitener in zip(self.blocks, self.whiteners, strict=True):
            z = totals[:, np.ravel(block)] @ whitener
            columns.append(np.sum(z if isinstance(block, int) else z * z, axis=1))
        return np.column_stack(columns)

    def _of_sums(self, sums: np.ndarray) -> np.ndarray:
        """For other sums, (draws, K q, G), each studentised by its own sum of S S'."""
        columns = []
        for block, whitener in zip(self.blocks, self.whiteners, strict=True):
            s = whitener.T @ sums[:, np.ravel(block)]
            total, cov = s.sum(axis=2), s @ s.swapaxes(1, 2)
            ridge = SOLVED * np.trace(cov, axis1=1, axis2=2) + np.finfo(float).tiny
            solved = np.linalg.solve(
                cov + ridge[:, None, None] * np.eye(s.shape[1]), total[..., None]
            )
            statistic = np.sum(total * solved[..., 0], axis=1)
            is_signed = isinstance(block, int)
            columns.append(
                np.sign(total.sum(axis=1)) * np.sqrt(statistic) if is_signed else statistic
            )
        return np.column_stack(columns)

    def test(
        self,
        method: str,
        resampler: Resampler,
        *,
        name: str,
        combine: Callable[..., np.ndarray] = np.max,
        tail: Tail = "upper",
        notes: Iterable[Note] = (),
        **labels: Any,
    ) -> HypothesisTest:
        """The test on the largest statistic, or on another way to `combine` them."""
        scores, df = self.scores, max(self.df)
        notes = [*notes, *cluster_doubts(scores.dependence), *_width_doubts(scores, df)]
        is_signed = isinstance(self.blocks[0], int)
        labels |= {"name": ", ".join([name, *how_drawn(scores)]), "notes": notes, "tail": tail}
        labels |= {"df": None if is_signed else df, "method": choose_scheme(scores, method)}
        if labels["method"] == "asymptotic" and len(self.blocks) == 1:
            law = NORMAL if is_signed else ChiSquare(df)
            return HypothesisTest.from_law(self.observed[0], law, **labels)
        draws = self.null(method, resampler, lambda table: combine(table, axis=1))
        return HypothesisTest.from_draws(float(combine(self.observed)), draws, **labels)


def instrument_effect(fit: Any, moves: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """`ClusterScores.effect` after instrumental variables (Pagan and Hall 1983).

    An endogenous regressor x is correlated with a'(e). `moves`, (m, p), holds their product.
    """
    influence = fit.influence
    errors = influence.rows() @ influence.to_coef.T  # each row's part in the coefficients' error
    return lambda z: errors @ (z @ moves)


def how_drawn(scores: ClusterScores) -> list[str]:
    """What a test's name says of the clusters and the survey weights."""
    dependence, words = scores.dependence, []
    if isinstance(dependence, Clustered):
        words.append(f"clustered by {dependence.groups.name}")
    return words + ["survey-weighted"] * (scores.seen.survey is not None)


def cluster_doubts(dependence: Independent) -> list[Note]:
    """Refuse too few clusters for a test, and say which clusters it uses if that is not plain."""
    if not isinstance(dependence, Clustered):
        return []
    count, name = dependence.count, dependence.groups.name
    if count < FEWEST_CLUSTERS:
        raise InputError(
            f"Too few clusters: {name!r} has {count}, and a clustered test needs at least "
            f"{FEWEST_CLUSTERS}. Cluster at a finer level if the errors allow it."
        )
    notes = []
    if len(dependence.ways) > 1:
        text = f"Of the two ways of clustering, the test uses the coarser, {name}."
        notes.append(Note(text, "one-way"))
    if count < FEW_CLUSTERS:
        notes.append(doubt(f"With only {count} clusters the p-value is rough.", "few-clusters"))
    return notes


def _width_doubts(scores: ClusterScores, terms: int) -> list[Note]:
    count, way_out = scores.count, "Test fewer variables: diagnose and breusch_pagan take scale=."
    units = "clusters" if isinstance(scores.dependence, Clustered) else "rows"
    if not terms:
        raise InputError(
            "Nothing is left to test once the effects are absorbed. With two periods, only a "
            "variance that differs between units can be seen: name such a variable."
        )
    if terms >= count - 1:
        raise InputError(f"Too few {units}: {count} for a test of so many terms. {way_out}")
    text = f"With {terms} terms for {count} {units} this test has little power."
    return [doubt(f"{text} {way_out}", "powerless")] if 2 * terms > count else []


def marked_clusters(column: np.ndarray, dependence: Clustered) -> int:
    """How many clusters hold a row in which `column` is not at its commonest value."""
    middle = np.partition(column, len(column) // 2)[len(column) // 2]
    held = [dependence.sums(1.0 * rows) > 0 for rows in (column != middle, column == middle)]
    is_dummy = np.all((column == column.min()) | (column == column.max()))
    return int(min(map(np.sum, held)) if is_dummy else held[0].sum())


def marked_doubts(columns: np.ndarray, names: Sequence[str], dependence: Independent) -> list[Note]:
    """Refuse a tested variable that marks one cluster, and warn of one that marks few."""
    if not isinstance(dependence, Clustered):
        return []
    counts = [marked_clusters(column, dependence) for column in columns.T]
    few = [(count, name) for count, name in zip(counts, names, strict=True) if count]
    count, name = min(few, default=(_FEW_MARKED, ""))
    if count == 1:
        raise InputError(
            f"{name!r} marks only one cluster of {dependence.groups.name}, so its variance cannot "
            "be told from that cluster's luck. Name other variables in scale=. To compare the "
            "variances of a panel's units, use groupwise."
        )
    if count >= _FEW_MARKED:
        return []
    text = f"{name!r} marks only {count} clusters, too few to show a change of variance in it."
    return [doubt(text, "few-marked")]
