"""What a fitted FGLS model says of new rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hettest._data.checks import check_choice, check_probability
from hettest._data.frames import common_index
from hettest.exceptions import doubt, warn
from hettest.fits.absorbed import AbsorbedFit
from hettest.fits.least_squares import LeastSquaresFit
from hettest.inference.distributions import StudentT
from hettest.models.base import interval_frame
from hettest.models.fgls import precision
from hettest.models.fgls.checks import extrapolation, tail_notes
from hettest.models.fgls.variance import BaseFGLS
from hettest.models.least_squares import LeastSquaresResults


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class VariancePredictions(LeastSquaresResults):
    """The part of `FGLSResults` that predicts."""

    model: BaseFGLS
    method: str
    cov_root: np.ndarray
    log_variance_coef: np.ndarray
    dispersion: float

    @cached_property
    def _fit(self) -> LeastSquaresFit:
        return self.model._weighted(self.log_variance_coef)

    def predict_scale(
        self, exog: Any = None, *, exog_scale: Any = None, weights: Any = None, absorb: Any = None
    ) -> pd.Series:
        """The standard deviation of the response, NaN where a row is incomplete.

        It warns of new rows whose variance is extrapolated far beyond the data.

        Parameters
        ----------
        exog : DataFrame, dict or array-like, optional
            New data. The default is the rows that were fitted.
        exog_scale : array-like, optional
            The new scale variables of a model that was given its own as an array.
        weights : float or array-like, optional
            The new rows' known weights, if the model has any that `exog` does not give.
        absorb : array-like, optional
            The new rows' absorbed categories, if `exog` does not have their columns.
        """
        is_new = exog is not None or exog_scale is not None
        return self._scale(exog, exog_scale, weights, absorb, warn=is_new)[0]

    def predict_interval(
        self,
        exog: Any = None,
        alpha: float = 0.05,
        *,
        method: str = "normal",
        exog_scale: Any = None,
        weights: Any = None,
        absorb: Any = None,
    ) -> pd.DataFrame:
        """Intervals that hold a new response with probability 1 - `alpha`.

        They are mean + q sqrt(the row's own variance + that of the fitted mean). The other
        arguments are those of `predict_scale`.

        Parameters
        ----------
        method : {"normal", "empirical"}
            q is a quantile of Student's t, for normal errors; or of the standardised leave-one-out
            residuals, for errors of any one shape, skewed ones too.

        Returns
        -------
        DataFrame
            Columns ``mean``, ``lower`` and ``upper``.
        """
        alpha = check_probability("alpha", alpha)
        if check_choice("method", method, ("normal", "empirical")) == "normal":
            low, high = np.array([-1, 1]) * StudentT(self.df_resid).isf(alpha / 2)
        else:
            low, high = precision.error_quantiles(self._fit, self.dispersion, alpha)
        mean, _, mean_error, index = self._mean(exog, absorb)
        scale = self._scale(exog, exog_scale, weights, absorb, warn=True)[0].to_numpy()
        common_index({"exog": mean, "exog_scale": scale})
        error = np.hypot(scale, mean_error)
        return interval_frame(mean, mean + low * error, mean + high * error, index)

    def mean_interval(
        self, exog: Any = None, alpha: float = 0.05, *, absorb: Any = None
    ) -> pd.DataFrame:
        """Confidence intervals of level 1 - `alpha` for the mean, as robust as `cov_type` is.

        The error of an absorbed effect is taken from the model of the variance.

        Returns
        -------
        DataFrame
            Columns ``mean``, ``lower`` and ``upper``.
        """
        alpha = check_probability("alpha", alpha)
        mean, x, error, index = self._mean(exog, absorb)
        df: Any = np.full(len(x), float(self._df))
        scale = np.ones(len(x))
        if self.coef_df is not None and not self.model.data.absorbed:
            known = np.nan_to_num(error) > 0
            df[known], scale[known] = self._covariance.by_combination(x[known])
        half = StudentT(df).isf(alpha / 2) * error / scale
        return interval_frame(mean, mean - half, mean + half, index)

    def scale_interval(
        self,
        exog: Any = None,
        alpha: float = 0.05,
        *,
        exog_scale: Any = None,
        weights: Any = None,
        absorb: Any = None,
    ) -> pd.DataFrame:
        """Confidence intervals of level 1 - `alpha` for `predict_scale`, which has the arguments.

        They are symmetric in the logarithm. They trust the model of the variance, but not
        normality, and allow for the model's clusters or order of time whatever `cov_type` is.
        Under heavy tails they are too short, and warn.

        Returns
        -------
        DataFrame
            Columns ``scale``, ``lower`` and ``upper``.
        """
        alpha = check_probability("alpha", alpha)
        scale, z = self._scale(exog, exog_scale, weights, absorb, warn=True)
        for note in tail_notes(self._fit):
            warn(note)
        found = precision.level_covariance(self.model, self._fit, self.method)
        factor = found.factor
        error = np.linalg.norm(factor[0] + z @ factor[1:], axis=1) / 2
        with np.errstate(over="ignore"):
            ratio = np.exp(StudentT(found.df).isf(alpha / 2) * error)
        return pd.DataFrame({"scale": scale, "lower": scale / ratio, "upper": scale * ratio})

    def _scale(
        self, exog: Any, exog_scale: Any, weights: Any, absorb: Any, warn: bool
    ) -> tuple[pd.Series, np.ndarray]:
        """The standard deviations, and the scale variables behind them."""
        model, gamma = self.model, self.log_variance_coef
        z, index = model._scale_rows(exog, exog_scale, absorb)
        slopes, known = z @ gamma[1:], model._known_weights(exog, weights, absorb, index)
        if warn and (far := extrapolation(model._z.values @ gamma[1:], slopes, index)):
            doubt(far, "extrapolated")
        with np.errstate(over="ignore"):
            scale = np.exp((gamma[0] + slopes) / 2) * np.sqrt(self.dispersion / known)
        return pd.Series(scale, index), z

    def _mean(self, exog: Any, absorb: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, pd.Index]:
        """The fitted means, the rows that multiply the coefficients, their errors, the labels."""
        x, index = self._rows(exog)
        mean, of_effects = x @ self.coef + self._effects(exog, absorb, index), np.zeros(len(x))
        if isinstance(self._fit, AbsorbedFit):
            x, of_effects = precision.within_rows(self._fit, x, exog, absorb, index)
        variance = np.sum((x @ self.cov_root) ** 2, axis=1) + self.dispersion * of_effects
        return mean, x, np.sqrt(variance), index
