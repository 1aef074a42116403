"""Workbooks: the choice of a sheet, and its cells as text."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hettest.exceptions import InputError
from hettest.files.cells import UNCALCULATED, kind
from hettest.files.formats import extra_library, reading, refuse_password
from hettest.files.raw_table import PADDING, RawTable, Stored
from hettest.files.request import Request, check_size, fold, listing, option

WORKBOOKS = {
    "xls": "an old Excel workbook (.xls)",
    "xlsb": "a binary Excel workbook (.xlsb)",
    "ods": "an OpenDocument spreadsheet (.ods)",
}
_DURATION = re.compile(r"-?PT(\d+)H(\d+)M([\d.]+)S")
# The end of a formula and what follows it, with or without a prefix on the tags, as in <x:f>.
_FORMULA_END = re.compile(
    rb"<(?:/(?:\w+:)?f|(?:\w+:)?f\b[^<>]*/)>\s*"
    rb"(?:(?P<absent></)|<(?:\w+:)?v\b[^<>]*(?:(?P<empty>/>|></)|(?P<zero>>0<)|(?P<value>>[^<]+<)))"
)
# Only white space is unescaped: openpyxl has already dropped what protects a name like a_x2020_b.
_ESCAPED_SPACE = re.compile(r"_x(000[9A-Da-d])_")
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument|drawingml)/")
_BLOCK = 5000  # rows
_Rows = Iterable[Sequence[Any]]
_TOP_ROWS = 100  # by which a sheet is judged


def read_workbook(data: bytes, request: Request) -> RawTable:
    """The cells of the sheet asked for, or else of the first that holds a table."""
    from openpyxl import load_workbook

    with reading("an Excel workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # styles and extensions it ignores
        data = _without_strict_names(data)
        book = load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # many programs record them wrongly
        shown = {sheet.title: sheet.sheet_state == "visible" for sheet in book.worksheets}
        sheet = book[_choose_sheet(shown, lambda name: map(_unescaped, book[name].values), request)]
        saved = _saved_values(data)
        rows = sheet.values
        if saved - {"value"}:
            formulas = load_workbook(io.BytesIO(data), read_only=True, keep_links=False)
            formulas[sheet.title].reset_dimensions()
            rows = _with_formulas(sheet, formulas[sheet.title], saved, request)
        return _gather(map(_unescaped, rows))


def _without_strict_names(data: bytes) -> bytes:
    """A Strict Open XML workbook with the usual namespaces, the only ones that openpyxl knows."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if "xl/workbook.xml" not in names or not _STRICT.search(archive.read("xl/workbook.xml")):
            return data
        usual = io.BytesIO()
        with zipfile.ZipFile(usual, "w") as copy:
            for name in names:
                part = _STRICT.sub(
                    rb"http://schemas.openxmlformats.org/\1/2006/", archive.read(name)
                )
                copy.writestr(name, part)
    return usual.getvalue()


def _unescaped(values: Sequence[Any]) -> list[Any]:
    return [
        _ESCAPED_SPACE.sub(lambda code: chr(int(code[1], 16)), value)
        if isinstance(value, str) and "_x" in value
        else value
        for value in values
    ]


def _saved_values(data: bytes) -> set[str | None]:
    """What the workbook holds for its formulas: "absent", "empty", "zero" or "value"."""
    saved: set[str | None] = set()
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for name in archive.namelist():
            if "sheet" in name.lower():
                with archive.open(name) as part:
                    block = b""
                    while more := part.read(1 << 20):
                        block = block[-500:] + more
                        if b"f>" in block or b"f " in block:
                            saved.update(end.lastgroup for end in _FORMULA_END.finditer(block))
    return saved


def _with_formulas(
    sheet: Any, formulas: Any, saved: set[str | None], request: Request
) -> Iterator[list[Any]]:
    """Rows in which a formula that was never calculated is marked, and not left empty."""
    zeros = others = 0
    for cells, sources in zip(sheet.rows, formulas.rows, strict=True):
        values = [cell.value for cell in cells]
        for j, (cell, source) in enumerate(zip(cells, sources, strict=True)):
            if source.data_type != "f":
                continue
            formula = str(getattr(source.value, "text", source.value))
            if cell.value is None and not (cell.data_type == "str" and _gave_blank(formula, saved)):
                values[j] = UNCALCULATED + formula
            elif cell.value == 0:
                zeros += 1
            else:
                others += 1
        yield values
    if zeros and not others:
        request.note(
            "Every formula in the sheet has the value 0, as when a program wrote it and nothing "
            "calculated it. Open the workbook in a spreadsheet, recalculate it and save it.",
            "uncalculated-formulas",
            warn=True,
        )


def _gave_blank(formula: str, saved: set[str | None]) -> bool:
    """Whether a formula's empty text is its result, as that of =IF(A2>0, A2, "") can be.

    openpyxl gives None for an empty value and for an absent one, so two signs of three decide.
    """
    signs = ('""' in formula, "absent" not in saved, bool(saved & {"value", "zero"}))
    return "empty" in saved and sum(signs) >= 2


