"""Which coefficients a table shows: ``keep=``, ``drop=``, and categories folded into a line."""

import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from hettest._data.checks import check_flag, suggestion
from hettest._data.syntax import bare_variable, expand_backticks, factor_codes, names_in, parse
from hettest.exceptions import InputError
from hettest.output.words import listed

Chosen = str | Collection[str] | None
Folded = tuple[tuple[str, int], ...]

_MOST_LEVELS = 10
# What a formula adds to a factor's name for each of its columns, such as [T.b] or [0].
_LEVEL = re.compile(r"""(?:\[T\..*?\]|\[(?!['":])\[?[^][]*\]+)(?=:|$)""")


class Choice(NamedTuple):
    """The positions of the coefficients to show, and each folded term with its count."""

    positions: list[int]
    folded: Folded


def choose(
    names: Sequence[str],
    terms: Sequence[str] | None,
    keep: Chosen = None,
    drop: Chosen = None,
    fold: bool = True,
    *,
    check: bool = True,
) -> Choice:
    """Choose among the coefficients `names`, each of which belongs to one of the formula's `terms`.

    `keep` and `drop` take a coefficient, a term, a variable (for every term that it enters), or a
    list of them. A category with over ten coefficients folds, unless `keep` is given. Without
    `terms`, they are read from the names. For several equations, call `check_chosen` on all their
    names together, and pass ``check=False``.
    """
    terms = list(map(term_of, names)) if terms is None else terms
    if check:
        check_chosen(names, terms, keep, drop)
    shown = set(range(len(names))) if keep is None else _matches(_words("keep", keep), names, terms)
    shown -= _matches(_words("drop", drop), names, terms)
    levels: dict[str, set[str]] = {}
    if check_flag("fold", fold) and keep is None:
        for j in sorted(shown):
            levels.setdefault(terms[j], set()).add(names[j])
    folded = {
        term: len(own)
        for term, own in levels.items()
        if len(own) > _MOST_LEVELS and _is_category(term, own)
    }
    return Choice([j for j in sorted(shown) if terms[j] not in folded], tuple(folded.items()))


def check_chosen(names: Sequence[str], terms: Sequence[str], keep: Chosen, drop: Chosen) -> None:
    """Refuse a word of `keep` or `drop` that stands for none of the coefficients."""
    for option, chosen in (("keep", keep), ("drop", drop)):
        for word in _words(option, chosen):
            if not _matches([word], names, terms):
                known = [*names, *terms, *(name for term in terms for name in _variables(term))]
                raise InputError(
                    f"{option}: {word!r} is not a coefficient, a term or a variable of the model."
                    f"{suggestion(word, known)} The terms are: {listed(dict.fromkeys(terms), 12)}."
                )


def term_of(name: str) -> str:
    """The term that a coefficient's name points to, such as C(g):x for C(g)[T.b]:x."""
    return _LEVEL.sub("", name) or name


def folded_line(term: str, count: int) -> str:
    """What stands in a table in place of a folded term."""
    return f"{term}: {count:,} levels, not shown"


def _words(option: str, chosen: Chosen) -> list[str]:
    words = [] if chosen is None else [chosen] if isinstance(chosen, str) else chosen
    if not (isinstance(words, Collection) and all(isinstance(word, str) for word in words)):
        raise InputError(f'{option} must be a name such as "x", or a list of them, not {chosen!r}.')
    return list(words)


def _matches(words: list[str], names: Sequence[str], terms: Sequence[str]) -> set[int]:
    return {
        j
        for word in words
        for j, (name, term) in enumerate(zip(names, terms, strict=True))
        if word in (name, term, *_variables(term)) or set(_factors(word)) == set(_factors(term))
    }


@lru_cache(maxsize=4096)
def _factors(term: str) -> tuple[str, ...]:
    """The parts of an interaction, as a formula spells them. Any other text is one quoted part."""
    with suppress(InputError):
        codes = factor_codes(parse(f"0 + {term}"))
        if ":".join(codes).replace(" ", "") == expand_backticks(term).replace(" ", ""):
            return tuple(codes)
    return (f"Q({term!r})",)


@lru_cache(maxsize=4096)
def _variables(term: str) -> tuple[str, ...]:
    return tuple(name for name in names_in(_factors(term)).variables if name not in ("np", "pd"))


def _is_category(term: str, names: Iterable[str]) -> bool:
    """Whether a factor has levels. A function's numbered columns, such as a spline's, are none."""
    return any(
        factor.startswith("C(") or (found and (bare_variable(factor) or not found[1].isdigit()))
        for name in names
        for factor in _factors(term)
        for found in [re.search(rf"(?:^|:){re.escape(factor)}\[(.*?)\]", name)]
    )
