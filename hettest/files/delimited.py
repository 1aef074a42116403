"""Delimited text to a grid."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from hettest.exceptions import InputError
from hettest.files.cells import is_number, kind
from hettest.files.raw_table import PADDING, RawTable, from_records
from hettest.files.request import Request, check_size, option

SPACES = " "  # any run of blanks
ALIGNED = "  "  # two blanks or more, so that a label may hold one
SINGLE = "\x1f"  # a file of one column

# The rarer a character is inside cells, the more its presence counts.
_HEAD_START = {"\t": 0.6, ";": 0.4, "|": 0.4, ",": 0.2, SPACES: 0.0, ALIGNED: -0.01}


def read_delimited(data: bytes, request: Request) -> RawTable:
    """Split UTF-8 text into cells, finding the separator if none was given."""
    sep = request.sep
    if declared := re.match(rb'"?sep=([\t -~])"?[,;\t]*(?=\n)', data, re.IGNORECASE):
        sep, data = sep or declared[1].decode(), data[declared.end() :]
    lines = data.count(b"\n") + (not data.endswith(b"\n"))
    check_size(lines - 1, 1)
    sep = sep or _find_separator(data)
    data, delimiter = _one_delimiter(data, sep)
    grid = _read_rectangle(data, delimiter, sep, lines)
    return from_records(_records(data, delimiter), sep) if grid is None else grid


def _one_delimiter(data: bytes, sep: str) -> tuple[bytes, str]:
    """Rewrite the text so that a single ASCII character separates its fields."""
    if sep == SPACES:
        data = b"\n".join(b" ".join(line.split()) for line in data.split(b"\n"))
        # The mark of a comment is no field, as in the header "# x y" that numpy writes.
        return (b"\n" + data).replace(b"\n# ", "\n#\xa0".encode())[1:], " "
    if sep == ALIGNED:
        data = b"\n".join(line.strip() for line in data.split(b"\n"))
        return re.sub(rb"[ \t]{2,}", b"\t", data), "\t"
    if len(sep.encode()) > 1:
        return data.replace(sep.encode(), SINGLE.encode()), SINGLE
    return data, sep


def _find_separator(data: bytes) -> str:
    head = data[:200_000].decode(errors="ignore").split("\n")
    if len(data) > 200_000 and len(head) > 1:
        head.pop()
    lines = [line[:20_000] for line in head if line.strip()]
    lines = ([line for line in lines if not line.startswith("# ")] or lines)[:150]
    scores = {sep: _score(lines, sep) for sep in _HEAD_START}
    best = max(scores, key=scores.__getitem__)
    if scores[best] == 0:
        return SINGLE
    # One column of "1,5" or "1 500" under a heading that holds no such mark.
    split = [line.strip() for line in lines if best in line.strip()]
    if split and best not in lines[0] and kind(lines[0].strip()) == "word":
        numbers = [is_number(line) for line in split]
        if numbers[0] and np.mean(numbers) > 0.9:
            return SINGLE
    return best


def _score(lines: list[str], sep: str) -> float:
    """How well `sep` cuts the lines into rows of one length, with numbers under a header."""
    data, delimiter = _one_delimiter("\n".join(lines).encode(), sep)
    if delimiter.encode() not in data:
        return 0
    rows = [
        [kind(cell.strip(PADDING)) for cell in cells]
        for line in data.decode().split("\n")
        for cells in csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    ]
    body = [row for row in rows if "value" in row] or rows
    width = Counter(len(row) for row in reversed(body)).most_common(1)[0][0]
    if width < 2:
        return 0
    regular = [row for row in rows if len(row) == width]
    kinds = Counter(cell for row in regular for cell in row)
    start = next(i for i, row in enumerate(rows) if len(row) == width and row in body)
    header = any(len(row) == width and "value" not in row for row in rows)
    return (
        len(regular) / len(rows)
        + np.mean([len(row) == width for row in rows[start:]], dtype=float)
        + kinds["value"] / max(1, kinds["value"] + kinds["word"])
        + 0.5 * header
        + _HEAD_START[sep]
    )


def _read_rectangle(data: bytes, delimiter: str, sep: str, lines: int) -> RawTable | None:
    """The quick way, for text with one row on each line and the same fields in each row."""
    first = io.BytesIO(data).readline()
    width = len(next(_records(first, delimiter), [])) if first.count(b'"') % 2 == 0 else 0
    quoted = b'"' in data
    if not width or (quoted and _irregular_quotes(data, delimiter)):
        return None
    check_size(lines - 1, width)
    names = [str(j) for j in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 20),
            arrow_csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=quoted, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, "string")),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != lines:
        return None
    columns = [pc.utf8_trim(c, PADDING) if _may_be_padded(c) else c for c in table.columns]
    return RawTable(columns, np.arange(1, lines + 1), np.full(lines, width), sep=sep)


def _may_be_padded(column: pa.ChunkedArray) -> bool:
    """Whether any byte is a blank, a control or, as a negative int8, outside ASCII."""
    texts = (chunk.buffers()[2] for chunk in column.chunks)
    return any(np.frombuffer(text or b"", np.int8).min(initial=127) <= 32 for text in texts)


def _irregular_quotes(data: bytes, delimiter: str) -> bool:
    """Whether a quote is unpaired, or follows a blank, which Arrow takes for an unquoted field."""
    quoted = data[: data.rfind(b'"') + 1]  # often only the header
    return quoted.count(b'"') % 2 == 1 or (delimiter != " " and b' "' in quoted)


def _records(data: bytes, delimiter: str) -> Iterator[list[str]]:
    """The careful way: rows of any length, with a check on quotes that run over a line's end."""
    taken: list[str] = []

    def lines() -> Iterator[str]:
        for line in io.BytesIO(data):
            taken.append(line.decode())
            yield taken[-1]

    row = 1
    try:
        for record in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True):
            if len(taken) > 1:
                list(csv.reader(taken, delimiter=delimiter, skipinitialspace=True, strict=True))
                if {line.count(delimiter) for line in taken} == {len(record) - 1} != {0}:
                    raise csv.Error  # each line is a whole row, so the quotes were ditto marks
            taken.clear()
            row += 1
            yield record
    except csv.Error:
        raise InputError(
            f"Row {row} has a quotation mark that is never properly closed, or a cell too long to "
            f"be data. Correct the row, or name the separator, as in {option('sep', ';')}."
        ) from None
