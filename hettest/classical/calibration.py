"""From a statistic to a test: its limit law, or permutations that refit the model."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np

from hettest._data.checks import check_choice
from hettest._data.least_squares import LeastSquaresFit
from hettest._data.linalg import canonical_order
from hettest._data.projection import Projection
from hettest.inference.hypothesis import HypothesisTest
from hettest.inference.laws import Law
from hettest.inference.resampling import Resampler, error_pool, permuted_errors

T = TypeVar("T", bound=HypothesisTest)
F = TypeVar("F", bound=Callable[..., Any])
Needs = Literal["normal", "symmetric"] | None

CONSTANT_VARIANCE = "the errors have constant variance"

_SHARED_PARAMETERS = """data : DataFrame or dict, optional
        The data of a formula. With a fitted model, the frame in which to find other variables.
    method : {"asymptotic", "permutation"}
        The textbook law, or permutations of the errors, which need no normality.
    n_resamples, rng, n_jobs, progress
        The permutations' number, seed, workers and progress bar."""
_FIT_PARAMETER = """fit : statsmodels OLS or WLS result, FGLSResults, or str
        A least-squares fit, or a formula. After weighted least squares the weighted residuals
        are tested."""


def documented(function: F) -> F:
    """Fill in the parameters that every classical test shares."""
    text = function.__doc__ or ""
    for mark, entry in (("{fit}", _FIT_PARAMETER), ("{shared}", _SHARED_PARAMETERS)):
        indented = f"\n    {mark}" in text  # Python 3.13 strips a docstring's indentation.
        text = text.replace(mark, entry if indented else entry.replace("\n    ", "\n"))
    function.__doc__ = text
    return function


@dataclass(frozen=True)
class Refit:
    """The model of `fit` fitted to other weighted responses, one in each row."""

    fit: LeastSquaresFit
    response: np.ndarray

    @property
    def resid(self) -> np.ndarray:
        """The weighted residuals."""
        return self._solution[0]

    def fitted(self, kind: str) -> np.ndarray:
        """The "fitted" or "weighted-fitted" values."""
        resid, root = self._solution
        raw = self.response / self.fit.root - resid / root
        return raw if kind == "fitted" else raw * root

    @cached_property
    def _solution(self) -> tuple[np.ndarray, np.ndarray]:
        """The weighted residuals, and the roots of weights that are estimated again if need be."""
        fit, x = self.fit, self.fit.data.x
        if fit.reweigh is None:
            return fit.projection.residuals(self.response), fit.root
        resid, root = np.empty_like(self.response), np.empty_like(self.response)
        for k, y in enumerate(self.response / fit.root):
            weights = fit.reweigh(y)
            root[k] = np.sqrt(weights)
            space = Projection(x.values, constant=x.constant is not None, weights=weights)
            resid[k] = space.residuals(root[k] * y)
        return resid, root


Statistic = Callable[[Refit], np.ndarray]


@dataclass(frozen=True)
class Calibration:
    """A test's ``method=`` and its resampling options, checked."""

    method: str
    draws: Resampler

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("asymptotic", "permutation"))

    def test(
        self,
        fit: LeastSquaresFit,
        observed: float,
        law: Law,
        statistic: Statistic,
        *,
        keys: Iterable[np.ndarray] = (),
        needs: Needs = None,
        notes: Iterable[str] = (),
        null: str = CONSTANT_VARIANCE,
        kind: type[T] = HypothesisTest,  # type: ignore[assignment]
        **labels: Any,
    ) -> T:
        """Refer `observed` to `law`, or to `statistic` on permuted errors.

        `keys` are the test's own variables, which order rows that the model cannot tell apart.
        `needs` is what `law` assumes of the errors.
        """
        notes = [*fit.notes, *notes]
        if fit.weights is not None:
            null = null.replace("the errors", "the weighted errors")
        if self.method == "permutation":
            replicates = permuted_statistics(fit, statistic, self.draws, keys)
            result = kind.from_draws(observed, replicates, null=null, notes=notes, **labels)
        else:
            notes += shape_notes(fit.resid, needs) if needs else []
            if fit.reweigh is not None:
                notes.append(
                    "This law takes the weights as known, though they were estimated from the "
                    "same data. Pass method='permutation', which estimates them on each draw."
                )
            result = kind.from_law(observed, law, null=null, notes=notes, **labels)
        assert isinstance(result, kind)
        return result


def shape_notes(resid: np.ndarray, needs: Needs) -> list[str]:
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
        f"This law needs {needs} errors, and the residuals are far from normal (skewness "
        f"{skewness:.2f}, kurtosis {kurtosis:.2f}, against 0 and 3). Unequal variances can cause "
        "that, but so can the errors' own shape, and then the p-value is wrong. Pass "
        "method='permutation'."
    ]


def with_constant(fit: LeastSquaresFit) -> np.ndarray:
    """The weighted regressors, and a constant unless they span one: a quantile fit needs it."""
    x, ones = fit.data.x, np.ones(fit.nobs)
    if fit.weights is None and x.constant is not None:
        return x.values
    weighted = x.values * fit.root[:, None]
    spanned = np.abs(fit.projection.residuals(ones)).max() < 1e-7
    return weighted if spanned else np.column_stack([weighted, ones])


def permuted_statistics(
    fit: LeastSquaresFit, statistic: Statistic, draws: Resampler, keys: Iterable[np.ndarray] = ()
) -> np.ndarray:
    """`statistic` on responses that are a median fit plus its shuffled residuals.

    Least squares spreads an outlier over all its residuals, which then look more normal than the
    errors and make the test reject too often. A median fit leaves the outlier where it is.
    """
    from hettest._solvers.quantile import QuantileSolver

    order = canonical_order(fit.data.x.values, fit.data.y, *keys, fit.root)
    x, y = with_constant(fit)[order], fit.response[order]
    resid = QuantileSolver(x).residuals(y, 0.5)[0]
    pool = error_pool(resid, x.shape[1])
    centre = y - resid
    if fit.weights is not None:
        # The weighted regressors nearly span the constant, so the median fit's own is mostly noise,
        # which every draw would inherit as a bend in the mean.
        centre, pool = y - fit.resid[order], pool - pool.mean()
    shared = fit, statistic, centre, pool, np.argsort(order)
    return draws.run(_draw, *shared, cells=2 * fit.nobs, label="Permutations")


def _draw(
    rng: np.random.Generator,
    count: int,
    fit: LeastSquaresFit,
    statistic: Statistic,
    centre: np.ndarray,
    pool: np.ndarray,
    restore: np.ndarray,
) -> np.ndarray:
    responses = centre + permuted_errors(rng, count, pool, fit.nobs)
    return statistic(Refit(fit, responses[:, restore]))


def ratio(above: Any, below: Any) -> np.ndarray:
    """above / below, where 0 / 0 is 0: a draw without spread is no evidence of unequal spread."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(above == 0, 0.0, np.divide(above, below))


def listed(names: Iterable[str], most: int = 6) -> str:
    """Names for a title."""
    names = list(names)
    more = f" and {len(names) - most + 1} more" if len(names) > most else ""
    return ", ".join(names[: most - 1] if more else names) + more
