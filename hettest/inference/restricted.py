"""Least squares under linear restrictions, and the Lagrange multiplier test of them."""

from dataclasses import dataclass

import numpy as np

from hettest._linalg import independent_columns
from hettest.exceptions import InputError, Note, doubt
from hettest.fits.influence import Influence
from hettest.inference.dependence import Clustered, Dependence, Serial
from hettest.inference.distributions import ChiSquare
from hettest.inference.hypothesis import HypothesisTest
from hettest.inference.small_sample import nested_rank
from hettest.inference.wald import quadratic_form

# With fewer clusters than this for each restriction, the LM statistic can hardly reject.
_CLUSTERS_PER_RESTRICTION = 5


@dataclass(frozen=True, eq=False)
class Restricted:
    """A fit under R b = q.

    Attributes
    ----------
    excluded : ndarray, (n, q)
        An orthonormal basis r of what the restrictions remove from the regressors. If they set
        coefficients to zero, it spans those regressors' residuals on the others.
    triangle : ndarray
        T, such that the error in R b is T' r'y.
    score : ndarray
        r'u, with u the restricted residuals.
    """

    influence: Influence
    excluded: np.ndarray
    triangle: np.ndarray
    score: np.ndarray

    @classmethod
    def of(cls, influence: Influence, matrix: np.ndarray, gap: np.ndarray) -> "Restricted":
        """The fit under restrictions R = `matrix`, where R b - q is `gap`."""
        contrasts = (matrix @ influence.to_coef).T
        if independent_columns(contrasts).size < len(matrix):
            raise InputError("Some of the restrictions repeat the others. Test fewer of them.")
        axes, triangle = np.linalg.qr(contrasts)
        return cls(influence, influence.loadings @ axes, triangle, np.linalg.solve(triangle.T, gap))

    @property
    def resid(self) -> np.ndarray:
        """The restricted residuals, u = e + r r'u."""
        return self.influence.errors + self.excluded @ self.score


def usual_lm_test(restricted: Restricted, null: str) -> HypothesisTest:
    """n R^2 of the restricted residuals on all regressors. Absorbed effects are taken off n."""
    influence, score, resid = restricted.influence, restricted.score, restricted.resid
    n = influence.nobs - (0 if influence.effects is None else influence.effects.rank)
    return HypothesisTest.from_law(
        n * (score @ score) / (resid @ resid),
        ChiSquare(len(score)),
        df=len(score),
        name="LM test",
        null=null,
        assumptions="independent errors of one variance",
    )


def robust_lm_test(restricted: Restricted, dependence: Dependence, null: str) -> HypothesisTest:
    """s'V^-1 s, with s the sum of r u and V the sum of its terms' squares (Wooldridge 1991).

    For independent rows that is n - SSR of the regression of 1 on r u. With clusters, V is from
    their sums, and for a time series it is Newey and West's. Absorbed effects shrink the
    residuals, for which V is corrected.
    """
    influence, score = restricted.influence, restricted.score
    rows, effects = restricted.excluded * restricted.resid[:, None], influence.effects
    notes = one_way_doubts(dependence)
    if effects is not None and isinstance(dependence, Clustered):
        crossing = effects.rank - nested_rank(influence, [dependence.groups])
        rows *= np.sqrt(1 + crossing / (influence.nobs - effects.rank))
    elif effects is not None:
        rows /= np.sqrt(np.maximum(1 - effects.leverage, 1 / influence.nobs))[:, None]
    if isinstance(dependence, Serial):
        assumptions = "a stationary series whose dependence dies out within a few lags"
    else:
        assumptions = independent_units(dependence)
        if dependence.count < _CLUSTERS_PER_RESTRICTION * (len(score) + 1):
            text = (
                f"The statistic cannot exceed {dependence.count}, the number of independent rows "
                "or clusters, so the test has little power. Use wild_bootstrap."
            )
            notes.append(doubt(text, "few-clusters"))
    return HypothesisTest.from_law(
        quadratic_form(score, dependence.covariance(rows)),
        ChiSquare(len(score)),
        df=len(score),
        name="Robust LM test",
        null=null,
        assumptions=assumptions,
        notes=notes,
    )


def independent_units(dependence: Dependence) -> str:
    """What a test assumes of rows that are not a time series."""
    if isinstance(dependence, Clustered):
        return f"independent clusters of {dependence.groups.name} ({dependence.count:,})"
    return "independent rows"


def one_way_doubts(dependence: Dependence) -> list[Note]:
    """Warn that a test uses only the coarser of two ways of clusters, unless it holds the other."""
    if not isinstance(dependence, Clustered):
        return []
    coarser = dependence.groups
    return [
        doubt(
            f"This test allows for the coarser clusters, those of {coarser.name!r}, and not for "
            f"those of {way.name!r}. f_test allows for both.",
            "dependence-ignored",
        )
        for way in dependence.ways
        if not way.is_nested_in(coarser)
    ]
