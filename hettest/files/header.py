"""The top of a table: titles, the row that names the columns, and further headings."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hettest.exceptions import InputError
from hettest.files.cells import DASHES, DATE, is_number, kind, split_suffix
from hettest.files.raw_table import RawTable
from hettest.files.request import Request, listing, option, quote

_UNIT = re.compile(
    r"(?i)[(\[{].*[)\]}]|:?-+:?|=+|[%$€£]|°.|in .+|\w{1,3}/\w{1,3}|[kcmµ]?[gml][23²³]?"
    r"|usd|eur|gbp|years?|days?|hours?|min|sec|[sh]|mph|ft|lbs?|percent|units?"
)
_TIME = re.compile(rf"{DATE}|^(1[89]|20)\d\d([-:. ]?[QqMm]?\d\d?)?$")
_CODE = re.compile(r"\(?\d\d?\)?|")
MOST_HEADINGS = 5  # rows of units, questions or tags between a header and its numbers


@dataclass
class Heading:
    """The header's cells, its count of fields, and whether a row of headings is right above it."""

    cells: list[str]
    width: int
    stacked: bool


@dataclass(frozen=True)
class Profile:
    """What a row of data looks like, learnt from the top of the grid.

    Attributes
    ----------
    top : list of tuple
        The first rows.
    used, numeric : list of int
        The columns that hold anything, and those that hold mostly numbers or dates.
    width : int
        The usual count of fields.
    na_values : tuple of str
    """

    top: list[tuple[str, ...]]
    used: list[int]
    numeric: list[int]
    width: int
    na_values: tuple[str, ...]

    @classmethod
    def of(cls, grid: RawTable, request: Request) -> "Profile":
        """Judge by the lower of the first rows, which are past any title."""
        top = grid[: max(40, min(300, 30_000 // len(grid.columns)))].records()
        kinds = np.array([[kind(cell) for cell in row] for row in top])
        sample = np.flatnonzero((kinds == "value").any(axis=1))
        sample = sample[len(sample) // 4 :] if len(sample) else np.arange(len(top))
        values, words = ((kinds[sample] == name).sum(axis=0) for name in ("value", "word"))
        used = [j for j in range(len(grid.columns)) if any(top[i][j] for i in sample)]
        numeric = np.flatnonzero((values > 0) & (values >= words)).tolist()
        widths = [len(grid.columns)] if grid.widths is None else grid.widths[sample].tolist()
        return cls(top, used, numeric, Counter(widths).most_common(1)[0][0], request.na_values)

    def kind(self, cell: str) -> str:
        """The kind of a cell, given the caller's spellings of missing."""
        return "gap" if cell in self.na_values else kind(cell)

    def count(self, row: Sequence[str], name: str) -> int:
        """How many of a row's cells in the numeric columns are of this kind."""
        return sum(self.kind(row[j]) == name for j in self.numeric)

    def is_data(self, row: Sequence[str]) -> bool:
        """Whether a row has mostly numbers where numbers belong."""
        return self.count(row, "value") >= max(1, self.count(row, "word"))


def find_header(grid: RawTable, profile: Profile, request: Request) -> tuple[int | None, int]:
    """The position of the header, if there is one, and that of the first row after it."""
    if request.header_row == 0:
        return None, 0
    if request.header_row is not None:
        for at in np.flatnonzero(grid.rows == request.header_row).tolist():
            return at, at + 1
        raise InputError(
            f"header_row is {request.header_row}, but that row is empty, skipped or past the end. "
            f"Rows count from 1, and the file's content is in rows {grid.rows[0]} to "
            f"{grid.rows[-1]}."
        )
    top = profile.top
    start = _start_of_data(profile)
    ranks = {i: _rank(grid, profile, request, i) for i in range(start) if _may_name(profile, i)}
    if not ranks or not any(max(ranks.values())[:2]):
        return _numbers_on_top(grid, profile, request, start)
    best = [i for i, rank in ranks.items() if rank == max(ranks.values())]
    at = best[0]
    for i in best[1:] if profile.numeric else ():
        # "inf" counts as a word, since it also names inflation, but under a header it is a number.
        if top[i] == top[at] or all(is_number(split_suffix(top[i][j])[0]) for j in profile.numeric):
            continue
        if grid.rows[i] > grid.rows[i - 1] + 1 or top[at][0].startswith("#"):
            at = i
        elif i == at + 1 and not (_explains(top[i], top[at]) or request.names_found(top[at])):
            word = next(top[i][j] for j in profile.numeric if profile.kind(top[i][j]) == "word")
            raise InputError(
                f"Either row {grid.rows[at]} or row {grid.rows[i]} could be the header, since the "
                f"second has {quote(word)} where numbers follow. Correct that cell, or pass "
                f"{option('header_row', int(grid.rows[at]))} or "
                f"{option('header_row', int(grid.rows[i]))}."
            )
    return at, at + 1


def _start_of_data(profile: Profile) -> int:
    """The first row of data that no row of words follows closely, as a header would."""
    top = profile.top
    for i, row in enumerate(top):
        full = 2 * sum(bool(row[j]) for j in profile.used) > len(profile.used)
        headings = (_may_name(profile, k) for k in range(i + 1, min(i + 3, len(top) - 1)))
        numbers = profile.count(row, "value") > profile.count(row, "word")
        if full and numbers and not row[0].startswith("# ") and not any(headings):
            return i
    return len(top)


def _may_name(profile: Profile, i: int) -> bool:
    row = profile.top[i]
    return not profile.numeric or (not profile.is_data(row) and profile.count(row, "word") > 0)


def _rank(grid: RawTable, profile: Profile, request: Request, i: int) -> tuple[int, ...]:
    """A header has the names asked for, spans the table, and has a new name for each column."""
    row = profile.top[i]
    filled = sum(bool(row[j]) for j in profile.used)
    aside = row[0].startswith(("#", "```")) or row[0].endswith(":")
    fits = grid.widths is None or grid.widths[i] <= profile.width or not any(row[profile.width :])
    spans = 2 * filled > len(profile.used) or (
        2 * filled == len(profile.used) and not row[profile.used[0]]
    )
    distinct = len({row[j] for j in profile.used} - {""})
    below_data = any(profile.is_data(above) for above in profile.top[max(0, i - 1) : i])
    return (
        request.names_found(row) if spans or filled > 1 else 0,
        spans or (len(profile.top) > 1 and i == 0 and filled > 1),
        spans,
        not (aside and filled < len(profile.used)) and not row[0].endswith(":"),
        fits,
        not _like_units(row),
        filled if not profile.numeric else max(distinct, filled - 1 if i == 0 else 0),
        sum(bool(row[j]) for j in profile.numeric),
        not aside,
        not (below_data and grid.rows[i] == grid.rows[i - 1] + 1),
    )


def _like_units(row: Sequence[str]) -> bool:
    cells = [cell for cell in row if cell]
    return 2 * sum(cell[0] in "([{-=:" or cell in "%$€£" for cell in cells) > len(cells)


def _explains(row: Sequence[str], names: Sequence[str]) -> bool:
    """Whether a row gives the units of the names above it or, as in a survey, their questions."""
    sentences = [len(cell.split()) > 2 or cell.endswith("?") for cell in row]
    codes = [len(name.split()) == 1 for name in names]
    return _like_units(row) or 2 * sum(map(all, zip(sentences, codes, strict=True))) > len(row)


def _numbers_on_top(
    grid: RawTable, profile: Profile, request: Request, start: int
) -> tuple[int | None, int]:
    """No row of words spans the table: its headings are years and the like, or it has none."""
    top = profile.top
    # A row with numbers above `start` belongs to the table, unless it is a detail like "Year,2020".
    above = (
        i
        for i, row in enumerate(top[:start])
        if profile.is_data(row) and (kind(row[0]) != "word" or all(row) or request.names_found(row))
    )
    start = next(above, start if start < len(top) else 0)
    row = top[start]
    if request.names_found(row):
        return start, start + 1
    if _is_scale(row, top[start + 1 : start + 2]) or profile.count(row, "word"):
        request.note(
            f"Row {grid.rows[start]} was taken for the header, though it holds numbers. If it is "
            f"data, pass {option('header_row', 0)}.",
            "header",
            warn=True,
        )
        return start, start + 1
    request.note(
        "The table seems to have no header, so its columns are named column1, column2 and so on. "
        f"Pass {option('header_row', 0)} to confirm it, or the header's row.",
        "header",
        warn=True,
    )
    return None, start


def _is_scale(row: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether the numbers in a row are positions, successive years, or dates above other things."""
    values = [split_suffix(cell)[0] for cell in row if kind(cell) == "value"]
    if len(values) < 2:
        return False
    if all(re.match(DATE, cell) for cell in values):
        return not any(re.match(DATE, cell) for cells in below for cell in cells)
    if not all(cell.isdecimal() and len(cell) < 5 for cell in values):
        return False
    whole = np.array([int(cell) for cell in values])
    steps = np.diff(whole)
    if ((whole > 1800) & (whole < 2200)).all():
        return bool((steps > 0).all() or (len(steps) > 1 and (steps == -1).all()))
    return bool(whole[0] == 0 and (steps == 1).all())


def read_heading(grid: RawTable, at: int, request: Request) -> Heading:
    """The header in row `at`, with its empty cells filled from a row of headings above it."""
    cells = list(grid.row(at))
    if not request.names_found(cells[:1]):
        cells[0] = re.sub(r"^#\s+", "", cells[0])
    stacked = False
    if at and grid.rows[at - 1] == grid.rows[at] - 1:
        above = grid.row(at - 1)
        aligned = grid.widths is None or grid.widths[at - 1] == grid.widths[at]
        if stacked := bool(aligned and sum(map(bool, above)) > 1):  # headings merged over two rows
            cells = [cell or upper for cell, upper in zip(cells, above, strict=True)]
    width = len(cells) if grid.widths is None else int(grid.widths[at])
    return Heading(cells, width, stacked)


def note_preamble(above: RawTable, profile: Profile, request: Request) -> None:
    """Say what was left out above the table, and warn if it looks like data."""
    if not len(above):
        return
    records = above[:1000].records()
    doubtful = request.header_row is None and any(
        profile.is_data(row) and (kind(row[0]) != "word" or profile.count(row, "value") > 1)
        for row in records
    )
    request.note(
        f"Left out {listing('row', above.rows.tolist())} above the table, starting "
        f"{quote(above.start(0))}. To choose the header, pass its row, as in "
        f"{option('header_row', int(above.rows[0]))}.",
        "rows-left-out",
        warn=doubtful,
    )


def without_subheadings(
    body: RawTable, heading: Heading, profile: Profile, request: Request
) -> RawTable:
    """Leave out what stands between the header and the numbers: units, questions, ruled lines."""
    top = body[: min(MOST_HEADINGS, len(body) - 1)].records() if profile.numeric else []
    count, units = 0, True
    for i, row in enumerate(top):
        cells = [
            row[j] for j in profile.numeric if row[j] in DASHES or profile.kind(row[j]) != "gap"
        ]
        if not cells or profile.count(row, "value") or all(split_suffix(c)[1] for c in cells):
            break
        if _names_the_index(row, heading, profile, count > 0, not units):
            break
        labels = [cell for j, cell in enumerate(row) if cell and j not in profile.numeric]
        unit = all(_UNIT.fullmatch(cell) for cell in cells + labels)
        if not profile.count(row, "word") and (i or not unit):
            break  # dashes for missing numbers
        if unit or profile.count(row, "word") > 1:
            count, units = i + 1, units and unit and count == i
    if count:
        word = next(top[0][j] for j in profile.numeric if top[0][j])
        request.note(
            f"Left out {listing('row', body.rows[:count].tolist())} under the header, with "
            f"{quote(word)} and no number, as units or further headings.",
            "rows-left-out",
            warn=not units,
        )
    if count < len(top) and _names_the_index(top[count], heading, profile, count > 0, not units):
        heading.cells = [new or old for new, old in zip(top[count], heading.cells, strict=True)]
        request.note(
            f"Row {body.rows[count]} holds only {quote(body.start(count))}, which was taken for "
            "the name of its column.",
            "header",
        )
        count += 1
    return body[count:]


def refuse_code_rows(body: RawTable, profile: Profile, request: Request) -> None:
    """Refuse a row such as "Transform:,4,2,6" above rows that start with their dates."""
    first, *others = profile.used or [0]
    top = body[: MOST_HEADINGS + 20].records()
    timed = [bool(_TIME.match(row[first])) for row in top]
    count = timed.index(True) if any(timed) else 0
    if not 0 < count <= MOST_HEADINGS or not all(timed[count:]) or len(top) < 3 * count:
        return
    codes = np.array([[bool(_CODE.fullmatch(row[j])) for j in others] for row in top], dtype=bool)
    labelled = all(
        profile.kind(row[first]) != "gap" and any(row[first + 1 :]) for row in top[:count]
    )
    if labelled and codes[:count].all() and (~codes[count:]).all(axis=0).any():
        label, rows = top[0][first], body.rows[:count].tolist()
        raise InputError(
            f"Row {rows[0]} has {quote(label)} where dates follow, and only small whole numbers "
            f"beside it, like a row of codes. Leave it out with {option('skip_rows', rows)}; or, "
            f"if it is an observation with no date, pass {option('na_values', [label])}."
        )


def _names_the_index(
    row: tuple[str, ...], heading: Heading, profile: Profile, subheading: bool, names: bool
) -> bool:
    """Whether a row only names the first columns, as pandas writes under two rows of headings.

    It could be an observation with every number missing, so two signs must agree.
    """
    filled = [j for j, cell in enumerate(row) if cell]
    if filled != profile.used[: len(filled)] or not set(profile.numeric) - set(filled):
        return False
    if any(profile.kind(row[j]) != "word" or _UNIT.fullmatch(row[j]) for j in filled):
        return False
    j = filled[-1]
    signs = (subheading or heading.stacked, names, j in profile.numeric, not heading.cells[j])
    return sum(signs) >= 2
