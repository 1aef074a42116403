"""Columns of numbers, in whichever notation the file uses."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hettest.exceptions import Note
from hettest.files.cells import (
    ERRORS,
    FLAGGED_GAP,
    MAGNITUDES,
    MISSING_NUMBERS,
    NUMBER,
    UNCALCULATED,
    split_suffix,
    undress,
)
from hettest.files.raw_table import RawColumn, RawTable, among, blank, matches, select, translate
from hettest.files.request import Request, option, quote

_MARK = {".": "point", ",": "comma"}
_COMMA_NOTE = Note("Numbers were read with a decimal comma.", "number-format")
_FEW = 10  # so few distinct cells may be labels, such as the races 5K and 10K
_PROVISIONAL = {"p", "bp", "ep", "(p)", "[p]"}  # often on every number of the latest year
_STRAY_SHARE = 0.1  # more other words than this, for each suffixed number, make a column of labels


@dataclass
class Numbers:
    """A column read as numbers.

    Attributes
    ----------
    values : ndarray
        NaN where a cell is missing or no number.
    problem : str or None
        Why the values cannot be trusted, and the way out.
    notes : dict
        What was assumed, and whether it deserves a warning.
    """

    values: np.ndarray
    problem: str | None = None
    notes: dict[Note, bool] = field(default_factory=dict)


@dataclass
class _Survey:
    """What each cell of a column could be, before the decimal mark is known.

    In a column with suffixes, `powers` is the power of ten that each cell is to be multiplied by,
    and `flagged` says which cells had a flag.
    """

    column: RawColumn
    bare: pa.ChunkedArray
    units: pa.ChunkedArray | None
    gap: np.ndarray
    fits: dict[str, np.ndarray]
    stored: np.ndarray
    powers: np.ndarray | None = None
    flagged: np.ndarray | None = None

    @property
    def number(self) -> np.ndarray:
        """The cells that are numbers under either mark."""
        return self.fits["."] | self.fits[","]

    @property
    def word(self) -> np.ndarray:
        """The cells that are neither numbers nor missing."""
        return ~self.number & ~self.gap

    def votes(self, mark: str) -> int:
        """The cells that make sense with this decimal mark only."""
        return int((self.fits[mark] & ~self.fits[_other(mark)] & ~self.stored).sum())


def read_numbers(table: RawTable, request: Request) -> dict[str, Numbers]:
    """Read every text column that holds mostly numbers."""
    gaps = (MISSING_NUMBERS | ERRORS) - set(request.not_na) | set(request.na_values)
    found: dict[str, Numbers] = {}
    surveys: dict[str, _Survey] = {}
    marks = set()
    for column in table.named():
        name, cells = column.name, column.cells
        if isinstance(cells, pd.Series) or (name in table.labels and not request.decimal):
            continue
        shown = _mark_shown(cells)
        values = None if column.stored.any() else _plain(cells, shown, gaps, request)
        if values is not None:
            found[name] = Numbers(values, notes={_COMMA_NOTE: False} if shown == "," else {})
            marks |= {shown} if shown and name not in request.text else set()
        elif survey := _survey_if_numeric(column, gaps, name not in request.text):
            surveys[name] = survey
            if name not in request.text:
                marks |= {mark for mark in _MARK if survey.votes(mark)}
    for name, survey in surveys.items():
        found[name] = _convert(survey, marks, table.sep, request)
    return found


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def _mark_shown(cells: pa.ChunkedArray) -> str | None:
    """The decimal mark that the first cells leave no doubt about."""
    point, comma = (matches(cells[:1000], NUMBER[mark]) for mark in _MARK)
    return "." if (point & ~comma).any() else "," if (comma & ~point).any() else None


def _plain(
    cells: pa.ChunkedArray, mark: str | None, gaps: Iterable[str], request: Request
) -> np.ndarray | None:
    """The quick way, for whole numbers and for bare ones whose decimal mark is clear."""
    top = cells[:1000]
    gap = among(top, gaps)
    whole = (matches(top, "^-?[0-9]+$") | gap).all()
    if not whole and (mark is None or request.decimal not in (mark, None)):
        return None
    if not (matches(top, NUMBER[mark or "."]) | gap).all():
        return None
    if whole and pc.any(pc.match_substring(cells, "x", ignore_case=True)).as_py():
        return None  # Arrow would read 0x1F as 31
    for with_gaps in (True,) if gap.any() or request.na_values else (False, True):
        if with_gaps:
            cells = blank(cells, among(cells, gaps))
        if mark == "," and pc.any(pc.match_substring(cells, ".")).as_py():
            continue
        bare = pc.replace_substring(cells, ",", ".") if mark == "," else cells
        try:
            return pc.cast(bare, pa.int64() if whole else pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            continue
    return None


def _survey_if_numeric(
    column: RawColumn, gaps: Iterable[str], allow_suffixes: bool
) -> _Survey | None:
    """None for a column of labels: one whose words outnumber its numbers, in count and variety."""
    cells = column.cells
    survey = _survey(column, cells, gaps)
    if allow_suffixes:
        survey = _without_suffixes(survey, gaps) or survey
    masks = survey.number, survey.word
    if masks[1].sum() > masks[0].sum() and not pc.any(pc.starts_with(cells, UNCALCULATED)).as_py():
        numbers_seen, words_seen = (len(pc.unique(select(cells, mask))) for mask in masks)
        if numbers_seen <= max(words_seen, 2):
            return None
    return survey


def _survey(column: RawColumn, cells: pa.ChunkedArray, gaps: Iterable[str]) -> _Survey:
    gap = among(cells, gaps)
    fits = {mark: matches(cells, pattern) for mark, pattern in NUMBER.items()}
    bare, units = cells, None
    odd = pc.unique(select(cells, ~(gap | fits["."] | fits[","])))
    odd = select(odd, (matches(odd, r"^\D{0,8}\p{Nd}[^\pL]*([eE][^\pL]+)?\D{0,6}$")))
    if len(odd):
        numbers, signs = zip(*map(undress, odd.to_pylist()), strict=True)
        bare = pc.coalesce(translate(cells, odd, numbers), cells)
        units = translate(cells, odd, signs).fill_null("") if any(signs) else None
        fits = {mark: matches(bare, pattern) for mark, pattern in NUMBER.items()}
    fits = {mark: fit & ~gap for mark, fit in fits.items()}
    return _Survey(column, bare, units, gap, fits, column.stored & fits["."])


def _without_suffixes(survey: _Survey, gaps: Iterable[str]) -> _Survey | None:
    """The survey of numbers with a magnitude, as in 86.25K, or a flag, as in "61.4 p".

    None unless the column as a whole bears the suffixes out, since "2B" alone is a label.
    """
    cells, plain = survey.column.cells, survey.number
    words = pc.unique(select(cells, survey.word))
    words = select(words, matches(words, rf"^\PL{{0,6}}\d\PL*[^\d]{{1,6}}$|{FLAGGED_GAP}"))
    split = {cell: parts for cell in words.to_pylist() if (parts := split_suffix(cell))[1]}
    if not split:
        return None
    written = pa.array(list(split), pa.string())
    numbers, endings = zip(*split.values(), strict=True)
    suffixed = among(cells, split)
    bare = pc.coalesce(translate(cells, written, numbers), cells)
    powers = translate(cells, written, [MAGNITUDES.get(end, 0) for end in endings])
    powers = powers.fill_null(0).to_numpy()

    # K, M and B follow plain numbers in steps: 12B among numbers below 1,000 is a house.
    if (np.diff(np.unique(powers[(plain | suffixed) & matches(bare, "[1-9]")])) > 3).any():
        return None
    if plain.sum() < suffixed.sum():
        sizes = set(powers.tolist()) - {0}
        fractions, many = matches(select(bare, suffixed), "[.,]").any(), len(split) > _FEW
        if plain.any() or len(sizes) > 1:
            likely = fractions or many
        else:
            # Different letters on every number are units ("30 s", "2 d"); 1M to 12M are months.
            one_ending = len({ending for number, ending in split.values() if number}) == 1
            likely = one_ending and many and (fractions or sizes <= {3})
        strays = (survey.word & ~suffixed).sum() > _STRAY_SHARE * suffixed.sum()
        if strays or not (likely or _PROVISIONAL & set(endings)):
            return None
    found = _survey(survey.column, bare, {*gaps, ""})
    return replace(found, powers=powers, flagged=suffixed & (powers == 0))


def _convert(survey: _Survey, marks: set[str], sep: str | None, request: Request) -> Numbers:
    """The numbers of a column, given the decimal marks that the file's columns show."""
    column, notes, problem = survey.column, {}, None
    votes = {mark: survey.votes(mark) for mark in _MARK}
    mark = request.decimal or max(votes, key=votes.__getitem__)
    if not request.decimal and not any(votes.values()):
        either = survey.fits["."] & ~survey.stored & matches(survey.bare, "[.,]")
        ways = f"pass {option('decimal', '.')} or {option('decimal', ',')}."
        if either.any() and len(marks) == 1:
            (mark,) = marks
            if mark == "," or matches(survey.bare, ",").any():
                sentence = (
                    f"{column.cite(either)}, read with a decimal {_MARK[mark]} as in other "
                    f"columns. To settle it, {ways}"
                )
                notes[Note(sentence, "number-format")] = mark == sep
        elif either.any() and (marks or sep == ";" or not _likely_points(survey)):
            problem = (
                f"{column.cite(either)}, which is ambiguous: its mark could separate thousands or "
                "decimals, and the rest of the file does not settle which. Name the decimal mark: "
                f"{ways}"
            )
    good = (survey.fits[mark] | survey.stored) & ~survey.gap
    values = _values(survey, mark, good)
    problem = problem or _stray_problem(survey, ~good & ~survey.gap, mark, request)
    if survey.units is not None:
        signs = pc.unique(select(survey.units, good & (values != 0))).to_pylist()
        signs = signs if "%" in signs else [sign for sign in signs if sign]
        if len(signs) > 1:
            one, two = (good & (values != 0) & among(survey.units, [sign]) for sign in signs[:2])
            problem = problem or (
                f"{column.cite(two)}, but also {quote(column.first(one))}, which is in other "
                "units. Write the whole column in one unit."
            )
        elif signs:
            reading = f"was read without its currency, {signs[0]}"
            reading = "holds percentages, read as fractions of 1" if signs == ["%"] else reading
            notes[Note(f"Column {column.name!r} {reading}.", "number-format")] = False
    notes |= _suffix_notes(survey)
    if (bracketed := good & matches(column.cells, r"\(.*[0-9]")).any():
        sentence = f"{column.cite(bracketed)}: brackets were read as a minus sign."
        notes[Note(sentence, "number-format")] = False
    if mark == "," and votes[","]:
        notes[_COMMA_NOTE] = False
    return Numbers(values, problem, notes)


