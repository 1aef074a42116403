"""Residuals whose model we cannot fit again."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from hettest._data.build import from_arrays
from hettest._data.frames import numeric_table
from hettest.exceptions import InputError, Note, doubt
from hettest.fits.protocol import Ability, Fit

_FEWEST_VALUES = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class ResidualSeries(Fit):
    """A series of residuals, which `data` holds as its response.

    Attributes
    ----------
    volatility_model : str or None
        The name of the model that standardised them, if one did.
    volatility, variance_gradient : ndarray or None
        That model's standard deviations, and a basis of the centred gradient of its log variance.
    """

    volatility_model: str | None = None
    volatility: np.ndarray | None = None
    variance_gradient: np.ndarray | None = None

    abilities: ClassVar[frozenset[Ability]] = frozenset()

    @classmethod
    def of(cls, values: Any, burn: int = 0, **fields: Any) -> "ResidualSeries":
        """The values that are not missing, less the first `burn`."""
        table, _ = numeric_table(values, "The series")
        if table.shape[1] != 1:
            raise InputError(f"The series must be one column, not {table.shape[1]}.")
        if (present := np.sum(~np.isnan(table[burn:]))) < _FEWEST_VALUES:
            raise InputError(f"Too few rows: the series has {present} values that are not missing.")
        data = from_arrays(values, None, missing="drop")
        if burn:
            data = data.take(data.rows >= burn)
        fields["notes"] = (*fields.get("notes", ()), *_start_up_doubts(data.y))
        return cls(data=replace(data, labelled=hasattr(values, "iloc")), **fields)

    @property
    def resid(self) -> np.ndarray:
        return self.data.y

    @property
    def fitted(self) -> np.ndarray:
        return np.zeros(self.nobs)

    @property
    def df_resid(self) -> int:
        return self.nobs


def _start_up_doubts(resid: np.ndarray) -> list[Note]:
    """Warn of a first value that dwarfs the rest, as the level of a differenced series does."""
    first, rest = np.abs(resid[:2]).max(), np.abs(resid[2:])
    if len(rest) < 20 or first <= 5 * np.quantile(rest, 0.99) or first**2 < rest @ rest / 4:
        return []
    text = (
        f"The series starts with a value of size {first:.4g}, far beyond all the others, which can "
        "hide any ARCH. The first residuals of a differenced ARIMA model are the series' own "
        "level: pass the fitted model itself, or leave them out."
    )
    return [doubt(text, "start-up")]
