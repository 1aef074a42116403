"""Which rows are the table's observations, and which are comments, footnotes or another table."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from hettest.exceptions import InputError
from hettest.files.cells import ERRORS, MISSING_NUMBERS, is_number, kind
from hettest.files.delimited import ALIGNED, SPACES
from hettest.files.header import (
    MOST_HEADINGS,
    Heading,
    Profile,
    find_header,
    note_preamble,
    read_heading,
    refuse_code_rows,
    without_subheadings,
)
from hettest.files.raw_table import RawTable, among, flags, matches
from hettest.files.request import Request, final_names, listing, option, quote

_FOOTNOTE = re.compile(
    r"(?i)(sources?|notes?|quelle|fuente|fonte|footnotes?)\s*:|```|\(\d+ rows?( affected)?\)"
)
_YEAR = r"^(19|20)\d\d$"


def find_table(grid: RawTable, request: Request) -> RawTable:
    """The named columns of the table in a grid."""
    skipped = np.isin(grid.rows, request.skip_rows)
    if skipped.any():
        request.note(
            f"Left out {listing('row', grid.rows[skipped].tolist())}, as asked.", "rows-left-out"
        )
    grid = grid[grid.filled() & ~skipped]
    if not len(grid):
        raise InputError("The file, or its sheet, is empty. Save or export the table again.")
    profile = Profile.of(grid, request)
    at, start = find_header(grid, profile, request)
    first = start if at is None else at
    heading = None if at is None else read_heading(grid, at, request)
    note_preamble(grid[:first], profile, request)
    if request.header_row and first:  # another table may stand above
        profile = Profile.of(grid[first:], request)

    whole = _without_comments(grid[start:], request)
    body = _first_table(whole, heading, profile, request)
    if len(body) < len(whole):
        profile = Profile.of(body, request)
    if heading:
        body = without_subheadings(body, heading, profile, request)
        refuse_code_rows(body, profile, request)
        body = _without_repeats(body, heading, request)
    body = _without_footnotes(body, profile, request)
    if not len(body):
        raise InputError(
            "The file has no rows of data under its header. If the header is elsewhere, pass its "
            f"row, as in {option('header_row', 1)}, or 0 if there is none."
        )
    _note_sections(body, profile, request)
    headings = heading.cells if heading else [""] * len(grid.columns)
    if body.widths is not None:
        width = heading.width if heading else profile.width
        if heading and _has_row_names(body, width):
            headings, width = ["", *headings[:-1]], width + 1
        _check_widths(body, body.widths, width, headings, request)

    kept = [
        j
        for j, column in enumerate(body.columns)
        if headings[j] or pc.max(pc.binary_length(column)).as_py()
    ]
    columns = [body.columns[j] for j in kept]
    names = final_names([headings[j] for j in kept], columns, request)
    stored = [body.stored[j] for j in kept if body.stored]
    if len(kept) == 1 and body.rows[-1] - body.rows[0] >= len(body):
        request.note(
            "Left out the empty rows, which in a lone column may be missing values.",
            "rows-left-out",
        )
    return replace(body, columns=columns, stored=stored, names=names)


def _has_row_names(body: RawTable, width: int) -> bool:
    """Whether each row starts with a name that has no heading, as R's write.table leaves it."""
    if body.widths is None or (body.widths != width + 1).any() or not body.filled(width).any():
        return False
    first = body.columns[0]
    if len(pc.unique(first)) < len(body):
        return False
    cells = first[:1000].to_pylist()
    if body.sep != ",":
        return all(cell.isdigit() or not is_number(cell) for cell in cells)
    # Between commas, one more field in each row is as likely to be a decimal comma.
    return not all(cell.isdigit() for cell in body.columns[width][:1000].to_pylist())


def _check_widths(
    body: RawTable, widths: np.ndarray, width: int, headings: list[str], request: Request
) -> None:
    """Refuse rows whose cells may have slipped into other columns, and report short ones."""
    named = max((j + 1 for j, heading in enumerate(headings) if heading), default=width)
    spaced = body.sep in (SPACES, ALIGNED)
    usual = max(width, Counter(widths[:1000].tolist()).most_common(1)[0][0])
    long = body.filled(width)
    short = widths < min(width, named)
    for i in np.flatnonzero(long | (short & spaced))[:1]:
        cause = (
            "Put quotes around text that holds a blank, and write NA in empty cells"
            if spaced
            else f"Put quotes around any cell that holds {body.sep!r}"
        )
        raise InputError(
            f"Row {body.rows[i]} has {widths[i]} fields where {width} are expected, so its cells "
            f"cannot be matched to columns. {cause}, or leave the row out with "
            f"{option('skip_rows', [int(body.rows[i])])}. If the separator or the header was "
            "misjudged, pass sep (--sep) or header_row (--header-row)."
        )
    if (spare := widths > usual).any():
        request.note(
            f"There is a separator too many in {listing('row', body.rows[spare].tolist())}. Check "
            "that it stands at the end of the row, and has not split a cell in two.",
            "ragged-rows",
            warn=True,
        )
    if short.any():
        request.note(
            f"There are fewer than {width} fields in {listing('row', body.rows[short].tolist())}. "
            "The last columns were taken to be missing there: check that no cell was skipped, and "
            "that the file is not cut short.",
            "ragged-rows",
            warn=True,
        )


