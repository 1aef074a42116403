"""Workbooks: the choice of a sheet, and its cells as text."""

import datetime
import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import islice
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hettest.exceptions import InputError
from hettest.files.cells import UNCALCULATED, kind
from hettest.files.formats import extra_library
from hettest.files.raw_table import PADDING, RawTable
from hettest.files.request import Request, check_size, fold, listing, option

_DURATION = re.compile(r"-?PT(\d+)H(\d+)M([\d.]+)S")
_SHEET = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
_STRICT_NAME = b"http://purl.oclc.org/ooxml/%s/"
_USUAL_NAME = b"http://schemas.openxmlformats.org/%s/2006/"
# Only white space is unescaped: openpyxl has already dropped what protects a name like a_x2020_b.
_ESCAPED_SPACE = re.compile(r"_x(000[9A-Da-d])_")
_BLOCK = 5000  # rows
_Formulas = dict[int, dict[int, str]]  # by row and column, each from 1
_Rows = Iterable[Sequence[Any]]
_TOP_ROWS = 100  # by which a sheet is judged


class _Stored(str):
    """The text of a number or a time that a workbook stores as one, so that no locale applies."""

    __slots__ = ()


def read_workbook(form: str, data: bytes, request: Request) -> RawTable:
    """The cells of the sheet asked for, or else of the first that holds a table."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # styles and extensions it ignores
        warnings.filterwarnings("ignore", "The default load_merged_cells")  # calamine's; unused
        return _read_xlsx(data, request) if form == "xlsx" else _read_other(form, data, request)


def _read_xlsx(data: bytes, request: Request) -> RawTable:
    """openpyxl, unlike calamine, keeps error cells and streams a sheet of any extent."""
    from openpyxl import load_workbook

    book = load_workbook(_usual_names(data), read_only=True, data_only=True, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # many programs record them wrongly
    shown = {sheet.title: sheet.sheet_state == "visible" for sheet in book.worksheets}
    sheet = book[_choose_sheet(shown, lambda title: _xlsx_rows(book[title], {}), request)]
    with sheet._get_source() as part:  # openpyxl has no public way to a sheet's XML
        formulas = _uncalculated(part.read(), request)
    return _gather(_xlsx_rows(sheet, formulas))


def _usual_names(data: bytes) -> io.BytesIO:
    """A Strict Open XML workbook with the usual namespaces, the only ones that openpyxl knows."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if "xl/workbook.xml" not in names or b"purl.oclc.org" not in archive.read(
            "xl/workbook.xml"
        ):
            return io.BytesIO(data)
        with zipfile.ZipFile(usual := io.BytesIO(), "w") as copy:
            for name in names:
                part = archive.read(name)
                for space in (b"spreadsheetml", b"officeDocument", b"drawingml"):
                    part = part.replace(_STRICT_NAME % space, _USUAL_NAME % space)
                copy.writestr(name, part)
    return usual


def _xlsx_rows(sheet: Any, formulas: _Formulas) -> _Rows:
    """Rows in which a formula that was never calculated is marked, and not left empty."""
    for row, values in enumerate(sheet.values, start=1):
        cells = [
            _ESCAPED_SPACE.sub(lambda code: chr(int(code[1], 16)), value)
            if isinstance(value, str) and "_x" in value
            else value
            for value in values
        ]
        for column, formula in formulas.get(row, {}).items():
            cells[column - 1] = f"{UNCALCULATED}={formula}"
        yield cells


def _uncalculated(xml: bytes, request: Request) -> _Formulas:
    """The formulas with no saved value, which openpyxl cannot tell from empty cells."""
    from openpyxl.utils import coordinate_to_tuple

    found: _Formulas = defaultdict(dict)
    blanks, is_zero, row = [], set(), 0
    for _, cells in ElementTree.iterparse(io.BytesIO(xml)) if b"f>" in xml or b"f " in xml else ():
        if cells.tag != f"{_SHEET}row":
            continue
        row = int(float(cells.get("r", row + 1)))
        for place, cell in enumerate(cells, start=1):
            formula, value = cell.findtext(f"{_SHEET}f"), cell.findtext(f"{_SHEET}v")
            if formula is None or cell.find(f"{_SHEET}is") is not None:
                continue
            if value:
                is_zero.add(value in ("0", "0.0"))
                continue
            column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else place
            if value is None or cell.get("t") != "str":
                found[row][column] = formula
            else:
                blanks.append((row, column, formula))
        cells.clear()
    # Empty text can be a result, as of =IF(A2>0, A2, ""), but some programs write it for none.
    if not is_zero and not any('""' in formula for *_, formula in blanks):
        for row, column, formula in blanks:
            found[row][column] = formula
    if is_zero == {True} and not blanks:
        request.note(
            "Every formula in the sheet has the value 0, as when a program wrote it and nothing "
            "calculated it. Open the workbook in a spreadsheet, recalculate it and save it.",
            "uncalculated-formulas",
            warn=True,
        )
    return found


def _read_other(form: str, data: bytes, request: Request) -> RawTable:
    calamine = extra_library("python_calamine", form)
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        shown = {
            sheet.name: sheet.visible == calamine.SheetVisibleEnum.Visible
            for sheet in book.sheets_metadata
            if sheet.typ == calamine.SheetTypeEnum.WorkSheet
        }
        title = _choose_sheet(shown, partial(_other_rows, book, count=_TOP_ROWS), request)
        return _gather(_other_rows(book, title))
    except calamine.CalamineError as error:
        if "limit exceeded" not in str(error):
            raise
        raise InputError(
            "A sheet is too large to read, perhaps because of a cell far from the table. Delete "
            "that cell, or save the table as .xlsx or CSV."
        ) from error


def _other_rows(book: Any, title: str, count: int | None = None) -> _Rows:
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
        return _Stored(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.time):
        return _Stored(value.isoformat())
    if isinstance(value, datetime.timedelta):
        return _Stored(pd.Timedelta(value))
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
    lengths: list[int] = []
    text, stored, width = [], [], 0
    while block := list(islice(records, _BLOCK)):
        lengths += map(len, block)
        width = max(width, *map(len, block))
        check_size(len(lengths), 1)
        check_size(len(lengths) - lengths.count(0), width)
        cells = [cell for record in block for cell in record]
        text.append(pc.utf8_trim(pa.array(cells, pa.string()), PADDING))
        stored.append(np.array([type(cell) is _Stored for cell in cells], dtype=bool))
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
