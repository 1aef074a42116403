"""Tests of a spread that depends on its own past: Engle's, McLeod and Li's, and Li and Mak's."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hettest._data import volatility
from hettest._data.checks import check_count
from hettest._data.frames import check_finite, from_polars, numeric_table
from hettest._data.least_squares import LeastSquaresFit, as_least_squares, own_residuals
from hettest._data.projection import Projection
from hettest._limits import limits
from hettest._parallel import Progress
from hettest.classical.auxiliary import AuxiliaryTest, Form, Regressors, describe
from hettest.classical.calibration import Calibration, Refit, T, documented, ratio
from hettest.exceptions import InputError, doubt
from hettest.inference.hypothesis import HypothesisTest
from hettest.inference.laws import ChiSquare, Law
from hettest.inference.resampling import Resampler, Seed, permutations
from hettest.output.summary import Table

_NO_ARCH = "the variance does not depend on past errors"

# The statistic of each row of residuals.
_Statistic = Callable[[np.ndarray], np.ndarray]


@documented
def arch_lm(
    fit: Any,
    lags: int = 1,
    *,
    form: str = "lm",
    data: Any = None,
    method: str = "asymptotic",
    n_resamples: int = 999,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> AuxiliaryTest:
    """Regress the squared residuals on their own lags (Engle 1982).

    Parameters
    ----------
    fit : least-squares fit, str or array-like
        As in `breusch_pagan`, or a series of residuals, which is not demeaned. The rows are in
        the order of time.
    lags : int
        The number of lags.
    form : {"lm", "f"}
        R-squared times the rows that have all their lags, or the regression's F.
    {shared}

    Returns
    -------
    AuxiliaryTest
    """
    calibration = Calibration(method, Resampler(n_resamples, rng, n_jobs, progress))
    shape, lags = Form.of(form), check_count("lags", lags)
    series = _Series.of(fit, data, method)
    series.check_lags(lags)
    time = series.time
    rows = lags + np.flatnonzero(time[lags:] - time[:-lags] == lags)
    if len(rows) < lags + 2:
        raise InputError(
            f"Too few rows: {len(rows):,} have all of their {lags} lags. Use fewer lags."
        )
    squares = series.resid**2
    names = [f"lag {k}" for k in range(1, lags + 1)]
    right = Regressors(Projection(_lagged(squares, rows, lags), overwrite=True), names, "")
    if right.space.rank == 1:
        raise InputError("The lagged squared residuals are all the same, so they explain nothing.")
    details = describe(right, squares[rows], "squared residuals")
    law, df = shape.law(right.space, len(rows))
    return series.test(
        calibration,
        float(shape.statistic(right.space, squares[rows])),
        law,
        partial(_lag_regressions, shape, rows, lags),
        kind=AuxiliaryTest,
        name=f"Engle's ARCH test ({'F' if form == 'f' else 'LM'} form) with {_count(lags)}",
        df=df,
        details=details,
    )


def _lagged(values: np.ndarray, rows: np.ndarray, lags: int) -> np.ndarray:
    return np.array([values[rows - k] for k in range(1, lags + 1)]).T


def _lag_regressions(form: Form, rows: np.ndarray, lags: int, resid: np.ndarray) -> np.ndarray:
    return np.array([form.statistic(Projection(_lagged(s, rows, lags)), s[rows]) for s in resid**2])


@documented
def mcleod_li(
    fit: Any,
    lags: int | None = None,
    *,
    data: Any = None,
    method: str = "asymptotic",
    n_resamples: int = 999,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> HypothesisTest:
    """Ljung and Box's test on the squared residuals (McLeod and Li 1983).

    Parameters
    ----------
    fit : least-squares fit, str or array-like
        As in `arch_lm`.
    lags : int, optional
        The number of autocorrelations. The default is 10, or a fifth of the rows if that is less.
    {shared}

    Returns
    -------
    HypothesisTest
    """
    calibration = Calibration(method, Resampler(n_resamples, rng, n_jobs, progress))
    series = _Series.of(fit, data, method)
    lags = series.check_lags(lags)
    n, present = len(series.time), np.zeros(series.time[-1] + 1)
    present[series.time] = 1
    pairs = np.array([present[k:] @ present[:-k] for k in range(1, lags + 1)])
    if not pairs.all():
        raise InputError(f"No two rows are {np.argmin(pairs) + 1} apart: there are too many gaps.")
    statistic = partial(_portmanteau, series.time, n * (n + 2) / pairs)
    return series.test(
        calibration,
        float(statistic(series.resid)),
        ChiSquare(lags),
        statistic,
        name=f"McLeod-Li test with {_count(lags)}",
        df=lags,
        details=[_correlogram(series, lags)],
    )


def _autocorrelations(time: np.ndarray, lags: int, resid: np.ndarray) -> np.ndarray:
    """Those of the squares. A gap in `time` adds nothing to any sum."""
    squares = resid**2
    centred = np.zeros((*resid.shape[:-1], time[-1] + 1))
    centred[..., time] = squares - squares.mean(axis=-1, keepdims=True)
    length = centred.shape[-1]
    sums = [
        np.einsum("...t,...t->...", centred[..., k:], centred[..., : length - k])
        for k in range(lags + 1)
    ]
    return ratio(np.stack(sums[1:], axis=-1), sums[0][..., None])


def _portmanteau(time: np.ndarray, weights: np.ndarray, resid: np.ndarray) -> np.ndarray:
    return _autocorrelations(time, len(weights), resid) ** 2 @ weights


def _correlogram(series: "_Series", lags: int) -> Table:
    values = {"autocorrelation": _autocorrelations(series.time, lags, series.resid)}
    return Table("Squared residuals", pd.DataFrame(values, pd.RangeIndex(1, lags + 1, name="lag")))


@documented
def li_mak(
    fit: Any,
    lags: int | None = None,
    *,
    arch_order: int = 0,
    data: Any = None,
    method: str = "asymptotic",
    n_resamples: int = 999,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> HypothesisTest:
    """Test for ARCH that a fitted volatility model has left behind (Li and Mak 1994).

    Fitting the model shrinks the autocorrelations of the squared standardised residuals, and the
    statistic allows for it. Permutations shuffle those residuals and do not fit the model again.

    Parameters
    ----------
    fit : ARCHModelResult, array-like, least-squares fit or str
        A result of the ``arch`` package; or the standardised residuals of a pure ARCH model, with
        `arch_order`. A least-squares fit counts as ARCH(0).
    lags : int, optional
        The number of autocorrelations. The default is 10, or a fifth of the rows if that is less.
    arch_order : int
        For a series, the order q of the model that standardised it. The first q autocorrelations
        are left out.
    {shared}

    Returns
    -------
    HypothesisTest
    """
    calibration = Calibration(method, Resampler(n_resamples, rng, n_jobs, progress))
    order = check_count("arch_order", arch_order, 0)
    statistic: _Statistic
    if volatility.is_arch_result(fit):
        if order:
            raise InputError("arch_order is for a series: a fitted model knows its own order.")
        resid, gradient = volatility.standardised(fit)
        series = _Series.of(resid, None, method)
        lags = series.check_lags(lags)
        model = Projection(gradient)
        df = _unexplained_lags(model, lags, series.resid)[0].rank - 1
        statistic = partial(_corrected_portmanteau, model, lags)
        subject = f"after {fit.model.volatility.name}"
    else:
        series = _Series.of(fit, data, method)
        lags = series.check_lags(lags)
        df = lags - order
        weights = len(series.time) * (np.arange(lags) >= order)
        statistic, subject = partial(_portmanteau, series.time, weights), f"after ARCH({order})"
    if df < 1:
        raise InputError(f"The model accounts for all {_count(lags)}: ask for more lags.")
    return series.test(
        calibration,
        float(statistic(series.resid[None])[0]),
        ChiSquare(df),
        statistic,
        name=f"Li-Mak test with {_count(lags)}, {subject}",
        null="no ARCH is left in the standardised errors",
        df=df,
        details=[_correlogram(series, lags)],
    )


def _unexplained_lags(
    model: Projection, lags: int, resid: np.ndarray
) -> tuple[Projection, np.ndarray]:
    """The lags of the centred squares, and those squares, each less its fit on `model`."""
    centred = resid**2 - np.mean(resid**2)
    past = _lagged(np.pad(centred, (lags, 0)), lags + np.arange(len(resid)), lags).T
    rest = model.residuals(past)
    live = np.linalg.norm(rest, axis=1) > 1e-4 * np.linalg.norm(past, axis=1)
    return Projection(rest[live].T), model.residuals(centred)


def _corrected_portmanteau(model: Projection, lags: int, resid: np.ndarray) -> np.ndarray:
    """n r'V^-1 r, as a regression: V is what the gradient of log variance leaves of the lags."""
    return np.array([Form("lm").statistic(*_unexplained_lags(model, lags, row)) for row in resid])


