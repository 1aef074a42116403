"""Atoms in a long and wide regression, which are looked for in some of its rows."""

import numpy as np
import pytest

from hettest.inference import ties
from hettest.inference.robust_fit import MedianFit


@pytest.mark.parametrize("censored", [False, True])
def test_a_sample_of_the_rows_shows_the_same_atom(monkeypatch, censored):
    rng, n = np.random.default_rng(0), 20_000
    x = np.column_stack([np.ones(n), rng.random(n), np.arange(n) == 1])
    y = rng.standard_normal(n)
    median = MedianFit.of(x, np.maximum(y, 0) if censored else y)
    whole = ties.atom_width(median)
    monkeypatch.setattr(ties, "_MOST_WORK_SEARCHED", 0)
    # The width is a quantile of y, whose standard error in 10,000 rows is under 2% of it.
    found = ties.atom_width(median, quick=True)
    assert found == (pytest.approx(whole, rel=0.05) if censored else None)
