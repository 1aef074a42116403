"""The public reader: its options, and the order of its steps."""

import os
from collections.abc import Iterable
from numbers import Real
from typing import IO, Any

import pandas as pd

from hettest._data.checks import check_choice, check_count, check_flag, suggestion
from hettest.exceptions import InputError, warn
from hettest.files.body import find_table
from hettest.files.columns import to_frame
from hettest.files.delimited import SPACES, read_delimited
from hettest.files.formats import FORMATS, WORKBOOKS, identify, plain_text, read_source, reading
from hettest.files.numbers import read_numbers
from hettest.files.raw_table import RawTable
from hettest.files.request import Request
from hettest.files.stat_formats import read_parquet, read_spss_or_sas, read_stata
from hettest.files.totals import find_totals
from hettest.files.workbooks import read_workbook

_SEPARATORS = {
    "tab": "\t",
    "\\t": "\t",
    "comma": ",",
    "semicolon": ";",
    "space": SPACES,
    "whitespace": SPACES,
    "\\s+": SPACES,
}


def read_table(
    path: str | os.PathLike[str] | IO[Any],
    *,
    columns: Iterable[str] | None = None,
    check_columns: bool = True,
    text: Iterable[str] = (),
    sheet: str | int | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    skip_rows: Iterable[int] = (),
    na_values: Iterable[str | float] = (),
    not_na: Iterable[str | float] = (),
    day_first: bool | None = None,
    totals: str = "warn",
    value_labels: bool = True,
    row_numbers: bool = False,
) -> pd.DataFrame:
    """Read a table from delimited text, a workbook, or a Stata, SPSS, SAS or Parquet file.

    The format, the separator, the encoding, the header and the notation of numbers are found from
    the content. Rows and sheets count from 1, as in a spreadsheet. SPSS, SAS, .xls, .xlsb and
    .ods files need the ``files`` extra.

    Parameters
    ----------
    path : str, path or open file
        ``"-"`` reads standard input.
    columns : list of str, optional
        The columns that are needed; by default, all. A name matches exactly or, failing that,
        apart from case, padding and Unicode form, and the column comes back spelt as asked. The
        other columns come back too, as text if they have a problem.
    check_columns : bool
        Whether to warn of each name in `columns` that matches nothing.
    text : list of str, optional
        Columns of labels, in which words may stand among numbers. One that holds only plain
        numbers stays numeric, so that its levels keep their order.
    sheet : str or int, optional
        A sheet's name or position. By default, the first that holds a table.
    sep : str, optional
        The separator: its characters, ``"tab"``, or ``"space"`` for any run of blanks.
    decimal : {".", ","}, optional
        The decimal mark. With it, numbers that a Stata, SPSS or SAS file stores as text are read
        as numbers.
    thousands : {",", ".", " ", "'"}, optional
        The thousands separator. A comma or a point makes the other the decimal mark.
    encoding : str, optional
        Needed only for text that is not UTF-8, UTF-16, UTF-32 or Windows-1252.
    header_row : int, optional
        The row that names the columns, or 0 for none.
    skip_rows : list of int, optional
        Rows of the file to leave out.
    na_values : list of str or float, optional
        Further spellings of a missing value.
    not_na : list of str or float, optional
        Spellings that do not mean missing in this file, such as ``"NA"`` for Namibia.
    day_first : bool, optional
        Whether 01/02/2024 is in February. Needed only if no date in the column tells.
    totals : {"warn", "drop", "keep"}
        Leave out rows of sums or means with a warning, leave them out with a note only, or keep
        them as data.
    value_labels : bool
        Whether a Stata or SPSS variable with a label for every value becomes categorical.
    row_numbers : bool
        Index the frame by each row's number in the file, so that later messages cite those.

    Returns
    -------
    DataFrame
        ``attrs["notes"]`` is a tuple of sentences on what was left out or assumed. Each has a
        ``code`` that names its kind.

    Raises
    ------
    InputError
        If the file cannot be read, is past a limit, or has a stray word or an ambiguous number in
        a needed column.

    Examples
    --------
    >>> import io
    >>> import hettest as ht
    >>> ht.read_table(io.StringIO("Town;Rent\\nBonn;1.250,50\\nUlm;980"), columns=["rent"])
       Town    rent
    0  Bonn  1250.5
    1   Ulm   980.0
    """
    request = Request(
        columns=None if columns is None else _words("columns", columns),
        text=_words("text", text),
        sheet=sheet,
        sep=_separator(sep),
        decimal=_decimal_mark(decimal, thousands),
        encoding=_encoding(encoding),
        header_row=None if header_row is None else check_count("header_row", header_row, 0),
        skip_rows=tuple(check_count("Each of skip_rows", row) for row in _several(skip_rows)),
        na_values=tuple(word.strip() for word in _words("na_values", na_values)),
        not_na=_words("not_na", not_na),
        day_first=None if day_first is None else check_flag("day_first", day_first),
        totals=check_choice("totals", totals, ("warn", "drop", "keep")),
        value_labels=check_flag("value_labels", value_labels),
    )
    table = _load(read_source(path), request)
    if not len(table) or not table.names:
        raise InputError("The file has no rows of data. Save or export the table again.")
    if check_flag("check_columns", check_columns):
        for name in request.columns or ():
            if name not in table.names:
                hint = suggestion(name, table.names)
                request.note(f"The file has no column {name!r}.{hint}", "column-names", warn=True)
    numbers = read_numbers(table, request)
    summaries = find_totals(table, numbers, request)
    if summaries.any():
        table = table[~summaries]
        numbers = read_numbers(table, request)
    frame = to_frame(table, numbers, request)
    if check_flag("row_numbers", row_numbers):
        frame.index = pd.Index(table.rows)
    frame.attrs["notes"] = tuple(
        warn(note) if is_doubt else note for note, is_doubt in request.remarks.items()
    )
    return frame


