import dataclasses
import json

import numpy as np
import pytest
from scipy import stats

import hettest as ht
from hettest.inference.distributions import NORMAL, ChiSquare, FisherF, StudentT
from hettest.inference.resampling import NormalDraws, Resampler
from hettest.inference.robust_fit import MedianFit
from tests.notes import warns

LABELS = {"name": "A test", "null": "nothing"}


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (NORMAL, stats.norm),
        (StudentT(4), stats.t(4)),
        (StudentT(np.inf), stats.norm),
        (ChiSquare(3), stats.chi2(3)),
        (ChiSquare(2.5, 3), stats.gamma(1.25, scale=6)),
        (FisherF(2, 9), stats.f(2, 9)),
    ],
)
def test_laws_match_scipy(ours, theirs):
    for method, at in [("sf", 30.0), ("cdf", 0.7), ("isf", 0.01), ("ppf", 0.01)]:
        assert getattr(ours, method)(at) == pytest.approx(getattr(theirs, method)(at), rel=1e-7)


@pytest.mark.parametrize("tail", ["upper", "lower", "both"])
def test_critical_values_and_pvalues_agree(tail):
    draws = np.random.default_rng(0).normal(size=199).round(1)
    for value in np.arange(-30, 31) / 10:
        for test in (
            ht.HypothesisTest.from_draws(value, draws, tail=tail, **LABELS),
            ht.HypothesisTest.from_law(value, NORMAL, tail=tail, **LABELS),
        ):
            for level, (lower, upper) in test.critical_values.iterrows():
                assert test.reject(level) == (not lower <= value <= upper)


def test_a_tie_up_to_rounding_counts_against_the_statistic():
    draws = np.array([0.3] * 4 + [0.0] * 95)
    assert ht.HypothesisTest.from_draws(0.1 + 0.2, draws, **LABELS).pvalue == 5 / 100


def test_too_few_draws_warn_and_an_undefined_statistic_is_refused():
    with warns("few-resamples"):
        ht.HypothesisTest.from_draws(1, np.zeros(9), **LABELS)
    with pytest.raises(ht.InputError, match="undefined"):
        ht.HypothesisTest.from_law(np.nan, NORMAL, **LABELS)


def test_it_is_frozen_and_strict_json():
    test = ht.HypothesisTest.from_law(3.0, FisherF(2, 9), df=(2, 9), **LABELS)
    record = json.loads(json.dumps(test.to_dict(), allow_nan=False))
    assert (record["df"], record["critical_values"]["0.05"]["lower"]) == ([2, 9], None)
    with pytest.raises(dataclasses.FrozenInstanceError):
        test.pvalue = 0


def test_replicates_depend_on_the_seed_and_not_on_the_workers():
    def run(**options):
        return Resampler(300, **options).replicate(NormalDraws(()), np.exp, cells=10_000)

    assert len(set(run())) == 300
    np.testing.assert_array_equal(run(), run(n_jobs=2))
    np.testing.assert_array_equal(run(rng=5), run(rng=np.random.default_rng(5)))
    assert run(rng=None)[0] != run(rng=None)[0]


@pytest.mark.parametrize(
    "options",
    [{"n_resamples": 0}, {"n_resamples": 9.5}, {"rng": -1}, {"n_jobs": 0}, {"progress": "yes"}],
)
def test_bad_resampling_options_are_named(options):
    with pytest.raises(ht.InputError, match=next(iter(options))):
        Resampler(**options)


def test_the_pool_leaves_out_the_forced_zeros_alone():
    errors = MedianFit.of(np.ones((6, 1)), np.array([3.0, 0, -1, 0, 0, 2])).errors
    assert errors.pool.tolist() == [-1, 0, 0, 2, 3]
    rows = errors.draw(np.random.default_rng(0), 20)
    assert rows.shape == (20, 6)
    assert all(set(row) == set(errors.pool) for row in rows)
