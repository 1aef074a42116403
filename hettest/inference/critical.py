"""Reference tables of critical values."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from hettest._data.checks import check_choice, check_count, check_trim
from hettest.exceptions import InputError
from hettest.inference.bessel import sup_bessel
from hettest.inference.distributions import LEVELS, NORMAL, REFERENCES, ChiSquare


def critical_values(law: str, df: int | Iterable[int] = 1, trim: float = 0.05) -> pd.DataFrame:
    """Return the upper 10%, 5% and 1% points of a reference distribution.

    Parameters
    ----------
    law : {"bessel", "chi2", "normal"}
        ``"bessel"`` is `sup_bessel`.
    df : int, or several
        Degrees of freedom. The normal distribution has none.
    trim : float
        For ``"bessel"``: the supremum is over trim ≤ τ ≤ 1 − trim.

    Returns
    -------
    DataFrame
        Columns 0.10, 0.05 and 0.01, and a row for each `df`. For ``"normal"`` the rows are
        ``"one-sided"`` and ``"two-sided"``.

    Examples
    --------
    >>> import hettest as ht
    >>> ht.critical_values("bessel", df=[1, 2]).round(2)
         0.10   0.05   0.01
    df
    1    8.31   9.90  13.45
    2   11.28  13.01  16.82
    """
    check_choice("law", law, REFERENCES)
    check_trim(trim, zero=law != "bessel")
    levels = np.array(LEVELS)
    if law == "normal":
        index = pd.Index(["one-sided", "two-sided"], name="test")
        return pd.DataFrame(NORMAL.isf(np.array([levels, levels / 2])), index, levels)
    several = df if np.iterable(df) and not isinstance(df, str) else [df]
    orders = [check_count("df", order) for order in several]
    if not orders:
        raise InputError("df must hold at least one whole number.")
    rows = [(sup_bessel(q, trim) if law == "bessel" else ChiSquare(q)).isf(levels) for q in orders]
    return pd.DataFrame(np.array(rows), pd.Index(orders, name="df"), levels)
