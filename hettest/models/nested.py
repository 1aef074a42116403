"""One least-squares fit against a smaller one that it contains."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hettest.exceptions import InputError
from hettest.fits.absorbed import AbsorbedFit
from hettest.fits.least_squares import LeastSquaresFit
from hettest.inference.hypothesis import HypothesisTest

# A column lies in a fit's span if no more than this share of its spread is left.
_SPANNED = 1e-6


class NestedTest(HypothesisTest):
    """A test that also unpacks as statsmodels' (statistic, p-value, number of restrictions)."""

    _saved_as_parent = True

    def __iter__(self) -> Iterator[Any]:
        return iter((self.statistic, self.pvalue, int(np.ravel(self.df or 0)[0])))

    def __getitem__(self, position: int | slice) -> Any:
        return tuple(self)[position]


def nested_ssr(full: LeastSquaresFit, small: LeastSquaresFit) -> float:
    """The sum of squared residuals of `small` in the weights of `full`, which must contain it."""
    data, own = full.data, small.data
    if not (data.index.equals(own.index) and np.array_equal(data.y, own.y)):
        raise InputError(
            f"The fits differ in their response or their rows ({full.nobs:,} and {small.nobs:,}). "
            "Fit one response on one frame, after dropping the rows that either finds incomplete."
        )
    roots = [np.sqrt(1.0 if f.total_weights is None else f.total_weights) for f in (full, small)]
    ratio = roots[0] / roots[1]
    if np.ptp(ratio) > _SPANNED * np.max(ratio):
        raise InputError(
            "The fits have different weights, as two of FGLS do if each estimates its own. Use "
            'the larger fit\'s f_test, as in f_test("x = 0, z = 0").'
        )
    # A space holds all of a category's dummies if it holds a random combination of them.
    draw = np.random.default_rng(0).normal
    columns = np.column_stack([own.x.values, *(draw(size=g.count)[g.codes] for g in own.absorbed)])
    within = full.within(columns) if isinstance(full, AbsorbedFit) else columns
    left = full.projection.residuals(within.T * roots[0]) / roots[0]
    spread = columns.std(axis=0) + _SPANNED * np.abs(columns).max(axis=0)
    if small.df_resid <= full.df_resid or (np.abs(left).mean(axis=1) > _SPANNED * spread).any():
        raise InputError(
            "The fits are not nested: the one in brackets must have fewer coefficients, and no "
            "regressor or effect that the other lacks. To compare any two fits, use aic or bic."
        )
    return float(np.sum((small.wresid * ratio) ** 2))


def restrictions_between(full: LeastSquaresFit, small: LeastSquaresFit) -> np.ndarray:
    """R, such that R b = 0 turns `full` into `small`, which it contains."""
    if {g.name for g in full.data.absorbed} != {g.name for g in small.data.absorbed}:
        raise InputError("The LM test needs the same absorbed effects in both. Use compare_f_test.")
    found, kept = full.influence, small.influence.loadings
    axes = np.linalg.svd(found.loadings.T @ kept)[0][:, kept.shape[1] :]
    return np.linalg.solve(np.transpose(np.asarray(found.to_coef)), axes).T
