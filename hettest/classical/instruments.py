"""Pagan and Hall's test, for the residuals of instrumental variables."""

from typing import Any

import numpy as np

from hettest._parallel import Progress
from hettest.classical import regressors
from hettest.classical.auxiliary import Auxiliary, AuxiliaryTest
from hettest.classical.calibration import Calibration, documented
from hettest.classical.clustered import is_clustered, tested_fit
from hettest.exceptions import InputError
from hettest.fits.adapters import FitLike
from hettest.fits.iv import IVFit
from hettest.fits.least_squares import LeastSquaresFit
from hettest.fits.variables import scale_design
from hettest.inference.resampling import Resampler, Seed


@documented
def pagan_hall(
    fit: FitLike,
    scale: Any = None,
    *,
    data: Any = None,
    method: str = "asymptotic",
    n_resamples: int = 999,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> AuxiliaryTest:
    """Test the variance after instrumental variables (Pagan and Hall 1983).

    Like `breusch_pagan`, it asks whether e^2 is linear in some variables. It also allows for the
    error of the coefficients, which moves e^2 if a regressor is endogenous. So it stays valid when
    the first stage is heteroskedastic. It does not need normal errors.

    Parameters
    ----------
    fit : fitted regression or str
        Two-stage least squares of pyfixest or linearmodels. For least squares the correction
        vanishes in large samples.
    scale : str, list of str or array-like, optional
        As in `breusch_pagan`, but exogenous. The default is the instruments, with the exogenous
        regressors. ``"fitted"`` takes the endogenous regressors from the first stage.
    {shared}

    Returns
    -------
    AuxiliaryTest
    """
    calibration = Calibration(method, Resampler(n_resamples, rng, n_jobs, progress))
    fit, z = scale_design(tested_fit(fit, data), scale)
    if not isinstance(fit, IVFit | LeastSquaresFit):
        raise InputError(
            "pagan_hall allows for the error of a model's coefficients, and held-out residuals "
            "have none. Use breusch_pagan."
        )
    auxiliary = Auxiliary.of(fit, np.square, "squared", regressors.linear(fit, z, scale))
    # The clustered form has a statistic of its own, with the same correction in its influence.
    statistic = np.nan if is_clustered(fit) else _statistic(fit, auxiliary.space.basis()[:, 1:])
    return auxiliary.chi2_test(statistic, "Pagan-Hall test", calibration, corrected=True)


def _statistic(fit: IVFit | LeastSquaresFit, p: np.ndarray) -> float:
    """D'V^-1 D, where D = P'e^2 for an orthonormal basis P of the centred variables.

    The coefficients are off by A e, which moves D by -2 G A e, with G = P' diag(e) X. So

        V = var(e^2) I - 2 cov(e^2, e) (G A P + P'A'G') + 4 mean(e^2) G A A'G'.
    """
    e, influence = fit.resid, fit.influence
    x = fit.regressors if isinstance(fit, IVFit) else getattr(fit, "within_x", fit.data.x.values)
    # A is to_coef times the transpose of the loadings, which are orthonormal.
    gradient = (p.T * (e * fit.sqrt_weights)) @ x @ influence.to_coef
    squares = e**2 - np.mean(e**2)
    cross = -2 * np.mean(squares * e) * gradient @ (influence.loadings.T @ p)
    cov = np.mean(squares**2) * np.eye(p.shape[1]) + cross + cross.T
    cov += 4 * np.mean(e**2) * gradient @ gradient.T
    d = squares @ p
    return float(d @ np.linalg.lstsq(cov, d, rcond=None)[0])
