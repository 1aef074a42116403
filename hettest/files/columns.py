"""Each column's final type: numbers, true and false, dates, times or labels."""

import datetime
import re
import unicodedata
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hettest.exceptions import InputError
from hettest.files.cells import (
    DASHES,
    DATE,
    ERRORS,
    EXACT_INTEGERS,
    HARD_SPACES,
    INTERVAL,
    MISSING_LABELS,
    MISSING_NUMBERS,
    NUMBER,
    UNCALCULATED,
)
from hettest.files.numbers import Numbers
from hettest.files.raw_table import RawColumn, RawTable, among, blank, matches, select, translate
from hettest.files.request import Request, listing, option, plain_number, quote

_CODE = re.compile(r"-?99+[6-8]?(\.9+)?|-9(\.9+)?")  # for a missing value, such as -99.9 or 9998
_RELATED_CODES = 3.5  # the distance within which other values are codes too
_APART = 0.1  # the most that any other value may be, as a share of a code
_APART_REPEATED = 0.3  # the same, for a high code that recurs: 99 among years of schooling
_FEW_LABELS = 10  # so few are categories, however they look
_WITH_UNIT = (
    r"^([-+<>~]?\d[\d.,]*( [^\d\s]{1,8}|[.,]\d+[^\d\s]{1,8})|\D{1,4} ?\d+[.,]\d+|\d+[KMBT])$"
)
_PLAIN_SPACES = str.maketrans(HARD_SPACES)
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
            if name in table.labels and name not in request.text:
                _note_numbers_as_text(column, about)
        elif read.problem is None and _merges_identifiers(column, read.values, request):
            about.note(
                f"Column {name!r} was read as labels, since its whole numbers are so long that "
                "rounding would make different ones equal.",
                "column-type",
            )
            columns[name] = _labels(column, numeric, about).mask(_gaps(read.values, request))
        elif read.problem is None:
            about.remarks.update(read.notes)
            _note_gaps(column, np.isnan(read.values), about)
            columns[name] = _without_codes(name, pd.Series(read.values, copy=True), about)
        elif request.needs(name):
            raise InputError(read.problem)
        else:
            request.note(
                f"Column {name!r} was left as text, since not all its numbers are clear.",
                "column-type",
            )
            columns[name] = _labels(column, numeric, about)
    return pd.DataFrame(columns, copy=False)


def _gaps(values: np.ndarray, request: Request) -> np.ndarray:
    return np.isnan(values) | np.isin(values, request.missing_numbers())


def _merges_identifiers(column: RawColumn, values: np.ndarray, request: Request) -> bool:
    """Whether different whole numbers would be one float. A gap makes floats of a whole column."""
    long = np.abs(values) >= EXACT_INTEGERS
    if not long.any() or (values.dtype.kind == "i" and not _gaps(values, request).any()):
        return False
    written = pc.unique(select(column.cells, long))
    distinct = np.unique(values[long].astype(float))
    return len(distinct) < len(written) and bool(matches(written, r"^-?\d+$").all())


def _note_numbers_as_text(column: RawColumn, request: Request) -> None:
    top = column.cells[:1000]
    if (numbers := matches(top, "|".join(NUMBER.values()))).mean() > 0.5:
        request.note(
            f"{column.cite(numbers)}, but the file stores it as text, so it was read as labels. To "
            f"read numbers in text, pass {option('decimal', '.')} or {option('decimal', ',')}.",
            "column-type",
            warn=bool(matches(top, "[.,][0-9]").any()),
        )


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
    for code, side in _likely_codes(column.to_numpy()):
        if code not in pd.to_numeric(list(request.not_na), errors="coerce"):
            request.note(
                f"Column {name!r} has {code}, far {side} its other values. If it means missing, "
                f"pass {option('na_values', [code])}; if not, {option('not_na', [code])}.",
                "missing-code",
                warn=True,
            )
    return column


def _likely_codes(values: np.ndarray) -> Iterator[tuple[float, str]]:
    """The extremes that are written with nines and stand apart, each with its side."""
    for extreme, side in ((np.fmin, "below"), (np.fmax, "above")):
        end = extreme.reduce(values, initial=0)
        text = f"{end:.0f}" if float(end).is_integer() else f"{end:.7g}"  # as a float32 has it
        if not _CODE.fullmatch(text):
            continue
        shares = values[values != end] / end
        if end > 0:  # 97 and 98 often go with 99, and a column may spread as far on the other side
            shares = np.abs(shares[shares < 1 - _RELATED_CODES / end])
        repeated = (values == end).sum() > 1
        apart = not (shares > (_APART_REPEATED if repeated and end > 0 else _APART)).any()
        if apart and (end < 0 or len(shares)) and (repeated or not -99 < end < 999):
            yield plain_number(float(text)), side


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
        if request.columns and request.needs(name) and len(labels) > _FEW_LABELS:
            _refuse_intervals(column)
        if _like_measurements(labels):
            request.note(
                f"Column {name!r} has cells such as {quote(labels[0].as_py())}, and was read as "
                "labels. If they are measurements, leave only the numbers in the file; if not, "
                f"pass {option('text', [name])}.",
                "column-type",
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


def _refuse_intervals(column: RawColumn) -> None:
    if (interval := matches(column.cells[:1000], INTERVAL)).mean() > 0.5:
        raise InputError(
            f"{column.cite(interval)}, an estimate with its interval or its error. Leave only the "
            f"estimates; or, if the column holds labels, pass {option('text', [column.name])}."
        )


def _like_measurements(labels: pa.Array) -> bool:
    """Whether most labels are a number with a unit, such as "12.5 kg", or with an interval."""
    return (
        len(labels) > _FEW_LABELS and matches(labels[:200], f"{_WITH_UNIT}|{INTERVAL}").mean() > 0.5
    )


def _read_dates(name: str, cells: pa.ChunkedArray, request: Request) -> pd.Series | None:
    """The column as dates, if one format fits every cell that is not null."""
    present = cells.drop_null()
    if not len(present) or matches(present[:100], DATE).mean() <= 0.5:
        return None
    distinct = pc.unique(present)
    text = pd.Index(distinct.to_pylist(), dtype=object)
    dated = matches(distinct, DATE)
    tried = (_parse(text, form) for form in _formats(text[0], request) if dated[:100].all())
    readings = [dates for dates in tried if dates is not None]
    if len(readings) == 1 or (readings and readings[0].equals(readings[1])):
        place = pc.index_in(cells, value_set=distinct).fill_null(-1).to_numpy()
        return pd.Series(readings[0].take(place, allow_fill=True, fill_value=pd.NaT))
    cause = "no one format fits all its cells"
    if readings:
        cause = (
            "the day or the month could come first. Pass day_first=True (--day-first) or "
            "day_first=False (--no-day-first)"
        )
    elif not dated.all():
        word = text[np.argmin(dated)][:100]
        cause = f"{quote(word)} is no date. If it means missing, pass {option('na_values', [word])}"
    request.note(
        f"Column {name!r} has dates such as {quote(text[np.argmax(dated)])}, but stays text "
        f"because {cause}.",
        "column-type",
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