@dataclass(frozen=True)
class _Series:
    """Residuals with their places in time, from 0, and their fit if they have one."""

    resid: np.ndarray
    time: np.ndarray
    fit: LeastSquaresFit | None
    notes: tuple[str, ...]

    @classmethod
    def of(cls, given: Any, data: Any, method: str) -> "_Series":
        ready = own_residuals(given) if method == "asymptotic" else None
        given, fit = from_polars(given) if ready is None else ready, None
        if isinstance(given, np.ndarray | pd.Series | pd.DataFrame | list | tuple):
            resid, time, index = _complete_values(given)
        else:
            fit = as_least_squares(given, data)
            resid, time, index = fit.resid, fit.data.rows, fit.data.index
        size = np.abs(resid)
        if np.ptp(size) <= 1e-10 * size.max():
            raise InputError("The residuals all have the same size, so their squares are constant.")
        notes = []
        if gaps := time[-1] - time[0] + 1 - len(time):
            notes.append(
                doubt(f"The series has a gap ({gaps:,} rows). No lag reaches into a missing row.")
            )
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            notes += [] if index.is_monotonic_increasing else [doubt(_UNSORTED)]
        return cls(resid, time - time[0], fit, tuple(notes))

    def check_lags(self, lags: int | None) -> int:
        n = len(self.time)
        lags = max(min(10, n // 5), 1) if lags is None else check_count("lags", lags)
        if 2 * lags + 2 > n:
            raise InputError(
                f"Too few rows: {n:,} for {_count(lags)}, which need at least {2 * lags + 2:,}. "
                "Use fewer lags."
            )
        limits.check("columns", lags, "The table of lags", "Use fewer lags.")
        limits.check("cells", lags * n, "The table of lags", "Use fewer lags.")
        return lags

    def test(
        self,
        calibration: Calibration,
        observed: float,
        law: Law,
        statistic: _Statistic,
        *,
        kind: type[T] = HypothesisTest,  # type: ignore[assignment]
        null: str = _NO_ARCH,
        **labels: Any,
    ) -> T:
        labels |= {"null": null, "notes": self.notes}
        if self.fit is not None:
            refitted = partial(_on_refit, statistic)
            return calibration.test(self.fit, observed, law, refitted, kind=kind, **labels)
        if calibration.method == "asymptotic":
            result = kind.from_law(observed, law, **labels)
        else:
            draws = calibration.draws.run(
                _shuffled, statistic, self.resid, cells=4 * len(self.resid), label="Permutations"
            )
            result = kind.from_draws(observed, draws, **labels)
        assert isinstance(result, kind)
        return result


_UNSORTED = "The dates are not in increasing order, but lags follow the rows. Sort them first."


def _complete_values(given: Any) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    values, _ = numeric_table(given, "The series")
    if values.shape[1] != 1:
        raise InputError(f"The series must be one column, not {values.shape[1]}.")
    time = np.flatnonzero(~np.isnan(values[:, 0]))
    if len(time) < 4:
        raise InputError(f"Too few rows: the series has {len(time)} values that are not missing.")
    labelled = isinstance(given, pd.Series | pd.DataFrame)
    index = given.index if labelled else pd.RangeIndex(len(values))
    if len(time) < len(values):
        values, index = values[time], index[time]
    check_finite(values, ["The series"], index)
    return values[:, 0], time, index


def _on_refit(statistic: _Statistic, refit: Refit) -> np.ndarray:
    return statistic(refit.resid)


def _shuffled(
    rng: np.random.Generator, count: int, statistic: _Statistic, resid: np.ndarray
) -> np.ndarray:
    return statistic(permutations(rng, count, resid))


def _count(lags: int) -> str:
    return f"{lags} lag{'s' * (lags > 1)}"
