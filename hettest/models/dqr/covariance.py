"""The covariance of a weighted sum of regression quantiles.

The error of the fit at tau is about H(tau)^-1 sum_i x_i (tau - 1(y_i < x_i'b(tau))), where
H = sum_i f_i x_i x_i' and f_i is row i's density at the fit. That holds whether or not the true
quantiles are linear (Angrist, Chernozhukov and Fernandez-Val 2006). A survey weight multiplies its
row's term in both sums.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hettest._linalg import inverse_gram, leverage
from hettest._linalg.tolerances import SOLVED, TIED
from hettest.fits.influence import Influence
from hettest.inference.covariance import Covariance, covariance
from hettest.inference.dependence import Clustered, Dependence
from hettest.inference.distributions import NORMAL
from hettest.inference.quantile_covariance import Bootstrap
from hettest.inference.resampling import Resampler
from hettest.inference.sparsity import bridge_variance
from hettest.models.dqr.estimator import (
    QuantilePath,
    WeightedSample,
    path_sparsity,
    scale_direction,
)

# A row's fitted scale counts as at least this share of the mean row's.
SCALE_FLOOR = 0.1
PERTURBED_CELLS = 10_000
_PERTURBATIONS, _PERTURBED_TAUS = 400, 21
_ROWS_PER_CHUNK = 2048


@dataclass(frozen=True)
class PathCovariance:
    """The sampling error of sums over one path."""

    path: QuantilePath
    sample: WeightedSample

    @cached_property
    def sparsity(self) -> np.ndarray:
        """At the mean row, for each tau."""
        return path_sparsity(self.path, self.sample)

    @cached_property
    def direction(self) -> tuple[np.ndarray, np.ndarray]:
        """gamma and c of `scale_direction`."""
        return scale_direction(self.path, self.sample)

    @cached_property
    def relative_scale(self) -> np.ndarray:
        """Each row's linear scale over the mean row's. It can be negative."""
        scale, mean = self.sample.x @ self.direction[0], self.sample.centre @ self.direction[0]
        return scale / mean if mean > 0 else np.ones(len(scale))

    def iid(self) -> np.ndarray:
        """omega^2 (X'X)^-1, where omega^2 is the variance of the same mean of sample quantiles."""
        return self._omega_squared() * self.sample.loadings.T @ self.sample.loadings

    def linear_scale(self) -> np.ndarray:
        """Theorem 1 of Xiong and Tian (2014), omega^2 G^-1 D G^-1 / n."""
        x, w = self.sample.x, self.sample.w
        inverse = inverse_gram(x, w / np.maximum(self.relative_scale, SCALE_FLOOR / 10))
        rows = w[:, None] * x @ inverse
        return self._omega_squared() * rows.T @ rows

    def robust(self) -> np.ndarray:
        """The covariance for any scale.

        Under a strongly curved scale, a kernel needs thousands of rows to get H right. With fewer,
        the fits are perturbed instead: by random weights that are the same in every call, and
        that vary more on a row of high leverage, as in HC3.
        """
        sample = self.sample
        if sample.x.size > PERTURBED_CELLS:
            return self.sandwich(self.path.shares).matrix
        blocks = _blocks(self.path.taus, _PERTURBED_TAUS)
        taus = np.array([self.path.taus[block].mean() for block in blocks])
        shares = np.array([self.path.shares[block].sum() for block in blocks])
        draws = Resampler(_PERTURBATIONS, progress=False)
        refits = Bootstrap(
            sample.solver, sample.x, sample.y, draws, sample.weights, sd=self._inflation
        )
        return refits.covariance(taus, shares)

    def sandwich(self, shares: np.ndarray, dependence: Dependence | None = None) -> Covariance:
        """The covariance of ``shares @ coefs`` for any scale."""
        cov_type = "cluster" if isinstance(dependence, Clustered) else "HC0"
        return covariance(self.influence(shares), cov_type, dependence)

    def influence(self, shares: np.ndarray) -> Influence:
        """That of the sample's rows on ``shares @ coefs``."""
        to_coef = np.linalg.inv(self.sample.orthonormal[1])
        return Influence(self._influence_rows(shares), 1.0, to_coef, len(to_coef))

    @cached_property
    def _inflation(self) -> np.ndarray:
        """1 / (1 - leverage): a row draws the fit towards itself (MacKinnon and White 1985)."""
        return 1 / np.maximum(1 - self.sample.w * leverage(self.sample.orthonormal[0]), 0.5)

    def _omega_squared(self) -> float:
        n, p = self.sample.x.shape
        return bridge_variance(self.path.taus, self.path.shares * self.sparsity) * n / (n - p)

    def _influence_rows(self, shares: np.ndarray) -> np.ndarray:
        """Each row's part in the error, on the sample's orthonormal basis.

        A kernel gives the shape of H on each of a few blocks of tau. Its size, which a kernel
        misses in the tails, comes from the identity H b'(tau) = sum_i x_i.
        """
        x, y, w = self.sample.x, self.sample.y, self.sample.w
        (n, p), basis = x.shape, self.sample.orthonormal[0]
        total = w @ basis
        # With no intercept and regressors that centre on zero, that identity says 0 = 0.
        anchored = total @ total > n / 4
        scale = _guide(self.relative_scale, p) if anchored else np.ones(n)
        influence = np.zeros((n, p))
        for block in _blocks(self.path.taus, int(np.clip(1.5 * np.cbrt(n / p), 1, 12))):
            middle = block[len(block) // 2]
            resid = y - x @ self.path.coefs[middle]
            density = w * _row_density(resid / scale, self.path.taus[middle], p) / scale
            inverse = np.linalg.inv(basis.T @ (density[:, None] * basis))
            weights = shares[block]
            if anchored:
                weights = weights * self.sparsity[block] * n / (total @ inverse @ total)
            influence += self._signs(block, weights)[:, None] * (basis @ inverse)
        return (w * self._inflation)[:, None] * influence

    def _signs(self, block: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """sum_k weights_k (tau_k - 1(y < fit_k)) for each row. A row on a fit counts half."""
        x, y, coefs = self.sample.x, self.sample.y, self.path.coefs[block].T
        rounding = SOLVED * (np.abs(x) @ np.abs(coefs).max(axis=1))
        sums = np.empty(len(y))
        for at in range(0, len(sums), _ROWS_PER_CHUNK):
            rows = slice(at, at + _ROWS_PER_CHUNK)
            resid = y[rows, None] - x[rows] @ coefs
            side = (resid > rounding[rows, None]).view(np.int8) - (resid < -rounding[rows, None])
            sums[rows] = side @ weights
        return sums / 2 + (self.path.taus[block] - 0.5) @ weights


def _guide(scale: np.ndarray, p: int) -> np.ndarray:
    """Each row's relative kernel width. Any will do in the limit, so a noisy slope is shrunk."""
    evidence = len(scale) * scale.var()
    kept = max(1 - 1.5 * (p - 1) / evidence, 0) if evidence > 0 else 0
    return np.maximum(1 + kept * (scale - 1), SCALE_FLOOR)


def _blocks(taus: np.ndarray, count: int) -> list[np.ndarray]:
    """The positions of `taus`, in up to `count` blocks of equal width in normal scores."""
    edges = np.linspace(-3.3, 3.3, count + 1)[1:-1]
    blocks = np.split(np.arange(len(taus)), np.searchsorted(NORMAL.ppf(taus), edges))
    return [block for block in blocks if block.size]


def _row_density(resid: np.ndarray, tau: float, p: int) -> np.ndarray:
    """Kernel weights on the rows nearest to a fit. In a tail the window narrows."""
    n = len(resid)
    near = int(min(n - 1, max(10 * p, min(n ** (2 / 3), n * min(tau, 1 - tau) / 2))))
    distance = np.abs(resid)
    tied = distance <= TIED * np.partition(distance, n - 1 - n // 20)[n - 1 - n // 20]
    width = 0.7 * max(np.partition(distance, near)[near], distance[~tied].min(initial=np.inf))
    if not np.isfinite(width):
        return np.ones(n)
    density = NORMAL.pdf(resid / width) / width
    density[tied] /= 2  # The fit passes through these rows by construction.
    return np.maximum(density, 1e-6 * density.max())
