"""Rows that sum or average the others, and so are no observations."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hettest.files.cells import UNCALCULATED
from hettest.files.numbers import Numbers
from hettest.files.raw_table import RawTable, among, matches, select
from hettest.files.request import Request, listing, option, quote

_SUMS = (
    "(grand |sub-? ?|overall )?totals?|sum|summe|gesamt|gesamtsumme|gesamtergebnis|insgesamt|totale"
    "|totaal|totalt|total général|total general|somme|suma|soma|razem"
    "|итого|всего|合计|总计|合計|합계"
)
_OTHERS = (
    r"mean|average|avg|mittelwert|durchschnitt|moyenne|media|promedio|median|min(imum)?|max(imum)?"
    r"|sd|std\.? ?(dev)?|st\.? ?dev|standard deviation|variance|count|n|all|overall"
)
_TOTAL = rf"(?i)^[^\pL\d]*({_SUMS})[^\pL\d]*$"
_SUBTOTAL = rf"(?i)(^|\PL)({_SUMS})($|\PL)"
_SUMMARY = rf"{_SUBTOTAL}|^({_OTHERS})[.:]?$|^(mean|average) "
_DEPTH = 8  # the most rows of summaries looked for under a table
_CHANCE = 1e-4  # an unlabelled row is a summary if a real one would agree as well this rarely
_CHANCE_LABELLED = 0.5  # the same, for a row with a label such as "Mean"
_CHANCE_FOLLOWING = 0.1  # for a row under another summary
_CHANCE_MARKED = 0.02  # for a row that is set apart, or labelled as a subtotal
_ROUNDOFF = 1e-12  # the relative error of a sum of floats
_TIE_SLACK = 1.001  # lets a mean that lies halfway be rounded either way


@dataclass(frozen=True)
class _Agreement:
    """How a row compares with a summary of other rows."""

    statistic: str = ""
    chance: float = 1.0


def find_totals(table: RawTable, numbers: dict[str, Numbers], request: Request) -> np.ndarray:
    """Mark the rows of totals, and say which they are."""
    found = np.zeros(len(table), dtype=bool)
    if request.totals == "keep" or len(found) < 3:
        return found
    values = {name: read.values for name, read in numbers.items()}
    labels = {}
    for name, column in zip(table.names, table.columns, strict=True):
        if not isinstance(column, pd.Series):
            if name not in numbers or numbers[name].problem:
                labels[name] = column
        elif column.dtype.kind in "if":
            values[name] = column.to_numpy()
        elif isinstance(column.dtype, pd.CategoricalDtype):
            labels[name] = pa.chunked_array([column.astype(str).fillna("").tolist()], pa.string())
    chosen = sorted(values, key=lambda name: not request.needs(name))[:30]
    columns = [values[name].astype(float, copy=False) for name in chosen]

    with np.errstate(all="ignore"):
        end, reason = _closing_block(table, columns, labels, set(numbers))
        found[end:] = True
        inner, label = _subtotals(columns, labels, end)
    reasons = [reason] if reason else []
    if inner.any():
        found[:end] = inner
        reasons.append(f"the label {quote(label)} stands beside the sum of other rows")
    if reasons:
        request.note(
            f"Left out {listing('row', table.rows[found].tolist())} as totals or averages: "
            f"{', and '.join(reasons)}. To keep every row, pass {option('totals', 'keep')}.",
            "totals",
            warn=request.totals != "drop",
        )
    return found


def _closing_block(
    table: RawTable,
    columns: list[np.ndarray],
    labels: dict[str, pa.ChunkedArray],
    numeric: set[str],
) -> tuple[int, str]:
    """Where the summaries under the table begin, and the evidence."""
    n = len(table)
    first = max(2, n - _DEPTH)
    tags: dict[int, tuple[str, bool]] = {}
    for name, cells in labels.items():
        tail = cells[first:]
        plain = matches(tail, _TOTAL)
        for i in np.flatnonzero(
            matches(tail, _SUMMARY) & ~matches(tail, f"^{UNCALCULATED}")
        ).tolist():
            label = tail[i].as_py()
            if among(cells, [label]).sum() == 1:  # a label that recurs is a category
                tags[first + i] = (label, bool(plain[i]) or name in numeric)

    for start in range(first, n):
        reasons = []
        for i in range(start, n):
            label, certain = tags.get(i, ("", False))
            apart = table.rows[start] > table.rows[start - 1] + 1 or any(
                not cells[i].as_py() and all(cells[max(0, start - 20) : start].to_pylist())
                for cells in labels.values()
            )
            agreement = _agreement(columns, slice(0, start), i)
            enough = _CHANCE_LABELLED if label else _CHANCE_MARKED if apart else _CHANCE
            if certain and (i == n - 1 or i + 1 in tags or agreement.chance < 1):
                reasons.append(f"row {table.rows[i]} is labelled {quote(label)}")
            elif agreement.chance < enough or (reasons and agreement.chance < _CHANCE_FOLLOWING):
                reasons.append(
                    f"row {table.rows[i]} holds the {agreement.statistic} of the rows above"
                )
            elif not label:
                break
        else:
            if reasons:
                return start, reasons[0]
    return n, ""


def _subtotals(
    columns: list[np.ndarray], labels: dict[str, pa.ChunkedArray], end: int
) -> tuple[np.ndarray, str]:
    """Rows labelled as totals higher up, if the first of them add up the rows on one side."""
    for cells in labels.values():
        distinct = pc.unique(cells[:end])
        words = select(distinct, matches(distinct, _SUBTOTAL)).to_pylist()
        if not words:
            continue
        marked = among(cells[:end], words)
        edges = [-1, *np.flatnonzero(marked).tolist(), end]
        found = np.zeros(end, dtype=bool)
        for k in range(1, min(len(edges) - 1, 20)):
            before, i, after = edges[k - 1 : k + 2]
            groups: list[slice | np.ndarray] = [slice(before + 1, i), slice(i + 1, after)]
            if i in (0, end - 1):
                groups.append(np.flatnonzero(~marked))
            found[i] = any(
                _agreement(columns, g, i, means=False).chance < _CHANCE_MARKED for g in groups
            )
        if found.any():
            mostly = 2 * found.sum() > min(len(edges) - 2, 19)
            return marked if mostly else found, cells[int(np.argmax(found))].as_py()
    return np.zeros(end, dtype=bool), ""


def _agreement(
    columns: list[np.ndarray], group: slice | np.ndarray, row: int, *, means: bool = True
) -> _Agreement:
    """The rough chance that an ordinary row would come this close to the group's sums or means.

    Each column that agrees, to within rounding, contributes the width of that rounding over the
    column's spread. A sum far beyond every value counts for much more.
    """
    chances: dict[str, list[float]] = {"sum": [], "mean": []}
    compared = 0
    for column in columns:
        value, others = column[row], column[group]
        total = others.sum()
        if not np.isfinite(total):
            others = others[np.isfinite(others)]
            total = others.sum()
        sample = others[:: max(1, len(others) // 500)]
        if not np.isfinite(value + total) or len(others) < 2:
            continue
        spread = sample.std()
        if not (spread > 0 or (value != sample[0] and np.isclose(value, total))):
            continue
        compared += 1
        n, step, own_step = len(others), _step(sample), _step(np.array([value]))
        # The summary may be rounded less or more than the column, and may sum unrounded values.
        halves = [max(unit / 2, abs(value) * _ROUNDOFF) for unit in (min(step, own_step), own_step)]
        drift = step * math.sqrt(n) if step < 1 and own_step >= step else 0
        if near := [half + drift for half in halves if abs(value - total) <= half + drift]:
            beyond = abs(value) > 1.5 * np.abs(others).max()
            scale = abs(value) * float(np.count_nonzero(others)) ** 3 if beyond else spread
            chances["sum"].append(min(1, 2 * near[0] / scale) if value else 1)
        elif means:
            for half in [h for h in halves if abs(value - total / n) <= h * _TIE_SLACK + drift / n][
                :1
            ]:
                # The centre of a designed experiment is the mean of its other points, exactly.
                ordinary = value == 0 or value in sample
                chances["mean"].append(1 if ordinary else min(1, 2 * (half + drift / n) / spread))
    sums, averages = chances["sum"], chances["mean"]
    if min(sums, default=1) < _CHANCE / 10 or (sums and len(sums) + len(averages) == compared):
        return _Agreement("sum", math.prod(sums + averages))
    if averages and len(averages) == compared:
        return _Agreement("mean", math.prod(averages))
    if sums and 2 * len(sums) >= compared:
        return _Agreement("sum", min(1, math.prod(sums) * 10 * compared))
    return _Agreement()


def _step(values: np.ndarray) -> float:
    """The last decimal place that the values use."""
    for digits in range(13):
        if (np.round(values, digits) == values).all() and (values.any() or digits == 12):
            return 10.0**-digits
    return 0.0
