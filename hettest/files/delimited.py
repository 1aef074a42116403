"""Delimited text to a grid."""

import csv
import re
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from hettest.exceptions import InputError
from hettest.files.cells import is_number, kind
from hettest.files.formats import reading
from hettest.files.raw_table import PADDING, RawTable
from hettest.files.request import Request, check_size, option

SPACES = " "  # any run of blanks
ALIGNED = "  "  # two blanks or more, so that a label may hold one
SINGLE = "\x1f"  # a file of one column

_LARGEST_BLOCK = 1 << 30  # bytes that Arrow parses at once

# The rarer a character is inside cells, the more its presence counts.
_HEAD_START = {"\t": 0.6, ";": 0.4, "|": 0.4, ",": 0.2, SPACES: 0.0, ALIGNED: -0.01}


def read_delimited(data: bytes, request: Request) -> RawTable:
    """Split UTF-8 text into cells, finding the separator if none was given."""
    sep = request.sep
    if declared := re.match(rb'"?sep=([\t -~])"?[,;\t]*(?=\n)', data, re.IGNORECASE):
        sep, data = sep or declared[1].decode(), data[declared.end() :]
    lines = data.count(b"\n") + (not data.endswith(b"\n"))
    check_size(lines - 1, 1)
    sample = _sample(data)
    sep = sep or _find_separator(sample)
    usual = Counter(map(len, _cut(sample, sep))).most_common(1)[0][0]
    check_size(lines - 1, usual)
    data, delimiter = _one_delimiter(data, sep)
    columns, widths = _parse(data or b"\n", delimiter, max(usual, 1))
    table = RawTable(columns, np.arange(1, len(widths) + 1), widths, sep=sep)
    if len(table) < lines:
        _check_quotes(table, data.decode().split("\n"), delimiter)
    trimmed = [pc.utf8_trim(c, PADDING) if _may_be_padded(c) else c for c in columns]
    return replace(table, columns=trimmed)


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


def _sample(data: bytes) -> list[str]:
    """The first lines that hold anything but a comment."""
    head = data[:200_000].decode(errors="ignore").split("\n")
    if len(data) > 200_000 and len(head) > 1:
        head.pop()
    lines = [line[:20_000] for line in head if line.strip()]
    return ([line for line in lines if not line.startswith("# ")] or lines)[:150]


def _cut(lines: list[str], sep: str) -> list[list[str]]:
    """Each line of a sample on its own, since a wrong separator can leave its quotes open."""
    data, delimiter = _one_delimiter("\n".join(lines).encode(), sep)
    return [
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        for line in data.decode().split("\n")
    ]


def _find_separator(lines: list[str]) -> str:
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
    records = _cut(lines, sep)
    if max(map(len, records)) < 2:
        return 0
    rows = [[kind(cell.strip(PADDING)) for cell in cells] for cells in records]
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


def _parse(data: bytes, delimiter: str, usual: int) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """The columns, and each row's count of fields. Arrow reads rows of one length at a time."""
    others: dict[int, dict[int, str]] = defaultdict(dict)

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        others[row.actual_columns][row.number - 1] = row.text
        return "skip"

    def read(text: bytes, width: int) -> pa.Table:
        names = [str(j) for j in range(width)]
        block = min(len(text) + 1, _LARGEST_BLOCK)  # an open quote must end in its own block
        with reading("delimited text"):
            return arrow_csv.read_csv(
                pa.BufferReader(text),
                arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=block),
                arrow_csv.ParseOptions(
                    delimiter=delimiter,
                    newlines_in_values=True,
                    ignore_empty_lines=False,
                    invalid_row_handler=set_aside,
                ),
                arrow_csv.ConvertOptions(
                    check_utf8=False, column_types=dict.fromkeys(names, "string")
                ),
            )

    if delimiter != " " and b' "' in data:  # Arrow sees no quote after a blank
        start = b"(?m)(?:^|(?<=%s))" % re.escape(delimiter.encode())
        data = re.sub(start + rb' *("[^"]*(?:""[^"]*)*"?)', rb"\1", data)
    table = read(data, usual)
    widths = np.full(len(table) + sum(map(len, others.values())), usual)
    if not others:
        return table.columns, widths
    check_size(len(widths) - 1, max(others))
    for width, rows in others.items():
        widths[list(rows)] = width
    parts = [read("\n".join([*rows.values(), ""]).encode(), n) for n, rows in others.items()]
    places = np.concatenate([np.flatnonzero(widths == n) for n in (usual, *others)])
    table = pa.concat_tables([table, *parts], promote_options="default").take(np.argsort(places))
    return [column.fill_null("") for column in table.columns], widths


def _check_quotes(table: RawTable, lines: list[str], delimiter: str) -> None:
    """Refuse a quote that runs over a line's end, unless it plainly encloses one cell."""
    breaks = np.sum([pc.count_substring(cells, "\n").to_numpy() for cells in table.columns], axis=0)
    long, ends = table[breaks > 0], (table.rows + np.cumsum(breaks))[breaks > 0]
    for i, cells in enumerate(long.records()):
        own = lines[ends[i] - breaks[long.rows[i] - 1] - 1 : ends[i]]
        written = ['"' + cell.replace('"', '""') + '"' for cell in cells if "\n" in cell]
        # If each line is a whole row, the quotes were ditto marks.
        counts = {line.count(delimiter) for line in own}
        ditto = long.widths is not None and counts == {long.widths[i] - 1} != {0}
        if ditto or not all(cell in "\n".join(own) for cell in written):
            raise InputError(
                f"Row {long.rows[i]} has a quotation mark that is never properly closed. Correct "
                f"the row, or name the separator, as in {option('sep', ';')}."
            )


def _may_be_padded(column: pa.ChunkedArray) -> bool:
    """Whether any byte is a blank, a control or, as a negative int8, outside ASCII."""
    texts = (chunk.buffers()[2] for chunk in column.chunks)
    return any(np.frombuffer(text or b"", np.int8).min(initial=127) <= 32 for text in texts)
