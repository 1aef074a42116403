"""Tests that regress the squared residuals: Breusch and Pagan's, and White's."""

from typing import Any

import numpy as np

from hettest._data.checks import check_flag
from hettest._data.least_squares import as_least_squares
from hettest._data.variables import scale_design
from hettest._parallel import Progress
from hettest.classical import regressors
from hettest.classical.auxiliary import AuxiliaryTest, Form, Spread, auxiliary_test
from hettest.classical.calibration import Calibration, documented
from hettest.inference.resampling import Resampler, Seed


def _variance_of_square(resid: np.ndarray) -> np.ndarray:
    return 2 * np.mean(resid**2, axis=-1) ** 2


SQUARES = Spread("squared residuals", np.square, _variance_of_square)


@documented
def breusch_pagan(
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
    """Test whether the squared residuals are linear in some variables (Breusch and Pagan 1979).

    Parameters
    ----------
    {fit}
    scale : str, list of str or array-like, optional
        What the variance may depend on: a formula such as ``"~ x + z"``, column names, values,
        ``"fitted"`` (Cook and Weisberg 1983) or ``"weighted-fitted"``. The default is the
        regressors. A constant is added. If it has gaps, the model is refitted without those rows.
    studentize : bool
        True gives Koenker's (1981) n R-squared. False gives the original statistic, which needs
        normal errors.
    form : {"lm", "f"}
        The chi-square statistic, or the auxiliary regression's F, which is always studentized.
    {shared}

    Returns
    -------
    AuxiliaryTest

    Examples
    --------
    >>> from hettest import datasets
    >>> test = breusch_pagan("dist ~ speed", data=datasets.load("cars"))
    >>> round(test.statistic, 4), test.df, round(test.pvalue, 4)
    (3.2149, 1, 0.073)
    """
    calibration = Calibration(method, Resampler(n_resamples, rng, n_jobs, progress))
    shape = Form.of(form, check_flag("studentize", studentize))
    fit, z = scale_design(as_least_squares(fit, data), scale)
    variant = {"lm": "Koenker's studentized", "f": "F form", "normal": "original"}[shape.kind]
    return auxiliary_test(
        fit,
        SQUARES,
        regressors.linear(fit, z, scale),
        shape,
        calibration,
        title=f"Breusch-Pagan test ({variant})",
        needs="normal" if shape.kind == "normal" else None,
    )


@documented
def white(
    fit: Any,
    scale: Any = None,
    *,
    interactions: bool = True,
    form: str = "lm",
    data: Any = None,
    method: str = "asymptotic",
    n_resamples: int = 999,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> AuxiliaryTest:
    """Test whether the squared residuals are quadratic in some variables (White 1980).

    Redundant terms, such as the square of a dummy, are left out and cost no degree of freedom.

    Parameters
    ----------
    {fit}
    scale : str, list of str or array-like, optional
        As in `breusch_pagan`. ``"fitted"`` gives the fitted values and their squares.
    interactions : bool
        Whether to include the products of different variables.
    form : {"lm", "f"}
        n R-squared, or the auxiliary regression's F.
    {shared}

    Returns
    -------
    AuxiliaryTest
    """
    calibration = Calibration(method, Resampler(n_resamples, rng, n_jobs, progress))
    shape, interactions = Form.of(form), check_flag("interactions", interactions)
    fit, z = scale_design(as_least_squares(fit, data), scale)
    return auxiliary_test(
        fit,
        SQUARES,
        regressors.quadratic(fit, z, scale, interactions),
        shape,
        calibration,
        title="White test" + " (F form)" * (form == "f"),
        way_out=regressors.FEWER_TERMS,
    )
