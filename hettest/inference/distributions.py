"""The null distributions that turn a statistic into a p-value.

They sit on ``scipy.special``, since ``scipy.stats`` takes longer to import than a fit to run.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

from hettest._linalg.tolerances import ROUNDING
from hettest._storable import Storable

LEVELS = (0.10, 0.05, 0.01)
# Each reference distribution's name in a summary, and where its critical values hold.
REFERENCES = {
    "bessel": (
        "Bessel sup-Q^2",
        "in large samples, for the largest chi-square statistic over the quantiles 0.05 to 0.95",
    ),
    "chi2": ("chi-square", "in large samples"),
    "normal": (
        "standard normal",
        "in large samples, for one standardised statistic and not for the largest of several",
    ),
}
# A `NullTable` keeps this many evenly spaced draws, and all of the most extreme ones.
_MOST_DRAWS, _EXTREME_DRAWS = 1000, 50
# For a continuous distribution it keeps so many points between each two of these quantiles.
_STEPS, _KNOTS = 30, (1e-6, 1e-3, 0.05, 0.5, 0.95, 0.999, 1 - 1e-6)


class Distribution(Protocol):
    """A continuous distribution, with the method names of ``scipy.stats``."""

    @property
    def name(self) -> str: ...
    def sf(self, x: Any) -> Any: ...
    def cdf(self, x: Any) -> Any: ...
    def isf(self, alpha: Any) -> Any: ...
    def ppf(self, probability: Any) -> Any: ...


class _Symmetric:
    """The upper tail of a distribution that is symmetric about zero."""

    def cdf(self, x: Any) -> Any:
        raise NotImplementedError

    def ppf(self, probability: Any) -> Any:
        raise NotImplementedError

    def sf(self, x: Any) -> Any:
        return self.cdf(np.negative(x))

    def isf(self, alpha: Any) -> Any:
        return -self.ppf(alpha)


@dataclass(frozen=True)
class Normal(_Symmetric):
    """The standard normal distribution."""

    name = "standard normal"

    def pdf(self, x: Any) -> Any:
        return np.exp(-0.5 * np.square(x)) / np.sqrt(2 * np.pi)

    def cdf(self, x: Any) -> Any:
        return special.ndtr(x)

    def ppf(self, probability: Any) -> Any:
        return special.ndtri(probability)


@dataclass(frozen=True)
class StudentT(_Symmetric):
    """Student's distribution; normal when `df` is infinite."""

    df: float

    @property
    def name(self) -> str:
        return f"t({self.df:.10g})"

    def cdf(self, x: Any) -> Any:
        return special.ndtr(x) if np.isinf(self.df).any() else special.stdtr(self.df, x)

    def ppf(self, probability: Any) -> Any:
        if np.isinf(self.df).any():
            return special.ndtri(probability)
        return special.stdtrit(self.df, probability)


@dataclass(frozen=True)
class ChiSquare:
    """`scale` times a chi-square. With a fractional `df` it is any gamma distribution."""

    df: float
    scale: float = 1.0

    @property
    def name(self) -> str:
        if self.scale == 1:
            return f"chi-square({self.df:.10g})"
        return f"{self.scale:.4g} x chi-square({self.df:.4g})"

    def sf(self, x: Any) -> Any:
        return special.chdtrc(self.df, np.maximum(x, 0) / self.scale)

    def cdf(self, x: Any) -> Any:
        return special.chdtr(self.df, np.maximum(x, 0) / self.scale)

    def isf(self, alpha: Any) -> Any:
        return self.scale * special.chdtri(self.df, alpha)

    def ppf(self, probability: Any) -> Any:
        return 2 * self.scale * special.gammaincinv(self.df / 2, probability)


@dataclass(frozen=True)
class FisherF:
    """The F distribution."""

    df_num: int
    df_denom: float

    @property
    def name(self) -> str:
        return f"F({self.df_num}, {round(self.df_denom, 2)})"

    def sf(self, x: Any) -> Any:
        return special.fdtrc(self.df_num, self.df_denom, np.maximum(x, 0))

    def cdf(self, x: Any) -> Any:
        return special.fdtr(self.df_num, self.df_denom, np.maximum(x, 0))

    def isf(self, alpha: Any) -> Any:
        return 1 / special.fdtri(self.df_denom, self.df_num, alpha)

    def ppf(self, probability: Any) -> Any:
        return special.fdtri(self.df_num, self.df_denom, probability)


@dataclass(frozen=True)
class Beta:
    """The beta distribution."""

    a: float
    b: float

    @property
    def name(self) -> str:
        return f"beta({self.a:.5g}, {self.b:.5g})"

    def cdf(self, x: Any) -> Any:
        return special.betainc(self.a, self.b, np.clip(x, 0, 1))

    def sf(self, x: Any) -> Any:
        return special.betainc(self.b, self.a, 1 - np.clip(x, 0, 1))

    def ppf(self, probability: Any) -> Any:
        return special.betaincinv(self.a, self.b, probability)

    def isf(self, alpha: Any) -> Any:
        return 1 - special.betaincinv(self.b, self.a, alpha)


@dataclass(frozen=True, eq=False)
class NullTable(Storable):
    """Enough of a null distribution to draw it: rising `points`, and the `shares` up to each.

    If it comes from so many `draws`, a share is a draw's rank over 1 + `draws`.
    """

    points: np.ndarray
    shares: np.ndarray
    draws: int = 0

    @classmethod
    def of(cls, law: "Distribution | NullTable") -> "NullTable":
        """The table of a continuous distribution. A table stays as it is."""
        if isinstance(law, NullTable):
            return law
        knots = np.array([law.ppf(share) for share in _KNOTS])
        points = np.unique(np.linspace(knots[:-1], knots[1:], _STEPS + 1))
        return cls(points, np.maximum.accumulate([law.cdf(x) for x in points]))

    @classmethod
    def of_draws(cls, draws: np.ndarray) -> "NullTable":
        """The table of a statistic's replicates, thinned in the middle if they are many."""
        n = draws.size
        ranks = np.arange(1, n + 1)
        is_extreme = np.minimum(ranks, n + 1 - ranks) <= _EXTREME_DRAWS
        ranks = ranks[is_extreme | (ranks % -(-n // _MOST_DRAWS) == 0)]
        return cls(np.sort(draws.astype(float))[ranks - 1], ranks / (n + 1), n)

    def ppf(self, probability: float) -> float:
        if not self.draws:
            odds = special.logit(np.clip(self.shares, ROUNDING, 1 - ROUNDING))
            return float(np.interp(special.logit(probability), odds, self.points))
        return float(self.points[self.shares <= probability + ROUNDING].max(initial=-np.inf))

    def isf(self, alpha: float) -> float:
        return -NullTable(-self.points[::-1], 1 - self.shares[::-1], self.draws).ppf(alpha)

    def density(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """The corners of its density between two values. For draws, that is a histogram."""
        if self.draws:
            weights = np.diff(self.shares, prepend=0) * (1 + 1 / self.draws)
            low = self.points[0] if low < self.points[0] < high else low
            mass, edges = np.histogram(self.points, 40, (low, high), weights=weights)
            return np.repeat(edges, 2), np.pad(np.repeat(mass / np.diff(edges), 2), 1)
        middles = (self.points[1:] + self.points[:-1]) / 2
        return middles, np.diff(self.shares) / np.diff(self.points)


NORMAL = Normal()
