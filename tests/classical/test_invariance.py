"""What must not change a result, and what a permutation test must deliver."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import hettest as ht
from hettest._data.build import from_arrays
from hettest.exceptions import collected_doubts
from hettest.fits.adapters import as_least_squares
from hettest.fits.least_squares import LeastSquaresFit
from tests.classical.battery import ALL, CROSS_SECTION, FORMULA, sample
from tests.notes import codes

PERMUTE = {"method": "permutation", "n_resamples": 49}


@pytest.fixture(scope="module")
def fits():
    data = sample()
    frames = {
        "plain": data,
        "tiny y": data.assign(y=data.y * 1e-9),
        "huge x": data.assign(x=data.x * 1e9),
        "shifted": data.assign(x=data.x + 1e6, y=data.y + 1e6),
        "shuffled": data.sample(frac=1, random_state=1),
    }
    return {name: as_least_squares(FORMULA, frame) for name, frame in frames.items()}


@pytest.mark.parametrize("name", ALL)
def test_units_and_row_order(fits, name):
    expected = ALL[name](fits["plain"], **PERMUTE)
    assert expected.statistic == ALL[name](fits["plain"]).statistic
    for change, fit in fits.items():
        if change != "shuffled" or name in CROSS_SECTION:
            result = ALL[name](fit, **PERMUTE)
            assert result.statistic == pytest.approx(expected.statistic, rel=1e-6), change
            assert (result.df, result.pvalue) == (expected.df, expected.pvalue), change


@pytest.mark.parametrize("name", ALL)
def test_the_scale_of_the_weights(name):
    data = sample()
    expected, *others = (
        ALL[name](smf.wls(FORMULA, data, weights=factor * data.w).fit(), **PERMUTE)
        for factor in (1, 1e-14, 1e200)
    )
    for result in others:
        assert (result.statistic, result.pvalue) == pytest.approx(
            (expected.statistic, expected.pvalue)
        )


def test_inputs_are_untouched_and_results_pickle():
    data = sample()
    fit = smf.wls(FORMULA, data, weights=data.w).fit()
    arrays = [fit.model.endog, fit.model.exog, fit.model.weights]
    before = [(array.copy(), array.flags.writeable) for array in arrays]
    for test in ALL.values():
        result = test(fit)
        assert str(pickle.loads(pickle.dumps(result))) == str(result)
    pd.testing.assert_frame_equal(data, sample())
    for array, (values, writeable) in zip(arrays, before, strict=True):
        assert np.array_equal(array, values)
        assert array.flags.writeable == writeable


def test_workers_do_not_change_the_draws(fits):
    one, two = (
        ht.white(fits["plain"], "fitted", method="permutation", n_resamples=300, n_jobs=jobs)
        for jobs in (1, 2)
    )
    assert one == two


def test_permutation_holds_the_size_that_the_limit_law_loses():
    rng, replications = np.random.default_rng(0), 300
    x = np.column_stack([np.ones(60), rng.uniform(size=60)])
    rejections = np.zeros(2)
    for seed in range(replications):
        fit = LeastSquaresFit(data=from_arrays(rng.lognormal(size=60), x))
        rejections += [
            ht.breusch_pagan(fit, studentize=False, method=m, n_resamples=39, rng=seed).reject()
            for m in ("asymptotic", "permutation")
        ]
    limit, permuted = rejections / replications
    assert limit > 0.25
    assert permuted == pytest.approx(0.05, abs=2 * np.sqrt(0.05 * 0.95 / replications))


@pytest.mark.parametrize("name", ["breusch_pagan", "glejser", "goldfeld_quandt", "szroeter"])
def test_permutation_rejects_a_rising_spread(name):
    assert ALL[name](FORMULA, data=sample(300, power=1), **PERMUTE).pvalue == 1 / 50


def test_notes_say_when_the_law_needs_what_the_errors_lack():
    rng, data = np.random.default_rng(0), sample(500, power=0)
    heavy, skewed = data.assign(y=rng.laplace(size=500)), data.assign(y=rng.exponential(size=500))

    def noted(name, frame, **options):
        return "not-normal" in codes(ALL[name](FORMULA, data=frame, **options))

    for name in ("breusch_pagan-original-fitted", "goldfeld_quandt", "harrison_mccabe", "szroeter"):
        assert noted(name, heavy)
        assert not noted(name, data)
        assert not noted(name, heavy, **PERMUTE)
    for name in ("glejser", "harvey", "park", "levene"):
        assert noted(name, skewed)
        assert not noted(name, data)
    assert not noted("breusch_pagan", skewed)


@pytest.mark.parametrize("test", [ht.white, ht.harvey])
def test_a_rejection_that_rests_on_high_leverage_warns(test):
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(200):
        x = np.column_stack([np.ones(150), rng.lognormal(0, 2, 150), rng.normal(size=150)])
        with collected_doubts() as doubts:
            rejects = test(LeastSquaresFit(data=from_arrays(rng.standard_t(3, 150), x))).reject()
        outcomes.append((rejects, rejects and not doubts))
    rate, silent = np.mean(outcomes, axis=0)
    assert silent < 0.05 < rate