def _stray_problem(survey: _Survey, stray: np.ndarray, mark: str, request: Request) -> str | None:
    """What is wrong with the first cell that is neither a number nor missing."""
    if not stray.any():
        return None
    cell, where = survey.column.first(stray), survey.column.cite(stray)
    if cell.startswith(UNCALCULATED):
        return (
            f"{where}, a formula whose value the workbook does not hold. Open the workbook in a "
            "spreadsheet and save it, so that its formulas are calculated."
        )
    if survey.fits[_other(mark)][np.argmax(stray)]:
        source = "was asked for" if request.decimal else "its other cells use"
        return (
            f"{where}, which is no number with the decimal {_MARK[mark]} that {source}. Correct "
            f"the cell, or pass {option('decimal', _other(mark))}."
        )
    count = f" ({stray.sum():,} cells are not)" if stray.sum() > 1 else ""
    row = int(survey.column.rows[-1])
    footnote = f"; or, if the row is a footnote, pass {option('skip_rows', [row])}"
    footnote = footnote if " " in cell and not stray[:-1].any() else ""
    return (
        f"{where}, which is not a number{count}. Correct the cell; or, if it means missing, pass "
        f"{option('na_values', [cell[:100]])}; or, if the column holds labels, pass "
        f"{option('text', [survey.column.name])}{footnote}."
    )