def _first_table(
    body: RawTable, heading: Heading | None, profile: Profile, request: Request
) -> RawTable:
    """The rows above a second table: a new header, after an empty row or a title."""
    if len(body) < 3 or len(profile.used) < 2:
        return body
    lone = _lone(body, profile)
    apart = _apart(body)
    candidate = apart | np.r_[False, lone[:-1]]
    if heading:
        last = max((j for j, cell in enumerate(heading.cells) if cell), default=0)
        candidate |= among(body.columns[last], [heading.cells[last]])
    candidate &= ~lone
    if not candidate.any():
        return body
    some = body[candidate]
    numbers = np.any([matches(column, r"^\PL{0,3}\d") for column in some.columns], axis=0)
    echo = np.zeros(len(body), dtype=bool)
    echo[candidate] = _echoes(some, heading)
    candidate[candidate] = ~numbers & bool(profile.numeric)

    for i in np.flatnonzero(candidate | echo).tolist():
        row, *below = body[i : i + MOST_HEADINGS + 2].records()
        words = profile.count(row, "word")
        title = i > 0 and _is_title(body, i - 1, lone, profile)
        if echo[i] and not title and heading and list(row) == heading.cells:
            continue  # files joined end to end
        if not (title or apart[i]) or not (echo[i] or words > 1 or (words and title)):
            continue
        numbered = [k for k, cells in enumerate(below) if "value" in map(kind, cells)]
        end = i
        while end and _is_title(body, end - 1, lone, profile):
            end -= 1
        if not numbered or not end:
            continue
        block = [row, *below[: numbered[0]]]
        spans = [(profile.count(cells, "word"), bool(cells[profile.used[-1]])) for cells in block]
        header = i if echo[i] else i + spans.index(max(spans))
        request.note(
            f"Another table starts in row {body.rows[end]}, with {quote(body.start(end))}. Only "
            f"the rows above it were read. To read that table instead, pass "
            f"{option('header_row', int(body.rows[header]))}.",
            "several-tables",
            warn=True,
        )
        return body[:end]
    return body


def _apart(body: RawTable) -> np.ndarray:
    """Which rows follow an empty one, unless most do."""
    apart = np.r_[False, np.diff(body.rows) > 1]
    return apart if apart.mean() <= 0.5 else np.zeros(len(apart), dtype=bool)


def _lone(body: RawTable, profile: Profile) -> np.ndarray:
    """Which rows hold nothing past the table's first column."""
    return ~body.filled(profile.used[0] + 1)


def _is_word(body: RawTable, i: int) -> bool:
    return kind(body.start(i)) == "word"


def _is_title(body: RawTable, i: int, lone: np.ndarray, profile: Profile) -> bool:
    row = body.row(i)
    if lone[i]:
        return _is_word(body, i) or (i > 0 and body.rows[i] > body.rows[i - 1] + 1)
    return not profile.count(row, "value") and profile.count(row, "word") > 0


def _echoes(rows: RawTable, heading: Heading | None) -> np.ndarray:
    """Which rows repeat the header, start with the same name, or have years where it has."""
    if heading is None or not any(heading.cells):
        return np.zeros(len(rows), dtype=bool)
    named = [(j, cell) for j, cell in enumerate(heading.cells) if cell]
    years = [matches(rows.columns[j], _YEAR) for j, cell in named if re.match(_YEAR, cell)]
    named = named[:1] if kind(named[0][1]) == "word" else named
    same = np.all([among(rows.columns[j], [cell]) for j, cell in named], axis=0)
    return same | np.all(years, axis=0) if len(years) > 1 else same


