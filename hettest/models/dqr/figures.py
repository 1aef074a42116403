"""The figures of a DQR fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hettest._data.model_data import ModelData
from hettest._solvers.quantile import QuantileSolver
from hettest.output import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12
_FAN = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])


def paths(coefs: pd.DataFrame, params: pd.Series, interval: pd.DataFrame, ax: Any) -> "Figure":
    """Each coefficient against tau, slopes first, beside the DQR estimate and its interval."""
    names = sorted(coefs, key=lambda name: name in ("Intercept", "const"))
    figure, axes = plots.panels(ax, min(len(names), _MOST_PANELS))
    inner = coefs.loc[0.02:0.98] if len(coefs) > 50 else coefs  # The extremes would hide the rest.
    for each, name in zip(axes, names, strict=False):
        first = each is axes[0]
        plots.curve(each, inner.index, inner[name], name="at each quantile" if first else None)
        plots.reference_line(each, params[name], "DQR, with 95% interval" if first else None)
        each.axhspan(*interval.loc[name], color=plots.REFERENCE, alpha=0.12, lw=0)
        plots.label(each, title=name, x="quantile τ", y="coefficient")
    if len(axes) < len(names) and ax is None:
        figure.suptitle(f"The first {len(axes)} of {len(names)} coefficients")
    return figure


def process(table: pd.DataFrame, ax: Any) -> "Figure":
    """T(tau), which crosses its critical line where the test rejects."""
    figure, (axes,) = plots.panels(ax)
    plots.curve(axes, table.index, table["T"], name="T(τ)")
    plots.reference_line(axes, table["critical"].iloc[0], "5% critical value of the supremum")
    axes.set_ylim(0, 1.2 * axes.get_ylim()[1])  # Room for the legend
    plots.label(axes, title="Do the slopes change with the quantile?", x="quantile τ", y="T(τ)")
    return figure


def fan(data: ModelData, coef: np.ndarray, along: np.ndarray, name: str, ax: Any) -> "Figure":
    """Fitted quantiles over the data. They are parallel when the spread is constant."""
    figure, (axes,) = plots.panels(ax)
    order = np.argsort(along, kind="stable")
    along, x, y = along[order], data.x.values[order], data.y[order]
    mean = x @ coef
    if np.allclose(along, mean, rtol=1e-12, atol=0) and np.ptp(mean) > 0:
        # Against the fit of several regressors, the quantiles are those given that fit.
        x = np.column_stack([np.ones(len(y)), mean])
    quantiles = QuantileSolver(x).path(y, _FAN)
    shown = np.unique(np.linspace(0, len(y) - 1, 1000).astype(int))
    lines = quantiles @ x[shown].T
    plots.scatter(axes, along, y)
    for k in range(len(_FAN) // 2):
        band = f"{_FAN[k]:.0%} to {_FAN[-1 - k]:.0%}"
        shade: dict[str, Any] = {"color": plots.ESTIMATE, "alpha": 0.1 + 0.08 * k, "lw": 0}
        axes.fill_between(along[shown], lines[k], lines[-1 - k], label=band, **shade)
    plots.curve(axes, along[shown], lines[len(_FAN) // 2], name="median")
    axes.plot(along[shown], mean[shown], color=plots.REFERENCE, ls="--", lw=1.2, label="DQR")
    plots.label(axes, title="Fitted quantiles", x=name, y=data.y_name)
    return figure
