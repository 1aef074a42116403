"""Absorbed effects against least squares on their dummies."""

import pickle

import numpy as np
import pandas as pd
import pytest

import hettest as ht
from hettest._data import build
from hettest._solvers import demean
from hettest.exceptions import InputError
from hettest.fits.absorbed import AbsorbedFit
from hettest.fits.solve import solve
from tests.notes import codes, note


def unbalanced(n=300):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.integers(60, size=n), "c": rng.integers(4, size=n)})
    frame["b"] = rng.integers(6, size=n) + 6 * (frame.a >= 30)  # two connected components
    frame["region"] = frame.a // 10
    frame[["x", "z", "e"]] = rng.normal(size=(n, 3))
    frame["w"], frame["s"] = rng.lognormal(size=(2, n))
    frame["y"] = frame.x + frame.a + frame.b**2 + frame.e
    return frame[frame.groupby("a").y.transform("size") > 1].copy()


@pytest.mark.parametrize("iterate", [False, True])
@pytest.mark.parametrize("weights", [{}, {"weights": "w", "sample_weights": "s"}])
@pytest.mark.parametrize("absorb", ["a", "b a", "a region", "c a b", "region c b a"])
def test_it_is_least_squares_on_dummies(absorb, weights, iterate, monkeypatch):
    if iterate:
        monkeypatch.setattr(demean, "_FEW_LEVELS", 0)
    frame, names = unbalanced(), absorb.split()
    fit = solve(build.from_formula("y ~ x + z", frame, absorb=names, **weights))
    terms = " + ".join(f"C({name})" for name in names)
    dummies = solve(build.from_formula(f"y ~ {terms} + x + z", frame, **weights))
    assert isinstance(fit, AbsorbedFit)
    assert fit.data.x.names == ("x", "z")
    assert fit.df_resid == dummies.df_resid
    np.testing.assert_allclose(fit.coef, dummies.coef[-2:], rtol=1e-9)
    np.testing.assert_allclose(fit.resid, dummies.resid, atol=1e-9)
    np.testing.assert_allclose(fit.fitted, dummies.fitted, atol=1e-9)
    np.testing.assert_allclose(fit.influence.leverage, dummies.influence.leverage, atol=1e-9)
    level = fit.fitted - fit.data.x.values @ fit.coef
    effects = zip(fit.effects.coefficients(level), fit.effects.codes, strict=True)
    np.testing.assert_allclose(sum(each[codes] for each, codes in effects), level, atol=1e-8)


def test_a_long_chain_of_weakly_connected_levels_is_solved():
    rng = np.random.default_rng(1)
    worker = np.repeat(np.arange(4000), 4)
    firm = worker + np.tile([0, 0, 1, 1], 4000)
    effects = demean.Effects([worker, firm])
    noise = rng.normal(size=worker.size)
    cells = pd.Series(noise).groupby([worker, firm]).transform("mean")  # a chain fits every cell
    left = effects.remove(noise + 5 * rng.normal(size=4001)[firm] + worker)
    np.testing.assert_allclose(left, noise - cells, atol=1e-7)
    assert effects.rank == 8000
    assert pickle.loads(pickle.dumps(effects)).rank == 8000


def test_the_approximate_leverage_is_close_where_levels_are_well_connected(monkeypatch):
    codes = list(np.random.default_rng(2).integers([[200], [100]], size=(2, 4000)))
    exact = demean.Effects(codes).leverage
    monkeypatch.setattr(demean, "_MOST_LEVELS", 0)
    np.testing.assert_allclose(demean.Effects(codes).leverage, exact, atol=0.003)


@pytest.mark.parametrize("term", ["region", "I(a / 7 + b / 3)", "I(1e9 + a / 7)"])
def test_an_absorbed_regressor_is_left_out_and_named(term):
    data = build.from_formula(f"y ~ x + {term}", unbalanced(), absorb=["a", "b"])
    fit = solve(data)
    assert fit.data.x.names == ("x",)
    assert codes(fit) == ["redundant"]
    assert data.x.names[-1] in note(fit, "redundant")


@pytest.mark.parametrize(
    ("terms", "absorb"),
    [
        ("x + age", ["a", "c"]),
        ("x + z + shifted", ["a"]),
        ("C(a) + C(c) + x + age", None),
        ("x + age + C(a) + C(c)", None),
    ],
)
def test_single_precision_is_not_taken_for_variation(terms, absorb):
    frame = unbalanced()
    born = np.random.default_rng(1).uniform(20, 60, 60)[frame.a]
    exact = frame.assign(age=born + frame.c, shifted=born + frame.z)
    rounded = exact.astype({"age": "float32", "shifted": "float32"})
    right, found = (
        solve(build.from_formula(f"y ~ {terms}", f, absorb=absorb)) for f in (exact, rounded)
    )
    assert found.data.x.names == right.data.x.names
    np.testing.assert_allclose(found.resid, right.resid, atol=1e-5)


def test_rows_alone_in_a_group_are_dropped_as_pyfixest_drops_them():
    import pyfixest

    rng = np.random.default_rng(3)
    frame = pd.DataFrame(rng.integers([150, 90], size=(300, 2)), columns=["worker", "firm"])
    frame[["x", "y"]] = rng.normal(size=(300, 2))
    model = ht.OLS.from_formula("y ~ x", frame, absorb=["worker", "firm"])
    with pytest.warns(UserWarning, match="singleton"):
        theirs = pyfixest.feols("y ~ x | worker + firm", frame, vcov="hetero", fixef_rm="singleton")
    assert len(model.endog) == theirs._N < 250
    assert model.fit(cov_type="nonrobust").params["x"] == pytest.approx(
        theirs.coef()["x"], rel=1e-5
    )
    (dropped,) = model.data.dropped()
    assert dropped.fields == {"count": 300 - theirs._N, "cause": "being alone in an absorbed group"}


def test_units_seen_once_change_no_standard_error():
    frame = unbalanced()
    more = pd.concat([frame, frame[:200].assign(a=range(100, 300))], ignore_index=True)
    for options, cov_type in [({}, "HC1"), ({"cluster": "a"}, "CR1")]:
        few, many = (
            ht.OLS.from_formula("y ~ x", f, absorb="a", **options).fit(cov_type=cov_type)
            for f in (frame, more)
        )
        assert many.conf_int().to_numpy() == pytest.approx(few.conf_int().to_numpy())


def test_a_regressor_that_the_others_and_the_effects_span_is_left_out():
    fit = solve(build.from_formula("y ~ x + I(x + a)", unbalanced(), absorb="a"))
    assert fit.data.x.names == ("x",)
    assert "I(x + a)" in note(fit, "redundant")


def test_effects_alone_and_an_effect_for_each_row():
    frame = unbalanced().assign(row=lambda frame: frame.index)
    fit = solve(build.from_formula("y ~ 1", frame, absorb="a"))
    np.testing.assert_allclose(fit.fitted, frame.groupby("a").y.transform("mean"))
    with pytest.raises(InputError, match="Too few rows"):
        solve(build.from_formula("y ~ x", frame, absorb="row"))
