import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import hettest as ht
from hettest.models.rank_score.scores import scale_score, signed_score

TIES = ["none", "y", "both", "zeros"]


def sample(seed, ties, n=60, p=3):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    y = 2 * rng.standard_t(3, n)
    if ties == "zeros":
        return x, np.abs(y) * (rng.random(n) > 0.6)
    return np.round(x) if ties == "both" else x, y if ties == "none" else np.round(y)


def highs(x, y, tau):
    return optimize.linprog(-y, A_eq=x.T, b_eq=(1 - tau) * x.sum(axis=0), bounds=(0, 1)).x


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from(TIES), st.integers(1, 4), st.integers(0, 100))
def test_rank_scores_are_feasible_and_optimal(seed, ties, p, percent):
    (x, y), tau = sample(seed, ties, p=p), percent / 100
    a = ht.RankScoreHet(y, x).fit().rank_scores(tau).to_numpy()
    assert 0 <= a.min() <= a.max() <= 1
    np.testing.assert_allclose(x.T @ a, (1 - tau) * x.sum(axis=0), atol=1e-7)
    assert y @ a == pytest.approx(y @ highs(x, y, tau), abs=1e-6)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from(TIES), st.integers(-500, 500))
def test_adding_a_regression_changes_no_score(seed, ties, delta):
    x, y = sample(seed, ties)
    before, after = (ht.RankScoreHet(y + x @ [d, -d / 7, d / 10], x).fit() for d in (0, delta))
    np.testing.assert_allclose(after.rank_scores(0.31), before.rank_scores(0.31), atol=1e-7)
    np.testing.assert_allclose(after.integrated_scores(), before.integrated_scores(), atol=1e-6)
    np.testing.assert_allclose(x.T @ before.integrated_scores(), 0, atol=1e-7)


def test_integrated_scores_match_highs_on_a_grid():
    x, y = sample(0, "none", n=15, p=2)
    taus = np.linspace(0, 1, 201)
    a = np.array([highs(x, y, tau) for tau in taus])
    expected = -(((taus[1:] + taus[:-1]) / 2 - 0.5) ** 2 - 1 / 12) @ np.diff(a, axis=0)
    found = ht.RankScoreHet(y, x).fit().integrated_scores("mood")
    np.testing.assert_allclose(found, expected, atol=3e-4)


def test_with_a_constant_alone_tied_rows_get_average_scores():
    y = np.array([3.0, 1, 1, 2, 5, 1, 3, 9])
    low, high = (stats.rankdata(y, "min") - 1) / 8, stats.rankdata(y, "max") / 8
    expected = ((high - 0.5) ** 3 - (low - 0.5) ** 3) / 3 / (high - low) - 1 / 12
    fit = ht.RankScoreHet(y, np.ones(8)).fit()
    np.testing.assert_allclose(fit.integrated_scores("mood"), expected, atol=1e-12)
    np.testing.assert_allclose(fit.rank_scores(0.25), np.where(y == 1, 1 / 3, 1))


@pytest.mark.parametrize(
    "score",
    [
        *map(scale_score, ["wilcoxon", "klotz", "mood", "ansari-bradley"]),
        *map(signed_score, ["wilcoxon", "normal", "sign"]),
    ],
    ids=lambda score: score.name,
)
def test_closed_forms_match_quadrature(score):
    square = integrate.quad(lambda t: score.phi(t) ** 2, 0, 1, points=[0.5])[0]
    assert score.variance == pytest.approx(square, rel=1e-7)
    for end in (0.2, 0.9, 1):
        area = np.diff(score.antiderivative(np.array([0.0, end])))[0]
        assert area == pytest.approx(integrate.quad(score.phi, 0, end)[0], abs=1e-7)


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("wilcoxon", lambda t: (2 * t - 1) * math.log(t / (1 - t))),
        ("klotz", lambda t: 1e-9 * special.ndtri(t) ** 2),
        ("ansari-bradley", lambda t: 7 + (t if t > 0.5 else 1 - t)),
    ],
)
@pytest.mark.parametrize("statistic", ["rank-score", "aligned"])
def test_a_callable_gives_its_named_twin(frame, name, function, statistic):
    fit = ht.RankScoreHet(frame.y, frame.x, frame.z).fit()
    named, custom = (
        fit.test_heteroskedasticity(statistic=statistic, score=score, method="asymptotic")
        for score in (name, function)
    )
    assert custom.statistic == pytest.approx(named.statistic, rel=1e-8)


def test_a_signed_callable_gives_its_named_twin(frame):
    fit = ht.RankScoreHet(frame.y, frame.x, frame.z).fit()
    twins = {"wilcoxon": lambda t: t, "normal": special.ndtri, "sign": lambda t: np.sign(t - 0.5)}
    for name, function in twins.items():
        expected = fit.test_regression(score=name).statistic
        assert fit.test_regression(score=function).statistic == pytest.approx(expected, rel=1e-8)


def test_a_jump_is_integrated_exactly():
    score = scale_score(lambda t: np.abs(t - 0.5) > 0.37)
    assert score.variance == pytest.approx(0.26 * 0.74, abs=1e-11)
    assert score.antiderivative(np.array([0.3]))[0] == pytest.approx(0.13 - 0.3 * 0.26, abs=1e-11)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t: 1.0, "constant"),
        (lambda t: np.log(t - 0.2), "finite inside"),
        (lambda t: 1 / np.sqrt(t * (1 - t)), "grows too fast"),
        (lambda t: "high", "one number"),
        (lambda t: np.sin(1e9 * t), "too rough"),
        ("klots", "Did you mean 'klotz'"),
    ],
)
def test_unusable_scores_are_refused(function, message):
    with pytest.raises(ht.InputError, match=message):
        scale_score(function)
