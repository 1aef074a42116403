"""The scores that every part of the verdict reads: ranks of the sizes of robust residuals."""

from dataclasses import dataclass

import numpy as np

from hettest._data.least_squares import LeastSquaresFit
from hettest._data.linalg import canonical_order, orthonormal_slopes
from hettest.classical.calibration import with_constant
from hettest.exceptions import InputError
from hettest.inference import aligned_ranks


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


def rank_residuals(fit: LeastSquaresFit, time_series: bool) -> Ranking:
    """Fit the median, and score the size of each residual."""
    data = fit.data
    order = np.arange(fit.nobs) if time_series else canonical_order(data.x.values, data.y, fit.root)
    x, y = with_constant(fit)[order], fit.response[order]
    alignment = aligned_ranks.align(x, y)
    resid = alignment.residuals(y)[0]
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
