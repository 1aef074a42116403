"""Breusch and Pagan's test for a time series, whose squared errors may be autocorrelated."""

from typing import Any

import numpy as np

from hettest.classical import regressors
from hettest.classical.auxiliary import Auxiliary
from hettest.classical.calibration import NULL
from hettest.exceptions import Note
from hettest.fits.adapters import as_fit
from hettest.fits.protocol import Fit
from hettest.fits.variables import scale_design
from hettest.inference.distributions import ChiSquare
from hettest.inference.hypothesis import HypothesisTest
from hettest.inference.resampling import Resampler
from hettest.inference.wald import quadratic_form


def serial_breusch_pagan(
    fit: Fit, scale: Any = None, *, data: Any = None, **resampling: Any
) -> HypothesisTest:
    """Refer s'Z (Z'CZ)^-1 Z's to chi-square, for the centred squared residuals s and variables Z.

    C is the covariance matrix of s. Its element (t, t + j) is their autocovariance at lag j, times
    1 - j / (L + 1), up to L = 2 sqrt(n). With L = 0 the statistic would be Koenker's n R^2.
    """
    from scipy.linalg import matmul_toeplitz

    Resampler(**resampling)  # Nothing is drawn, but a bad option is still refused.
    fit, z = scale_design(as_fit(fit, data), scale)
    auxiliary = Auxiliary.of(fit, np.square, "squared", regressors.linear(fit, z, scale))
    assert fit.data.time is not None
    order, n = np.argsort(fit.data.time.codes), fit.nobs
    squares = (auxiliary.target - auxiliary.target.mean())[order]
    columns = auxiliary.space.basis()[order, 1:]
    lags = min(int(2 * np.sqrt(n)), n - 1)
    products = np.fft.irfft(np.abs(np.fft.rfft(squares, 2 * n)) ** 2)[:n]
    autocovariances = products / n * np.maximum(1 - np.arange(n) / (lags + 1), 0)
    variance = columns.T @ matmul_toeplitz(autocovariances, columns)
    subject = auxiliary.regressors.subject
    return HypothesisTest.from_law(
        quadratic_form(squares @ columns, variance),
        ChiSquare(len(variance)),
        df=len(variance),
        name=f"Breusch-Pagan test{f' on {subject}' if subject else ''}, for a time series",
        null=NULL.format(errors=fit.weighted("errors")),
        assumptions=f"a correct mean, dependence that dies out within {lags:,} periods",
        notes=[
            *fit.notes,
            Note(
                "This tests whether the variance follows these variables. To test whether it "
                "follows its own past, use arch_lm.",
                "not-arch",
            ),
        ],
    )
