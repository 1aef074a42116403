"""What every test may ask of a fitted model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np
import pandas as pd

from hettest._data.model_data import ModelData
from hettest._linalg.tolerances import NEGLIGIBLE
from hettest.exceptions import InputError, Note

F = TypeVar("F", bound="Fit")

# "regressors": its errors belong to a regression, and are not just a series.
# "influence": it has `coef` and `influence`. "refit": it has `refit`, for other responses.
Ability = Literal["regressors", "influence", "refit"]


@dataclass(frozen=True, eq=False)
class Reported:
    """The standard errors that the user's own fit reports: their kind, and them by name."""

    cov_type: str
    bse: pd.Series
    pvalues: pd.Series


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(ABC):
    """A fitted model. Each result is computed once, when it is first used.

    Attributes
    ----------
    data : ModelData
        The rows, with their weights, clusters and times.
    notes : tuple of str
        What the reader of any test on this fit should know.
    reported : Reported or None
        The user's own standard errors, if they are not the classical ones.
    """

    data: ModelData
    notes: tuple[Note, ...] = ()
    reported: Reported | None = None

    abilities: ClassVar[frozenset[Ability]]

    @property
    @abstractmethod
    def resid(self) -> np.ndarray:
        """The residuals times `sqrt_weights`, which have one variance if the weights are right."""

    @property
    @abstractmethod
    def fitted(self) -> np.ndarray:
        """The fitted values, in the units of the response."""

    @property
    @abstractmethod
    def df_resid(self) -> int:
        """The rows less the fitted parameters."""

    @property
    def nobs(self) -> int:
        """The number of rows."""
        return len(self.data.y)

    @property
    def weights(self) -> np.ndarray | None:
        """Inverse variances up to a factor, if there are any."""
        return self.data.weights

    @cached_property
    def sqrt_weights(self) -> np.ndarray:
        """The square roots of `weights`, or ones."""
        return np.ones(self.nobs) if self.weights is None else np.sqrt(self.weights)

    @property
    def has_estimated_weights(self) -> bool:
        """Whether `weights` were estimated from the same data."""
        return False

    @property
    def rounding(self) -> float:
        """The size of a residual that is zero but for rounding."""
        return 0.0

    def zero_rows(self) -> np.ndarray:
        """Whether each residual is zero but for rounding."""
        size = np.abs(self.resid)
        return size <= self.rounding + NEGLIGIBLE / 10 * size.mean()

    def weighted(self, noun: str) -> str:
        """`noun`, such as "errors", after the word "weighted" if there are weights."""
        return noun if self.weights is None else f"weighted {noun}"

    def checked(self: F) -> F:
        """This fit, unless it leaves no variance to study."""
        return self

    def relabelled(self: F, **fields: Any) -> F:
        """The same fit with other notes or labels. Unlike ``replace``, it keeps what is solved."""
        fit = replace(self, **fields)
        vars(fit).update({name: v for name, v in vars(self).items() if name not in vars(fit)})
        return fit

    def subset(self: F, rows: np.ndarray) -> F:
        """The same model, fitted to some of the rows."""
        return replace(self, data=self.data.take(rows), reported=None).checked()

    def without_gaps(self: F, complete: np.ndarray, role: str) -> F:
        """The fit on the rows where the variable `role` is `complete`."""
        if complete.all():
            return self
        if not complete.any():
            raise InputError(f"{role} is missing in every row of the fit.")
        lost = int((~complete).sum())
        text = f"{role} is missing in {lost:,} rows, so the model was refitted without them."
        return replace(self, notes=(*self.notes, Note(text, "refitted"))).subset(complete)
