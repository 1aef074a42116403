import numpy as np
import pytest

import hettest as ht


def test_bessel_table():
    table = ht.critical_values("bessel", df=[1, 2, 4], trim=0.05)
    assert list(table.columns) == [0.10, 0.05, 0.01]
    assert list(table.index) == [1, 2, 4]
    assert table[0.05].to_numpy() == pytest.approx([9.897, 13.011, 17.780], abs=1e-3)
    assert ht.critical_values("bessel", trim=0.15).loc[1, 0.05] < table.loc[1, 0.05]


@pytest.mark.parametrize("df", [2, np.int64(2), [2], range(2, 3), np.array([2])])
def test_chi2_table(df):
    row = ht.critical_values("chi2", df=df).loc[2]
    assert row.to_numpy() == pytest.approx(-2 * np.log([0.10, 0.05, 0.01]))


def test_normal_table_is_one_sided_then_two_sided():
    table = ht.critical_values("normal")
    assert list(table.index) == ["one-sided", "two-sided"]
    expected = [[1.281552, 1.644854, 2.326348], [1.644854, 1.959964, 2.575829]]
    np.testing.assert_allclose(table, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"law": "besel"}, "Did you mean 'bessel'"),
        ({"law": "chi2", "df": 0}, "df"),
        ({"law": "chi2", "df": []}, "df"),
        ({"law": "chi2", "df": "12"}, "'12'"),
        ({"law": "bessel", "df": [1, 2.5]}, "2.5"),
        ({"law": "bessel", "trim": 0}, "trim"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ht.InputError, match=message):
        ht.critical_values(**arguments)
