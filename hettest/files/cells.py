"""What one cell can be: a number in some dress, a date, a gap or a word."""

import re
import unicodedata

_GAPS = "na n/a n.a. n.a nan -nan null none missing <na> #n/a #na".split()
DASHES = frozenset({"-", "--", "---", "–", "—", "−"})
MISSING_LABELS = frozenset({"", *r". NA N/A n/a n.a. N.A. #N/A #NV NaN nan <NA> NULL \N".split()})
MISSING_NUMBERS = (
    MISSING_LABELS
    | DASHES
    | {case(gap) for gap in _GAPS for case in (str.lower, str.upper, str.title)}
    | {"..", "...", "…", "?", ":", "NaT"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}
)
ERRORS = frozenset(
    {"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "#WERT!"}
)
UNCALCULATED = "\x01"  # put before the text of a formula whose value the workbook does not hold

EXACT_INTEGERS = 2**53  # beyond it, a float cannot hold every whole number

_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"


def _number_pattern(decimal: str, group: str) -> str:
    western = rf"[1-9][0-9]{{0,2}}(?:[{group}][0-9]{{3}})+"
    indian = rf"[1-9][0-9]?(?:[{group}][0-9]{{2}})+[{group}][0-9]{{3}}"
    grouped = f"{western}|{indian}" if group == "," else western
    plain = rf"(?:[0-9]+(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+){_EXPONENT}"
    return rf"^[+-]?(?:{plain}|(?:{grouped})(?:[{decimal}][0-9]*)?|(?i:inf|infinity))$"


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
"""A bare number, for each decimal mark."""

DATE = (
    r"^(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d\d){1,2}"
    r"|\d\d?[ -][A-Za-z]{3,9}[ -](?:\d\d){1,2}|[A-Za-z]{3,9} \d\d?, \d{4})(?:[ T]\d\d?:.*)?$"
)

_CURRENCY = r"(?:[A-Z]{0,2}\$|[£¥€₹₩₽₺₪₫₦₱฿¢]|USD|EUR|GBP|CHF|JPY|CNY|INR|kr\.?|zł|Kč)"
_DRESSED = re.compile(
    rf"'?(?P<a>{_CURRENCY})? ?(?P<open>\()? ?(?P<sign>[+-])? ?(?P<b>{_CURRENCY})? ?(?P<late>-)?"
    rf"(?P<body>[0-9.,]+{_EXPONENT}|[1-9][0-9]{{0,2}}(?:[ '][0-9]{{3}})+(?:[.,][0-9]*)?)"
    rf"(?P<after>-)? ?(?P<c>{_CURRENCY}|%)? ?(?P<close>\))? ?(?P<d>{_CURRENCY}|%)?"
)
MAGNITUDES = {"k": 3, "K": 3, "M": 6, "mn": 6, "B": 9, "bn": 9, "T": 12, "tn": 12}
"""The power of ten that each suffix stands for."""

# Eurostat's letters, but for m and i, which also spell units; and the marks of footnotes.
_FLAG = r" [bcdefnprsuz]{1,3}| ?\([a-z]{1,3}\)| ?\[[a-z]{1,3}\]| ?[*†‡]{1,3}"
FLAGGED_GAP = rf"^:(?:{_FLAG}| m)$"
_FLAGGED_GAP = re.compile(FLAGGED_GAP)
_SUFFIXED = re.compile(rf"(.*[0-9%])(?: ?({'|'.join(MAGNITUDES)})|({_FLAG}))")
HARD_SPACES = dict.fromkeys("\xa0\u2007\u2009\u202f", " ")
_PLAINER = str.maketrans(
    dict.fromkeys("−–‐‑‒", "-")
    | HARD_SPACES
    | {"’": "'", "￥": "¥"}
    | {chr(code): unicodedata.normalize("NFKC", chr(code)) for code in range(0xFF01, 0xFF1A)}
)
_BOUND = r"[-−+<>]?[0-9][0-9.,]*%?"
INTERVAL = (
    rf"^{_BOUND} ?(?:[(\[]{_BOUND}(?: ?[-–;] ?|, | to ){_BOUND}[)\]]|(?:±|\+/-) ?{_BOUND})$"
    rf"|^-?[0-9]+[.,][0-9]+\** ?\({_BOUND}\)$"
)
"""An estimate with its interval or its error: 12.5 [10.1-14.9], 12.5 ± 1.2 or 12.5 (1.2)."""

_ANY_NUMBER = re.compile("|".join(NUMBER.values()))
_DATE_OR_INTERVAL = re.compile(f"{DATE}|{INTERVAL}")


def undress(cell: str) -> tuple[str, str]:
    """The bare number in a cell such as "($1 200)", and its currency or percent sign.

    Any other cell comes back as it is.
    """
    found = len(cell) < 100 and _DRESSED.fullmatch(" ".join(cell.translate(_PLAINER).split()))
    if not found or bool(found["open"]) != bool(found["close"]):
        return cell, ""
    signs = [sign for sign in found.group("open", "sign", "late", "after") if sign]
    units = [unit for unit in found.group("a", "b", "c", "d") if unit]
    if len(signs) > 1 or len(units) > 1:
        return cell, ""
    sign = "-" if signs and signs != ["+"] else ""
    return sign + found["body"].replace(" ", "").replace("'", ""), "".join(units)


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return bool(_ANY_NUMBER.match(cell) or _ANY_NUMBER.match(undress(cell)[0]))


def split_suffix(cell: str) -> tuple[str, str]:
    """A number and the magnitude or flag after it, or else the cell and an empty string."""
    if _FLAGGED_GAP.match(cell):
        return "", cell[1:].strip()
    found = len(cell) < 100 and _SUFFIXED.fullmatch(cell.translate(_PLAINER))
    if not found or not is_number(found[1]) or (found[2] and re.search("[eE%]", found[1])):
        return cell, ""
    return found[1], found[2] or found[3].strip()


def kind(cell: str) -> str:
    """What a cell is: "value" for a number, interval, date or formula; else "gap" or "word"."""
    if cell in MISSING_NUMBERS or cell in ERRORS:
        return "gap"
    if cell.isalpha():
        return "word"
    if is_number(cell) or _DATE_OR_INTERVAL.match(cell[:100]) or cell[0] == UNCALCULATED:
        return "value"
    number, suffix = split_suffix(cell)
    if not suffix or (suffix in MAGNITUDES and number.isdigit() and len(number) < 3):
        return "word"  # 3M and 10K also head columns
    return "value" if number else "gap"
