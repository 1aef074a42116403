"""Whatever a user passes as a fit, as a `Fit`.

An adapter is a function ``adapt(source, needs)`` that returns None for what is not its own. It
knows a package's classes by name, and never imports the package.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, Protocol, TypeAlias

from numpy.typing import ArrayLike

from hettest._data.build import from_formula
from hettest._data.frames import as_frame, snapshot
from hettest.exceptions import InputError
from hettest.fits.adapters import (
    arch,
    foreign,
    linearmodels,
    pyfixest,
    refusals,
    series,
    statsmodels,
)
from hettest.fits.least_squares import LeastSquaresFit
from hettest.fits.protocol import Ability, Fit
from hettest.fits.solve import solve


class FittedModel(Protocol):
    """The results of hettest, statsmodels, pyfixest, linearmodels or arch, or `Residuals`.

    They share no attribute, so `as_fit` checks them when it is called.
    """


# A fitted regression, or a formula that comes with ``data=``.
FitLike: TypeAlias = FittedModel | str
# The same, a fitted time series model, or a series of residuals.
SeriesLike: TypeAlias = FitLike | ArrayLike

Adapter = Callable[[Any, Collection[Ability]], Fit | None]


def _own(source: Any, needs: Collection[Ability]) -> Fit | None:
    """A `Fit`, or an object of ours. A test of a bare series takes any model's own residuals."""
    if isinstance(source, Fit):
        return source
    if hasattr(source, "_as_fit"):
        return source._as_fit()
    return source._as_regression() if needs and hasattr(source, "_as_regression") else None


ADAPTERS: tuple[Adapter, ...] = (
    _own,
    statsmodels.adapt,
    pyfixest.adapt,
    linearmodels.adapt,
    arch.adapt,
    series.adapt,
)


def as_fit(source: Any, data: Any = None, *, needs: tuple[Ability, ...] = ("regressors",)) -> Fit:
    """A formula with `data`, or a fitted model, as a checked fit with the abilities in `needs`.

    With a fitted model, `data` is the frame in which to find further variables.
    """
    if isinstance(source, str):
        if data is None:
            raise InputError(f"The formula {source!r} needs its data: pass data=df.")
        found = from_formula(source, data)
        return solve(found, notes=found.notes + found.dropped())
    if hasattr(source, "fit") and any(hasattr(source, each) for each in ("endog", "dependent")):
        raise InputError(f"This {type(source).__name__} model is not fitted: call .fit() first.")
    refusals.check_linear(source)
    fit = next(filter(None, (adapt(source, needs) for adapt in ADAPTERS)), None)
    if fit is None:
        raise refusals.unknown(source)
    if not fit.abilities.issuperset(needs):
        raise refusals.lacking(fit)
    if data is None:
        return fit
    source = foreign.with_levels(snapshot(as_frame(data)), fit.data.index)
    return replace(fit, data=replace(fit.data, source=source, labelled=fit.data.kept.labelled))


def as_least_squares(source: Any, data: Any = None) -> LeastSquaresFit:
    """`as_fit`, for a test that fits the model again."""
    fit = as_fit(source, data, needs=("regressors", "refit"))
    assert isinstance(fit, LeastSquaresFit)
    return fit
