"""From a statistic to a test: by its limit distribution, or by its values on null samples."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from hettest.exceptions import Note, doubt
from hettest.inference.distributions import Distribution
from hettest.inference.hypothesis import HypothesisTest
from hettest.inference.resampling import Resampler, Scheme

METHODS = ("auto", "permutation", "asymptotic")

Cost = Literal["cheap", "bearable", "prohibitive"]


@dataclass(frozen=True)
class Plan:
    """A statistic, and the two ways to find its null distribution.

    Attributes
    ----------
    observed : float
        The statistic of the data.
    limit : Distribution or None
        Its limit distribution, if it has one.
    scheme, statistic, cells
        The arguments of `Resampler.replicate`.
    """

    observed: float
    limit: Distribution | None
    scheme: Scheme
    statistic: Callable[[np.ndarray], np.ndarray]
    cells: float


def calibrate(plan: Plan, method: str, resampler: Resampler, **labels: Any) -> HypothesisTest:
    """The test by the limit if `method` is "asymptotic", and else by resampling.

    `labels` are the name, the null and the other fields of `HypothesisTest`.
    """
    if method == "asymptotic" and plan.limit is not None:
        return HypothesisTest.from_law(plan.observed, plan.limit, **labels)
    label = "Permutations" if method == "permutation" else "Resampling"
    draws = resampler.replicate(plan.scheme, plan.statistic, cells=plan.cells, label=label)
    return HypothesisTest.from_draws(plan.observed, draws, method=method, **labels)


def choose_method(
    method: str,
    cost: Cost,
    limit_obstacle: Callable[[], str | None],
    resampling: str = "permutation",
) -> tuple[str, str | None]:
    """What "auto" stands for, and the reason, if one was found, why the limit is unsafe.

    It resamples while that is cheap, and while it is bearable if the limit is unsafe.
    """
    if method == "auto" and cost == "cheap":
        return resampling, None
    obstacle = limit_obstacle() if method in ("auto", "asymptotic") else None
    if method == "auto":
        method = resampling if obstacle and cost == "bearable" else "asymptotic"
    return method, obstacle


def limit_doubts(method: str, obstacle: str | None, resampling: str = "permutation") -> list[Note]:
    """Warn if `choose_method` ended at a limit that is unsafe."""
    if method == resampling or obstacle is None:
        return []
    text = f"The limit distribution may be inaccurate, since {obstacle}."
    return [doubt(f"{text} Prefer method={resampling!r}.", "unsafe-limit")]
