import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import xlogy

from hettest._solvers.quantile import QuantileSolver
from tests._solvers import problems
from tests._solvers.problems import assert_certified, highs


def wilcoxon_scale(t):
    return t * xlogy(1 - t, 1 - t) - (1 - t) * xlogy(t, t)


def piece(process, tau):
    return np.searchsorted(process.breaks, tau) - 1


@pytest.mark.parametrize("response", problems.RESPONSES)
@pytest.mark.parametrize("design", problems.DESIGNS)
@pytest.mark.parametrize("n", [4, 60, 1500])
def test_every_piece_is_optimal_and_its_scores_feasible(design, response, n):
    rng = np.random.default_rng(n)
    x = problems.design(design, n, 3, rng)
    y = problems.response(response, x, rng)
    process = QuantileSolver(x).process(y)
    assert (process.breaks[0], process.breaks[-1]) == (0, 1)
    assert (np.diff(process.breaks) > 0).all()
    assert len(process.coefs) == len(process.breaks) - 1 < 5 * n
    for tau in [1e-4, *rng.random(8), 1 - 1e-4]:
        assert_certified(x, y, tau, process.coefs[piece(process, tau)], process.rank_scores(tau))


def test_rank_scores_equal_highs():
    rng = np.random.default_rng(0)
    x = problems.design("normal", 200, 4, rng)
    y = problems.response("cauchy", x, rng)
    process = QuantileSolver(x).process(y)
    for tau in (0.013, 0.5, 0.77):
        assert_allclose(process.rank_scores(tau), highs(x, y, tau)[1], atol=1e-8)
    assert_allclose(process.rank_scores(0.0), 1.0)
    assert_allclose(process.rank_scores(1.0), 0.0, atol=1e-10)


def test_without_regressors_the_scores_are_ranks():
    y = np.random.default_rng(0).permutation(50).astype(float)
    scores = QuantileSolver(np.ones((50, 1))).process(y).integrate_scores(lambda t: t**2 / 2)
    assert_allclose(scores, (y + 0.5) / 50)


def test_integrated_scores_give_the_statistic_from_r():
    rng = np.random.RandomState(5)
    x, z = rng.normal(size=80), rng.uniform(size=80)
    y = 0.5 * x + np.exp(z) * rng.normal(size=80)
    design = np.column_stack([np.ones(80), x])
    scores = QuantileSolver(design).process(y).integrate_scores(wilcoxon_scale)
    z = z - design @ np.linalg.lstsq(design, z, rcond=None)[0]
    assert (scores @ z) ** 2 / (z @ z) * 9 / (3 + np.pi**2) == pytest.approx(8.427722, abs=1e-6)


@pytest.mark.parametrize("response", ["normal", "integer", "zeros"])
@pytest.mark.parametrize("design", ["normal", "integer"])
def test_scores_ignore_the_regression_the_units_and_an_outliers_size(design, response):
    rng = np.random.default_rng(0)
    x = problems.design(design, 300, 3, rng)
    y = problems.response(response, x, rng)
    y[0] = 1e4
    other = 1e-9 * (y + x @ [3.0, -0.7, 11.0])
    other[0] = 1e3
    first, second = (QuantileSolver(x).process(v, 0.05, 0.95) for v in (y, other))
    assert_allclose(
        first.integrate_scores(wilcoxon_scale), second.integrate_scores(wilcoxon_scale), atol=1e-7
    )


@pytest.mark.parametrize(("lower", "upper"), [(0.0, 0.2), (0.3, 0.5), (0.2, 0.9), (0.6, 1.0)])
def test_a_part_of_the_process_agrees_with_the_whole(lower, upper):
    rng = np.random.default_rng(0)
    x = problems.design("normal", 500, 2, rng)
    y = problems.response("normal", x, rng)
    whole, part = QuantileSolver(x).process(y), QuantileSolver(x).process(y, lower, upper)
    inner = whole.breaks[(whole.breaks > lower) & (whole.breaks < upper)]
    assert_allclose(part.breaks, [lower, *inner, upper])
    tau = (lower + upper) / 2
    assert_allclose(part.rank_scores(tau), whole.rank_scores(tau), atol=1e-9)
    with pytest.raises(ValueError, match="outside"):
        part.rank_scores(upper + 0.01)


def test_a_long_process_with_ties_spans_several_calls_of_the_kernel():
    rng = np.random.default_rng(0)
    x = problems.design("dummies", 70_000, 3, rng)
    y = problems.response("integer", x, rng)
    process = QuantileSolver(x).process(y)
    assert len(process.coefs) > 2 * 2**15
    for tau in (0.001, 0.4321, 0.999):
        assert_certified(x, y, tau, process.coefs[piece(process, tau)], process.rank_scores(tau))
