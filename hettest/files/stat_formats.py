"""Stata, SPSS, SAS and Parquet files, whose columns come with names and types."""

import codecs
import datetime
import io
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hettest._limits import limits
from hettest.exceptions import InputError
from hettest.files.cells import EXACT_INTEGERS
from hettest.files.formats import decode, extra_library
from hettest.files.raw_table import PADDING, RawTable, matches
from hettest.files.request import (
    Request,
    check_size,
    final_names,
    fold,
    listing,
    option,
    plain_number,
    quote,
)

_Labels = dict[str, dict[Any, str]]  # for each column, the label of each code
_FIRST_UNICODE_STATA = 118
_SAFE_DAYS = 500_000  # a smaller number is a possible date, in any unit and from either epoch
_XPORT_RECORD = 80  # bytes; the file does not state its count of rows


def read_parquet(data: bytes, request: Request) -> RawTable:
    """The columns of a Parquet file. A named index becomes a column."""
    from pyarrow import parquet

    pa.array(pd.array([], dtype="period[D]"))  # makes pandas register its types with Arrow
    file = parquet.ParquetFile(pa.BufferReader(data))
    meta = file.metadata
    stored = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
    ranges = _range_indexes(file.schema_arrow, meta.num_rows)
    names = _affordable(list(dict.fromkeys([*stored, *ranges])), meta.num_rows, request)
    if set(names) >= set(stored):
        size = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
        limits.check("unpacked_bytes", size, "The file")
    table = file.read([name for name in names if name in stored], use_threads=False)
    table.validate(full=True)
    columns = [(name, _from_arrow(table[j])) for j, name in enumerate(table.column_names)]
    columns += [(name, pd.Series(ranges[name])) for name in names if name not in stored]
    typed = _typed_table(columns, {}, request)
    # Programs that convert CSV to Parquet often leave numbers as text, but not with leading zeros.
    zeros = [
        c.name for c in typed.named() if c.name in typed.labels and matches(c.cells, r"^0\d").any()
    ]
    return replace(typed, labels=zeros)


def _from_arrow(column: pa.ChunkedArray) -> pd.Series:
    """A column for pandas. Whole numbers too long for a float become text, to be read exactly."""
    kind = column.type
    whole = pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and kind.scale == 0)
    if whole and any(abs(end or 0) > EXACT_INTEGERS for end in pc.min_max(column).as_py().values()):
        column = column.cast(pa.string())
    elif pa.types.is_date(kind):
        column = column.cast(pa.timestamp("us"))  # Python's dates end with the year 9999
        return pd.Series(column.to_numpy())
    return column.to_pandas()


def _range_indexes(schema: pa.Schema, rows: int) -> dict[str, range]:
    """A named index of evenly spaced integers, which pandas stores as metadata alone."""
    ranges = {
        str(index["name"]): range(index["start"], index["stop"], index["step"])
        for index in (schema.pandas_metadata or {}).get("index_columns", ())
        if isinstance(index, dict) and index["name"] is not None
    }
    # Other programs keep the metadata when they drop rows.
    return {name: values for name, values in ranges.items() if len(values) == rows}


def read_stata(data: bytes, request: Request) -> RawTable:
    """The columns of a Stata file. The codes ``.`` and ``.a`` to ``.z`` are all missing."""
    from pandas.io.stata import StataReader

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", category=UnicodeWarning)  # it falls back on Latin-1
        with StataReader(io.BytesIO(data), convert_categoricals=False) as reader:
            stored = list(reader.variable_labels())
            # pandas has no public way to the row count, the version, or a variable's format
            # and set of labels.
            label_set = dict(zip(stored, reader._lbllist, strict=True))
            check_size(reader._nobs, 1)
            # A year is a number, which pandas would turn into a date.
            reader._fmtlist = [re.sub("^%-?ty.*", "%9.0g", form) for form in reader._fmtlist]
            frame = reader.read(columns=_affordable(stored, reader._nobs, request))
            sets = reader.value_labels()
            labels = {name: sets[label_set[name]] for name in frame if label_set[name] in sets}
            if reader._format_version < _FIRST_UNICODE_STATA:
                frame, labels = _recoded(frame, labels, request)
        return _typed_table(list(frame.items()), labels, request)


def _recoded(
    frame: pd.DataFrame, labels: _Labels, request: Request
) -> tuple[pd.DataFrame, _Labels]:
    """Columns and value labels that were read as Latin-1, which keeps each byte, as true text."""
    texts = [name for name, column in frame.items() if column.dtype.kind == "O"]
    sources = [frame.columns, *(frame[name].unique() for name in texts)]
    sources += [each.values() for each in labels.values()]
    raw = {t for source in sources for t in source if isinstance(t, str) and not t.isascii()}
    if not raw:
        return frame, labels
    # One encoding holds for the whole file, so all its text is decoded together.
    joined = decode(b"".join(_bytes(text, request) + b"\n\x1f" for text in sorted(raw)), request)
    true = dict(zip(sorted(raw), joined.split("\n\x1f"), strict=False))

    def recode(text: Any) -> Any:
        return true.get(text, text)

    for name in texts:
        frame[name] = frame[name].map(recode)
    return frame.rename(columns=recode), {
        recode(name): {code: recode(text) for code, text in each.items()}
        for name, each in labels.items()
    }


def _bytes(text: str, request: Request) -> bytes:
    """The bytes behind Latin-1 text, less a last character that the field's width cut in two."""
    data = text.encode("latin-1")
    decoder = codecs.getincrementaldecoder(request.encoding or "latin-1")("ignore")
    decoder.decode(data)
    return data.removesuffix(decoder.getstate()[0])


