"""Least squares with fixed effects, which are removed by demeaning and never become dummies."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from hettest._data.model_data import ModelData
from hettest._linalg import Projection, independent_columns, storage_noise
from hettest._linalg.tolerances import ROUNDING, TIED
from hettest._solvers.demean import Effects
from hettest.exceptions import InputError, Note
from hettest.fits.influence import Influence
from hettest.fits.least_squares import LeastSquaresFit, Refit
from hettest.fits.protocol import Ability


@dataclass(frozen=True, eq=False, kw_only=True)
class AbsorbedFit(LeastSquaresFit):
    """The within estimator: least squares after ``data.absorbed`` is removed from y and from X.

    ``data.x`` holds the raw regressors, with no intercept. `projection`, `response` and `wresid`
    are those of the demeaned data. Coefficients and residuals are those of a fit with dummies
    (Frisch and Waugh 1933).
    """

    abilities: ClassVar[frozenset[Ability]] = frozenset({"regressors", "influence"})

    @cached_property
    def effects(self) -> Effects:
        """The space of the absorbed dummies, under `total_weights`."""
        return Effects([each.codes for each in self.data.absorbed], self.total_weights)

    def within(self, values: np.ndarray) -> np.ndarray:
        """A vector, or each column of a matrix, less the effects that `total_weights` fit to it.

        Neither `values` nor the result is multiplied by the weights.
        """
        return self.effects.remove(np.asarray(values, dtype=float))

    @cached_property
    def within_x(self) -> np.ndarray:
        """The regressors after `within`."""
        return self.within(self.data.x.values)

    @property
    def df_resid(self) -> int:
        return self.nobs - self.projection.rank - self.effects.rank

    @cached_property
    def response(self) -> np.ndarray:
        y, weights = self.within(self.data.y), self.total_weights
        return y if weights is None else np.sqrt(weights) * y

    @cached_property
    def projection(self) -> Projection:
        return Projection(self.within_x, constant=False, weights=self.total_weights)

    @cached_property
    def fitted(self) -> np.ndarray:
        return self.data.y - self.resid / self.sqrt_weights

    @property
    def influence(self) -> Influence:
        """That of the slopes. Its leverage includes the effects."""
        return replace(super().influence, effects=self.effects)

    def reweighted(self, weights: np.ndarray | None) -> "AbsorbedFit":
        return AbsorbedFit(data=replace(self.data, weights=weights))

    def design_with_constant(self) -> np.ndarray:
        raise self._needs_dummies()

    def refit(self, responses: np.ndarray) -> Refit:
        raise self._needs_dummies()

    def checked(self) -> "AbsorbedFit":
        """This fit without its intercept, and without regressors that are absorbed or redundant."""
        if (data := without_intercept(self.data)) is not self.data:
            return replace(self, data=data).checked()
        x = data.x
        if self.nobs - self.effects.rank < 2:
            raise InputError(
                f"Too few rows: {self.nobs:,} for {self.effects.rank:,} effects of {self._names}, "
                "so the fit is perfect or nearly so. Is it an ID? Absorb a coarser category."
            )
        noise, left = storage_noise(x.values), np.linalg.norm(self.within_x, axis=0)
        floor = TIED * np.ptp(x.values, axis=0) + ROUNDING * np.abs(x.values[0])
        varying = np.flatnonzero(left > np.maximum(floor * np.sqrt(self.nobs), noise))
        within = self.within_x if len(varying) == x.width else self.within_x[:, varying]
        kept = varying[independent_columns(within, constant=True, noise=noise[varying])].tolist()
        if len(kept) == x.width:
            super().checked()
            return self
        causes = {
            f"since they do not vary within the absorbed {self._names}": x.without(
                varying.tolist()
            ).names,
            "as collinear, since the other regressors and effects span them": [
                x.names[j] for j in varying if j not in kept
            ],
        }
        notes = [
            Note(f"Left out {why}: {', '.join(v)}.", "redundant") for why, v in causes.items() if v
        ]
        return replace(
            self, data=replace(data, x=x.select(kept)), notes=(*self.notes, *notes)
        ).checked()

    @property
    def _names(self) -> str:
        return " and ".join(repr(each.name) for each in self.data.absorbed)

    def _needs_dummies(self) -> InputError:
        return InputError(
            f"This method cannot follow the absorbed effects of {self._names}. Put them in the "
            "formula with C(...), or use breusch_pagan, which can."
        )


def without_intercept(data: ModelData) -> ModelData:
    """`data` without the intercept, if they have absorbed effects, which include it."""
    x = data.x
    if not data.absorbed or x.constant is None:
        return data
    return replace(data, x=x.select([j for j in range(x.width) if j != x.constant]))
