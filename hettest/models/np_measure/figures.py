"""The model's two plots."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hettest.output import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def measure(
    ax: Any, taus: np.ndarray, values: np.ndarray, band: tuple[np.ndarray, np.ndarray], support: str
) -> "Figure":
    """H against tau, with its pointwise band."""
    figure, (axes,) = plots.panels(ax)
    order = np.argsort(taus)
    ends = band[0][order], band[1][order]
    plots.curve(axes, taus[order], values[order], ends, name="H", band_name="95% interval")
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