def _load(content: bytes | str, request: Request) -> RawTable:
    form = "text"
    if not isinstance(content, str):
        form, content = identify(content)
    if request.sheet is not None and form not in WORKBOOKS:
        raise InputError("The file is no workbook, so it has no sheets. Leave out sheet (--sheet).")
    if form == "text" or isinstance(content, str):
        return find_table(read_delimited(plain_text(content, request), request), request)
    with reading(FORMATS[form]):
        if form == "stata":
            return read_stata(content, request)
        if form == "parquet":
            return read_parquet(content, request)
        if form not in WORKBOOKS:
            return read_spss_or_sas(form, content, request)
        sheet = read_workbook(form, content, request)
    return find_table(sheet, request)


def _several(value: Any) -> tuple[Any, ...]:
    if value is None:
        return ()
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


def _words(name: str, value: Any) -> tuple[str, ...]:
    words = _several(value)
    if isinstance(value, dict) or not all(isinstance(word, str | Real) for word in words):
        raise InputError(f"{name} must be a string or a list of strings, not {value!r}.")
    return tuple(str(word).encode(errors="replace").decode() for word in words)


def _encoding(encoding: Any) -> str | None:
    if encoding is not None:
        try:
            "a".encode(encoding)
        except (LookupError, TypeError, ValueError):
            raise InputError(
                f"{encoding!r} is no text encoding. Try 'utf-8' or 'cp1252'."
            ) from None
    return encoding


def _separator(sep: Any) -> str | None:
    if sep is not None and (not isinstance(sep, str) or not sep or set(sep) & set('"\r\n\0')):
        raise InputError(
            f"sep must be a separator such as ',', ';', 'tab' or 'space', not {sep!r}."
        )
    return None if sep is None else _SEPARATORS.get(sep, sep)


def _decimal_mark(decimal: str | None, thousands: str | None) -> str | None:
    check_choice("decimal", decimal, (".", ",", None))
    check_choice("thousands", thousands, (",", ".", " ", "'", None))
    if decimal is not None and decimal == thousands:
        raise InputError(f"decimal and thousands are both {decimal!r}. They must differ.")
    return decimal or {",": ".", ".": ","}.get(thousands or "")
