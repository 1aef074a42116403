"""Checks of scalar arguments, made at the door."""

import math
from collections.abc import Collection, Iterable, Mapping
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from hettest._limits import limits
from hettest.exceptions import InputError

T = TypeVar("T")


def suggestion(word: object, known: Iterable[object]) -> str:
    """A sentence that offers the closest known name, with a leading space, or nothing."""
    spelling = {str(name).lower().strip(): name for name in known}
    typed = str(word).lower()
    close = get_close_matches(typed, spelling.keys() - {f"non{typed}"}, n=1)  # never its opposite
    return f" Did you mean {spelling[close[0]]!r}?" if close else ""


def check_choice(name: str, value: T, options: Collection[T]) -> T:
    """Return `value` if it is one of `options`."""
    if (value is None or isinstance(value, str | Real)) and value in options:
        return value
    listed = ", ".join(repr(option) for option in options)
    raise InputError(f"{name} must be one of {listed}, not {value!r}.{suggestion(value, options)}")


def check_flag(name: str, value: Any) -> bool:
    """Return `value` if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_cov_kwds(cov_kwds: Any, **own: Any) -> list[Any]:
    """The values of a fit's `own` keywords, of which statsmodels' `cov_kwds` may give some."""
    if not isinstance(cov_kwds, Mapping | None):
        raise InputError(f"cov_kwds must be a dict, not {type(cov_kwds).__name__}.")
    for key, value in (cov_kwds or {}).items():
        if own[check_choice("A key of cov_kwds", key, own)] is not None:
            raise InputError(f"cov_kwds has {key!r}, which another argument gives too: keep one.")
        own[key] = value
    return list(own.values())


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` if it is a whole number, at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number, at least {minimum}, not {value!r}.")
    return int(value)


def check_number(name: str, value: Any) -> float:
    """Return `value` as a float, if it is a finite number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def check_positive(name: str, value: Any) -> float:
    """Return `value` as a float, if it is finite and above zero."""
    if check_number(name, value) <= 0:
        raise InputError(f"{name} must be positive, not {value!r}.")
    return float(value)


def check_probability(name: str, value: Any) -> float:
    """Return `value` as a float, if it lies strictly between 0 and 1."""
    number = check_number(name, value)
    if not 0 < number < 1:
        hint = f" For {number:g}%, write {number / 100:g}." if 1 < number < 100 else ""
        raise InputError(f"{name} must lie strictly between 0 and 1, not {number:g}.{hint}")
    return number


def check_trim(value: Any, *, zero: bool = True) -> float:
    """Return the share of tau left out at each end, which may be 0 only if `zero`."""
    trim = check_number("trim", value)
    if not 0 <= trim < 0.5 or (trim == 0 and not zero):
        raise InputError(
            f"trim must be {'at least' if zero else 'above'} 0 and below 0.5, not {trim:g}."
        )
    return trim


def check_taus(values: Any, name: str = "taus") -> np.ndarray:
    """Return one or more quantile levels as a vector, in the order given."""
    try:
        taus = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers between 0 and 1, not {values!r}.") from None
    if taus.ndim != 1 or taus.size == 0:
        raise InputError(f"{name} must be one number between 0 and 1, or a flat list of them.")
    limits.check("quantiles", taus.size, name)
    for tau in (taus.min(), taus.max()) if taus.size > 2 else taus.tolist():
        check_probability(name, float(tau))
    return taus
