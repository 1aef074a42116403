"""Tests that the slopes of the log variance are zero."""

from functools import partial

import numpy as np

from hettest._data.checks import check_choice
from hettest._data.design import Design
from hettest._data.least_squares import LeastSquaresFit
from hettest.classical import regressors
from hettest.classical.auxiliary import Form, auxiliary_test
from hettest.classical.calibration import Calibration, Refit, listed
from hettest.classical.squares import SQUARES
from hettest.classical.transformed import LOGS, nonzero_rows
from hettest.exceptions import ConvergenceError, InputError
from hettest.inference.hypothesis import HypothesisTest
from hettest.inference.laws import ChiSquare
from hettest.models.fgls.variance import Estimator, likelihood_ratio

_NULL = "the slopes of the log variance are zero"


def slopes_test(
    first: LeastSquaresFit, z: Design, on_fitted: bool, statistic: str, calibration: Calibration
) -> HypothesisTest:
    """The score, likelihood ratio or Wald test, from the fit under the null."""
    check_choice("statistic", statistic, ("auto", "score", "lr", "wald"))
    if not z.width:
        raise InputError("The variance has no slopes to test: name variables in scale=.")
    scale = "fitted" if on_fitted else None
    null = _NULL if first.weights is None else "the known weights leave a constant variance"
    if statistic == "score":
        right, title = regressors.linear(first, z, scale), "Score test (Koenker's studentized)"
        return auxiliary_test(
            first, SQUARES, right, Form("lm"), calibration, title=title, null=null
        )
    if statistic == "wald":
        rows, notes = nonzero_rows(first)
        return auxiliary_test(
            first,
            LOGS,
            regressors.linear(first, z, scale, rows),
            Form("f"),
            calibration,
            title="Wald test of the two-step slopes",
            rows=rows,
            null=null,
            notes=notes,
            needs="symmetric",
        )
    estimator = Estimator(first, None if on_fitted else z.values, "mle", slice(None))
    return calibration.test(
        first,
        likelihood_ratio(first, z.values),
        ChiSquare(z.width),
        partial(_likelihood_ratios, estimator),
        keys=() if on_fitted else [z.values],
        needs="normal",
        name=f"Likelihood ratio test (Harvey) on {listed(z.names)}",
        null=null,
        df=z.width,
    )


def _likelihood_ratios(estimator: Estimator, refit: Refit) -> np.ndarray:
    values = []
    for y in refit.response / refit.fit.root:
        try:
            values.append(likelihood_ratio(*estimator.refit(y)))
        except ConvergenceError:  # The likelihood of this draw is unbounded.
            values.append(np.inf)
    return np.array(values)
