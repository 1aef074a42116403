"""A formula's lags under ``time=``: the previous period of the same unit, and missing after a gap.

Each lag is computed first, on all the user's rows, and becomes a column named by its own text. So
a row that is dropped later still serves as the lag of the next one.
"""

import ast
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from hettest._data import syntax
from hettest._data.frames import get_column, plain_column
from hettest._data.grouping import Grouping
from hettest._data.sampling import check_times, panel_units
from hettest._data.time import Time
from hettest._limits import limits
from hettest._storable import Storable
from hettest.exceptions import InputError, Note, doubt


@dataclass(frozen=True, eq=False)
class Timeline:
    """The `time` and `units` of those `rows` of a frame that have them, out of its `total`."""

    time: Time
    units: Grouping | None
    rows: np.ndarray
    total: int

    @classmethod
    def of(
        cls, time: pd.Series, groups: list[pd.Series], categories: Iterable[pd.Series] = ()
    ) -> "Timeline":
        """The units are among the declared `groups`, or else among the formula's `categories`."""
        if not groups and time.dropna().duplicated().any():
            groups = list(categories)
        rows = np.flatnonzero(time.notna())
        if not rows.size:
            raise InputError(f"time ({time.name!r}) is missing in every row.")
        known = rows[np.all([each.notna().to_numpy()[rows] for each in [time, *groups]], axis=0)]
        found = [Grouping.of(each.iloc[known]) for each in groups if known.size]
        units = panel_units(Time.of(time.iloc[known]), found) if found else None
        if units is not None:
            column = groups[found.index(units)]
            rows = rows[column.notna().to_numpy()[rows]]
            units = Grouping.of(column.iloc[rows])
        line = cls(Time.of(time.iloc[rows]), units, rows, len(time))
        check_times(line.time, units)
        return line

    def lagged(self, values: Any, call: Callable[[pd.Series], Any], reach: Any) -> pd.Series:
        """`call` of the values laid out in time, with `reach` missing ones before each unit."""
        if not isinstance(reach, int | np.integer) or np.shape(values) != (self.total,):
            raise InputError("With time=, a lag takes a column and a whole number of periods.")
        order, gaps = self.time.in_order(self.units, ranks=not self.time.is_regular)
        places = np.cumsum(np.minimum(gaps, abs(int(reach)) + 1)).astype(np.int64)
        limits.check("cells", int(places[-1]), "The lag", "Use a shorter one.")
        rows = self.rows[order]
        laid_out = pd.Series(values).iloc[rows].set_axis(places).reindex(range(places[-1] + 1))
        return call(laid_out).iloc[places].set_axis(rows).reindex(range(self.total))

    def notes(self) -> list[Note]:
        """Say which rows the lags pair, unless that is plain."""
        where = f" within each {self.units.name}" if self.units else ""
        if not self.time.is_regular:
            text = (
                f"The times ({self.time.name}) are not evenly spaced, so a lag is the previous "
                f"row{where}, however long ago that was."
            )
            return [doubt(text, "uneven-times")]
        gaps = self.time.in_order(self.units)[1]
        count = int(np.sum(np.isfinite(gaps) & (gaps > 1)))
        text = f"Lags follow {self.time.name}{where}."
        text += f" {count:,} rows come after a gap, which no lag crosses." if count else ""
        return [Note(text, "lags", gaps=count)] if count or where else []


@dataclass(frozen=True, eq=False)
class Lags(Storable):
    """What a formula remembers to take its lags on new rows.

    Attributes
    ----------
    variables : tuple of str
        The columns that the lags read.
    time, unit, times
        The names of the time and of a panel's units, and the times that the fit saw.
    """

    variables: tuple[str, ...]
    time: str
    unit: str | None
    times: pd.Index

    def timeline(self, frame: pd.DataFrame) -> Timeline:
        """That of new rows. A series without its time is taken to be in order."""
        n, names = len(frame), [self.time, *filter(None, [self.unit])]
        if self.unit is None and self.time not in frame.columns:
            return Timeline.of(pd.Series(np.arange(n), name="row"), [])
        time, *unit = (get_column(frame, name, "exog, for the formula's lags") for name in names)
        rows = np.flatnonzero(np.all([each.notna() for each in (time, *unit)], axis=0))
        # Beside the fit's own times, a few new ones still show how long a period is.
        both = Time.of(pd.concat([time.iloc[rows], pd.Series(self.times, name=time.name)]))
        both = Time(both.name, both.codes[: len(rows)], both.labels)
        units = Grouping.of(unit[0].iloc[rows]) if unit else None
        check_times(both, units)
        return Timeline(both, units, rows, n)


def lags_in(code: str) -> list[str]:
    """The text of each outermost lag in an expression, such as ``np.log(x).diff()``."""
    found: list[str] = []

    def record(node: ast.Call, lag: ast.Call) -> ast.AST:
        found.append(ast.unparse(node))
        return node

    _rewritten(code, record)
    return found


def with_lags_as_columns(code: str) -> str:
    """The expression, reading each of `lags_in` from a column of that name."""
    return _rewritten(code, lambda node, *_: _parsed(f"Q({ast.unparse(node)!r})"))


def lag_columns(
    codes: Iterable[str],
    line: Timeline,
    columns: Mapping[str, pd.Series],
    namespace: Mapping[str, Any],
) -> dict[str, pd.Series]:
    """Each of the expressions' lags, computed from whole `columns` that may have gaps."""
    plain = {}
    for name, column in columns.items():
        column = column.reset_index(drop=True)
        plain[name] = plain_column(column.dropna(), name).reindex(column.index)
    environment = patsy.EvalEnvironment([{"_lag": partial(_lag, line)}, plain, namespace])
    texts = dict.fromkeys(text for code in codes for text in lags_in(code))
    return {text: environment.eval(_rewritten(text, _as_call)) for text in texts}


def _lag(line: Timeline, values: Any, call: Callable, *arguments: Any, **options: Any) -> pd.Series:
    reach = next(iter(arguments), options.get("periods", options.get("window", 1)))
    return line.lagged(values, call, reach)


def _as_call(node: ast.Call, lag: ast.Call) -> ast.AST:
    """``x.rolling(3).mean()`` as ``_lag(x, lambda _x: _x.rolling(3).mean(), 3)``."""
    assert isinstance(lag.func, ast.Attribute)
    values = _rewritten(ast.unparse(lag.func.value), _as_call)
    arguments = "".join(f", {ast.unparse(each)}" for each in (*lag.args, *lag.keywords))
    lag.func.value = ast.Name("_x")
    if lag.func.attr == "pct_change":  # Older pandas would fill each gap with the value before it.
        lag.keywords = [each for each in lag.keywords if each.arg != "fill_method"]
        lag.keywords.append(ast.keyword("fill_method", ast.Constant(None)))
    return _parsed(f"_lag({values}, lambda _x: {ast.unparse(node)}{arguments})")


def _rewritten(code: str, change: Callable[[ast.Call, ast.Call], ast.AST]) -> str:
    """`code` with each outermost lag changed. A window's lag is the call inside its summary."""

    class Rewriter(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            match node:
                case ast.Call(ast.Attribute(ast.Call(ast.Attribute(attr="rolling")) as window)):
                    return change(node, window)
                case ast.Call(ast.Attribute(attr=method)) if method in syntax.LAG_METHODS:
                    return change(node, node)
            return self.generic_visit(node)

    return ast.unparse(Rewriter().visit(_parsed(code)))


def _parsed(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body
