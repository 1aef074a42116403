"""Weights and scale variables that are computed from the columns, or from the fitted values.

In ``weights=`` the name ``fitted`` is the fit without those weights. In ``scale=`` it is the fit
with them. A column of that name comes first.
"""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hettest._data import build, syntax
from hettest._data.build import Missing
from hettest._data.design import Design
from hettest._data.formula import Recipe, caller_namespace, own_values, resolve
from hettest._data.frames import as_frame, check_finite, plain_column
from hettest._data.model_data import ModelData
from hettest._data.sampling import check_weights
from hettest._linalg.tolerances import NEGLIGIBLE, TIED
from hettest._storable import Storable
from hettest.exceptions import InputError, Note, doubt
from hettest.fits.solve import solve

FITTED = "fitted"
# What stands in for a fitted probability of at most 0, and of at least 1 (Wooldridge, section 8.5).
_LOWEST, _HIGHEST = 0.01, 0.99


@dataclass(frozen=True, eq=False, kw_only=True)
class Expressions(Storable):
    """What a model must remember to compute its weights and scale variables for new rows.

    Attributes
    ----------
    weights_text, weights_recipe
        The expression of the weights as typed, and as a formula of one column.
    weights_use_fitted, scale_uses_fitted : bool
        Whether each names the fitted values.
    binary : bool
        Whether the response is 0 or 1, so that the fitted values are probabilities.
    """

    weights_text: str | None = None
    weights_recipe: Recipe | None = None
    weights_use_fitted: bool = False
    scale_uses_fitted: bool = False
    binary: bool = False

    def weights_at(
        self, frame: pd.DataFrame, fitted: np.ndarray | None = None
    ) -> tuple[np.ndarray, list[Note]]:
        """The weights of the rows of `frame`, unchecked, and a warning if any had to be mended.

        A fitted probability outside (0, 1) that gives no positive weight becomes 0.01 or 0.99.
        """
        recipe = self.weights_recipe
        assert recipe is not None

        def at(values: np.ndarray | None) -> np.ndarray:
            rows = frame.assign(fitted=values) if self.weights_use_fitted else frame
            own = frame is recipe.columns
            return (recipe.build(rows) if own else recipe.apply(rows)[0])[:, 0]

        if fitted is None or not (self.binary and self.weights_use_fitted):
            return at(fitted), []
        # The probability of a cell of zeros is zero, not rounding error with a vast weight.
        fitted = np.where(np.abs(fitted - fitted.round()) < NEGLIGIBLE, fitted.round(), fitted)
        weights = at(fitted)
        mend = ((fitted <= 0) | (fitted >= 1)) & ~((weights > 0) & np.isfinite(weights))
        if not mend.any():
            return weights, []
        text = (
            f"{mend.sum():,} of {len(mend):,} fitted probabilities are outside (0, 1). In the "
            f"weights, those of at most 0 count as {_LOWEST}, and those of at least 1 as "
            f"{_HIGHEST}. If they are many, prefer OLS with robust standard errors. For another "
            "rule, write np.clip(fitted, low, high) in place of fitted."
        )
        inside = np.where(mend, np.clip(fitted, _LOWEST, _HIGHEST), fitted)
        return at(inside), [doubt(text, "probability-outside", count=int(mend.sum()))]


def from_formula(
    formula: str,
    data: Any,
    *,
    scale: str | None = None,
    weights: Any = None,
    missing: Missing = "drop",
    **keywords: Any,
) -> tuple[ModelData, Expressions | None]:
    """`build.from_formula`, where `weights` may be an expression, and both may name ``fitted``."""
    frame = as_frame(data)
    weights_text = weights if _is_expression(weights, frame) else None
    scale_text = scale if names_fitted(scale, frame) else None
    found = build.from_formula(
        formula,
        frame,
        scale=None if scale_text else scale,
        weights=None if weights_text else weights,
        missing=missing,
        **keywords,
    )
    texts = (scale, weights_text and _as_formula(weights_text))
    if FITTED in frame.columns and any(map(_names_it, texts)):
        text = "The data have a column named fitted, so that name means it, not the fitted values."
        found = replace(found, notes=(*found.notes, Note(text, "own-fitted")))
    return evaluate(found, weights_text, scale_text, missing)


