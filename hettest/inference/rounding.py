"""A response that was rounded, or is otherwise heavily tied.

Rounding puts the residuals on a comb whose teeth move with the mean, so their quantiles differ
with x even when the spread does not.
"""

import numpy as np

from hettest.exceptions import doubt
from hettest.inference.density import robust_spread

_OFF_GRID = 1e-3  # of a unit: what storage in single precision, or a shift, may leave
_INFLATING = 0.5  # standard deviations: from here on, rounding alone adds about 0.01 to H
_TOO_COARSE = 2.0
_LEFT_OVER = 1000.0
_TIED_PAIRS = 0.02


def rounding_unit(y: np.ndarray, spread: float) -> float:
    """The step of the grid that y lies on; 0 if there is none, or it is too fine to matter.

    A step matters beside the error of a quantile, which is about `spread` / sqrt(n).
    """
    gaps = np.diff(np.sort(y))
    gaps = gaps[gaps > 1e-6 * spread]
    if not gaps.size or gaps.min() * np.sqrt(len(y)) < spread:
        return 0.0
    unit = gaps[gaps < 1.5 * gaps.min()].mean()
    steps = gaps / unit
    return float(unit) if np.abs(steps - np.rint(steps)).max() < _OFF_GRID else 0.0


def jitter(rng: np.random.Generator, ys: np.ndarray, unit: float) -> np.ndarray:
    """Round to multiples of `unit`, and spread each value evenly over its step.

    The jitter is that of Machado and Santos Silva (2005).
    """
    return unit * (np.rint(ys / unit) + rng.uniform(-0.5, 0.5, ys.shape))


def measure_doubts(unit: float, spread: float) -> list[str]:
    """What rounding does to H, the measure of Song and Taamouti (2020)."""
    if unit <= _INFLATING * spread:
        return []
    return [
        doubt(
            f"The response is rounded to steps of {unit:g}, which is coarse beside its residuals "
            f"(spread {spread:.3g}). The ties can raise H even if the spread is constant: "
            "the test allows for them."
        )
    ]


def correction_note(unit: float, spread: float, n: int) -> str:
    """What the test does about rounding. What jittering leaves grows as n unit^4."""
    note = f"The response comes in steps of {unit:g}: the test jitters it within them."
    if n * (unit / spread) ** 4 < _LEFT_OVER:
        return note
    return doubt(
        f"{note} With steps this coarse and this many rows, skewed errors can still make it "
        "reject too many true nulls, so trust only a very small p-value."
    )


def tie_doubts(y: np.ndarray, unit: float, spread: float) -> list[str]:
    """The ties that jittering cannot undo."""
    counts = np.unique(y, return_counts=True)[1]
    pairs = counts @ (counts - 1.0) / (len(y) * (len(y) - 1.0))
    # Rows near each other in x tie more often than that, the more so the steeper the mean.
    pairs *= np.clip(robust_spread(y) / spread, 1, 5)
    if unit > _TOO_COARSE * spread:
        cause = "takes too few values"
    elif not unit and pairs > _TIED_PAIRS and counts.max() >= 5:
        cause = f"is heavily tied ({counts.max():,} rows share one value), on no even grid"
    else:
        return []
    return [
        doubt(
            f"The response {cause}. Its residual quantiles then move with the mean, so the result "
            "can show heteroskedasticity that is only the ties."
        )
    ]
