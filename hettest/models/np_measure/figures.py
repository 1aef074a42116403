"""The model's two plots."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hettest.models.np_measure.estimate import Estimate
from hettest.output import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def measure(ax: Any, taus: np.ndarray, found: Estimate, support: str) -> "Figure":
    """H against tau: its two estimates, and the pointwise band that is centred between them."""
    figure, (axes,) = plots.panels(ax)
    order = np.argsort(taus)
    taus, found = taus[order], Estimate(*(values[order] for values in found))
    axes.plot(taus, found.leave_out, "--", color=plots.DATA, lw=1, label="H, biased down")
    axes.plot(taus, found.leave_in, ":", color=plots.DATA, lw=1, label="leave-in H, biased up")
    band = found.interval(0.05)
    plots.curve(axes, taus, found.centre, band, name="their average", band_name="95% interval")
    plots.reference_line(axes, 0, "constant spread")
    plots.label(axes, title=support, x="τ", y="share of the check loss saved")
    return figure


def quantiles(
    ax: Any,
    data: tuple[np.ndarray, np.ndarray],
    grid: np.ndarray,
    curves: np.ndarray,
    taus: np.ndarray,
    names: Sequence[str],
) -> "Figure":
    """The data along the first regressor, with the mean and then the quantiles in `curves`."""
    figure, (axes,) = plots.panels(ax)
    plots.scatter(axes, *data)
    axes.plot(grid, curves[:, 0], color=plots.REFERENCE, lw=1.2, label="mean")
    levels = ", ".join(f"{tau:g}" for tau in np.sort(taus)) if len(taus) <= 5 else "fitted taus"
    for k, column in enumerate(curves[:, 1:].T):
        plots.curve(axes, grid, column, name=None if k else f"quantiles at {levels}")
    title = f"at the median of {', '.join(names[2:])}" if len(names) > 2 else ""
    plots.label(axes, title=title, x=names[1], y=names[0])
    return figure
