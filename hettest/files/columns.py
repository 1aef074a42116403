"""Each column's final type: numbers, true and false, dates, times or labels."""

import datetime
import re
import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hettest.exceptions import InputError
from hettest.files.cells import DASHES, DATE, ERRORS, MISSING_LABELS, MISSING_NUMBERS, UNCALCULATED
from hettest.files.numbers import Numbers
from hettest.files.raw_table import RawColumn, RawTable, among, blank, matches, select, translate
from hettest.files.request import Request, listing, option, quote

_CODES_FOR_MISSING = (-99, -999, -9999, -99999)
_PLAIN_SPACES = str.maketrans(dict.fromkeys("\xa0\u2007\u2009\u202f", " "))
_TIMES = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_NAMED = ("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y")


def to_frame(table: RawTable, numbers: dict[str, Numbers], request: Request) -> pd.DataFrame:
    """Type every column. A problem is an error in a needed column, and leaves any other as text."""
    columns: dict[str, pd.Series] = {}
    numeric = [column for column in table.named() if column.name in numbers]
    for column in table.named():
        name, read, about = column.name, numbers.get(column.name), request.about(column.name)
        if isinstance(column.cells, pd.Series):
            columns[name] = _without_codes(name, column.cells.copy(), about)
        elif read is None or (name in request.text and not _plain_codes(column.cells, read)):
            if read and request.needs(name) and matches(column.cells, f"^{UNCALCULATED}").any():
                raise InputError(read.problem)
            columns[name] = _labels(column, numeric, about)
        elif read.problem is None:
            about.remarks.update(read.notes)
            _note_gaps(column, np.isnan(read.values), about)
            columns[name] = _without_codes(name, pd.Series(read.values, copy=True), about)
        elif request.needs(name):
            raise InputError(read.problem)
        else:
            request.note(
                f"Column {name!r} was left as text, since not all its numbers are clear.",
                "kept-as-text",
            )
            columns[name] = _labels(column, numeric, about)
    return pd.DataFrame(columns, copy=False)


def _plain_codes(cells: pa.ChunkedArray, read: Numbers) -> bool:
    """Whether labels lose nothing as numbers. They then keep their order, 2 before 10."""
    if read.problem is not None:
        return False
    gap = np.isnan(read.values)
    written = pc.unique(select(cells, ~gap))
    return bool(
        matches(written, r"^-?(0|[1-9][0-9]*)([.,][0-9]+)?$").all()
        and len(written) == len(np.unique(read.values[~gap]))
        and not among(select(cells, gap), MISSING_NUMBERS - MISSING_LABELS).any()
    )


def _note_gaps(column: RawColumn, gap: np.ndarray, request: Request) -> None:
    if not gap.any():
        return
    cells = select(column.cells, gap)
    for cell in pc.unique(cells).to_pylist():
        if cell and cell not in request.na_values:
            rows = listing("row", column.rows[gap][among(cells, [cell])].tolist())
            sentence = f"Column {column.name!r} has {quote(cell)} in {rows}, read as missing."
            unsure = cell in DASHES or cell.lower() == "none"
            if unsure:
                sentence += (
                    f" If it means zero, write 0; if not, pass {option('na_values', [cell])}."
                )
            request.note(sentence, "read-as-missing", warn=unsure or cell in ERRORS)


