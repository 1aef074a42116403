"""Checks that the rows are one unbroken series of returns, oldest first."""

from typing import Any

import numpy as np
import pandas as pd

from hettest._data.model_data import ModelData
from hettest.exceptions import InputError, doubt

_ISO_DATE = r"\d{4}-\d\d(-\d\d([ T].*)?)?"
_STANDARDISED = (
    "The series is the standardised residuals of a volatility model. The test asks whether any "
    "ARCH is left, and ignores that the model was fitted: its p-value tends to be too large."
)
_RESIDUALS = (
    "The series is the residuals of a fitted mean model. The p-value ignores that they were "
    "estimated; give the mean model as exog or as a formula to allow for that."
)


def series_of(endog: Any) -> tuple[Any, tuple[str, ...]]:
    """The series that `endog` stands for, with notes. A fitted model stands for its residuals."""
    if isinstance(endog, pd.Series):
        return endog, (_STANDARDISED,) if endog.name == "std_resid" else ()
    if hasattr(endog, "params") and not isinstance(endog, pd.DataFrame):
        if hasattr(endog, "std_resid"):
            return endog.std_resid, (_STANDARDISED,)
        if hasattr(endog, "resid"):
            resid = getattr(endog, "wresid", endog.resid)
            # The first residuals of an integrated state space model are the series' own level.
            return resid[getattr(endog, "loglikelihood_burn", 0) :], (_RESIDUALS,)
    return endog, ()


def check_unbroken(data: ModelData) -> None:
    """Refuse a missing row inside the series, and a dated index that does not run forwards."""
    breaks = np.flatnonzero(np.diff(data.rows) > 1)
    if breaks.size:
        count = data.rows[-1] - data.rows[0] + 1 - len(data.rows)
        raise InputError(
            f"The series has a gap: values are missing (NaN) after row {data.index[breaks[0]]} "
            f"({count:,} in all). Closing it would pair rows that are not neighbours. Fill the "
            "gap, use an unbroken stretch, or drop the rows yourself if they are holidays."
        )
    times = _times(data.index)
    if times is not None and (back := np.flatnonzero(np.diff(times) < 0)).size:
        found = "newest first" if (np.diff(times) <= 0).all() else "not sorted"
        raise InputError(
            f"The dates in the index are {found}: {data.index[back[0] + 1]} follows "
            f"{data.index[back[0]]}. Lags need one series in time order, oldest first: call "
            "sort_index() before computing returns."
        )


def calendar_doubts(data: ModelData) -> list[str]:
    """Warn of dates that repeat, skip, or (in a column of the frame) do not run forwards."""
    labels, times = data.index, _times(data.index)
    if times is None and data.source is not None:
        columns = {
            name: pd.Index(column.iloc[data.rows])
            for name, column in data.source.items()
            if column.dtype.kind in "MO"
        }
        dated = {name: t for name, column in columns.items() if (t := _times(column)) is not None}
        rising = [name for name, t in dated.items() if (np.diff(t) >= 0).all()]
        if dated and not rising:
            return [
                doubt(
                    f"The dates in column {next(iter(dated))!r} are not in time order, but lags "
                    "follow the order of the rows. Sort the rows, oldest first."
                )
            ]
        if rising:
            labels, times = columns[rising[0]], dated[rising[0]]
    if times is None:
        return []
    steps = np.diff(times)
    if not steps.all():
        date = labels[int(np.argmin(steps))]
        return [doubt(f"The date {date} repeats. The rows must be one series, not a panel.")]
    usual, long = np.quantile(steps, [0.5, 0.95], method="lower")
    regular = long < 1.15 * usual
    if steps.max() > (1.5 if regular else 5) * long and np.sum(steps > steps.max() / 2) <= 3:
        at = int(np.argmax(steps))
        return [
            doubt(
                f"The dates have a gap, from {labels[at]} to {labels[at + 1]}. The rows on either "
                "side of it are treated as neighbours."
            )
        ]
    return []


def level_doubts(data: ModelData, resid: np.ndarray) -> list[str]:
    """Warn of a series that is not centred on zero, or whose level its past predicts."""
    centred = resid - resid.mean()
    correlation = centred[1:] @ centred[:-1] / (centred @ centred)
    signs = np.sign(resid - np.median(resid))
    # Unlike the correlation's, this score's null law does not widen under ARCH.
    persistence = signs[1:] @ signs[:-1] / np.sqrt(len(resid))
    positive = data.y.min() > 0
    name = repr(data.y_name)
    if correlation > (0.5 if positive else 0.8) and persistence > 2:
        message = (
            f"{name} looks like prices rather than returns: its autocorrelation is "
            f"{correlation:.2f}. ARCH describes changes, so use np.log(price).diff()."
        )
    elif resid.min() > 0 and len(resid) >= 20:
        message = (
            f"{name} is always positive, like prices or gross returns, and no mean was removed. "
            'Use returns, or a mean model such as "ret ~ 1".'
        )
    elif abs(correlation) > 0.3 and abs(persistence) > 4:
        message = (
            f"{name} has an autocorrelation of {correlation:.2f}, which the test can mistake for "
            'ARCH. Add lags to the mean model, as in "ret ~ ret.shift(1)".'
        )
    else:
        return []
    return [doubt(message)]


def _times(labels: pd.Index) -> np.ndarray | None:
    """The labels as numbers, if they are all dates."""
    if isinstance(labels, pd.MultiIndex) or labels.hasnans:
        return None
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return np.asarray(labels.asi8)
    kind = labels[:5].inferred_type
    if kind in ("date", "datetime") or (
        kind == "string" and labels[:5].str.fullmatch(_ISO_DATE).all()
    ):
        return _parsed(labels)
    return None


def _parsed(labels: pd.Index) -> np.ndarray | None:
    dates = pd.to_datetime(labels, errors="coerce", utc=True, format="ISO8601")
    return None if dates.hasnans else np.asarray(dates.asi8)