def read_other_workbook(form: str, data: bytes, request: Request) -> RawTable:
    """The cells of one sheet, in one of the `WORKBOOKS`."""
    calamine = extra_library("python_calamine", WORKBOOKS[form])
    with reading(WORKBOOKS[form]):
        try:
            book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
            shown = {
                sheet.name: sheet.visible == calamine.SheetVisibleEnum.Visible
                for sheet in book.sheets_metadata
                if sheet.typ == calamine.SheetTypeEnum.WorkSheet
            }
            title = _choose_sheet(shown, partial(_rows, book, count=_TOP_ROWS), request)
            return _gather(_rows(book, title))
        except calamine.PasswordError:
            refuse_password()
        except calamine.CalamineError as error:
            if "limit exceeded" not in str(error):
                raise
            raise InputError(
                "A sheet is too large to read, perhaps because of a cell far from the table. "
                "Delete that cell, or save the table as .xlsx or CSV."
            ) from error


def _rows(book: Any, title: str, count: int | None = None) -> _Rows:
    sheet = book.get_sheet_by_name(title)
    if sheet.end and count is None:
        check_size(sheet.end[0], sheet.end[1] + 1)
    for row in sheet.to_python(skip_empty_area=False, nrows=count):
        yield [_duration(cell) if isinstance(cell, str) else cell for cell in row]


def _duration(cell: str) -> datetime.timedelta | str:
    """A duration such as PT36H00M00S, which calamine leaves as text if it is no time of day."""
    if not (found := _DURATION.fullmatch(cell)):
        return cell
    hours, minutes, seconds = map(float, found.groups())
    length = datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
    return -length if cell.startswith("-") else length


def _record(values: Sequence[Any]) -> list[str]:
    """A row's cells as text, up to the last that holds anything."""
    end = len(values)
    while end and values[end - 1] in (None, ""):
        end -= 1
    return [_text(value) for value in values[:end]]


def _text(value: Any) -> str:
    if value is None:
        return ""
    if type(value) in (int, float):
        return Stored(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.time):
        return Stored(value.isoformat())
    if isinstance(value, datetime.timedelta):
        return Stored(pd.Timedelta(value))
    return str(value).replace("\r\n", "\n").replace("\r", "\n")


def _choose_sheet(shown: dict[str, bool], rows: Callable[[str], _Rows], request: Request) -> str:
    """The title of the sheet asked for, or else of the first that holds a table.

    `shown` says of each title whether the sheet is visible, and `rows` gives its values.
    """
    titles = list(shown)
    if request.sheet is not None:
        asked = str(request.sheet)
        by_name = [title for title in titles if fold(title) == fold(asked)]
        by_place = [title for i, title in enumerate(titles, start=1) if str(i) == asked]
        found = by_name + by_place if isinstance(request.sheet, str) else by_place + by_name
        if not found:
            raise InputError(
                f"The workbook has no sheet {request.sheet!r}. Its sheets, counted from 1, are "
                f"{', '.join(map(repr, titles))}."
            )
        if found[0] != asked:
            request.note(f"Read sheet {found[0]!r}.", "sheet")
        return found[0]
    if len(titles) == 1:
        return titles[0]
    visible = [title for title in titles if shown[title]] or titles
    promise = {title: _promise(rows(title), request) for title in visible}
    best = [title for title in visible if promise[title] == max(promise.values())]
    others = best[1:] or [title for title in titles if title != best[0]]
    request.note(
        f"Read sheet {best[0]!r}, and not {listing('sheet', [repr(t) for t in others])}. "
        f"To read another, pass {option('sheet', others[0])}.",
        "sheet",
        warn=len(best) > 1,
    )
    return best[0]


def _promise(rows: _Rows, request: Request) -> tuple[bool, int, bool]:
    """Whether a sheet's top has numbers, how many needed names, and whether it has a full table."""
    top = [_record(row) for row in islice(rows, _TOP_ROWS)]
    numeric = sum(any(kind(cell) == "value" for cell in row) for row in top)
    return numeric > 0, max(map(request.names_found, top), default=0), numeric >= 3


def _gather(rows: _Rows) -> RawTable:
    """A sheet's rows as columns. The limits are checked block by block."""
    records = map(_record, rows)
    text, stored, lengths = [], [], []
    width = 0
    while block := list(islice(records, _BLOCK)):
        lengths += map(len, block)
        width = max(width, *map(len, block))
        check_size(len(lengths), 1)
        check_size(len(lengths) - lengths.count(0), width)
        cells = [cell for record in block for cell in record]
        text.append(pc.utf8_trim(pa.array(cells, pa.string()), PADDING))
        stored.append(np.array([type(cell) is Stored for cell in cells], dtype=bool))
    filled = np.flatnonzero(lengths)
    ends, counts = np.cumsum(lengths)[filled], np.array(lengths)[filled]
    flat, is_stored = (
        pa.chunked_array([pa.concat_arrays([*text, pa.array([""])])]),
        np.concatenate([*stored, [False]]),
    )
    # A row that ends early takes the empty cell after the last.
    places = [np.where(j < counts, ends - counts + j, len(flat) - 1) for j in range(width)]
    return RawTable(
        [flat.take(at) for at in places], filled + 1, stored=[is_stored[at] for at in places]
    )
