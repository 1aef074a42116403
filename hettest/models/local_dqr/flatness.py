"""A permutation test that the variance function is flat."""

from dataclasses import dataclass

import numpy as np

from hettest._data.linalg import canonical_order
from hettest._solvers.quantile import QuantileSolver
from hettest.exceptions import InputError
from hettest.inference.aligned_ranks import Alignment, align
from hettest.inference.resampling import Resampler, permuted_errors
from hettest.models.local_dqr.windows import Bins

# As shares of the rows. The first fits one straight line.
BANDWIDTHS = (np.inf, 0.3, 0.15, 0.075, 0.0375)


@dataclass(frozen=True)
class Smooths:
    """Local linear smoothers on the ranks of a sorted variable, as quadratic forms in its bins."""

    bins: Bins
    forms: np.ndarray

    @classmethod
    def along(cls, x: np.ndarray) -> "Smooths":
        ranks = (np.searchsorted(x, x, "left") + np.searchsorted(x, x, "right")) / (2 * x.size)
        bins = Bins.of(ranks)
        root = np.sqrt(bins.counts)
        lines = np.array([bins.smoothers(min(h, 1e6))[1] for h in BANDWIDTHS])
        forms = root[:, None] * (lines - bins.counts / x.size) / root
        return cls(bins, (forms + forms.transpose(0, 2, 1)) / 2)

    def statistic(self, scores: np.ndarray) -> np.ndarray:
        """The largest over the bandwidths of a'Sa, on a normal scale, for each row a of `scores`.

        S is the smoother, and a is centred. Each form is matched to a chi-square by two moments,
        and its cube root is nearly normal (Wilson and Hilferty 1931).
        """
        spread = scores.std(axis=1, ddof=1, keepdims=True)
        sums = self.bins.means(scores) * np.sqrt(self.bins.counts) / np.maximum(spread, 1e-9)
        fits = np.sum(sums @ self.forms * sums, axis=2).T
        means = np.trace(self.forms, axis1=1, axis2=2)
        variances = 2 / 9 * np.sum(self.forms**2, axis=(1, 2)) / means**2
        return np.max((np.cbrt(fits / means) - 1 + variances) / np.sqrt(variances), axis=1)


def flatness_draws(
    y: np.ndarray, design: np.ndarray, x: np.ndarray, resampler: Resampler
) -> tuple[float, np.ndarray]:
    """The statistic along `x`, and its values when the median fit's residuals are permuted.

    The median is fitted again on every draw, so that the draws share the fit's own error.
    """
    order = canonical_order(x, design, y)
    design, y = design[order], y[order]
    if not QuantileSolver(design).residuals(y, 0.5).any():
        raise InputError("The median fit is perfect, so the residuals have no spread to test.")
    alignment, smooths = align(design, y), Smooths.along(x[order])
    resid = alignment.residuals(y)
    shared = alignment, smooths, alignment.pool(resid[0]), len(y)
    draws = resampler.run(_draw, *shared, cells=2 * len(y), label="Permuting")
    return float(smooths.statistic(alignment.scores(resid))[0]), draws


def _draw(
    rng: np.random.Generator,
    count: int,
    alignment: Alignment,
    smooths: Smooths,
    pool: np.ndarray,
    n: int,
) -> np.ndarray:
    resid = alignment.residuals(permuted_errors(rng, count, pool, n))
    return smooths.statistic(alignment.scores(resid))
