"""The model: a linear mean, and a variance that is log-linear, known, or both."""

from functools import cached_property
from typing import Any

import numpy as np

from hettest._data import model_data
from hettest._data.checks import check_choice
from hettest._data.design import Design
from hettest._data.frames import check_finite
from hettest._data.least_squares import LeastSquaresFit, check_weights
from hettest._data.model_data import Missing, ModelData
from hettest._data.projection import Projection
from hettest.classical.transformed import log_square, nonzero_rows
from hettest.exceptions import InputError, doubt
from hettest.inference.robust import COV_TYPES, covariance_root, least_squares_root
from hettest.models.base import Model
from hettest.models.fgls import variance
from hettest.models.fgls.results import FGLSResults

# Ratios of the largest fitted standard deviation to the smallest: one that deserves a warning, and
# one at which weighted least squares has no digits left.
_UNEVEN, _HOPELESS = 1e4, 1e12


class FGLS(Model):
    """Least squares weighted by an estimated variance, Var(y) = exp(z'gamma) / weights.

    Parameters
    ----------
    endog, exog : array-like
        The response and the regressors. No constant is added to them.
    exog_scale : array-like or "fitted", optional
        The variables z, to which a constant is added. ``"fitted"`` is the least-squares fitted
        value. The default is the regressors, or none if there are `weights`.
    weights : array-like, optional
        Known inverse variances, up to a factor. All must be positive.
    missing : {"raise", "drop"}
        What to do with incomplete rows.

    Examples
    --------
    >>> from hettest import datasets
    >>> fit = FGLS.from_formula("dist ~ speed", datasets.load("cars")).fit(method="mle")
    >>> fit.log_variance_params.round(3).to_dict()
    {'Intercept': 3.391, 'speed': 0.123}
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        exog_scale: Any = None,
        *,
        weights: Any = None,
        missing: Missing = "raise",
    ) -> None:
        on_fitted = _is_fitted(exog_scale)
        data = model_data.from_arrays(
            endog,
            exog,
            None if on_fitted else exog_scale,
            extra={"weights": weights},
            missing=missing,
        )
        self._setup(data, on_fitted=on_fitted)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        scale: str | None = None,
        weights: Any = None,
        missing: Missing = "drop",
    ) -> "FGLS":
        """Build the model from patsy formulas.

        Parameters
        ----------
        formula : str
            The mean, such as ``"y ~ x + C(g)"``.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns.
        scale : str, optional
            What the log variance is linear in: a formula such as ``"~ np.log(x)"``, or
            ``"fitted"``. The default is the regressors, or nothing if there are `weights`.
        weights : str or array-like, optional
            Known inverse variances, up to a factor: a column's name, or its values.
        missing : {"drop", "raise"}
            What to do with incomplete rows.
        """
        on_fitted = _is_fitted(scale)
        found = model_data.from_formula(
            formula,
            data,
            scale=None if on_fitted else scale,
            extra={"weights": weights},
            missing=missing,
        )
        column = weights if isinstance(weights, str) else None
        return cls._from_data(found, on_fitted=on_fitted, weights_column=column)

    def _setup(
        self, data: ModelData, on_fitted: bool = False, weights_column: str | None = None
    ) -> None:
        super()._setup(data)
        self.on_fitted, self.weights_column = on_fitted, weights_column
        self.weights = check_weights(data.extra["weights"]) if data.extra else None
        if self.weights is not None:
            check_finite(self.weights[:, None], ["weights"], data.index)
            self.weights.setflags(write=False)

    def _options(self) -> dict[str, Any]:
        return {"on_fitted": self.on_fitted, "weights_column": self.weights_column}

    def __reduce__(self) -> tuple[Any, ...]:
        return self._restore, (self._state(),)

    @cached_property
    def _first(self) -> LeastSquaresFit:
        """The fit that ignores the scale variables."""
        return LeastSquaresFit.of(self.data, self.weights).checked()

    @cached_property
    def _z(self) -> Design:
        """The scale variables, without their constant."""
        data = self.data
        if self.on_fitted:
            return Design.from_matrix(self._first.fitted[:, None].copy(), ["fitted"]).slopes
        if data.z is None and self.weights is not None:
            return data.x.select([])
        return (data.z or data.x).slopes

    def fit(self, *, method: str = "two-step", cov_type: str = "nonrobust") -> FGLSResults:
        """Estimate the variance, and then the mean by weighted least squares.

        Parameters
        ----------
        method : {"two-step", "mle"}
            Regress the log squared least-squares residuals on z, or maximise the normal likelihood
            (Harvey 1976).
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3"}
            The robust types stay valid when the model of the variance is wrong.
        """
        check_choice("method", method, ("two-step", "mle"))
        check_choice("cov_type", cov_type, COV_TYPES)
        first, z = self._first, self._z.values
        in_two_steps = method == "two-step" and z.shape[1] > 0
        rows, notes = nonzero_rows(first) if in_two_steps else (slice(None), [])
        space = Projection(z[rows])
        if space.rank >= len(z[rows]):
            raise InputError(
                f"Too few rows: {len(z[rows]):,} for {space.rank} coefficients of the variance. "
                "Name fewer variables in scale=."
            )
        if in_two_steps:
            gamma = variance.two_step(first.resid[rows], z[rows])
        elif method == "mle":
            gamma = variance.maximum_likelihood(first, z)
        else:
            gamma = np.log([first.resid @ first.resid / first.df_resid])
        log_variance = gamma[0] + z @ gamma[1:]
        notes += _variance_notes(self._z, space, log_variance)

        weighted = LeastSquaresFit.of(self.data, first.root**2 * np.exp(-log_variance))
        dispersion = weighted.resid @ weighted.resid / weighted.df_resid
        cov_root, cov_notes = least_squares_root(weighted, cov_type)
        if method == "mle" and cov_type == "nonrobust":
            cov_root /= np.sqrt(dispersion)
        if in_two_steps:
            errors = space.residuals(log_square(first.resid[rows]))
            root = covariance_root(space, errors, cov_type)[0]
        elif cov_type == "nonrobust":
            root = np.sqrt(2) * space.coefficient_map()
        else:
            root = covariance_root(space, weighted.resid**2 - 1, cov_type)[0]
        root = variance.placed(space, root, z.shape[1])
        return FGLSResults(
            model=self,
            coef=weighted.coef,
            cov=cov_root @ cov_root.T,
            cov_root=cov_root,
            cov_type=cov_type,
            df_resid=weighted.df_resid,
            method=method,
            log_variance_coef=gamma,
            log_variance_cov=root @ root.T,
            dispersion=float(dispersion) if in_two_steps else 1.0,
            notes=(*notes, *cov_notes),
        )


def _is_fitted(scale: Any) -> bool:
    return isinstance(scale, str) and scale == "fitted"


def _variance_notes(z: Design, space: Projection, log_variance: np.ndarray) -> list[str]:
    notes = []
    if unknown := [name for j, name in enumerate(z.names) if j not in space.kept]:
        notes.append(
            f"Without those rows nothing shows how the variance depends on {', '.join(unknown)}: "
            "the coefficient is set to zero."
        )
    spread = np.ptp(log_variance) / 2
    advice = "Take the logarithm of a skewed scale variable, or name fewer in scale=."
    if spread > np.log(_HOPELESS):
        raise InputError(
            f"The fitted standard deviations differ by a factor of over {_HOPELESS:.0e}, too much "
            f"to weight by. {advice}"
        )
    if spread > np.log(_UNEVEN):
        notes.append(
            doubt(
                f"The fitted standard deviations differ by a factor of {np.exp(spread):.1e}, so a "
                f"few rows may decide the fit. {advice}"
            )
        )
    return notes
