"""Tests that regress the size or the logarithm of the residuals: Glejser, Harvey and Park."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hettest._data.checks import check_flag
from hettest._data.least_squares import LeastSquaresFit, as_least_squares, zero_rows
from hettest._data.linalg import is_constant
from hettest._data.projection import Projection
from hettest._data.variables import is_fitted, scale_design
from hettest._parallel import Progress
from hettest.classical import regressors
from hettest.classical.auxiliary import AuxiliaryTest, Form, Regressors, Spread, auxiliary_test
from hettest.classical.calibration import Calibration, Refit, documented
from hettest.exceptions import InputError, doubt
from hettest.inference.resampling import Resampler, Seed

_VARIANTS = {"lm": "studentized", "f": "F form", "normal": "for normal errors"}


def log_square(resid: np.ndarray) -> np.ndarray:
    """log e^2, kept finite where a permutation happens to give a residual of zero."""
    size = np.abs(resid)
    floor = 1e-9 * size.mean(axis=-1, keepdims=True) + np.finfo(float).tiny
    return 2 * np.log(np.maximum(size, floor))


def nonzero_rows(fit: LeastSquaresFit) -> tuple[np.ndarray | slice, list[str]]:
    """The rows whose residuals have a logarithm, and a warning if that is not all of them."""
    zero = zero_rows(fit)
    if not zero.any():
        return slice(None), []
    note = (
        f"The residual is zero in row {fit.data.index[np.argmax(zero)]} ({zero.sum():,} in all), "
        "as when a dummy stands for a single row. Zero has no logarithm, so such rows are left out "
        "of the regression of the log squared residuals."
    )
    return np.flatnonzero(~zero), [doubt(note)]


def _variance_of_size(resid: np.ndarray) -> np.ndarray:
    return (1 - 2 / np.pi) * np.mean(resid**2, axis=-1)


def _variance_of_log(resid: np.ndarray) -> float:
    return np.pi**2 / 2


SIZES = Spread("absolute residuals", np.abs, _variance_of_size)
LOGS = Spread("log squared residuals", log_square, _variance_of_log)


@documented
def glejser(
    fit: Any,
    scale: Any = None,
    *,
    studentize: bool = True,
    form: str = "lm",
    data: Any = None,
    method: str = "asymptotic",
    n_resamples: int = 999,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> AuxiliaryTest:
    """Test whether the absolute residuals are linear in some variables (Glejser 1969).

    The limit law needs symmetric errors (Godfrey 1996). `machado_santos_silva` does not.

    Parameters
    ----------
    {fit}
    scale : str, list of str or array-like, optional
        As in `breusch_pagan`. Glejser tried forms such as ``"~ np.sqrt(x)"`` and ``"~ I(1 / x)"``.
    studentize : bool
        True gives n R-squared. False divides the explained sum of squares by its value for normal
        errors, (1 - 2 / pi) times the residual variance.
    form : {"lm", "f"}
        The chi-square statistic, or the auxiliary regression's F.
    {shared}

    Returns
    -------
    AuxiliaryTest
    """
    calibration = Calibration(method, Resampler(n_resamples, rng, n_jobs, progress))
    shape = Form.of(form, check_flag("studentize", studentize))
    fit, z = scale_design(as_least_squares(fit, data), scale)
    return auxiliary_test(
        fit,
        SIZES,
        regressors.linear(fit, z, scale),
        shape,
        calibration,
        title=f"Glejser test ({_VARIANTS[shape.kind]})",
        needs="normal" if shape.kind == "normal" else "symmetric",
    )


@documented
def harvey(
    fit: Any,
    scale: Any = None,
    *,
    studentize: bool = True,
    form: str = "lm",
    data: Any = None,
    method: str = "asymptotic",
    n_resamples: int = 999,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> AuxiliaryTest:
    """Test whether the log squared residuals are linear in some variables (Harvey 1976).

    The limit law needs symmetric errors. Rows whose residual is zero are left out, with a warning.

    Parameters
    ----------
    {fit}
    scale : str, list of str or array-like, optional
        As in `breusch_pagan`.
    studentize : bool
        True gives n R-squared. False gives Harvey's own statistic, the explained sum of squares
        over 4.9348, which needs normal errors.
    form : {"lm", "f"}
        The chi-square statistic, or the auxiliary regression's F.
    {shared}

    Returns
    -------
    AuxiliaryTest
    """
    calibration = Calibration(method, Resampler(n_resamples, rng, n_jobs, progress))
    shape = Form.of(form, check_flag("studentize", studentize))
    fit, z = scale_design(as_least_squares(fit, data), scale)
    rows, notes = nonzero_rows(fit)
    return auxiliary_test(
        fit,
        LOGS,
        regressors.linear(fit, z, scale, rows),
        shape,
        calibration,
        title=f"Harvey test ({_VARIANTS[shape.kind]})",
        rows=rows,
        notes=notes,
        needs="normal" if shape.kind == "normal" else "symmetric",
    )


@documented
def park(
    fit: Any,
    scale: Any = None,
    *,
    form: str = "f",
    data: Any = None,
    method: str = "asymptotic",
    n_resamples: int = 999,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> AuxiliaryTest:
    """Test whether the variance is a power of some positive variables (Park 1966).

    This is `harvey` on their logarithms, so it depends on where their zero is. With one variable
    the statistic is the square of Park's t ratio, which ``.auxiliary`` shows with the power.

    Parameters
    ----------
    {fit}
    scale : str, list of str or array-like, optional
        As in `breusch_pagan`, before the logarithm is taken.
    form : {"f", "lm"}
        The auxiliary regression's F, or n R-squared.
    {shared}

    Returns
    -------
    AuxiliaryTest
    """
    calibration = Calibration(method, Resampler(n_resamples, rng, n_jobs, progress))
    shape = Form.of(form)
    fit, z = scale_design(as_least_squares(fit, data), scale)
    z = z.select(np.flatnonzero(~is_constant(z.values)).tolist())
    for name, lowest in zip(z.names, z.values.min(axis=0), strict=True):
        if lowest <= 0:
            raise InputError(
                f"Park's test takes the logarithm of {name!r}, which is not always positive (its "
                f'least value is {lowest:g}). Name positive variables, as in scale="~ x", or use '
                "harvey."
            )
    rows, notes = nonzero_rows(fit)
    logs = Regressors.of(Projection(np.log(z.values[rows])), [f"log({name})" for name in z.names])
    if is_fitted(scale):
        logs = replace(logs, rebuild=partial(_log_fitted, scale))
    else:
        logs = replace(logs, keys=(z.values,))
    return auxiliary_test(
        fit,
        LOGS,
        logs,
        shape,
        calibration,
        title="Park test" + " (LM form)" * (form == "lm"),
        rows=rows,
        notes=notes,
        needs="symmetric",
    )


def _log_fitted(kind: str, refit: Refit) -> Iterator[np.ndarray]:
    return (log_square(fitted)[:, None] for fitted in refit.fitted(kind))
