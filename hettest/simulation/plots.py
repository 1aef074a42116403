"""Size and power curves, from a table of rejection rates."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hettest._data.checks import check_choice
from hettest.exceptions import InputError
from hettest.output import plots
from hettest.output.escape import plot_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEASURED = ["rate", "mc_error", "replications", "failed", "failure"]
_MARKERS = "os^Dv<>"
_MAX_PANELS = 36


def plot_size(table: pd.DataFrame, x: str | None = None, *, ax: Any = None) -> "Figure":
    """Plot rejection rates under a null beside the nominal level, which is dashed.

    Parameters
    ----------
    table : DataFrame
        From `rejection_rates`.
    x : str, optional
        The column on the horizontal axis. By default the first of ``alpha``, ``n`` and
        ``process`` that varies.
    ax : Axes, or one for each panel, optional

    Returns
    -------
    Figure
        A line for each test, with bars of two Monte Carlo errors, and a panel for each
        combination of whatever else varies.
    """
    return _curves(table, x, ("alpha", "n"), ax, "Size", None)


def plot_power(table: pd.DataFrame, x: str | None = None, *, ax: Any = None) -> "Figure":
    """Plot power curves, as `plot_size` plots size.

    By default `x` is the first of ``strength``, ``gamma``, ``beta``, ``n``, ``alpha`` and
    ``process`` that varies.
    """
    return _curves(table, x, ("strength", "gamma", "beta", "n", "alpha"), ax, "Power", 1.03)


def _curves(
    table: Any, x: str | None, usual: tuple[str, ...], ax: Any, label: str, top: float | None
) -> "Figure":
    needed = ["test", "process", "n", "alpha", "rate", "mc_error"]
    if not isinstance(table, pd.DataFrame) or table.empty or not set(needed) <= set(table):
        raise InputError("table must hold one or more rows from rejection_rates, whole.")
    settings = [column for column in table if column not in ["test", *_MEASURED]]
    if x is None:
        complete = (column for column in usual if column in table and table[column].notna().all())
        x = next((column for column in complete if table[column].nunique() > 1), "process")
    check_choice("x", x, settings)
    panels = _panels(table, x, settings)
    room = _MAX_PANELS if ax is None else np.size(ax)
    if len(panels) > room:
        raise InputError(f"The table needs {len(panels)} panels, not {room}: select fewer rows.")
    figure, axes = plots.panels(ax, len(panels))
    tests = list(table["test"].unique())
    numeric = pd.api.types.is_numeric_dtype(table[x])
    ticks = {value: k for k, value in enumerate(table[x].unique())}
    highest = pd.concat([table["alpha"], table["rate"] + 2 * table["mc_error"]]).max()
    lines = {}
    for axis, (title, panel) in zip(axes, panels.items(), strict=True):
        panel = panel.assign(_at=panel[x] if numeric else panel[x].map(ticks)).sort_values("_at")
        for test, rows in panel.groupby("test", sort=False):
            k = tests.index(test)
            shift = 0 if numeric else 0.5 * ((k + 0.5) / len(tests) - 0.5)
            lines[plot_label(test)] = axis.errorbar(
                rows["_at"] + shift,
                rows["rate"],
                2 * rows["mc_error"],
                fmt=f"C{k % 10}{_MARKERS[k % len(_MARKERS)]}{'-' if numeric else ''}",
                markersize=4,
            )
        if x == "alpha":
            axis.plot(panel["_at"], panel["alpha"], "--", color="0.4", linewidth=1)
        else:
            axis.axhline(panel["alpha"].iloc[0], linestyle="--", color="0.4", linewidth=1)
        if not numeric:
            axis.set_xticks(range(len(ticks)), map(plot_label, ticks), rotation=30, ha="right")
        plots.label(axis, title=title, x=x, y=label)
        axis.set_ylim(0, top or 1.15 * highest)
    axes[0].legend(list(lines.values()), list(lines), frameon=False, fontsize="small")
    return figure


def _panels(table: pd.DataFrame, x: str, settings: list[str]) -> dict[str, pd.DataFrame]:
    """Split the table until each test has one rate at each x."""
    others = [column for column in settings if column not in (x, "process")]
    if x == "process":
        others = ["n", "alpha"]
    elif x in ("n", "alpha") or table.duplicated(["test", x, *others]).any():
        others = [column for column in ("process", "n", "alpha") if column != x]
    keys = [column for column in others if table[column].nunique(dropna=False) > 1]
    if not keys:
        return {"": table}
    return {
        ", ".join(
            value if isinstance(value, str) else f"{key} = {value}"
            for key, value in zip(keys, values, strict=True)
            if not pd.isna(value)
        ): rows
        for values, rows in table.groupby(keys, sort=False, dropna=False)
    }
