"""A fit's residuals as one series in time, for the tests that take lags."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hettest._data.checks import check_count
from hettest._limits import limits
from hettest._linalg.tolerances import NEGLIGIBLE
from hettest.exceptions import InputError, doubt
from hettest.fits.adapters import as_fit
from hettest.fits.adapters.statsmodels import plain_residuals
from hettest.fits.protocol import Fit
from hettest.output.words import counted


@dataclass(frozen=True)
class Series:
    """A fit, the `order` that puts its rows oldest first, and their places in `time`, from 0."""

    fit: Fit
    order: np.ndarray | slice
    time: np.ndarray

    @classmethod
    def of(cls, given: Any, data: Any, method: str) -> "Series":
        """The series of a fit or of bare residuals, with any doubts among the fit's notes."""
        if method == "asymptotic":
            given = plain_residuals(given) or given
        fit = as_fit(given, data, needs=())
        data, size = fit.data, np.abs(fit.resid)
        if np.ptp(size) <= NEGLIGIBLE * size.max():
            raise InputError("The residuals all have the same size, so their squares are constant.")
        if data.time is not None and data.unit is not None:
            raise InputError(
                f"This test takes lags in one series, but the data are a panel of {data.unit.name}"
                ". Test one unit at a time, or use diagnose."
            )
        order: np.ndarray | slice = slice(None)
        if data.time is None:
            time = data.rows - data.rows[0]
            notes = data.calendar_doubts(gaps=time[-1] < len(time))
        else:
            order, steps = data.time.in_order(ranks=not data.time.fills_its_span)
            time, notes = np.cumsum([0, *steps[1:]]).astype(np.intp), []
        if gaps := time[-1] + 1 - len(time):
            text = f"The series has a gap ({gaps:,} rows). No lag reaches into a missing row."
            notes.append(doubt(text, "gaps"))
        return cls(replace(fit, notes=(*fit.notes, *notes)) if notes else fit, order, time)

    @property
    def resid(self) -> np.ndarray:
        """The residuals, oldest first."""
        return self.fit.resid[self.order]

    def check_lags(self, lags: int | None) -> int:
        """`lags`, or their default, if the series is long enough."""
        n = len(self.time)
        lags = max(min(10, n // 5), 1) if lags is None else check_count("lags", lags)
        if 2 * lags + 2 > n:
            raise InputError(
                f"Too few rows: {n:,} for {counted(lags, 'lag')}, which need at least "
                f"{2 * lags + 2:,}. Use fewer lags."
            )
        limits.check("columns", lags, "The table of lags", "Use fewer lags.")
        limits.check("cells", lags * n, "The table of lags", "Use fewer lags.")
        return lags
