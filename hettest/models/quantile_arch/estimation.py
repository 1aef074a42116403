"""The ARCH coefficients and their covariance, from the regression quantiles of Y on its lags."""

from dataclasses import dataclass

import numpy as np

from hettest._data.linalg import inverse_gram
from hettest.models.quantile_arch.mean import MeanFit
from hettest.models.quantile_arch.statistics import lag_design, lagged


def scale_floor(design: np.ndarray, coef: np.ndarray) -> float:
    """The least that Z'beta is allowed to be: half the intercept, if that is clearly positive.

    The model's own scale is never below its intercept, so only negative estimates reach this.
    """
    return float(max(coef[0] / 2, np.abs(design @ coef).mean() / 20))


def quantile_sparsity(errors: np.ndarray, taus: np.ndarray, width: np.ndarray) -> np.ndarray:
    """1 / f(Q(tau)), from the quantiles at tau - `width` and tau + `width`; zero inside an atom."""
    low, high = np.quantile(errors, [taus - width, taus + width])
    return (high - low) / (2 * width)


@dataclass(frozen=True)
class ScaleFit:
    """Y = (Z'beta) e, with beta a multiple of `direction` that gives the errors variance 1.

    Attributes
    ----------
    sizes, design : ndarray
        The whole series Y, and Z.
    direction : ndarray
        The average of the regression quantiles, Kim's (10).
    power : int
        Y is abs(X) to this power.
    scale, errors : ndarray
        Z'direction, kept above `scale_floor`, and Y over it.
    """

    sizes: np.ndarray
    design: np.ndarray
    direction: np.ndarray
    power: int
    scale: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, sizes: np.ndarray, direction: np.ndarray, power: int) -> "ScaleFit":
        lags = len(direction) - 1
        design = lag_design(sizes, lags)
        scale = np.maximum(design @ direction, scale_floor(design, direction))
        return cls(sizes, design, direction, power, scale, sizes[lags:] / scale)

    @property
    def squares(self) -> np.ndarray:
        """The squared errors of X."""
        return self.errors ** (2 / self.power)

    @property
    def factor(self) -> float:
        """beta over `direction`."""
        return float(self.squares.mean() ** (self.power / 2))

    def influence(self) -> np.ndarray:
        """The rows of Z V1^-1 / n. Their cross product is V1^-1 V0 V1^-1 / n of Theorem 1."""
        return self.design @ inverse_gram(self.design, 1 / self.scale)

    def covariance(self, taus: np.ndarray, mean: MeanFit) -> np.ndarray:
        """The covariance of beta, by the delta method.

        Each row's error acts three ways: on the regression quantiles (Theorem 2), on the variance
        that fixes the factor, and on the mean model. The errors are independent of the past, so
        their moments are averaged apart from the design's.
        """
        n, lags = len(self.errors), len(self.direction) - 1
        sparsity = quantile_sparsity(self.errors, taus, np.full(len(taus), taus[0] / 2))
        passed = np.searchsorted(np.quantile(self.errors, taus), self.errors)
        quantile_score = np.cumsum([0, *sparsity])[passed] / len(taus)
        shares = self.squares / self.squares.mean()
        sd = self.scale ** (1 / self.power)
        resid = np.sign(mean.resid) * self.sizes ** (1 / self.power)
        scores = [quantile_score, shares * self.power / 2, resid[lags:] / sd]

        # A change of direction is partly undone by the factor.
        pull = (self.design / self.scale[:, None]).mean(axis=0)
        on_quantiles = self.influence() @ (np.eye(lags + 1) - np.outer(pull, self.direction))
        on_factor = np.broadcast_to(self.direction / n, self.design.shape)

        # The derivative of Y - (Z'direction) e, for a fixed e, in the mean's coefficients.
        slope = -self.power * np.sign(resid) * np.abs(resid) ** (self.power - 1)
        # They are taken in an orthonormal basis, or a regressor far from zero would cancel twice.
        basis = np.linalg.qr(mean.x)[0] if mean.x.size else mean.x
        moved = slope * basis.T
        moved = moved[:, lags:] - self.errors * (lagged(moved, lags) @ self.direction[1:])
        moved /= self.scale
        inside = self.errors <= np.quantile(self.errors, 1 - taus[0] / 2)
        tilt = self.errors ** (2 / self.power - 1) / self.squares.mean()
        derivative = (moved * inside) @ on_quantiles + (moved * tilt) @ on_factor
        on_mean = (basis[lags:] * sd[:, None]) @ derivative

        moments, loadings = np.cov(scores), (on_quantiles, on_factor, on_mean)
        total = sum(moments[k, m] * loadings[k].T @ loadings[m] for k, m in np.ndindex(3, 3))
        return self.factor**2 * np.asarray(total) * n / (n - lags - 1)