def _without_codes(name: str, column: pd.Series, request: Request) -> pd.Series:
    """Blank the values in ``na_values``, so that -999 also stands for -999.0."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(
            [level for level in column.cat.categories if str(level) in request.na_values]
        )
    if column.dtype.kind not in "if":
        return column
    if request.na_values:
        column = column.mask(column.isin(request.missing_numbers()))
    values = column.to_numpy()
    low = np.fmin.reduce(values, initial=0)
    doubtful = low in _CODES_FOR_MISSING and str(int(low)) not in request.not_na
    if doubtful and not ((values > low) & (values < low / 10)).any():
        request.note(
            f"Column {name!r} has {low:g}, far below its other values. If it means missing, pass "
            f"{option('na_values', [int(low)])}; if not, {option('not_na', [int(low)])}.",
            "missing-code",
            warn=True,
        )
    return column


def _labels(column: RawColumn, numeric: list[RawColumn], request: Request) -> pd.Series:
    name, cells = column.name, column.cells
    distinct = pc.unique(cells)
    gaps = (MISSING_LABELS | ERRORS) - set(request.not_na) | {"", *request.na_values}
    labels = select(distinct, ~among(distinct, gaps))
    unsettled = "NA" in gaps and "NA" not in request.na_values and among(distinct, ["NA"]).any()
    if unsettled and len(labels) and matches(labels, "^[A-Z]{2}$").mean() >= 0.5:
        # Namibia or North America, unless the file writes its missing numbers that way.
        is_label = not any(among(other.cells, ["NA"]).any() for other in numeric)
        gaps -= {"NA"} if is_label else set()
        request.note(
            f"Column {name!r} has 'NA' among codes of two letters, read as "
            f"{'a label' if is_label else 'missing'}. To settle it, pass "
            f"{option('na_values', ['NA'])} or {option('not_na', ['NA'])}.",
            "read-as-missing",
            warn=True,
        )
    gap = among(cells, gaps)
    _note_gaps(column, gap, request)
    cells = blank(cells, gap)

    if len(labels) and matches(labels, "(?i)^(true|false)$").all():
        truth = pc.equal(pc.utf8_lower(cells), "true").to_pandas()
        return truth.astype("boolean") if gap.any() else truth
    if name not in request.text:
        if column.stored.any() and (times := _read_times(cells, column.stored)) is not None:
            return times
        if (dates := _read_dates(name, cells, request)) is not None:
            return dates
        if len(labels) > 10 and _like_measurements(labels[:200].to_pylist()):
            request.note(
                f"Column {name!r} has cells such as {quote(labels[0].as_py())}, and was read as "
                "labels. If they are measurements, leave only the numbers in the file; if not, "
                f"pass {option('text', [name])}.",
                "kept-as-text",
                warn=True,
            )
    if not pc.all(pc.string_is_ascii(distinct)).as_py():
        distinct = pc.unique(cells.drop_null())
        composed = [
            unicodedata.normalize("NFC", label).translate(_PLAIN_SPACES)
            for label in distinct.to_pylist()
        ]
        cells = translate(cells, distinct, composed) if composed else cells
    return cells.to_pandas()


def _like_measurements(labels: list[str]) -> bool:
    """Whether most labels are a number with a unit, such as "12.5 kg"."""
    pattern = r"[-+<>~]?\d[\d.,]*( [^\d\s]{1,8}|[.,]\d+[^\d\s]{1,8})|\D{1,4} ?\d+[.,]\d+|\d+[KMBT]"
    return 2 * sum(bool(re.fullmatch(pattern, label[:50])) for label in labels) > len(labels)


def _read_dates(name: str, cells: pa.ChunkedArray, request: Request) -> pd.Series | None:
    """The column as dates, if one format fits every cell that is not null."""
    present = cells.drop_null()
    if not len(present) or not matches(present[:100], DATE).all():
        return None
    distinct = pc.unique(present)
    text = pd.Index(distinct.to_pylist(), dtype=object)
    tried = (_parse(text, form) for form in _formats(text[0], request))
    readings = [dates for dates in tried if dates is not None]
    if len(readings) == 1 or (readings and readings[0].equals(readings[1])):
        place = pc.index_in(cells, value_set=distinct).fill_null(-1).to_numpy()
        return pd.Series(readings[0].take(place, allow_fill=True, fill_value=pd.NaT))
    cause = (
        "the day or the month could come first. Pass day_first=True (--day-first) or "
        "day_first=False (--no-day-first)"
        if readings
        else "no one format fits all its cells"
    )
    request.note(
        f"Column {name!r} has dates such as {quote(text[0])}, but stays text because {cause}.",
        "kept-as-text",
        warn=True,
    )
    return None


def _read_times(cells: pa.ChunkedArray, stored: np.ndarray) -> pd.Series | None:
    """The column as times of day or as durations, if a workbook stores every cell as one."""
    present = cells.drop_null()
    if not len(present) or len(select(cells, ~stored).drop_null()):
        return None
    if not matches(present, ":").all():
        return None
    text = cells.to_pylist()
    if matches(present, "day").any():
        return pd.Series(pd.to_timedelta(text))
    return pd.Series([cell and datetime.time.fromisoformat(cell) for cell in text], dtype=object)


def _formats(example: str, request: Request) -> list[str]:
    if re.match(r"\d{4}-", example):
        return ["ISO8601"]
    if found := re.match(r"\d{4}([/.])", example):
        return [found[1].join(["%Y", "%m", "%d"])]
    if found := re.match(r"\d+([-/.])\d+[-/.](\d+)", example):
        mark, year = found[1], "%Y" if len(found[2]) == 4 else "%y"
        orders = {True: ["%d", "%m", year], False: ["%m", "%d", year]}
        day_first = True if request.day_first is None and mark == "." else request.day_first
        return [mark.join(order) for key, order in orders.items() if day_first in (key, None)]
    return list(_NAMED)


def _parse(text: pd.Index, form: str) -> pd.DatetimeIndex | None:
    zoned = bool(re.search(r":\d\d(\.\d+)? ?(Z|[+-]\d\d)", text[0]))
    for time in ("",) if form == "ISO8601" else _TIMES:
        try:
            return pd.to_datetime(text, format=form + time, utc=zoned)
        except (ValueError, OverflowError):
            continue
    return None
