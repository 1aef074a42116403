"""From a vector of standardised sums to a test: its squared length, or its one signed entry."""

from collections.abc import Iterable

import numpy as np

from hettest._data.checks import check_choice
from hettest._data.design import Design
from hettest.exceptions import InputError
from hettest.inference.hypothesis import TAILS, HypothesisTest
from hettest.inference.laws import NORMAL, ChiSquare

METHODS = ("auto", "permutation", "asymptotic")


def check_alternative(alternative: str, tested: Design, role: str) -> None:
    """A side needs a single direction."""
    if check_choice("alternative", alternative, TAILS) != "two-sided" and tested.width > 1:
        raise InputError(
            f"alternative={alternative!r} needs one {role}, but there are {tested.width}. Use "
            "'two-sided', or add them up into one column that has the direction you expect."
        )


def standardised(columns: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Weights W such that W's has unit covariance, where ``columns.T @ s`` has `covariance`."""
    try:
        root = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise InputError(
            "The rank scores do not vary enough to test: the rows are too few or too heavily tied."
        ) from None
    return columns @ np.linalg.inv(root).T


def conclude(
    sums: np.ndarray,
    draws: np.ndarray | None,
    alternative: str,
    *,
    name: str,
    null: str,
    notes: Iterable[str],
) -> HypothesisTest:
    """Refer `sums`, (q,), to their `draws`, (B, q), or else to the standard normal law."""
    two_sided = alternative == "two-sided"

    def statistic(values: np.ndarray) -> np.ndarray:
        return np.sum(values**2, axis=-1) if two_sided else values[..., 0]

    observed, df = float(statistic(sums)), len(sums) if two_sided else None
    tail = "upper" if two_sided else TAILS[alternative]
    if draws is not None:
        return HypothesisTest.from_draws(
            observed, statistic(draws), name=name, null=null, df=df, tail=tail, notes=notes
        )
    law = ChiSquare(len(sums)) if two_sided else NORMAL
    return HypothesisTest.from_law(
        observed, law, name=name, null=null, df=df, tail=tail, notes=notes
    )
