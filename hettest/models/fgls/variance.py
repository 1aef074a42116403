"""The model of the variance, Var(y) = exp(z'gamma) / w, by two steps or maximum likelihood.

Each starts from `first`, the least-squares fit with the known weights w. A coefficient vector has
the constant first, then one for each column of z.
"""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hettest._data.design import Design
from hettest._data.frames import as_frame, check_finite, common_index, from_polars
from hettest._data.model_data import ModelData
from hettest._data.sampling import check_distinct_weights
from hettest._linalg import Projection
from hettest._linalg.tolerances import ROUNDING
from hettest.classical.transformed import log_square
from hettest.exceptions import ConvergenceError, InputError
from hettest.fits.absorbed import AbsorbedFit
from hettest.fits.expressions import FITTED, Expressions, at_fitted, regressors_frame
from hettest.fits.least_squares import LeastSquaresFit
from hettest.fits.protocol import Fit
from hettest.fits.solve import solve
from hettest.models.least_squares_spread import known_weights
from hettest.models.margins import NewRows
from hettest.models.model import Model
from hettest.models.new_effects import effects_at

_MOST_STEPS = 200
# Converged once a Newton step would move no row's log variance by more than this.
_TOLERANCE = 1e-9
# The furthest that one step may move a log variance, and the widest that they may range.
_LONGEST_STEP, _WIDEST = 4.0, 50.0
_RIDGE = 1e-8  # The least curvature that Newton's method may divide by
_TABLES = (pd.DataFrame, Mapping)


def placed(space: Projection, rows: np.ndarray, width: int) -> np.ndarray:
    """Rows for the constant and the kept columns of `space`, with zeros for the other columns."""
    full = np.zeros((1 + width, *rows.shape[1:]))
    full[np.concatenate([[0], 1 + space.kept])] = rows
    return full


def relative_survey_weights(fit: Fit) -> np.ndarray:
    """The survey weights over their mean, or ones."""
    survey = fit.data.sample_weights
    return np.ones(fit.nobs) if survey is None else survey / survey.mean()


def scale_space(fit: Fit, z: np.ndarray, rows: np.ndarray | slice = slice(None)) -> Projection:
    """The space of a constant and z on `rows`, under the survey weights."""
    weights = None if fit.data.sample_weights is None else relative_survey_weights(fit)[rows]
    return Projection(z[rows], weights=weights)


