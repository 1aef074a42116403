"""Fits that prepare residuals for a test: the median, Huber's, and an autoregression.

Least squares spreads an outlier over all its residuals, which then look more normal than the
errors and make a permutation test reject too often. A median fit leaves the outlier where it is.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hettest._linalg import Projection
from hettest._linalg.tolerances import SOLVED
from hettest.exceptions import InputError
from hettest.inference.resampling import PermutedErrors

if TYPE_CHECKING:
    from hettest._solvers.quantile import QuantileSolver

_CLIPPED_SHARE = 0.1
_MOST_STEPS = 60
# Steps end below this many standard errors.
_SETTLED = 1e-2
_MOST_LAGS = 30


@dataclass(frozen=True, eq=False)
class MedianFit:
    """The median regression of `y` on a design `x` of full rank."""

    x: np.ndarray
    y: np.ndarray
    solver: "QuantileSolver"

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray) -> "MedianFit":
        from hettest._solvers.quantile import QuantileSolver  # numba is slow to import

        return cls(x, y, QuantileSolver(x))

    @cached_property
    def resid(self) -> np.ndarray:
        """The residuals, exactly zero in the rows that the fit passes through."""
        return self.refit(self.y)[0]

    @cached_property
    def errors(self) -> PermutedErrors:
        """Shuffles of the residuals, less the zeros that the fit forced: one for each coefficient.

        Further zeros are ties in the data, and stay.
        """
        free = np.argsort(np.abs(self.resid), kind="stable")[self.x.shape[1] :]
        return PermutedErrors(np.sort(self.resid[free]), len(self.y))

    def refit(self, responses: np.ndarray) -> np.ndarray:
        """The residuals of each row of `responses`."""
        return self.solver.residuals(responses, 0.5)

    def checked(self) -> "MedianFit":
        """This fit, unless it is perfect."""
        if not self.resid.any():
            raise InputError(
                "The fit is perfect: the regressors fit the response exactly, so there is no "
                "variance to study. Check that none of them was computed from it."
            )
        return self


@dataclass(frozen=True)
class HuberFit:
    """Least squares in which the largest residuals are clipped (Huber 1964).

    `sqrt_survey` are the square roots of the survey weights, and `level` is the quantile of the
    absolute residuals at which they are clipped.
    """

    sqrt_survey: np.ndarray | float
    level: float

    @classmethod
    def of(cls, y: np.ndarray, survey: np.ndarray | None) -> "HuberFit":
        """It clips a tenth of the rows, not counting those at the commonest response."""
        sample = y[:: 1 + len(y) // 50_000]
        level = 1 - _CLIPPED_SHARE * (
            1 - np.unique(sample, return_counts=True)[1].max() / len(sample)
        )
        return cls(1.0 if survey is None else np.sqrt(survey / survey.mean()), level)

    def space(self, x: np.ndarray) -> Projection:
        """The span of the columns of `x`, under the survey weights."""
        return Projection(x * np.reshape(self.sqrt_survey, (-1, 1)), constant=False)

    def clipped(self, resid: np.ndarray) -> np.ndarray:
        """The residuals, none beyond the quantile `level` of their sizes."""
        reach = np.quantile(np.abs(resid), self.level)
        return np.clip(resid, -reach, reach)

    def residuals(self, space: Projection, y: np.ndarray) -> np.ndarray:
        """What is left of `y` once its clipped residuals are orthogonal to `space`."""
        resid = space.residuals(y * self.sqrt_survey) / self.sqrt_survey
        for _ in range(_MOST_STEPS):
            clipped = self.clipped(resid) * self.sqrt_survey
            step = clipped - space.residuals(clipped)
            resid = resid - step / self.sqrt_survey
            if step @ step <= _SETTLED**2 * np.mean(clipped**2):
                break
        return resid


@dataclass(frozen=True)
class Autoregression:
    """e(t) = phi(1) e(t - 1) + ... + phi(p) e(t - p) + u(t), where u is the innovation."""

    phi: np.ndarray

    @classmethod
    def of(cls, resid: np.ndarray) -> "Autoregression":
        """Least squares, with the order by AIC up to n^(1/3) + 1."""
        n = len(resid)
        longest = min(int(np.cbrt(n)) + 1, _MOST_LAGS, (n - 10) // 4)
        if longest < 1:
            return cls(np.empty(0))
        table = sliding_window_view(resid - resid.mean(), longest + 1)[:, ::-1]
        gram = table.T @ table
        gram += SOLVED * np.trace(gram) * np.eye(longest + 1)
        # The last row of this Cholesky factor holds what each further lag explains.
        last = np.linalg.cholesky(np.roll(gram, -1, axis=(0, 1)))[-1]
        unexplained = np.cumsum(last[::-1] ** 2)[::-1]
        order = int(np.argmin(len(table) * np.log(unexplained) + 2 * np.arange(longest + 1)))
        return cls(np.linalg.solve(gram[1 : order + 1, 1 : order + 1], gram[1 : order + 1, 0]))

    @classmethod
    def with_slopes(cls, x: np.ndarray, y: np.ndarray) -> "Autoregression":
        """That of the errors of `y` on `x`, iterated with the slopes (Cochrane and Orcutt)."""
        model = cls(np.empty(0))
        for _ in range(3):
            space = Projection(model.filter(x), constant=False)
            model = cls.of(y - x[:, space.kept] @ space.coefficients(model.filter(y)))
        return model

    @property
    def order(self) -> int:
        """p."""
        return len(self.phi)

    def filter(self, values: np.ndarray) -> np.ndarray:
        """Each row less phi times the rows before it. The first p rows have none, and are lost."""
        n, p = len(values), self.order
        return values[p:] - sum(phi * values[p - k : n - k] for k, phi in enumerate(self.phi, 1))
