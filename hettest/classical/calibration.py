"""What the classical tests share: their options, their null samples and their notes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import Any, Literal, TypeVar, cast

import numpy as np

from hettest._data.checks import check_choice
from hettest._data.frames import is_table
from hettest.exceptions import Note, doubt, short_traceback
from hettest.fits.least_squares import LeastSquaresFit, Refit
from hettest.fits.panel import Panel
from hettest.fits.protocol import Fit
from hettest.fits.variables import fitted_values
from hettest.inference.assumptions import dependence_doubts
from hettest.inference.calibration import Plan, calibrate
from hettest.inference.distributions import Distribution
from hettest.inference.hypothesis import HypothesisTest
from hettest.inference.resampling import Permutations, PermutedErrors, Resampler
from hettest.inference.robust_fit import MedianFit

F = TypeVar("F", bound=Callable[..., Any])
Needs = Literal["normal", "symmetric"] | None

NULL = "the {errors} have constant variance"

_SHARED_PARAMETERS = """data : DataFrame or dict, optional
        The data of a formula. With a fitted model, the frame in which to find other variables.
    method : {"asymptotic", "permutation"}
        The textbook distribution, or permutations of the errors, which need no normality. A
        clustered form is calibrated by a bootstrap; "asymptotic" lets it use its limit with 5,000
        clusters or more.
    n_resamples, rng, n_jobs, progress
        The draws' number, seed, workers and progress bar."""
_FIT_PARAMETER = """fit : fitted regression, Residuals, or str
        A linear fit of hettest, statsmodels, pyfixest or linearmodels, or a formula. After weighted
        least squares the weighted residuals are tested. The fit's clusters, absorbed effects and
        survey weights give the test its clustered form, or a warning if it has none."""

METHODS = ("asymptotic", "permutation")


def classical_test(function: F) -> F:
    """Document the parameters that the tests share, and let a frame follow a formula."""
    text = function.__doc__ or ""
    for mark, entry in (("{fit}", _FIT_PARAMETER), ("{shared}", _SHARED_PARAMETERS)):
        indented = f"\n    {mark}" in text  # Python 3.13 strips a docstring's indentation.
        text = text.replace(mark, entry if indented else entry.replace("\n    ", "\n"))
    function.__doc__ = text

    @wraps(function)
    def test(*arguments: Any, **options: Any) -> Any:
        follows_formula = len(arguments) > 1 and isinstance(arguments[0], str)
        if follows_formula and "data" not in options and is_table(arguments[1]):
            return function(arguments[0], *arguments[2:], data=arguments[1], **options)
        return function(*arguments, **options)

    return cast(F, short_traceback(test))


@dataclass(frozen=True)
class NullResponses:
    """Weighted responses that are a median fit plus its shuffled residuals.

    `keys` are the test's own variables, which order rows that the model cannot tell apart.
    """

    fit: LeastSquaresFit
    keys: tuple[np.ndarray, ...] = ()

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        centre, errors, positions = self._parts
        return (centre + errors.draw(rng, count))[:, positions]

    @cached_property
    def _parts(self) -> tuple[np.ndarray, PermutedErrors, np.ndarray]:
        fit, order = self.fit, self.fit.data.sorted(*self.keys).order
        y = (fit.sqrt_weights * fit.data.y)[order]
        median = MedianFit.of(fit.design_with_constant()[order], y)
        if fit.weights is None:
            return y - median.resid, median.errors, np.argsort(order)
        # The weighted regressors nearly span the constant, so the median fit's own is mostly noise,
        # which every draw would inherit as a bend in the mean.
        pool = median.errors.pool
        return y - fit.resid[order], PermutedErrors(pool - pool.mean(), len(y)), np.argsort(order)


@dataclass(frozen=True)
class ShuffledResiduals:
    """Shuffles of the residuals of a model that cannot be fitted again, in a canonical order."""

    fit: Fit
    keys: tuple[np.ndarray, ...] = ()

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return Permutations(self.fit.resid[self._order]).draw(rng, count)[:, self._positions]

    @cached_property
    def _order(self) -> np.ndarray:
        return self.fit.data.sorted(*self.keys).order

    @cached_property
    def _positions(self) -> np.ndarray:
        return np.argsort(self._order)


