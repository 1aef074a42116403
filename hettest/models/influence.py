"""What leaving out each row would do to a least-squares fit (Belsley, Kuh and Welsch 1980)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hettest._linalg.tolerances import NEGLIGIBLE
from hettest.exceptions import InputError, doubt
from hettest.fits.least_squares import LeastSquaresFit
from hettest.inference.distributions import FisherF


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RowInfluence:
    """The arrays of statsmodels' ``OLSInfluence``. A row of leverage one has NaN in most.

    As there, `cooks_distance` comes with its p-values, and both kinds of `dffits` with a threshold.
    `dfbeta` is each coefficient less its value without the row, and `dfbetas` is that in standard
    errors. All assume one variance, whatever the fit's ``cov_type`` is.
    """

    hat_matrix_diag: np.ndarray
    resid_studentized_internal: np.ndarray
    resid_studentized_external: np.ndarray
    resid_press: np.ndarray
    cooks_distance: tuple[np.ndarray, np.ndarray]
    dffits: tuple[np.ndarray, float]
    dffits_internal: tuple[np.ndarray, float]
    dfbeta: np.ndarray
    dfbetas: np.ndarray
    cov_ratio: np.ndarray
    names: tuple[str, ...]
    index: pd.Index

    @classmethod
    def of(cls, fit: LeastSquaresFit) -> "RowInfluence":
        """The measures of a fit, from its leverages h and its weighted residuals e."""
        if fit.data.sample_weights is not None:
            raise InputError(
                "The measures of influence would take survey weights for inverse variances. Fit "
                "without sample_weights to find unusual rows."
            )
        found, e, df = fit.influence, fit.wresid, fit.df_resid
        if found.effects is not None and not found.effects.is_exact:
            doubt("With so many absorbed effects, the leverages are approximated.", "approximated")
        h, k, to_coef = found.leverage.copy(), found.n_params, np.asarray(found.to_coef)
        rest = np.where(h < 1 - NEGLIGIBLE, 1 - h, np.nan)
        internal = e / np.sqrt(e @ e / df * rest)
        shrinkage = np.maximum(df - internal**2, 0) / (df - 1)  # of s^2, without the row
        reach, threshold = np.sqrt(h / rest), 2 * (k / fit.nobs) ** 0.5
        cook = (internal * reach) ** 2 / k
        dfbeta = found.rows(1 / rest) @ to_coef.T
        bse = np.outer(np.sqrt(shrinkage * (e @ e) / df), np.linalg.norm(to_coef, axis=1))
        with np.errstate(divide="ignore", invalid="ignore"):  # The other rows may fit exactly.
            external, dfbetas = internal / np.sqrt(shrinkage), dfbeta / bse
        return cls(
            hat_matrix_diag=h,
            resid_studentized_internal=internal,
            resid_studentized_external=external,
            resid_press=e / rest,
            cooks_distance=(cook, FisherF(k, df).sf(cook)),
            dffits=(external * reach, threshold),
            dffits_internal=(internal * reach, threshold),
            dfbeta=dfbeta,
            dfbetas=dfbetas,
            cov_ratio=shrinkage**k / rest,
            names=fit.data.x.names,
            index=fit.data.index,
        )

    @property
    def resid_studentized(self) -> np.ndarray:
        """`resid_studentized_internal`."""
        return self.resid_studentized_internal

    def summary_frame(self) -> pd.DataFrame:
        """The main measures, with a row for each row of the fit."""
        return pd.DataFrame(self.dfbetas, self.index, [f"dfb_{n}" for n in self.names]).assign(
            cooks_d=self.cooks_distance[0],
            standard_resid=self.resid_studentized_internal,
            hat_diag=self.hat_matrix_diag,
            dffits_internal=self.dffits_internal[0],
            student_resid=self.resid_studentized_external,
            dffits=self.dffits[0],
        )
