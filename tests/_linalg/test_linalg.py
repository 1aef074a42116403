import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hettest._data.order import canonical_order
from hettest._linalg import independent_columns, orthonormal_slopes


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e9, 0), (1e-9, 0), (1, 1e6)])
def test_rank_ignores_units(scale, shift):
    a, b = np.random.default_rng(0).normal(size=(2, 50))
    x = np.column_stack([np.ones(50), a * scale + shift, 2 * a + 3, b, a - b, np.zeros(50)])
    assert independent_columns(x, constant=True).tolist() == [1, 3]
    basis = orthonormal_slopes(x)
    np.testing.assert_allclose(basis, orthonormal_slopes(np.column_stack([a, b])), atol=1e-8)
    np.testing.assert_allclose(basis.T @ basis, np.eye(2), atol=1e-12)


@given(st.integers(0, 1000))
def test_canonical_order_is_lexicographic(seed):
    rng = np.random.default_rng(seed)
    x, y = rng.integers(0, 3, (30, 3)).astype(float), rng.normal(size=30)
    np.testing.assert_array_equal(canonical_order(x, y), np.lexsort((y, *x.T[::-1])))


def test_a_long_design_gets_the_basis_of_the_qr_decomposition():
    x = np.random.default_rng(0).random((30_000, 3)) @ np.triu(np.ones((3, 3))) * [1, 1e6, 1e-6]
    q, r = np.linalg.qr(x - x.mean(axis=0))
    np.testing.assert_allclose(orthonormal_slopes(x), q * np.sign(np.diag(r)), atol=1e-12)


def test_a_long_constant_column_adds_nothing_to_a_constant():
    """The mean of many copies of a number is not exactly that number."""
    varying = np.random.default_rng(0).normal(size=300_000)
    for value in np.linspace(0.1, 0.9, 9):
        x = np.column_stack([np.full(len(varying), value), varying])
        assert independent_columns(x, constant=True).tolist() == [1]
