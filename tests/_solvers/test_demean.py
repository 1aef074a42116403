"""Designs on which plain conjugate gradients are too slow, and a sparse factor fills in."""

import numpy as np
import pandas as pd
import pytest

from hettest._solvers import demean
from hettest.exceptions import ConvergenceError


def careers(n):
    """Workers who seldom change their firm or their job, with very uneven weights."""
    rng, codes = np.random.default_rng(0), [np.arange(n) // 5]
    for _ in range(2):
        moves = (rng.uniform(size=n) < 0.1) | (np.arange(n) % 5 == 0)
        size = rng.lognormal(0, 1.5, n // 15)
        drawn = rng.choice(len(size), n, p=size / size.sum())
        codes.append(pd.factorize(drawn[np.maximum.accumulate(moves * np.arange(n))])[0])
    return codes, rng.lognormal(0, 2, n)


def core_and_chain(n):
    """Workers who link half of the firms at random, and the other half in a line."""
    core, line = n // 16, np.arange(n // 16 - 1, n // 8)
    links = np.random.default_rng(0).integers(core, size=(3 * core, 2))
    firms = np.vstack([links, np.column_stack([line, line + 1])]).repeat(2, axis=1).ravel()
    return [np.arange(firms.size) // 4, pd.factorize(firms)[0]], np.ones(firms.size)


@pytest.mark.parametrize("design", [careers, core_and_chain])
def test_a_large_design_meets_its_normal_equations(design):
    codes, weights = design(100_000)
    effects, rng = demean.Effects(codes, weights), np.random.default_rng(1)
    noise = rng.normal(size=len(weights))
    left = effects.remove(noise)
    assert "_preconditioner" in vars(effects)
    for each in codes:
        means = np.bincount(each, weights * left) / np.bincount(each, weights)
        np.testing.assert_allclose(means, 0, atol=1e-7)
    spanned = sum(rng.normal(size=each.max() + 1)[each] for each in codes)
    np.testing.assert_allclose(effects.remove(noise + spanned), left, atol=1e-6)


@pytest.mark.parametrize("small_core", [0, 50])
@pytest.mark.parametrize("design", [careers, core_and_chain])
def test_elimination_gives_least_squares_on_dummies(design, small_core, monkeypatch):
    for name, value in (("_FEW_LEVELS", 0), ("_PLAIN_STEPS", 0), ("_SMALL_CORE", small_core)):
        monkeypatch.setattr(demean, name, value)
    codes, weights = design(1000)
    y, root = np.random.default_rng(1).normal(size=len(weights)), np.sqrt(weights)
    dummies = np.hstack([np.eye(each.max() + 1)[each] for each in codes])
    expected = y - dummies @ np.linalg.lstsq(root[:, None] * dummies, root * y, rcond=1e-11)[0]
    np.testing.assert_allclose(demean.Effects(codes, weights).remove(y), expected, atol=1e-8)


def test_what_does_not_converge_is_refused(monkeypatch):
    monkeypatch.setattr(demean, "_PLAIN_STEPS", 1)
    monkeypatch.setattr(demean, "_MOST_STEPS", 1)
    codes, weights = careers(20_000)
    with pytest.raises(ConvergenceError, match="Absorb fewer"):
        demean.Effects(codes, weights).remove(weights)
