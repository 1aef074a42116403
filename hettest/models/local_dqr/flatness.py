"""A permutation test that the variance function is flat."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hettest._data.model_data import ModelData
from hettest._linalg import Projection
from hettest._linalg.tolerances import EXACT
from hettest.exceptions import InputError
from hettest.inference.aligned_ranks import align
from hettest.inference.calibration import Plan
from hettest.inference.robust_fit import MedianFit
from hettest.models.local_dqr.log_linear import first_step, standardised
from hettest.models.local_dqr.variables import fitted_values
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
        sqrt_counts = np.sqrt(bins.counts)
        lines = np.array([bins.smoothers(min(h, 1e6))[1] for h in BANDWIDTHS])
        forms = sqrt_counts[:, None] * (lines - bins.counts / x.size) / sqrt_counts
        return cls(bins, (forms + forms.transpose(0, 2, 1)) / 2)

    def statistic(self, scores: np.ndarray) -> np.ndarray:
        """The largest over the bandwidths of a'Sa, on a normal scale, for each row a of `scores`.

        S is the smoother, and a is centred. Each form is matched to a chi-square by two moments,
        and its cube root is nearly normal (Wilson and Hilferty 1931).
        """
        sd = scores.std(axis=1, ddof=1, keepdims=True)
        sums = self.bins.means(scores) * np.sqrt(self.bins.counts) / np.maximum(sd, 1e-9)
        fits = np.sum(sums @ self.forms * sums, axis=2).T
        means = np.trace(self.forms, axis1=1, axis2=2)
        variances = 2 / 9 * np.sum(self.forms**2, axis=(1, 2)) / means**2
        return np.max(_normal_scale(fits / means, variances), axis=1)


def _normal_scale(ratio: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    """A chi-square over its mean, as a standard normal. `variance` is 2 / (9 df)."""
    return (np.cbrt(ratio) - 1 + variance) / np.sqrt(variance)


def flatness_plan(data: ModelData, x: np.ndarray) -> Plan:
    """The statistic along `x`, and its values when the median fit's residuals are permuted.

    The median is fitted again on every draw, so that the draws share the fit's own error.
    """
    sample = replace(data, x=data.x.with_intercept()).sorted(first=(x,))
    ranks, smooths = align(sample.x, sample.y), Smooths.along(x[sample.order])
    observed = float(smooths.statistic(ranks.scores[None])[0])
    cells = 2 * len(x)
    return Plan(observed, None, ranks.errors, lambda e: smooths.statistic(ranks.rescore(e)), cells)


def shifted_plan(data: ModelData, x: np.ndarray, w: np.ndarray, names: Sequence[str]) -> Plan:
    """The test along `x`, where under the null the standard deviation is exp(w'gamma).

    The data are divided by its estimate, which makes their errors exchangeable. An error in gamma
    moves the scores along w, so the scores' projection on w is removed, in every draw too.
    """
    sample = replace(data, x=data.x.with_intercept()).sorted(first=(x, w))
    w, smooths = w[sample.order], Smooths.along(x[sample.order])
    resid = MedianFit.of(sample.x, sample.y).checked().resid
    _, sd = first_step(sample.x, resid, w, names)
    ranks, projection = align(*standardised(sample.x, resid, sd)), Projection(w)

    def statistic(scores: np.ndarray) -> np.ndarray:
        return smooths.statistic(projection.residuals(scores))

    observed = float(statistic(ranks.scores[None])[0])
    return Plan(observed, None, ranks.errors, lambda e: statistic(ranks.rescore(e)), 2 * len(x))


def joint_plan(data: ModelData, x: np.ndarray, w: np.ndarray) -> Plan:
    """The test of one variance for all: the larger of the statistic along `x`, and n R^2 on `w`."""
    sample = replace(data, x=data.x.with_intercept()).sorted(first=(x, w))
    ranks, smooths = align(sample.x, sample.y), Smooths.along(x[sample.order])
    projection, df = Projection(w[sample.order]), w.shape[1]

    def statistic(scores: np.ndarray) -> np.ndarray:
        chi2 = projection.explained(scores) / np.maximum(scores.var(axis=1, ddof=1), EXACT)
        return np.maximum(smooths.statistic(scores), _normal_scale(chi2 / df, 2 / (9 * df)))

    observed = float(statistic(ranks.scores[None])[0])
    return Plan(observed, None, ranks.errors, lambda e: statistic(ranks.rescore(e)), 2 * len(x))


def fitted_plan(data: ModelData) -> Plan:
    """The test along the least-squares fitted values, which every draw estimates again.

    Where the mean is nearly flat they are mostly noise, and that noise comes from the same errors.
    """
    design = data.x.with_intercept()
    sample = replace(data, x=design).sorted()
    ranks, projection = align(sample.x, sample.y), Projection(sample.x[:, 1:])
    centred = (sample.x[:, 1:] - sample.x[:, 1:].mean(axis=0))[:, projection.kept]
    median = sample.y - ranks.resid
    known: dict[bytes, Smooths] = {}  # The smoothers depend only on where the ties are.

    def along_fit(y: np.ndarray, scores: np.ndarray) -> float:
        fitted = fitted_values(centred, projection.coefficients(y)[1:])
        order = np.argsort(fitted, kind="stable")
        steps = np.diff(fitted[order]) > 0
        if steps.sum() < 2:
            return -np.inf
        smooths = known.get(steps.tobytes()) or Smooths.along(fitted[order])
        if not known:
            known[steps.tobytes()] = smooths
        return float(smooths.statistic(scores[None, order])[0])

    def statistic(errors: np.ndarray) -> np.ndarray:
        return np.array(list(map(along_fit, median + errors, ranks.rescore(errors))))

    if not np.isfinite(observed := along_fit(sample.y, ranks.scores)):
        raise InputError("The fitted values are constant. Name a variable with scale= instead.")
    return Plan(observed, None, ranks.errors, statistic, 4 * len(median) + 20_000)
