import pandas as pd
import pytest

import hettest as ht


def test_engel_is_the_public_domain_copy():
    from statsmodels.datasets import engel

    pd.testing.assert_frame_equal(ht.datasets.load("engel"), engel.load_pandas().data, rtol=1e-14)


def test_cars_has_its_published_means():
    cars = ht.datasets.load("cars")
    assert len(cars) == 50
    assert cars.mean().to_dict() == pytest.approx({"speed": 15.4, "dist": 42.98})


def test_each_load_is_a_fresh_copy():
    first = ht.datasets.load("cars")
    first.loc[0, "speed"] = -1
    assert ht.datasets.load("cars").loc[0, "speed"] == 4


def test_credit():
    assert "Ezekiel (1930)" in ht.datasets.credit("cars")


@pytest.mark.parametrize("function", [ht.datasets.load, ht.datasets.credit])
def test_unknown_name(function):
    with pytest.raises(ht.InputError, match="Did you mean 'engel'"):
        function("engle")
