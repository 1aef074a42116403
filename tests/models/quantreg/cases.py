"""Clusters and survey weights in QuantReg and DQR, for the tests that hold for every fit."""

from contextlib import contextmanager

import pytest

import hettest as ht
from hettest.exceptions import code_of


@contextmanager
def warns(code):
    """Expect a warning with this code, and yield a list that then holds its texts."""
    texts = []
    with pytest.warns(ht.HettestWarning) as caught:
        yield texts
    texts += [each.message.args[0] for each in caught if code_of(each.message.args[0]) == code]
    assert texts


def surveyed(kind, formula, data):
    ranks = data.iloc[:, 0].rank(method="dense").fillna(0)  # The same in any units and order
    return kind.from_formula(formula, data, cluster=ranks % 23, sample_weights=2 + ranks**0.5 % 1)


FITS = {
    "survey-quantreg": lambda f, d: surveyed(ht.QuantReg, f, d).fit([0.3, 0.6])[0.3],
    "survey-dqr": lambda f, d: surveyed(ht.DQR, f, d).fit(),
}
