"""Scores that grow with the size of a residual, fitted to the tails of the errors."""

from dataclasses import dataclass

import numpy as np
from scipy import special

# Student's t from the nearly normal to the Cauchy, and quantiles of |e| that tell them apart.
_DEGREES = np.array([20, 10, 6, 4, 3, 2, 1.5, 1])
_BODY_AND_TAIL = np.array([0.6, 0.975])
# Sums over a few clusters are less skewed if the scores level off no later than this t's do.
# Unequal weights skew them further, so there the scores level off sooner.
_LIGHTEST_SMOOTH, _LIGHTEST_WEIGHTED = 6, 3
_GRID = np.sin(np.linspace(0, np.pi / 2, 101))


@dataclass(frozen=True, eq=False)
class StudentScore:
    """t^2 / (df + t^2) at the u-quantile of |t|: the best rank score for the scale of t errors."""

    df: float
    values: np.ndarray

    @classmethod
    def matching(cls, errors: np.ndarray) -> "StudentScore":
        """The score of the t whose tails are as heavy as those of `errors`.

        It reads only their order statistics, which say nothing of the ranks, so the choice costs
        no size (Hogg 1974).
        """
        body, tail = np.quantile(np.abs(errors), _BODY_AND_TAIL)
        bodies, tails = special.stdtrit(_DEGREES, (1 + _BODY_AND_TAIL[:, None]) / 2)
        df = 1 / np.interp(tail / body if body else np.inf, tails / bodies, 1 / _DEGREES)
        return cls(float(df), special.betaincinv(0.5, df / 2, np.minimum(_GRID, 0.998)))

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return np.interp(u, _GRID, self.values)


def smooth_scores(resid: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Scores for residuals that cannot be permuted, and their derivatives in the residuals.

    With r the residual over its scale, the scale and location scores of a t distribution are
    a = r^2 / (df + r^2) and b = r / (df + r^2). The score is a - kappa b, with kappa the mean of
    a' over that of b'. A small error in the mean then leaves its average where it was, even under
    skewed errors, so the fit's own error needs no further correction.
    """
    sizes = np.abs(resid)
    df = min(
        StudentScore.matching(sizes).df, _LIGHTEST_SMOOTH if weights is None else _LIGHTEST_WEIGHTED
    )
    # Where most residuals sit in one atom, the quantile is taken further out.
    body, tail = np.quantile(sizes, _BODY_AND_TAIL)
    scale = max(body / special.stdtrit(df, (1 + _BODY_AND_TAIL[0]) / 2), tail / 20) or sizes.mean()
    r = resid / (scale or 1.0)
    share = 1 / (df + r * r)
    a_slope, b_slope = 2 * df * r * share**2, (df - r * r) * share**2
    kappa = np.average(a_slope, weights=weights) / np.average(b_slope, weights=weights)
    return (r - kappa) * r * share, (a_slope - kappa * b_slope) / (scale or 1.0)