@dataclass(frozen=True)
class Calibration:
    """A test's ``method=`` and its resampling options, checked."""

    method: str
    resampler: Resampler

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)

    def test(
        self,
        fit: Fit,
        observed: float,
        limit: Distribution,
        statistic: Callable[[Refit], np.ndarray],
        *,
        keys: Iterable[np.ndarray] = (),
        needs: Needs = None,
        notes: Iterable[Note] = (),
        null: str = NULL,
        serial: bool = False,
        allow_instruments: bool = False,
        **labels: Any,
    ) -> HypothesisTest:
        """Refer `observed` to `limit`, or to `statistic` of the model refitted on null samples.

        `needs` is what `limit` assumes of the errors, and `keys` are as in `NullResponses`. A
        `serial` test takes the rows for a time series.
        """
        if isinstance(fit, LeastSquaresFit) and "refit" in fit.abilities:
            scheme, refit, cells = NullResponses(fit, tuple(keys)), fit.refit, 2 * fit.nobs
            plan = Plan(observed, limit, scheme, lambda ys: statistic(refit(ys)), cells)
        else:
            shuffled = Permutations(fit.resid) if serial else ShuffledResiduals(fit, tuple(keys))
            plan = Plan(observed, limit, shuffled, lambda e: statistic(_held(fit, e)), 4 * fit.nobs)
        notes = [*fit.notes, *notes, *fit_doubts(fit, serial, allow_instruments=allow_instruments)]
        assumed = ["uncorrelated errors" if serial else "independent rows", "a correct mean"]
        if self.method == "asymptotic":
            assumed.append(f"{needs} errors" if needs else "a large sample")
        if self.method == "asymptotic" and needs:
            notes += shape_notes(fit.resid, needs)
        if self.method == "asymptotic" and fit.has_estimated_weights:
            notes.append(
                Note(
                    "This p-value takes the weights as known, though they were estimated from the "
                    "same data. Pass method='permutation', which estimates them on each draw.",
                    "estimated-weights",
                )
            )
        labels |= {
            "null": null.format(errors=fit.weighted("errors")),
            "assumptions": ", ".join(assumed),
        }
        return calibrate(plan, self.method, self.resampler, notes=notes, **labels)


def fit_doubts(fit: Fit, serial: bool = False, *, allow_instruments: bool = False) -> list[Note]:
    """Warn that a test for least squares on independent rows was given another fit."""
    data = fit.data
    if data.absorbed and data.time is None and Panel(fit).units is None:
        data = replace(data, absorbed=())
    robust_to_time = fit.reported is not None and fit.reported.cov_type == "HAC"
    notes = dependence_doubts(data, allow_time=serial and not robust_to_time)
    if data.instruments is not None and not (serial or allow_instruments):
        text = (
            "This test ignores the error of the instrumental variables estimate, and rejects too "
            "often if the first stage is heteroskedastic. Use pagan_hall, which allows for it."
        )
        notes.append(doubt(text, "instruments"))
    return notes


def _held(fit: Fit, resid: np.ndarray) -> Refit:
    """Other residuals for a model that cannot be fitted again."""
    response = fitted_values(fit, "weighted-fitted") + resid
    return Refit(response, resid, fit.sqrt_weights, fit.sqrt_weights)


def shape_notes(resid: np.ndarray, needs: Needs) -> list[Note]:
    """A note if the residuals are clearly, and by a margin that matters, not as `needs` says."""
    n, centred = len(resid), resid - resid.mean()
    squares = centred * centred
    variance = squares.mean()
    skewness = squares @ centred / n / variance**1.5
    kurtosis = squares @ squares / n / variance**2
    skewed = abs(skewness) > max(0.4, 2.58 * np.sqrt(6 / n))
    tailed = abs(kurtosis - 3) > max(0.4, 2.58 * np.sqrt(24 / n))
    if not (skewed or (tailed and needs == "normal")):
        return []
    return [
        Note(
            f"This test needs {needs} errors, and the residuals are far from normal (skewness "
            f"{skewness:.2f}, kurtosis {kurtosis:.2f}, against 0 and 3). Unequal variances can "
            "cause that, but so can the errors' own shape, and then the p-value is wrong. Pass "
            "method='permutation'.",
            "not-normal",
        )
    ]
