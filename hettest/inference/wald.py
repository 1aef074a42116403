"""Intervals and tests for coefficients with a known covariance."""

import re
from collections.abc import Callable, Sequence
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
import patsy

from hettest._data.checks import check_probability
from hettest._data.model_data import ModelData
from hettest._linalg.tolerances import EXACT
from hettest.exceptions import InputError
from hettest.inference.distributions import ChiSquare, FisherF, StudentT
from hettest.inference.hypothesis import HypothesisTest

# For restrictions R: each row's degrees of freedom and scale; and `Covariance.hotelling`.
ByCombination = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
Hotelling = Callable[[np.ndarray], tuple[float, np.ndarray] | None]
_MOST_FACTORS = 4  # of an interaction that is recognised in any order


def coefficient_table(
    params: pd.Series, bse: Any, df_resid: Any = np.inf, alpha: float = 0.05, scale: Any = 1.0
) -> pd.DataFrame:
    """Estimate, standard error, t ratio, p-value and interval, one coefficient in each row.

    The ratio times `scale` is referred to Student's t. Both it and `df_resid` may be vectors.
    """
    alpha = check_probability("alpha", alpha)
    student, letter = StudentT(df_resid), "z" if np.isinf(df_resid).any() else "t"
    coef, error = params.to_numpy(), np.asarray(bse, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = coef / error
    half_width = student.isf(alpha / 2) * error / scale
    columns = {
        "coef": coef,
        "std err": error,
        letter: ratio,
        f"P>|{letter}|": 2 * student.sf(np.abs(ratio) * scale),
        f"[{alpha / 2:g}": coef - half_width,
        f"{1 - alpha / 2:.10g}]": coef + half_width,
    }
    return pd.DataFrame(columns, index=params.index)


def restrictions(hypothesis: Any, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """R and q of R b = q, from text such as ``"x = 1, z = 0"``, a matrix, or the pair itself."""
    try:
        spelt = respell(hypothesis, list(names))
        constraint = patsy.DesignInfo(list(names)).linear_constraint(spelt)
    except (patsy.PatsyError, ValueError, TypeError, AssertionError) as error:
        raise InputError(
            f"Cannot read the hypothesis {hypothesis!r}: {getattr(error, 'message', error)}. "
            f"The coefficients are {', '.join(names)}."
        ) from None
    matrix, target = constraint.coefs, constraint.constants[:, 0]
    if not (np.isfinite(matrix).all() and np.isfinite(target).all()):
        raise InputError(f"The hypothesis {hypothesis!r} must have finite numbers only.")
    return matrix, target


def restrictions_on(hypothesis: Any, data: ModelData) -> tuple[np.ndarray, np.ndarray]:
    """`restrictions` on the mean of `data`. A term that has no coefficient is refused by name."""
    try:
        return restrictions(hypothesis, data.x.names)
    except InputError:
        absorbed = [each.name for each in data.absorbed]
        for name in [*absorbed, "Intercept", "const"] if absorbed else []:
            if mentions(hypothesis, name):
                raise InputError(
                    f"The hypothesis {hypothesis!r} restricts {name!r}, which is absorbed and so "
                    "has no coefficient. To test it, move the category from absorb= into the "
                    "formula, with C(...)."
                ) from None
        for name in data.x.given:
            if name not in data.x.names and mentions(hypothesis, name):
                span = "other regressors and absorbed effects" if absorbed else "other regressors"
                raise InputError(
                    f"The hypothesis {hypothesis!r} restricts {name!r}, which was left out because "
                    f"the {span} span it. Drop one of those to estimate it."
                ) from None
        raise


def null_text(hypothesis: Any, count: int) -> str:
    """A hypothesis of `count` restrictions, in words."""
    return hypothesis if isinstance(hypothesis, str) else f"{count} linear restrictions hold"


def t_test(
    hypothesis: Any,
    params: pd.Series,
    cov: np.ndarray,
    df_resid: float,
    adjust: ByCombination | None = None,
) -> Any:
    """Each restriction on its own, as statsmodels' ``ContrastResults``."""
    from statsmodels.stats.contrast import ContrastResults

    matrix, target = restrictions(hypothesis, params.index)
    effect = matrix @ params.to_numpy()
    sd = np.sqrt(np.einsum("ij,jk,ik->i", matrix, cov, matrix))
    ratio = (effect - target) / sd
    if np.isinf(df_resid):
        return ContrastResults(effect=effect, statistic=ratio, sd=sd, distribution="norm")
    if adjust is None:
        return ContrastResults(effect=effect, t=ratio, sd=sd, df_denom=df_resid)
    df, scale = adjust(matrix)
    results = ContrastResults(effect=effect, t=ratio * scale, sd=sd, df_denom=df)
    results.tvalue = results.statistic = ratio
    results.dist_args = (df, 0, 1 / scale)  # Its intervals use scipy's t with these arguments.
    return results


def wald_test(
    hypothesis: Any,
    params: pd.Series,
    cov: np.ndarray,
    df_resid: float,
    use_f: bool,
    hotelling: Hotelling | None = None,
    null: str | None = None,
) -> HypothesisTest:
    """The q restrictions together: Wald's W against chi-square, or W / q against F.

    If the covariance is like a Wishart matrix with d degrees of freedom, W is Hotelling's T^2, and
    W (d - q + 1) / (d q) is F(q, d - q + 1).
    """
    matrix, target = restrictions(hypothesis, params.index)
    gap, variance = matrix @ params.to_numpy() - target, matrix @ cov @ matrix.T
    statistic, q = quadratic_form(gap, variance), len(target)
    labels: dict[str, Any] = {"name": "Wald test", "null": null or null_text(hypothesis, q)}
    if not use_f or np.isinf(df_resid):
        return HypothesisTest.from_law(statistic, ChiSquare(q), df=q, **labels)
    wishart = None if hotelling is None else hotelling(matrix)
    if wishart is None:
        df = (q, int(df_resid))
        return HypothesisTest.from_law(statistic / q, FisherF(*df), df=df, **labels)
    d, scale = wishart
    if d - q + 1 <= 0:
        raise InputError(
            f"The covariance has about {d:.3g} degrees of freedom, too few to test {q} "
            "restrictions together. Test fewer of them."
        )
    statistic = quadratic_form(gap, scale @ variance @ scale.T) * (d - q + 1) / (d * q)
    return HypothesisTest.from_law(
        statistic, FisherF(q, d - q + 1), df=(q, round(float(d - q + 1), 2)), **labels
    )


def quadratic_form(effect: np.ndarray, cov: np.ndarray) -> float:
    """effect' cov^-1 effect, whatever the units of each element."""
    sd = np.sqrt(np.maximum(np.diag(cov), 0))
    if np.all(sd > 0):
        spectrum, axes = np.linalg.eigh(cov / np.outer(sd, sd))
        if spectrum[0] > EXACT * spectrum[-1]:
            return float(np.sum((axes.T @ (effect / sd)) ** 2 / spectrum))
    raise InputError(
        "The restrictions have a singular covariance: some repeat the others, or the data are too "
        "few or too heavily tied to estimate it. Test fewer of them."
    )


def respell(hypothesis: Any, names: list[str]) -> Any:
    """`hypothesis` with each coefficient spelt as in `names`.

    Spaces inside brackets, the kind of quotes and the order of an interaction's factors do not
    matter, and backticks stand for ``Q()``. ``"C(g) = 0"`` restricts each of that term's columns.
    """
    if isinstance(hypothesis, list) and all(isinstance(each, str) for each in hypothesis):
        return [respell(each, names) for each in hypothesis]
    if isinstance(hypothesis, dict):
        return {_renamed(key, names): value for key, value in hypothesis.items()}
    if not isinstance(hypothesis, str) or not names:
        return hypothesis
    patterns = [f"({re.escape(name)})" for name in sorted(names, key=len, reverse=True)]
    known = re.compile(rf"(?<![\w.])(?:{'|'.join(patterns)})(?![\w.])")
    if not re.search(r"[^-+*/=,()\s\d.]", known.sub("", hypothesis)):
        return hypothesis
    parts = _split(_unquoted(hypothesis, names), ",")
    return _renamed(",".join(_whole_term(part, names) for part in parts), names)


def mentions(hypothesis: Any, name: str) -> bool:
    """Whether `name` is in `hypothesis`, however it is typed."""
    return bool(re.search(rf"(?<!\w)(?:{_pattern(name)})(?!\w)", str(hypothesis)))


def _renamed(text: Any, names: list[str]) -> Any:
    """`text` with every way to type one of `names` replaced by that name."""
    if not isinstance(text, str) or text in names:
        return text
    by_length = sorted(names, key=len, reverse=True)
    patterns = [f"({_pattern(name)})" for name in by_length]
    loose = re.compile(rf"(?<![\w.])(?:{'|'.join(patterns)})(?![\w.])")
    return loose.sub(lambda found: by_length[(found.lastindex or 1) - 1], _unquoted(text, names))


def _unquoted(text: str, names: list[str]) -> str:
    return re.sub(r"`([^`]*)`", lambda found: _quoted(found[1], names), text)


def _quoted(column: str, names: list[str]) -> str:
    """A name that was in backticks, as the coefficients have it."""
    for spelling in (f"`{column}`", f"Q({column!r})", f'Q("{column}")'):
        if any(spelling in name for name in names):
            return spelling
    return column


def _whole_term(restriction: str, names: list[str]) -> str:
    """A categorical term alone, or set to zero, as a restriction on each of its columns."""
    typed = re.sub(r"=\s*0\s*$", "", restriction).strip()
    terms = {name: ":".join(map(_without_level, _split(name, ":"))) for name in names}
    matches = {term for term in set(terms.values()) if re.fullmatch(_pattern(term), typed)}
    columns = [name for name in names if terms[name] in matches]
    return ", ".join(f"{name} = 0" for name in columns) or restriction


def _without_level(factor: str) -> str:
    """``C(g)`` of ``C(g)[T.b]``."""
    return re.sub(r"\[[^\[\]]*\]$", "", factor)


def _pattern(name: str) -> str:
    """A regular expression for the ways to type `name`."""
    factors = [_factor_pattern(each) for each in _split(name, ":")]
    orders = permutations(factors) if len(factors) <= _MOST_FACTORS else [tuple(factors)]
    return "|".join(r"\s*:\s*".join(order) for order in orders)


def _factor_pattern(factor: str) -> str:
    head, bracket, rest = factor.partition("(")
    tokens = re.findall(r"\w+|\S", bracket + rest)
    loose = ("[\"']" if token in "\"'" else re.escape(token) for token in tokens)
    return r"\s*".join([re.escape(head), *loose])


def _split(text: str, separator: str) -> list[str]:
    """The parts of `text` between the separators that are outside all brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character == separator and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts
