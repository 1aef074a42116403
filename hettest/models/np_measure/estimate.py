"""The measure H on one sample: its formula, its standard error, and the doubts about it.

Rows run along the last axis and tau along the one before it. `weights` are w(x), which is 0
outside the support.
"""

from typing import NamedTuple

import numpy as np

from hettest._linalg.tolerances import EXACT
from hettest._solvers.local_constant import quantile_ranks
from hettest.exceptions import InputError, Note, doubt, warn
from hettest.fits.influence import Influence
from hettest.inference.covariance import covariance
from hettest.inference.dependence import Serial
from hettest.inference.distributions import NORMAL
from hettest.models.np_measure.smoother import Smoother

_FEWEST_BEYOND = 3  # rows beyond a quantile
_MOST_VARIABLES = 3


def check_loss(u: np.ndarray, taus: np.ndarray) -> np.ndarray:
    """rho_tau(u) = u (tau - 1{u < 0})."""
    return u * (taus[:, None] - (u < 0))


def marginal_quantiles(errors: np.ndarray, taus: np.ndarray) -> np.ndarray:
    """The sample quantiles of `errors` (..., n), shaped (..., K, 1)."""
    return np.sort(errors)[..., quantile_ranks(taus, errors.shape[-1]), None]


def losses(
    errors: np.ndarray, quantiles: np.ndarray, taus: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Each row's weighted check loss about `quantiles`."""
    return check_loss(errors[..., None, :] - quantiles, taus) * weights


def measure(
    errors: np.ndarray, quantiles: np.ndarray, taus: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The share of the marginal quantile's loss that `quantiles` save (Song and Taamouti 2021).

    It is 0 where there is no loss to save.
    """
    local = losses(errors, quantiles, taus, weights).sum(axis=-1)
    marginal = losses(errors, marginal_quantiles(errors, taus), taus, weights).sum(axis=-1)
    return 1 - np.divide(local, marginal, out=np.ones_like(local), where=marginal > 0)


def influence(
    errors: np.ndarray, quantiles: np.ndarray, taus: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The terms whose mean is the error of `measure` (Song and Taamouti 2021, Theorem 3)."""
    local = losses(errors, quantiles, taus, weights)
    marginal = losses(errors, marginal_quantiles(errors, taus), taus, weights)
    size = marginal.mean(axis=-1, keepdims=True)
    return (local.mean(axis=-1, keepdims=True) / size * marginal - local) / size


def standard_errors(terms: np.ndarray, maxlags: int) -> np.ndarray:
    """The standard error of the mean of each centred series in `terms` (Newey and West 1987)."""
    n = terms.shape[1]
    series = Serial(np.arange(n), maxlags)
    return covariance(Influence(terms.T), "HAC", series).bse / np.sqrt(n * (n - 1))


class Estimate(NamedTuple):
    """H at each tau, with each row left out of its own quantile and kept in it."""

    leave_out: np.ndarray
    leave_in: np.ndarray
    bse: np.ndarray

    def midpoint_interval(self, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        """The ends of intervals of level 1 - `alpha` about the average of the two."""
        centre, margin = (self.leave_out + self.leave_in) / 2, NORMAL.isf(alpha / 2) * self.bse
        return centre - margin, centre + margin


class Corrected(NamedTuple):
    """The bias-corrected H at each tau, and its standard error."""

    value: np.ndarray
    bse: np.ndarray

    def interval(self, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the confidence intervals of level 1 - `alpha`, within [0, 1].

        H is about a sum of squares, so its standard error grows as its root. The interval is
        therefore the square of sqrt(H) +- z se / (2 sqrt(H)). Within one standard error of 0,
        se stands for H in that divisor, and the upper end stays above H + z se.
        """
        margin = NORMAL.isf(alpha / 2) * self.bse
        step = margin / (2 * np.sqrt(np.maximum(self.value, np.maximum(self.bse, EXACT))))
        lower = np.minimum(np.maximum(np.sqrt(self.value) - step, 0) ** 2, self.value)
        return lower, np.minimum(self.value + margin + step**2, 1)


def estimate(
    smoother: Smoother,
    errors: np.ndarray,
    taus: np.ndarray,
    weights: np.ndarray,
    order: np.ndarray,
    maxlags: int,
) -> Estimate:
    """H from the residuals of the mean. `order` took the rows from their order in time."""
    marginal = losses(errors, marginal_quantiles(errors, taus), taus, weights).max(axis=1)
    if (marginal <= 1e-12 * np.abs(errors).max() * np.minimum(taus, 1 - taus)).any():
        raise InputError(
            "Every residual in the support equals the marginal quantile, so there is no loss to "
            "save. Widen the support."
        )
    (kept,), (left,) = smoother.both_quantiles(errors[None], taus)
    terms = influence(errors, left, taus, weights)
    return Estimate(
        measure(errors, left, taus, weights),
        measure(errors, kept, taus, weights),
        standard_errors(terms[:, np.argsort(order)] if maxlags else terms, maxlags),
    )


def tau_doubts(taus: np.ndarray, n: int) -> list[Note]:
    """Levels at which H is blind, or rests on a handful of the `n` rows."""
    notes = []
    if (np.abs(taus - 0.5) < 0.05 - 1e-9).any():
        notes.append(
            Note(
                "Near tau = 0.5 symmetric errors hide any change of scale: their median is 0 "
                "whatever the variance, and so is H. Rely on taus such as 0.25 and 0.75.",
                "powerless",
            )
        )
    for tau in taus[n * np.minimum(taus, 1 - taus) < _FEWEST_BEYOND][:1]:
        notes.append(
            Note(
                f"Fewer than {_FEWEST_BEYOND} of the {n:,} rows lie beyond tau = {tau:g}, so H "
                "there is mostly noise. Take a less extreme tau, or more rows.",
                "extreme-tau",
            )
        )
    return list(map(warn, notes))


def dimension_doubts(d: int) -> list[Note]:
    """Smoothing over so many variables that every window is wide or empty."""
    if d <= _MOST_VARIABLES:
        return []
    text = (
        f"Smoothing over {d} variables, more than three, leaves few rows in each window, so H is "
        "noisy and its intervals may not cover. Name one or two with scale= (exog_scale for "
        "arrays): the rest then enter the mean linearly."
    )
    return [doubt(text, "many-variables")]


def mean_doubts(smoother: Smoother) -> list[Note]:
    """Estimates of the mean whose bias passes for heteroskedasticity."""
    if smoother.mean == "nadaraya-watson":
        cause = "The paper's Nadaraya-Watson mean is biased where the mean is steep or curved"
    elif smoother.mean == "local" and (smoother.mean_bandwidth > smoother.bandwidth).any():
        cause = "With mean_bandwidth above bandwidth, as in the paper, a curved mean is biased"
    else:
        return []
    return [
        doubt(
            f"{cause}. The bias passes for heteroskedasticity, and the test can then reject most "
            "true nulls. Use mean='local' and mean_bandwidth='auto'.",
            "biased-mean",
        )
    ]
