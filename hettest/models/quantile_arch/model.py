"""The ARCH model of Kim (2015): its data, and its fit."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from hettest._data import build
from hettest._data.build import Missing
from hettest._data.checks import check_count
from hettest._data.frames import from_polars
from hettest._data.model_data import ModelData
from hettest._limits import limits
from hettest.exceptions import InputError, Note, doubt
from hettest.fits.adapters import as_fit
from hettest.fits.adapters.series import RESIDUALS
from hettest.models.quantile_arch import series
from hettest.models.quantile_arch.covariance import coefficient_covariance
from hettest.models.quantile_arch.estimation import ScaleFit
from hettest.models.quantile_arch.results import QuantileARCHResults
from hettest.models.quantile_arch.series import BaseQuantileARCH
from hettest.models.quantile_arch.statistics import quantile_grid
from hettest.output.summary import format_pvalue


class QuantileARCH(BaseQuantileARCH):
    """An ARCH model, tested and fitted by regression quantiles (Kim 2015).

    X(i) = sigma(i) e(i), where sigma(i) = b0 + b1 abs(X(i-1)) + ... + bp abs(X(i-p)), and the
    errors are independent, with variance 1 and any distribution.

    Parameters
    ----------
    endog : array-like, or a fitted model
        Returns, oldest first. A statsmodels result stands for its residuals, and a result of the
        ``arch`` package for its standardised residuals.
    exog : array-like, optional
        The regressors of the mean, whose least-squares residuals become X. No constant is added,
        so by default no mean is removed.
    lags : int, "aic" or "bic"
        The order p, or the criterion that chooses it.
    form : {"linear", "quadratic"}
        The quadratic form is Engle's (1982): sigma squared is linear in the squares of X.
    max_lags : int, optional
        The largest order that a criterion tries: 10, or one for each 20 rows if that is fewer.
    memory : None, "auto" or float
        A decay d in [0, 1) replaces the last lag by (1 - d) times the sum of d^k abs(X(i-p-k))
        over k = 0, 1, ...: with one lag, a linear GARCH(1, 1). ``"auto"`` estimates d. Daily
        returns nearly always need it.
    asymmetric : bool
        Give gains and losses their own coefficients.
    missing : {"drop", "raise"}
        What to do with incomplete rows at either end. One inside the series is always refused.

    Examples
    --------
    >>> returns = np.random.RandomState(3).standard_t(5, 150)
    >>> results = QuantileARCH(returns, lags=2).fit()
    >>> round(results.test_heteroskedasticity().statistic, 4)
    2.8567
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        lags: int | str = 1,
        form: str = "linear",
        *,
        max_lags: int | None = None,
        memory: float | str | None = None,
        asymmetric: bool = False,
        missing: Missing = "drop",
    ) -> None:
        if isinstance(exog, Integral):
            raise InputError(f"exog holds the mean's regressors. For an order, write lags={exog}.")
        data = _series_data(endog, exog, missing)
        self._setup(
            data, lags=lags, form=form, max_lags=max_lags, memory=memory, asymmetric=asymmetric
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        lags: int | str = 1,
        form: str = "linear",
        max_lags: int | None = None,
        memory: float | str | None = None,
        asymmetric: bool = False,
        missing: Missing = "drop",
    ) -> "QuantileARCH":
        """Build the model from a patsy formula for the mean.

        Parameters
        ----------
        formula : str
            ``"ret ~ 1"`` removes the mean, ``"ret ~ 0"`` does not, and ``"ret ~ ret.shift(1)"``
            fits an autoregression.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns, oldest row first.
        lags, form, max_lags, memory, asymmetric, missing
            As for the class.
        """
        rows = build.from_formula(formula, data, missing=missing)
        return cls._from_data(
            rows, lags=lags, form=form, max_lags=max_lags, memory=memory, asymmetric=asymmetric
        )

    def fit(self, n_quantiles: int | None = None) -> QuantileARCHResults:
        """Fit the regression quantiles of abs(X), or of its square, on its lags.

        Parameters
        ----------
        n_quantiles : int, optional
            The number t of quantiles, at tau = r / (t + 1). The default is one for each five rows,
            and at most 19.
        """
        if n_quantiles is not None:
            limits.check("quantiles", check_count("n_quantiles", n_quantiles), "n_quantiles")
        mean, lags = self._mean, self.order
        taus = quantile_grid(len(mean.y) - lags, n_quantiles)
        fit, quantiles = self._estimate(mean.resid, lags, taus)
        notes = self.data.calendar_doubts() + series.level_doubts(self.data, mean.resid)
        notes += _scale_notes(fit) + self._clustering_notes(fit)

        cov = coefficient_covariance(fit, taus, mean.x, self.memory == "auto")
        width = len(fit.direction)
        units = np.array([np.abs(mean.resid).mean() ** self.power, *np.ones(width - 1)])
        return QuantileARCHResults(
            model=self,
            coef=fit.factor * fit.direction * units,
            cov=cov[:width, :width] * np.outer(units, units),
            cov_type="sandwich",
            df_resid=np.inf,
            taus=taus,
            quantile_coef=quantiles * units,
            decay=fit.past.decay,
            decay_bse=float(np.sqrt(cov[-1, -1])) if len(cov) > width else None,
            notes=tuple(notes),
        )

    def _clustering_notes(self, fit: ScaleFit) -> list[Note]:
        pvalue = series.clustering_left(fit.signed_errors)
        if pvalue is None:
            return []
        if self.memory != "auto":
            advice = 'Fit with memory="auto", which weighs the whole past as a GARCH model does.'
        else:
            advice = (
                'memory="auto" has not removed it: try more lags or asymmetric=True, or look for '
                "a break or a season in the variance."
            )
        text = (
            "Large standardised residuals still come in clusters (rank test, p-value "
            f"{format_pvalue(pvalue)}), so the fitted scale and its forecasts miss part of the "
            f"volatility. {advice}"
        )
        return [Note(text, "clustering-left", pvalue=pvalue)]