def _affordable(names: list[str], rows: int, request: Request) -> list[str]:
    """Every column or, from a file too large for that, those that were asked for."""
    room = min(limits.current("columns"), limits.current("cells") // max(rows, 1))
    asked = {fold(name) for name in request.columns or ()}
    if request.encoding:  # the names are still to be recoded
        spelt = (name.encode(request.encoding, "replace") for name in request.columns or ())
        asked |= {fold(name.decode("latin-1")) for name in spelt}
    if len(names) > room and (needed := [name for name in names if fold(name) in asked]):
        request.note(
            f"Of the file's {len(names):,} columns, only those asked for were read.",
            "columns-left-out",
        )
        names = needed
    check_size(rows, len(names))
    return names


def _labelled(name: str, codes: pd.Series, labels: dict[Any, str], request: Request) -> pd.Series:
    """Categories if every code has a label, else the codes."""
    if not labels or not request.value_labels or codes.dtype.kind not in "iuf":
        return codes
    codes = codes.mask(codes.isin(request.missing_numbers()))
    seen = np.unique(codes.dropna())
    named = [code for code in seen if code in labels]
    if not named:
        return codes
    if len(named) < len(seen):
        code = plain_number(named[-1])
        request.note(
            f"Column {name!r} was read as numbers, though {code} has the label "
            f"{quote(labels[code])}. If it means missing, pass {option('na_values', [code])}.",
            "value-labels",
            warn=name not in request.text,
        )
        return codes
    levels = [labels[code] for code in seen]
    if len(set(levels)) < len(levels):
        levels = [f"{labels[code]} ({plain_number(code)})" for code in seen]
    request.note(
        f"Column {name!r} was read as categories, from its value labels. For its codes, pass "
        "value_labels=False (--no-value-labels).",
        "value-labels",
    )
    return codes.astype(pd.CategoricalDtype(seen)).cat.rename_categories(levels)


def _typed_table(
    columns: Sequence[tuple[str, pd.Series]], labels: _Labels, request: Request
) -> RawTable:
    """A table of the file's headings and columns, with the value labels of each heading."""
    names = final_names([pair[0] for pair in columns], [pair[1] for pair in columns], request)
    typed = [
        _widened(_labelled(name, column, labels.get(heading, {}), request.about(name)))
        for name, (heading, column) in zip(names, columns, strict=True)
    ]
    rows = np.arange(1, len(columns[0][1]) + 1 if columns else 1)
    text = [
        name for name, cells in zip(names, typed, strict=True) if not isinstance(cells, pd.Series)
    ]
    return RawTable(typed, rows, names=names, labels=text)[~np.isin(rows, request.skip_rows)]


def _widened(column: pd.Series) -> pd.Series | pa.ChunkedArray:
    """Numbers in 64 bits, so that squaring one cannot overflow, and text as cells to be read."""
    column = column.reset_index(drop=True)
    if column.dtype.kind in "iuf":
        whole = column.dtype.kind != "f" and not (column > np.iinfo(np.int64).max).any()
        return column.astype("int64" if whole else "float64")
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind != "O":
        return column
    first = next(iter(column.dropna()), "")
    if isinstance(first, str):
        cells = pa.chunked_array([pa.array(column.to_numpy(object), pa.string(), from_pandas=True)])
        return pc.utf8_trim(cells.fill_null(""), PADDING)
    if type(first) is datetime.date:
        return pd.Series(column.to_numpy(object, na_value=None).astype("datetime64[us]"))
    if isinstance(first, Decimal):
        return column.astype("float64")
    return column.astype("boolean") if isinstance(first, bool) else column


def read_spss_or_sas(form: str, data: bytes, request: Request) -> RawTable:
    """The columns of an SPSS or SAS file. Codes that the file declares missing are missing."""
    library = extra_library("pyreadstat", form)
    # A transport file names no encoding, and pyreadstat does not know Python's names for them.
    recode = form == "xport" or (request.encoding and form != "por")

    def read(**options: Any) -> tuple[pd.DataFrame, Any]:
        options |= {"encoding": "ISO-8859-1"} if recode else {}
        try:
            return getattr(library, f"read_{form}")(io.BytesIO(data), **options)
        except (UnicodeError, library.ReadstatError) as error:
            if not re.search("encoding|decode|character set", str(error)):
                raise
            raise InputError(
                "The file's text is not in the encoding that it declares. Name the right one, as "
                f"in {option('encoding', 'cp1252')}."
            ) from error

    if form == "xport" and len(data) % _XPORT_RECORD:
        raise EOFError("its last record is incomplete")
    _, meta = read(metadataonly=True, **{"user_missing": True} if form == "sav" else {})
    rows = max(meta.number_rows or 0, 0)
    names = _affordable(meta.column_names, rows, request)
    width = sum(meta.variable_storage_width[name] for name in names)
    limits.check("unpacked_bytes", rows * width, "The file")
    room = min(
        limits.current("rows"),
        limits.current("cells") // len(names),
        limits.current("unpacked_bytes") // max(width, 1),
    )
    limit = 0 if rows else room + 1  # one more than fits, where the file gives no count
    frame = _with_possible_dates(partial(read, row_limit=limit), names, request)
    check_size(*frame.shape)
    limits.check("unpacked_bytes", len(frame) * width, "The file")
    if coded := [repr(name) for name in meta.missing_ranges if name in names]:
        request.note(
            f"The codes that the file declares missing in {listing('column', coded)} were read as "
            "missing.",
            "read-as-missing",
        )
    labels = meta.variable_value_labels
    if recode:
        frame, labels = _recoded(frame, labels, request)
    return _typed_table([(name, _whole(column)) for name, column in frame.items()], labels, request)


def _with_possible_dates(
    read: Callable[..., tuple[pd.DataFrame, Any]], names: list[str], request: Request
) -> pd.DataFrame:
    """The columns. One with a date that Python cannot hold stays numbers, unless it is needed."""
    with suppress(OverflowError):
        return read(usecols=names)[0]
    frame, _ = read(usecols=names, disable_datetime_conversion=True)
    far = []
    for name, column in frame.select_dtypes("number").items():
        try:
            if column.abs().max() > _SAFE_DAYS:
                read(usecols=[name])
        except OverflowError:
            far.append(name)
            row = np.nanargmax((column - column.median()).abs()) + 1
            cause = f"Column {name!r} has a date outside the years 1 to 9999, in row {row}"
            if request.columns is None or request.names_found([name]):
                raise InputError(
                    f"{cause}. Correct that date, or name only the other columns in columns."
                ) from None
            request.note(
                f"{cause}, and was left as the numbers that the file stores.", "column-type"
            )
    if near := [name for name in names if name not in far]:
        frame[near] = read(usecols=near)[0]
    return frame


def _whole(column: pd.Series) -> pd.Series:
    """Whole numbers as integers, since these formats store every number as a float."""
    if column.dtype.kind != "f":
        return column
    whole = (column == np.floor(column)) & (column.abs() < EXACT_INTEGERS)
    return column.astype("int64") if whole.all() else column