def two_step(first: Fit, z: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    """Least squares of log e^2 on z. Its constant is off by E log(error^2), -1.27 if normal."""
    space = scale_space(first, z, rows)
    target = np.sqrt(relative_survey_weights(first)[rows]) * log_square(first.resid[rows])
    return placed(space, space.coefficients(target), z.shape[1])


@dataclass(frozen=True)
class _Point:
    """The likelihood at one log variance, maximised over the mean's coefficients.

    `resid` is standardised, and times the square roots of the relative survey weights.
    """

    log_variance: np.ndarray
    fit: LeastSquaresFit
    resid: np.ndarray

    @classmethod
    def at(cls, first: LeastSquaresFit, log_variance: np.ndarray) -> "_Point":
        weights = first.sqrt_weights**2 * np.exp(-log_variance)
        # The first residuals stand in for the response: they leave the same, with less rounding.
        data = replace(first.data, y=first.resid / first.sqrt_weights, weights=weights)
        fit = type(first)(data=data)
        resid = fit.resid * np.sqrt(relative_survey_weights(first))
        level = np.mean(resid**2)  # The best constant is known, so every point has it.
        return cls(log_variance + np.log(level), fit, resid / np.sqrt(level))

    def step(self, basis: np.ndarray) -> np.ndarray:
        """Newton's change in the log variance; at fixed mean where the profile is not concave."""
        fit, scores = self.fit, basis * self.resid[:, None]
        fixed, cross = scores.T @ scores, fit.projection.basis().T @ scores
        if isinstance(fit, AbsorbedFit):
            assert fit.total_weights is not None
            sqrt_weights = np.sqrt(fit.total_weights)[:, None]
            cross = np.vstack([cross, scores - sqrt_weights * fit.within(scores / sqrt_weights)])
        curvature = fixed - 2 * cross.T @ cross
        if np.linalg.eigvalsh(curvature)[0] < _RIDGE:
            curvature = fixed + _RIDGE * np.eye(len(fixed))
        gradient = (self.resid**2 - relative_survey_weights(fit)) @ basis
        return basis @ np.linalg.solve(curvature, gradient)


def maximum_likelihood(first: LeastSquaresFit, z: np.ndarray) -> np.ndarray:
    """Harvey's (1976) normal likelihood, climbed from a constant variance by Newton's method.

    With survey weights, each row's log likelihood counts by its weight.
    """
    space, survey = scale_space(first, z), relative_survey_weights(first)
    basis = space.basis() / np.sqrt(survey)[:, None]
    point = _Point.at(first, np.zeros(first.nobs))
    for _ in range(_MOST_STEPS):
        step = point.step(basis)
        length = np.abs(step).max()
        if length < _TOLERANCE:
            break
        step *= min(1, _LONGEST_STEP / length)
        # At the best constant, minus twice the log likelihood is the sum of the log variances.
        for _ in range(40):
            trial = _Point.at(first, point.log_variance + step)
            if np.mean(survey * (trial.log_variance - point.log_variance)) < ROUNDING:
                break
            step /= 2
        point = trial
        lowest = point.log_variance.min()
        if np.ptp(point.log_variance) > _WIDEST or np.exp(lowest / 2) < 10 * first.rounding:
            row = first.data.index[np.argmin(point.log_variance)]
            raise ConvergenceError(
                f"The likelihood has no maximum: the variance of row {row} goes to zero, since the "
                "mean can fit it exactly. The usual cause is a scale variable that singles out a "
                "few rows, such as a rare dummy. Name fewer in scale=, or use method='two-step'."
            )
    if length > 1e3 * _TOLERANCE:
        raise ConvergenceError(
            f"Maximum likelihood did not converge in {_MOST_STEPS} steps. Name fewer variables in "
            "scale=, or use method='two-step'."
        )
    return placed(space, space.coefficients(np.sqrt(survey) * point.log_variance), z.shape[1])


def likelihood_ratio(first: LeastSquaresFit, z: np.ndarray) -> float:
    """Twice the log likelihood's gain over a constant variance."""
    gamma = maximum_likelihood(first, z)
    gain = np.log(np.mean(first.resid**2)) - gamma[0] - z.mean(axis=0) @ gamma[1:]
    return max(first.nobs * float(gain), 0.0)


@dataclass(frozen=True)
class Estimator:
    """A way to estimate the variance again from another response, for permutations.

    With `on_fitted` the scale `variables` are the fitted values, or a formula in them that was
    trained on rows of which these are the `positions`.
    """

    first: LeastSquaresFit
    variables: Design
    on_fitted: bool
    method: str
    positions: np.ndarray

    @classmethod
    def of(cls, first: LeastSquaresFit, z: Design, on_fitted: bool, method: str) -> "Estimator":
        """The estimator on all the rows."""
        return cls(first, z, on_fitted, method, np.arange(first.nobs))

    def subset(self, rows: np.ndarray) -> "Estimator":
        """The same estimator on some of the rows."""
        first, z = self.first.subset(rows), self.variables.take(rows)
        return replace(self, first=first, variables=z, positions=self.positions[rows])

    def scale_at(self, fitted: np.ndarray) -> np.ndarray:
        """The scale variables, had these been the fitted values."""
        if not self.on_fitted:
            return self.variables.values
        if self.variables.recipe is None:
            return fitted[:, None]
        return at_fitted(self.variables, fitted, self.positions)

    def refit(self, y: np.ndarray) -> tuple[LeastSquaresFit, np.ndarray]:
        """The first fit of `y`, and the scale variables."""
        first = replace(self.first, data=replace(self.first.data, y=y.view()))
        return first, self.scale_at(first.fitted) if self.on_fitted else self.variables.values

    def weights(self, y: np.ndarray) -> np.ndarray:
        """The estimated weights. Where the likelihood has no maximum, two steps stand in."""
        first, z = self.refit(y)
        gamma = two_step(first, z, ~self.first.zero_rows())
        if self.method == "mle":
            with contextlib.suppress(ConvergenceError):
                gamma = maximum_likelihood(first, z)
        log_variance = np.clip(z @ gamma[1:] - z.mean(axis=0) @ gamma[1:], -_WIDEST, _WIDEST)
        return first.sqrt_weights**2 * np.exp(-log_variance - gamma[0] - z.mean(axis=0) @ gamma[1:])


class BaseFGLS(Model):
    """The mean, the scale variables and the known weights, on the fitted rows and on new ones."""

    _shift = 0.0  # What a copy adds to the fitted values, to find how the scale moves with them

    def _setup(
        self,
        data: ModelData,
        on_fitted: bool = False,
        weights_column: str | None = None,
        expressions: Expressions | None = None,
    ) -> None:
        check_distinct_weights(data.weights, data.sample_weights)
        super()._setup(data)
        if data.absorbed:
            fit = solve(self.data)
            self.data = replace(fit.data, notes=(*fit.data.notes, *fit.notes))
            self._first = replace(fit, notes=())
        self.on_fitted, self.weights_column = on_fitted, weights_column
        self.expressions = expressions or Expressions()
        self.weights = data.weights
        if data.weights is not None:
            check_finite(data.weights[:, None], ["weights"], data.index)

    def _options(self) -> dict[str, Any]:
        options = {"on_fitted": self.on_fitted, "weights_column": self.weights_column}
        is_set = self.expressions.weights_text or self.expressions.scale_uses_fitted
        return options | {"expressions": self.expressions} if is_set else options

    def __reduce__(self) -> tuple[Any, ...]:
        return self._restore, (self._state(),)

    @property
    def weights_text(self) -> str | None:
        """The column or the expression that gave the known weights."""
        return self.expressions.weights_text or self.weights_column

    @cached_property
    def _first(self) -> LeastSquaresFit:
        """The fit that ignores the scale variables."""
        return solve(self.data)

    @cached_property
    def _z(self) -> Design:
        """The scale variables, without their constant."""
        data = self.data
        if self.on_fitted:
            return Design.from_matrix(self._first.fitted[:, None].copy(), [FITTED]).slopes
        if data.z is None and self.weights is not None:
            return data.x.select([])
        return (data.z or data.x).slopes

    def _in_two_steps(self, method: str) -> bool:
        """Whether gamma comes from a regression of log e^2."""
        return method == "two-step" and self._z.width > 0

    def _weighted(self, gamma: np.ndarray) -> LeastSquaresFit:
        """The fit with the weights w exp(-z'gamma)."""
        first, log_variance = self._first, gamma[0] + self._z.values @ gamma[1:]
        return first.reweighted(first.sqrt_weights**2 * np.exp(-log_variance))

    def _estimator(self, method: str, z: Design | None = None) -> Estimator:
        """How the variance is estimated, on the scale variables or on others."""
        on_fitted = z is None and (self.on_fitted or self.expressions.scale_uses_fitted)
        return Estimator.of(self._first, z or self._z, on_fitted, method)

    def _scale_rows(self, new: NewRows) -> tuple[np.ndarray, pd.Index]:
        """The scale variables of new data, or of the fitted rows."""
        z, data, exog, absorb = self._z, self.data, new.exog, new.absorb
        if new.exog_scale is not None:
            if data.z is None:
                raise InputError("exog_scale is for a model with scale variables of its own.")
            return z.new(new.exog_scale)
        if exog is None:
            return z.values, data.index
        if self.on_fitted:
            fitted = self._fitted(self._first, exog, absorb)
            return fitted.to_numpy()[:, None][:, : z.width], fitted.index
        if data.z is None:
            x, index = new.rows(data)
            return x[:, [data.x.picks.index(j) for j in z.picks]], index
        if self.expressions.scale_uses_fitted:
            fitted = self._fitted(self._first, exog, absorb)
            return z.new(self._variables(exog).assign(fitted=fitted.to_numpy()))
        if z.recipe is None and not (z.named and isinstance(from_polars(exog), _TABLES)):
            raise InputError(
                "This model has scale variables of its own: pass their new values as exog_scale=."
            )
        return z.new(exog if data.formula or z.recipe is None else self._variables(exog))

    def _known_weights(
        self, exog: Any, weights: Any, absorb: Any, index: pd.Index
    ) -> np.ndarray | float:
        """The known weights of new data, or of the fitted rows; NaN where they are missing."""
        known, column = self.weights, self.weights_column
        if known is None:
            return 1.0
        if weights is None and exog is None:
            common_index({"The model": known, "exog_scale": index})
            return known
        if weights is None and self.expressions.weights_text:
            weights = self._computed_weights(exog, absorb)
        elif weights is None and isinstance(from_polars(exog), _TABLES):
            weights = as_frame(exog, "exog").get(column)
        return known_weights(weights, exog, index, column)

    def _weight_variables(self) -> dict[str, Any]:
        """The columns that the known weights are computed from, on the fitted rows."""
        recipe = self.expressions.weights_recipe
        if recipe is None or len(recipe.columns) != len(self.endog):
            return {}
        return {name: column.array for name, column in recipe.columns.items()}

    def _computed_weights(self, exog: Any, absorb: Any) -> np.ndarray:
        fitted = None
        if self.expressions.weights_use_fitted:
            fitted = self._fitted(self._first.reweighted(None), exog, absorb).to_numpy()
        return self.expressions.weights_at(self._variables(exog), fitted)[0]

    def _variables(self, exog: Any) -> pd.DataFrame:
        """New data as the frame in which an expression finds its names."""
        x = self.data.x
        if x.recipe is None:
            return regressors_frame(x, *x.new(exog))
        return x.recipe._new_frame(from_polars(exog))

    def _fitted(self, fit: LeastSquaresFit, exog: Any, absorb: Any) -> pd.Series:
        """What an earlier step's `fit` predicts for new data."""
        x, index = self.data.x.new(exog)
        values = x @ fit.coef + self._shift
        if isinstance(fit, AbsorbedFit):
            values += effects_at(fit, fit.fitted - self.exog @ fit.coef, exog, absorb, index)
        return pd.Series(values, index)