def _series_data(endog: Any, exog: Any, missing: Missing) -> ModelData:
    """The series and the mean's regressors. A fitted model stands for its residuals."""
    if not hasattr(endog, "params") or isinstance(endog, pd.Series | pd.DataFrame):
        data = build.from_arrays(endog, exog, missing=missing)
        return replace(
            data,
            notes=as_fit(pd.Series(data.y, name=data.y_name), needs=()).notes
            if len(data.y) > 3
            else (),
        )
    fit = as_fit(endog, needs=())
    series.check_unbroken(fit.data)
    resid = pd.Series(fit.resid, fit.data.index, name=None if fit.abilities else fit.data.y_name)
    if exog is not None:
        rows = fit.data.kept.locate(exog := from_polars(exog), "exog")
        exog = pd.DataFrame(exog).iloc[rows].set_axis(resid.index)
    notes = (RESIDUALS,) if fit.abilities else fit.notes
    return replace(build.from_arrays(resid, exog, missing=missing), notes=notes)


def _scale_notes(fit: ScaleFit) -> list[Note]:
    linear = fit.design @ fit.direction
    raised = int(np.sum(fit.scale > linear))
    if not raised:
        return []
    floor = f"a floor of {fit.scale.min() / fit.scale.mean():.0%} of its mean"
    if linear.min() > 0:
        return [
            Note(f"The fitted scale is held at {floor} in {raised:,} of the rows.", "scale-floor")
        ]
    advice = "try fewer lags"
    if fit.past.lags == 1 and (fit.past.decay or fit.past.asymmetric):
        advice = "try asymmetric=False" if fit.past.asymmetric else "try a smaller memory"
    return [
        doubt(
            f"The fitted scale is not positive in {np.sum(linear <= 0):,} of the rows, since some "
            f"estimates are negative. It is held at {floor}. The test is not affected; {advice}.",
            "scale-not-positive",
        )
    ]


quantile_arch = QuantileARCH.from_formula