def _without_comments(body: RawTable, request: Request) -> RawTable:
    first = body.columns[0]
    comment = flags(pc.starts_with(first, "#"))
    if not comment.any():
        return body
    comment &= ~among(first, ERRORS | MISSING_NUMBERS) & ~matches(first, "^###+$")
    beside = np.zeros(len(body), dtype=bool)
    for column in body.columns[1:]:
        beside |= matches(column, r"^[^\pL]*[0-9][^\pL]*$")
    # "#12" or "#ff0000" beside numbers is a label, and so is "# 12" when most rows start so.
    spaced = matches(first, r"^#[\s\x{a0}]") & ((comment & beside).mean() < 0.5)
    comment &= spaced | ~beside
    if comment.any():
        rows = listing("row", body.rows[comment].tolist())
        request.note(
            f"Left out {rows}, marked with # as a comment.",
            "rows-left-out",
            warn=bool(beside[comment].any()),
        )
    return body[~comment]


def _without_repeats(body: RawTable, heading: Heading, request: Request) -> RawTable:
    """Leave out copies of the header, as files that were joined end to end have."""
    repeat = np.full(len(body), any(kind(cell) == "word" for cell in heading.cells))
    for column, cell in zip(body.columns, heading.cells, strict=True):
        repeat &= flags(pc.equal(column, cell))
        if not repeat.any():
            return body
    rows = body.rows[repeat].tolist()
    sentence = f"Left out the copy of the header in {listing('row', rows)}."
    if (repeat & _apart(body)).any():
        _warn_of_pooling(sentence, rows[0], request)
    else:
        request.note(sentence, "rows-left-out")
    return body[~repeat]


def _warn_of_pooling(sign: str, row: int, request: Request) -> None:
    request.note(
        f"{sign} The rows above and below were read as one table. If they are not, save each in a "
        f"file of its own; if they are, pass {option('skip_rows', [row])}.",
        "several-tables",
        warn=True,
    )


def _note_sections(body: RawTable, profile: Profile, request: Request) -> None:
    """Warn of a title inside the table, under which the numbers may mean something else."""
    apart = _apart(body)
    if len(profile.used) < 2 or not profile.numeric or not apart.any():
        return
    titles = np.flatnonzero(apart & _lone(body, profile))
    if (i := next((i for i in titles.tolist() if _is_word(body, i)), None)) is not None:
        sign = f"Row {body.rows[i]} holds only {quote(body.start(i))}, like a title."
        _warn_of_pooling(sign, int(body.rows[i]), request)


def _without_footnotes(body: RawTable, profile: Profile, request: Request) -> RawTable:
    """Leave out the closing rows that hold no number and are set apart, or read like prose."""
    offset = max(0, len(body) - 100)
    records = body[offset:].records()
    cut = None
    for i in range(len(body) - 1, offset, -1):
        row = records[i - offset]
        cells = [cell for cell in row if cell]
        marked = bool(_FOOTNOTE.match(cells[0]))
        if marked and (
            len(cells) < len(profile.used) or body.sep == SPACES or not profile.is_data(row)
        ):
            cut = i
            continue
        if not profile.numeric or profile.count(row, "value"):
            break
        apart = body.rows[i] > body.rows[i - 1] + 1
        misfit = body.widths is not None and body.widths[i] != profile.width
        prose = all(len(cell.split()) > 3 or cell[0] in "*†©" for cell in cells)
        prose = prose and (len(cells) == 1 or profile.count(row, "word") > 0)
        # Remarks under several columns of numbers, with no label to make the row an observation.
        remarks = [
            row[j] for j in profile.numeric if " " in row[j] and profile.kind(row[j]) == "word"
        ]
        prose = prose or len(remarks) == len(cells) > 1
        wordy = any(profile.kind(cell) == "word" for cell in cells)
        closing = i == len(body) - 1 or (cut == i + 1 and body.rows[cut] == body.rows[i] + 1)
        if wordy and (apart or misfit or prose or (closing and _is_remark(body, i, profile))):
            cut = i
    if cut is None:
        return body
    request.note(
        f"Left out {listing('row', body.rows[cut:].tolist())} under the table, starting "
        f"{quote(body.start(cut))}.",
        "rows-left-out",
    )
    return body[:cut]


def _is_remark(body: RawTable, i: int, profile: Profile) -> bool:
    """Whether a word alone in its row is no observation whose numbers are all missing."""
    first = profile.used[0]
    if len(profile.used) < 2 or body[i : i + 1].filled(first + 1)[0]:
        return False
    if first in profile.numeric:
        return True
    lone = _lone(body[:i], profile)
    return (
        len(profile.used) > 2
        and not (lone[:-1] & ~lone[1:]).any()
        and not among(body.columns[first][:i], [body.start(i)]).any()
    )
