"""Differences of two rows of one unit, and how much their sizes go together.

A pair's score a is the square root of the size of its difference, less the mean of all. Let U(i)
be the sum of a a' over the couples of unit i's pairs that share no row. With one variance those
are independent, so U(i) has mean zero whatever the errors' distribution. If the units' variances
differ, its mean is positive.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hettest._linalg import ratio
from hettest._linalg.tolerances import NEGLIGIBLE
from hettest.fits.observations import differences

# Each row is paired with this many of the next, round a circle. Up to 9 rows, that is every pair.
_PARTNERS = 4
# Two pairs that share no row need this many rows.
FEWEST_ROWS = 4


@dataclass(frozen=True, eq=False)
class Pairs:
    """The pairs of rows whose `units` are sorted codes, with no code left out.

    `sd` is each row's standard deviation, up to a factor. The methods take errors of one variance
    along the last axis, with a row for each sample.
    """

    units: np.ndarray
    sd: np.ndarray

    def statistic(self, errors: np.ndarray) -> np.ndarray:
        """The sum of U(i) / c(i) over its standard deviation under the null.

        c(i) counts the couples that do share a row. A score is taken for the sum of a part for each
        of its rows, of variance u, and a part of its own, of variance v.
        """
        between, shared, own = self._sums(errors)
        pairs, couples = self._counts
        u = np.maximum((shared - own).sum(axis=0) / (couples - pairs).sum(), 0)
        v = np.maximum(own.sum(axis=0) / pairs.sum() - 2 * u, 0)
        variance = self._variance_terms @ np.array([v * v, u * v, u * u])
        return ratio((1 / couples) @ (between - shared), np.sqrt(variance))

    def studentised(self, errors: np.ndarray) -> float:
        """For many units: the same sum over a standard deviation that is estimated from them."""
        between, shared, _ = self._sums(errors[None])
        terms = (between - shared)[:, 0] / self._counts[1]
        return float(ratio(terms.sum(), terms.std() * np.sqrt(len(terms))))

    def share_between(self, errors: np.ndarray) -> np.ndarray:
        """For units of two or three rows: the spread of their mean scores, over the mean.

        Every couple shares a row here, so the null distribution depends on that of the errors.
        """
        between, _, _ = self._sums(errors)
        pairs = self._counts[0]
        return np.sqrt((1 / pairs) @ between / pairs.sum()) / self._scores(errors).mean(axis=0)

    @cached_property
    def difference(self) -> sparse.csr_matrix:
        """The matrix that takes the errors to the pairs' differences."""
        size, start = self._sizes[self.units], np.searchsorted(self.units, self.units)
        place, steps = np.arange(len(size)) - start, np.arange(1, _PARTNERS + 1)[:, None]
        step, first = np.nonzero((2 * steps < size) | ((2 * steps == size) & (place < steps)))
        return differences(first, start[first] + (place[first] + step + 1) % size[first], self.sd)

    def _scores(self, errors: np.ndarray) -> np.ndarray:
        sizes = np.abs(self.difference @ errors.T)
        # The square root would magnify the rounding error in a difference of zero.
        return np.sqrt(sizes * (sizes > np.sqrt(NEGLIGIBLE) * sizes.mean(axis=0)))

    def _sums(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each unit's sum of a a' over all couples, over those that share a row, and of a^2."""
        by_row, rows_by_unit, by_unit = self._adders
        scores = self._scores(errors)
        scores -= scores.mean(axis=0)
        own = by_unit @ scores**2
        return (by_unit @ scores) ** 2, rows_by_unit @ (by_row @ scores) ** 2 - own, own

    @cached_property
    def _adders(self) -> tuple[sparse.csr_matrix, ...]:
        n, by_row = len(self.units), (self.difference != 0).T.astype(float).tocsr()
        rows_by_unit = sparse.csr_matrix((np.ones(n), (self.units, np.arange(n))))
        return by_row, rows_by_unit, rows_by_unit @ by_row / 2

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.bincount(self.units)

    @cached_property
    def _counts(self) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's pairs, and c(i)."""
        partners = np.minimum(self._sizes - 1, 2 * _PARTNERS)
        pairs = self._sizes * partners / 2
        return pairs, pairs * (2 * partners - 1)

    @cached_property
    def _variance_terms(self) -> np.ndarray:
        """The coefficients of v^2, u v and u^2 in the variance of the sum of U(i) / c(i).

        U = a'Ka has the variance 2 trace (KC)^2, where C = v I + u M is the scores' covariance and
        M counts the rows that two pairs share. K = 11' + I - M has the eigenvectors of M.
        """
        total = np.zeros(3)
        for size, at, count in zip(*np.unique(self._sizes, True, return_counts=True), strict=True):
            pairs, couples = (each[at] for each in self._counts)
            distance = np.minimum(np.arange(size), size - np.arange(size))
            partners = (distance > 0) & (distance <= _PARTNERS)
            m = np.pad(partners.sum() + np.fft.fft(partners).real, (0, int(pairs) - size))
            k = 1 - m + pairs * (np.arange(len(m)) == 0)
            total += 2 * count * np.array([k @ k, 2 * k**2 @ m, k**2 @ m**2]) / couples**2
        return total
