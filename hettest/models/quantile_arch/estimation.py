"""The ARCH coefficients, from the regression quantiles of Y on its lags."""

from dataclasses import dataclass

import numpy as np

from hettest._linalg.tolerances import TIED
from hettest.exceptions import Note, doubt
from hettest.models.quantile_arch.memory import Past


def scale_floor(design: np.ndarray, coef: np.ndarray) -> float:
    """The least that Z'beta is allowed to be: half the intercept, if that is clearly positive.

    The model's own scale is never below its intercept, so only negative estimates reach this.
    """
    return float(max(coef[0] / 2, np.abs(design @ coef).mean() / 20))


def error_quantiles(errors: np.ndarray, taus: np.ndarray) -> np.ndarray:
    """Order statistics at tau (n + 1), below which a new error falls with probability tau."""
    return np.quantile(errors, taus, method="weibull")


def tail_doubts(rows: int, taus: np.ndarray) -> list[Note]:
    """Warn of a quantile beyond the most extreme of `rows` errors."""
    rarest = min(taus.min(), 1 - taus.max())
    if rarest * (rows + 1) >= 1 - TIED:
        return []
    return [
        doubt(
            f"{rows:,} rows cannot show a tail of {rarest:g}: the most extreme error was used, "
            "which understates it.",
            "few-rows",
        )
    ]


@dataclass(frozen=True)
class ScaleFit:
    """Y = (Z'beta) e, with beta a multiple of `direction` that gives the errors variance 1.

    Attributes
    ----------
    resid, design : ndarray
        The whole series X, and the Z that `past` makes of it.
    direction : ndarray
        The average of the regression quantiles, Kim's (10).
    power : int
        Y is abs(X) to this power.
    scale, errors : ndarray
        Z'direction, kept above `scale_floor`, and Y over it.
    """

    past: Past
    resid: np.ndarray
    design: np.ndarray
    direction: np.ndarray
    power: int
    scale: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, past: Past, resid: np.ndarray, direction: np.ndarray, power: int) -> "ScaleFit":
        sizes = np.abs(resid) ** power
        design = past.regressors(sizes, resid)
        scale = np.maximum(design @ direction, scale_floor(design, direction))
        return cls(past, resid, design, direction, power, scale, sizes[past.lags :] / scale)

    @property
    def signed_errors(self) -> np.ndarray:
        """The errors of X, up to a factor."""
        return self.resid[self.past.lags :] / self.scale ** (1 / self.power)

    def deviations(self, resid: np.ndarray) -> np.ndarray:
        """What `signed_errors` divides by, along a series `resid` that begins with the fitted one.

        It starts at the first row that has lags, and ends with the period after the last.
        """
        design = self.past.design(np.abs(resid) ** self.power, resid, len(self.resid))
        floor = scale_floor(self.design, self.direction)
        return np.maximum(design @ self.direction, floor) ** (1 / self.power)

    @property
    def squares(self) -> np.ndarray:
        """The squared errors of X."""
        return self.errors ** (2 / self.power)

    @property
    def factor(self) -> float:
        """beta over `direction`."""
        return float(self.squares.mean() ** (self.power / 2))
