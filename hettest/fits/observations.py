"""Which residuals a test compares: the fit's own, or in a panel what absorbing leaves of them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from hettest._data.grouping import Grouping
from hettest._thresholds import LARGE_GROUP
from hettest.fits.panel import Panel
from hettest.fits.protocol import Fit

# Gaps in time, or lengths of units, within this factor count as one. Up to 10, each is its own.
_SAME_LENGTH = 1.1


@dataclass(frozen=True, eq=False)
class Observations:
    """m residuals made from a fit's n. Under the null, those of a stratum have one distribution.

    Attributes
    ----------
    rows, earlier : ndarray
        The fit's row behind each one and, if it is a difference, the row that was subtracted.
    transform : sparse matrix, (m, n)
        It turns the fit's weighted residuals into those of the observations.
    strata : ndarray
        Each one's stratum.
    survey : ndarray or None
        Their survey weights, if they have any.
    """

    rows: np.ndarray
    transform: sparse.csr_matrix
    strata: np.ndarray
    earlier: np.ndarray | None = None
    survey: np.ndarray | None = None

    @classmethod
    def of(cls, panel: Panel) -> "Observations":
        """The differences over time, or the deviations within units, or else the rows."""
        fit, units = panel.fit, panel.units
        if units is None:
            rows = np.arange(fit.nobs)
            seen = cls(rows, _picks(rows, fit.nobs), np.zeros(fit.nobs, dtype=np.intp))
        else:
            seen = (cls._differences if panel.is_differenced else cls._deviations)(fit, units)
        survey = fit.data.sample_weights
        return (
            seen if survey is None else replace(seen, survey=seen.of_rows(survey / survey.mean()))
        )

    @classmethod
    def _differences(cls, fit: Fit, units: Grouping) -> "Observations":
        """e(t) - e(s) for a unit's successive rows. Its variance depends on the gap, t - s."""
        assert fit.data.time is not None
        order, gaps = fit.data.time.in_order(units)
        follows = np.flatnonzero(np.isfinite(gaps))
        rows, earlier = order[follows], order[follows - 1]
        transform = differences(earlier, rows, 1 / fit.sqrt_weights)
        return cls(rows, transform, _binned(gaps[follows]), earlier)

    @classmethod
    def _deviations(cls, fit: Fit, units: Grouping) -> "Observations":
        """e / sqrt(1 - 1 / T) in a unit of T rows. Its shape still depends on T.

        With inverse variances w, let p be a row's share of its unit's weight. The variance of its
        weighted residual is then 1 - 2 p + w (the unit's sum of p^2 / w).
        """
        w, survey = fit.sqrt_weights**2, fit.data.sample_weights
        mass = w if survey is None else w * survey
        p = mass / units.sums(mass)[units.codes]
        variance = 1 - 2 * p + w * units.sums(p**2 / w)[units.codes]
        lengths = units.sizes[units.codes]
        rows = np.flatnonzero(lengths > 1)
        factors = np.maximum(variance[rows], np.finfo(float).eps) ** -0.5
        strata = _binned(np.minimum(lengths[rows], LARGE_GROUP))
        return cls(rows, _picks(rows, fit.nobs, factors), strata)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, kept: np.ndarray) -> "Observations":
        """Some of the observations, in a new order."""
        return Observations(
            self.rows[kept],
            self.transform[kept],
            self.strata[kept],
            None if self.earlier is None else self.earlier[kept],
            None if self.survey is None else self.survey[kept],
        )

    def of_rows(self, values: np.ndarray) -> np.ndarray:
        """A variable of the fit's rows, for each observation: a difference gets the pair's mean."""
        if self.earlier is None:
            return values[self.rows]
        return (values[self.rows] + values[self.earlier]) / 2

    def centred(self, values: np.ndarray) -> np.ndarray:
        """`values`, with the observations along the last axis, less their stratum's mean."""
        means = self.means(values)
        return values - (means if means.shape[-1] == 1 else means[..., self.stratum])

    def columns(self, columns: np.ndarray) -> np.ndarray:
        """Columns of the fit's rows, for each observation, and centred."""
        mapped = [self.centred(self.of_rows(column)) for column in columns.T]
        return np.array(mapped).reshape(len(mapped), len(self)).T

    def means(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean in each stratum, of a vector or of each row of a matrix."""
        return (self._shares @ values.T).T

    @cached_property
    def weights(self) -> np.ndarray:
        """The survey weights, or ones."""
        return np.ones(len(self)) if self.survey is None else self.survey

    @cached_property
    def stratum(self) -> np.ndarray:
        """Each observation's position among the strata that occur."""
        codes = self.strata - self.strata.min()
        return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]

    @cached_property
    def _shares(self) -> np.ndarray | sparse.csr_matrix:
        shares = self.weights / np.bincount(self.stratum, self.weights)[self.stratum]
        if not self.stratum.any():
            return shares[None]
        return sparse.csr_matrix((shares, (self.stratum, np.arange(len(self)))))


def differences(first: np.ndarray, second: np.ndarray, sd: np.ndarray) -> sparse.csr_matrix:
    """The matrix that takes weighted residuals to differences of raw ones, each of variance 1.

    `sd` is each row's standard deviation, up to a factor.
    """
    joint, n = np.hypot(sd[first], sd[second]), len(sd)
    return _picks(second, n, sd[second] / joint) - _picks(first, n, sd[first] / joint)


def _picks(rows: np.ndarray, n: int, factors: np.ndarray | None = None) -> sparse.csr_matrix:
    factors = np.ones(len(rows)) if factors is None else factors
    return sparse.csr_matrix((factors, rows, np.arange(len(rows) + 1)), shape=(len(rows), n))


def _binned(lengths: np.ndarray) -> np.ndarray:
    return np.round(np.log(lengths) / np.log(_SAME_LENGTH)).astype(np.intp)
