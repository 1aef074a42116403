"""A statistic's formula with its numbers filled in, so that it can be checked by hand."""

import math
from collections.abc import Callable
from contextlib import suppress

from hettest._linalg.tolerances import SOLVED
from hettest.output.summary import format_digits, format_number

Steps = tuple[str, ...]


def worked(
    statistic: float, formula: str, pattern: str, compute: Callable[..., float], *numbers: float
) -> Steps:
    """`formula`, and `pattern` with the `numbers` in it. Nothing if they miss the `statistic`.

    They get the fewest digits from which `compute` gives the statistic as it is printed.
    """
    for digits in range(4, 18):
        texts = [str(n) if isinstance(n, int) else format_digits(n, digits) for n in numbers]
        with suppress(ZeroDivisionError):
            found = compute(*map(float, texts))
            # A result half-way between two printed values could be rounded to either.
            ends = {format_number(found * (1 + side * SOLVED)) for side in (-1, 1)}
            if ends == {format_number(statistic)}:
                return formula, pattern.format(*texts)
    return ()


def product(statistic: float, formula: str, *numbers: float) -> Steps:
    """The steps of a statistic that is the product of the `numbers`."""
    pattern = " x ".join(["{}"] * len(numbers))
    return worked(statistic, formula, pattern, lambda *each: math.prod(each), *numbers)


def quotient(statistic: float, formula: str, above: float, below: float) -> Steps:
    """The steps of a statistic that is one number over another."""
    return worked(statistic, formula, "{} / {}", lambda a, b: a / b, above, below)