def from_arrays(
    endog: Any,
    exog: Any,
    exog_scale: Any = None,
    *,
    weights: Any = None,
    missing: Missing = "raise",
    **keywords: Any,
) -> tuple[ModelData, Expressions | None]:
    """`build.from_arrays`, where `weights` and `exog_scale` may be text in the names of `exog`."""
    weights_text = weights if isinstance(weights, str) else None
    scale_text = exog_scale if isinstance(exog_scale, str) else None
    found = build.from_arrays(
        endog,
        exog,
        None if scale_text else exog_scale,
        weights=None if weights_text else weights,
        missing=missing,
        **keywords,
    )
    return evaluate(found, weights_text, scale_text, missing)


def evaluate(
    data: ModelData, weights: str | None, scale: str | None, missing: Missing = "drop"
) -> tuple[ModelData, Expressions | None]:
    """`data` with the weights of an expression and the scale variables of a formula."""
    if weights is None and scale is None:
        return data, None
    by_weights = None if weights is None else _Text.read(_as_formula(weights), data, "weights")
    by_scale = None if scale is None else _Text.read(scale, data, "scale")
    for each in filter(None, (by_weights, by_scale)):
        data = each.complete(data, missing)
    found = Expressions(
        weights_text=weights,
        weights_use_fitted=bool(by_weights and by_weights.uses_fitted),
        scale_uses_fitted=bool(by_scale and by_scale.uses_fitted),
        binary=bool(np.all((data.y == 0) | (data.y == 1))),
    )
    if by_weights is not None:
        found = replace(found, weights_recipe=by_weights.recipe(data))
        data = _weighted(data, found)
    if by_scale is not None:
        recipe = by_scale.recipe(data)
        z = Design.from_recipe(recipe, recipe.build(recipe.columns))
        check_finite(z.values, z.names, data.index)
        data = replace(data, z=z, notes=(*data.notes, *syntax.idle_powers(recipe.formula)))
    return data, found


def names_fitted(scale: Any, frame: pd.DataFrame | None) -> bool:
    """Whether `scale` is a formula in the fitted values."""
    return _names_it(scale) and (frame is None or FITTED not in frame.columns)


def at_fitted(z: Design, fitted: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    """The columns of a formula in ``fitted`` for other fitted values, on its training `rows`."""
    assert z.recipe is not None
    columns = z.recipe.columns.iloc[rows].assign(fitted=fitted).reset_index(drop=True)
    same_rows = len(columns) == len(z.recipe.columns)
    # A spline's knots follow the fitted values. On fewer rows a category might lose a level.
    recipe = replace(z.recipe, columns=columns) if same_rows else z.recipe
    return recipe.build(columns)[:, list(z.picks)]


def _weighted(data: ModelData, found: Expressions) -> ModelData:
    """`data` with the weights of `found`, and without the rows whose known weight is zero."""
    recipe, role = found.weights_recipe, f"weights ({found.weights_text})"
    assert recipe is not None
    if any(each.type != "numerical" for each in recipe.info.factor_infos.values()) or (
        len(recipe.info.column_names) != 1
    ):
        raise InputError(f"{role} must give one number for each row, not labels or true and false.")
    fitted = recipe.columns[FITTED].to_numpy() if found.weights_use_fitted else None
    values, notes = found.weights_at(recipe.columns, fitted)
    if fitted is None and (zero := values == 0).any() and not zero.all():
        data = replace(data.take(~zero), n_weightless=data.n_weightless + int(zero.sum()))
        values = values[~zero]
    weights = check_weights(pd.Series(values, index=data.index), role)
    return replace(data, weights=weights, notes=(*data.notes, *notes))


@dataclass(frozen=True)
class _Text:
    """A one-sided formula with its variables. `positions` are theirs among the user's rows."""

    formula: str
    names: syntax.Names
    columns: dict[str, pd.Series]
    values: dict[str, Any]
    positions: np.ndarray
    uses_fitted: bool
    shadowed: Any

    @classmethod
    def read(cls, formula: str, data: ModelData, role: str) -> "_Text":
        frame, positions = data.source, np.arange(len(data.y) + data.n_dropped)
        if frame is None:
            frame, positions = regressors_frame(data.x, data.x.values, data.index), data.rows
        build.check_one_sided(formula, frame)
        names = syntax.names_in(syntax.factor_codes(syntax.parse(formula)))
        if names.has_lags:
            raise InputError(f"{role} cannot take lags here: add the lagged column to the frame.")
        uses_fitted = FITTED in names.variables and FITTED not in frame.columns
        if uses_fitted:
            del names.variables[FITTED]
        namespace: Mapping[str, Any] = caller_namespace()
        try:
            columns, values = resolve(names, formula, frame, namespace)
        except InputError as error:
            raise InputError(f"In {role}: {error}") from None
        return cls(formula, names, columns, values, positions, uses_fitted, namespace.get(FITTED))

    def complete(self, data: ModelData, missing: Missing) -> ModelData:
        """`data` on the rows where no variable is missing."""
        for name, column in self.columns.items():
            gaps = column.isna().to_numpy()[np.searchsorted(self.positions, data.rows)]
            if gaps.all() or (gaps.any() and missing == "raise"):
                way_out = "Leave it out" if gaps.all() else "Fill them, or pass missing='drop'"
                raise InputError(
                    f"{name!r} is missing (NaN) in row {data.index[gaps.argmax()]} "
                    f"({gaps.sum():,} in all). {way_out}."
                )
            data = data.take(~gaps) if gaps.any() else data
        return data

    def recipe(self, data: ModelData) -> Recipe:
        """The formula, trained on the rows of `data` and on its fitted values."""
        rows = np.searchsorted(self.positions, data.rows)
        columns: dict[str, Any] = {
            name: plain_column(column.iloc[rows], name, labels=name in self.names.labels).array
            for name, column in self.columns.items()
        }
        if self.uses_fitted:
            columns[FITTED] = solve(data).fitted
            self._doubt_shadowed(columns[FITTED], rows)
        training = pd.DataFrame(columns, index=pd.RangeIndex(len(rows)))
        return Recipe(self.formula, training, own_values(self.values, rows, len(self.positions)))

    def _doubt_shadowed(self, fitted: np.ndarray, rows: np.ndarray) -> None:
        """Warn if the caller has a different vector of the same name."""
        own = self.shadowed
        if not isinstance(own, np.ndarray | pd.Series) or own.shape != self.positions.shape:
            return
        if own.dtype.kind == "f" and np.ptp(np.asarray(own)[rows] - fitted) > TIED * np.ptp(fitted):
            doubt(
                "Here fitted means this model's fitted values, and not your variable of that name, "
                "which differs. To use yours, give it another name.",
                "own-fitted",
            )


def regressors_frame(x: Design, values: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """The columns of a design from arrays, under the names that an expression knows them by."""
    return pd.DataFrame(values, index=index, columns=list(x.names))


def _as_formula(weights: str) -> str:
    try:
        ast.parse(syntax.expand_backticks(weights.strip()), mode="eval")
        readable = not weights.lstrip().startswith("~")
    except (SyntaxError, ValueError):
        readable = False
    if not readable:
        raise InputError(
            f"weights={weights!r} is neither a column nor an expression. Weights are inverse "
            'variances: for a variance proportional to x, write weights="1 / x". Put an awkward '
            "column name in backticks."
        )
    return f"0 + I({weights.strip()})"


def _is_expression(weights: Any, frame: pd.DataFrame) -> bool:
    """Whether `weights` is text that is more than a name, right or misspelt."""
    if not isinstance(weights, str) or weights in frame.columns:
        return False
    return weights == FITTED or any(sign in weights for sign in "+-*/()^~`<>=")


def _names_it(text: Any) -> bool:
    if not isinstance(text, str) or FITTED not in text:
        return False
    return FITTED in syntax.names_in(syntax.factor_codes(syntax.parse(text))).variables