def _suffix_notes(survey: _Survey) -> Iterator[tuple[Note, bool]]:
    column, powers, flagged = survey.column, survey.powers, survey.flagged
    way_out = f"If the column holds labels, pass {option('text', [column.name])}."
    if powers is not None and len(sizes := powers[powers > 0]):
        sentence = (
            f"{column.cite(powers > 0)}: the letter was read as times {10 ** int(sizes[0]):,}."
        )
        # With several magnitudes, the letter can hardly be a unit.
        yield Note(f"{sentence} {way_out}", "number-format"), len(set(sizes)) == 1
    if flagged is not None and flagged.any():
        sentence = (
            f"{column.cite(flagged)}. Marks after a number ({flagged.sum():,} in all) were taken "
            "for flags, such as p for provisional, and dropped. Check that they are not units."
        )
        yield Note(f"{sentence} {way_out}", "number-format"), True


def _likely_points(survey: _Survey) -> bool:
    """Whether numbers like 1.234 may pass as decimals. 12.500 beside 980 may not."""
    written = select(survey.bare, survey.fits["."] & ~survey.stored)
    if matches(written, ",").any():
        return False
    return not (matches(written, r"\.\d\d0$").any() and matches(written, r"^-?[1-9]\d{1,2}$").any())


def _values(survey: _Survey, mark: str, good: np.ndarray) -> np.ndarray:
    bare = pc.replace_substring(survey.bare, _other(mark), "")
    if mark == ",":
        bare = pc.replace_substring(bare, ",", ".")
    if survey.stored.any():
        bare = pc.coalesce(blank(survey.bare, ~survey.stored), bare)
    if survey.powers is not None and survey.powers.any():  # as an exponent, which rounds only once
        exponents = pa.array([f"e{power}" if power else "" for power in survey.powers])
        bare = pc.binary_join_element_wise(bare, exponents, "")
    bare = blank(bare, ~good)
    if survey.units is None and good.all() and matches(bare[:1000], r"^-?\d+$").all():
        try:
            return pc.cast(bare, pa.int64()).to_numpy()
        except pa.ArrowInvalid:
            pass  # fractions further down, or too many digits
    values = pc.cast(bare, pa.float64()).to_numpy()
    if survey.units is None:
        return values
    return np.where(among(survey.units, ["%"]), values / 100, values)
