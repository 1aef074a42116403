import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import hettest as ht
from hettest.fits import expressions
from tests.classical.battery import sample
from tests.notes import note, warns

LPM = "1 / (fitted * (1 - fitted))"


def build(data, formula="y ~ x", **options):
    return expressions.from_formula(formula, data, **options)[0]


def binary(n=200):
    rng = np.random.default_rng(1)
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": 1.0 * (2 * x + rng.logistic(size=n) > 0)})


def test_an_expression_is_the_column_that_it_describes():
    data = sample().rename(columns={"w": "my w"})
    data.loc[3, "my w"], data.loc[5, "my w"] = np.nan, 0
    data.loc[8, ["y", "x"]] = np.nan, 0  # Its weight is infinite, but the row is not used.
    found = build(data, weights="`my w` / x**2")
    expected = build(data, weights=data["my w"] / data.x**2)
    assert found.weights == pytest.approx(expected.weights)
    assert found.index.equals(expected.index)
    assert found.dropped() == expected.dropped()
    assert (found.n_dropped, found.n_weightless) == (3, 1)


def test_a_column_comes_before_an_expression_and_before_the_fitted_values():
    data = sample().assign(**{"1/x": 3.0}, fitted=lambda d: d.w)
    assert build(data, weights="1/x").weights == pytest.approx(3.0)
    found = build(data, scale="~ fitted", weights="1 / fitted")
    assert found.z.values[:, 1] == pytest.approx(data.w)
    assert found.weights == pytest.approx(1 / data.w)
    assert "column named fitted" in note(found, "own-fitted")


def test_fitted_is_unweighted_in_the_weights_and_weighted_in_the_scale():
    data = sample()
    data.loc[4, "z"] = np.nan
    found = build(data, weights="1 / fitted**2", scale="~ fitted + z")
    data = data.dropna()
    weights = smf.ols("y ~ x", data).fit().fittedvalues ** -2
    assert found.weights == pytest.approx(weights)
    assert found.z.values[:, 1] == pytest.approx(
        smf.wls("y ~ x", data, weights=weights).fit().fittedvalues
    )


def test_the_callers_own_fitted_is_not_used_in_silence():
    data = sample()
    fitted = smf.ols("y ~ x", data).fit().fittedvalues
    expected = expressions.from_formula("y ~ x", data, scale="~ fitted")[0].z.values
    fitted = fitted**2
    with warns("own-fitted") as caught:
        found, _ = expressions.from_formula("y ~ x", data, scale="~ fitted")
    assert "not your variable" in note(caught, "own-fitted")
    assert found.z.values == pytest.approx(expected)


def test_probabilities_outside_the_unit_interval():
    data = binary()
    p = smf.ols("y ~ x", data).fit().fittedvalues
    with warns("probability-outside") as caught:
        found = build(data, weights=LPM)
    assert note(caught, "probability-outside").startswith(f"{(~p.between(0, 1)).sum()} of 200")
    mended = p.mask(p <= 0, 0.01).mask(p >= 1, 0.99)
    assert found.weights == pytest.approx(1 / (mended * (1 - mended)))
    own_rule = build(data, weights=LPM.replace("fitted", "np.clip(fitted, 0.001, 0.999)"))
    assert own_rule.weights.max() == pytest.approx(1 / (0.001 * 0.999))


def test_a_cell_of_zeros_gets_no_vast_weight():
    data = binary().assign(g=np.arange(200) % 3, y=lambda d: d.y * (d.g > 0))
    with warns("probability-outside") as caught:
        assert build(data, "y ~ C(g)", weights=LPM).weights.max() == pytest.approx(1 / 0.0099)
    assert note(caught, "probability-outside").startswith("67 of 200")


def test_arrays_know_the_regressors_by_name():
    data = sample()
    data.loc[2, "y"] = np.nan
    options = {"weights": "1 / x", "missing": "drop"}
    found, _ = expressions.from_arrays(data.y, data[["x"]].assign(c=1), "~ fitted", **options)
    expected = build(data, scale="~ fitted", **options)
    assert found.weights == pytest.approx(expected.weights)
    assert found.z.values == pytest.approx(expected.z.values)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ("1 / xx", "In weights: .*'xx' is not a column"),
        ("1 / (x", "neither a column nor an expression"),
        ("~ x", "inverse variances"),
        ("1 / x^2", r"I\(x\*\*2\)"),
        ("np.log(z)", "positive and finite.* nan"),
        ("1 / (x - x.min())", "positive and finite.* inf"),
        ("fitted - 5", "negative"),
        ("0 * x", "positive"),
        ("x > 2", "one number for each row"),
        ("1 / x.shift(1)", "lagged column"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ht.InputError, match=message):
        build(sample(), weights=weights)


def test_a_gap_can_be_refused():
    data = sample()
    data.loc[3, "w"] = np.nan
    with pytest.raises(ht.InputError, match=r"'w' is missing \(NaN\) in row 3"):
        build(data, weights="1 / w", missing="raise")
