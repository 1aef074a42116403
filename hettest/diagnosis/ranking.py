"""The scores that every part of the verdict reads: ranks of the sizes of robust residuals."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from hettest._data.least_squares import LeastSquaresFit
from hettest._data.linalg import canonical_order, orthonormal_slopes
from hettest.classical.calibration import with_constant
from hettest.exceptions import InputError
from hettest.inference import aligned_ranks

# Student laws from the nearly normal to the Cauchy, and the quantiles of |e| that tell them apart.
_DEGREES = np.array([20, 10, 6, 4, 3, 2, 1.5, 1])
_BODY_AND_TAIL = np.array([0.6, 0.975])
_GRID = np.sin(np.linspace(0, np.pi / 2, 101))


@dataclass(frozen=True, eq=False)
class StudentScore:
    """t^2 / (df + t^2) at the u-quantile of |t|: the best rank score for the scale of a t law."""

    df: float
    values: np.ndarray

    @classmethod
    def matching(cls, errors: np.ndarray) -> "StudentScore":
        """The score of the law whose tails are as heavy as those of `errors`.

        It reads only their order statistics, which say nothing of the ranks, so the choice costs
        no size (Hogg 1974).
        """
        body, tail = np.quantile(np.abs(errors), _BODY_AND_TAIL)
        bodies, tails = special.stdtrit(_DEGREES, (1 + _BODY_AND_TAIL[:, None]) / 2)
        df = 1 / np.interp(tail / body if body else np.inf, tails / bodies, 1 / _DEGREES)
        return cls(float(df), special.betaincinv(0.5, df / 2, np.minimum(_GRID, 0.998)))

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return np.interp(u, _GRID, self.values)


@dataclass(frozen=True, eq=False, kw_only=True)
class Ranking:
    """A median fit and the scores of its residuals, on the fit's rows in `order`.

    Attributes
    ----------
    order : ndarray
        A canonical order of the rows, or that of time.
    basis : ndarray
        An orthonormal basis of the centred, weighted regressors.
    influence : ndarray
        The scores, less what the fit's own error adds to them.
    """

    order: np.ndarray
    alignment: aligned_ranks.Alignment
    basis: np.ndarray
    response: np.ndarray
    resid: np.ndarray
    scores: np.ndarray
    influence: np.ndarray

    @property
    def is_tied(self) -> bool:
        """Whether the response has atoms, so that the fit and the ranks were smoothed."""
        return isinstance(self.alignment, aligned_ranks.SmoothAlignment)

    def restored(self, values: np.ndarray) -> np.ndarray:
        """Rows that are in `order`, back in the order of the fit."""
        result = np.empty_like(values)
        result[self.order] = values
        return result


def rank_residuals(fit: LeastSquaresFit, time_series: bool) -> Ranking:
    """Fit the median, and score the size of each residual."""
    data = fit.data
    order = np.arange(fit.nobs) if time_series else canonical_order(data.x.values, data.y, fit.root)
    x, y = with_constant(fit)[order], fit.response[order]
    alignment = aligned_ranks.align(x, y)
    resid = alignment.residuals(y)[0]
    if isinstance(alignment, aligned_ranks.MedianAlignment):
        alignment = replace(alignment, score=StudentScore.matching(alignment.pool(resid)))
    scores = alignment.scores(resid)
    if not scores.std() > 1e-4:
        raise InputError("Every residual has the same size, so there is no spread to compare.")
    return Ranking(
        order=order,
        alignment=alignment,
        basis=orthonormal_slopes(x),
        response=y,
        resid=resid,
        scores=scores,
        influence=alignment.influence(resid, scores),
    )
