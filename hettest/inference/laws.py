"""The null laws that turn a statistic into a p-value.

They sit on ``scipy.special``, since ``scipy.stats`` takes longer to import than a fit to run.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

LEVELS = (0.10, 0.05, 0.01)


class Law(Protocol):
    """A continuous law, with the method names of ``scipy.stats``."""

    @property
    def name(self) -> str: ...
    def sf(self, x: Any) -> Any: ...
    def cdf(self, x: Any) -> Any: ...
    def isf(self, alpha: Any) -> Any: ...
    def ppf(self, probability: Any) -> Any: ...


class _Symmetric:
    """The upper tail of a law that is symmetric about zero."""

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
    """The standard normal law."""

    name = "standard normal"

    def pdf(self, x: Any) -> Any:
        return np.exp(-0.5 * np.square(x)) / np.sqrt(2 * np.pi)

    def cdf(self, x: Any) -> Any:
        return special.ndtr(x)

    def ppf(self, probability: Any) -> Any:
        return special.ndtri(probability)


@dataclass(frozen=True)
class StudentT(_Symmetric):
    """Student's law; normal when `df` is infinite."""

    df: float

    @property
    def name(self) -> str:
        return f"t({self.df:.10g})"

    def cdf(self, x: Any) -> Any:
        return special.ndtr(x) if np.isinf(self.df) else special.stdtr(self.df, x)

    def ppf(self, probability: Any) -> Any:
        if np.isinf(self.df):
            return special.ndtri(probability)
        return special.stdtrit(self.df, probability)


@dataclass(frozen=True)
class ChiSquare:
    """The law of `scale` times a chi-square. With a fractional `df` it is any gamma law."""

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
    """The F law."""

    df_num: int
    df_denom: int

    @property
    def name(self) -> str:
        return f"F({self.df_num}, {self.df_denom})"

    def sf(self, x: Any) -> Any:
        return special.fdtrc(self.df_num, self.df_denom, np.maximum(x, 0))

    def cdf(self, x: Any) -> Any:
        return special.fdtr(self.df_num, self.df_denom, np.maximum(x, 0))

    def isf(self, alpha: Any) -> Any:
        return 1 / special.fdtri(self.df_denom, self.df_num, alpha)

    def ppf(self, probability: Any) -> Any:
        return special.fdtri(self.df_num, self.df_denom, probability)


NORMAL = Normal()
