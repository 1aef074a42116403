import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

import hettest as ht
from hettest.fits.adapters import as_least_squares
from tests.classical.battery import ALL, FORMULA, sample
from tests.notes import codes, note, warns


@pytest.mark.parametrize(
    ("test", "message"),
    [
        (partial(ht.breusch_pagan, scale="~ xx"), "'xx' is not a column"),
        (partial(ht.breusch_pagan, scale="y ~ x"), "no response"),
        (partial(ht.breusch_pagan, scale="~ 1"), "nothing for the variance"),
        (partial(ht.white, scale="~ 1"), "nothing for the variance"),
        (partial(ht.park, scale="~ 1"), "nothing for the variance"),
        (partial(ht.breusch_pagan, scale=np.ones(5)), "lengths must match"),
        (partial(ht.breusch_pagan, scale=np.full(91, np.nan)), "every row"),
        (partial(ht.breusch_pagan, scale=np.full(91, np.inf)), "infinite"),
        (partial(ht.breusch_pagan, form="chi2"), "form must be"),
        (partial(ht.breusch_pagan, studentize="no"), "True or False"),
        (partial(ht.breusch_pagan, method="exact"), "method must be"),
        (partial(ht.white, scale=np.random.default_rng(0).normal(size=(91, 13))), "scale='fitted'"),
        (partial(ht.white, scale=np.random.default_rng(0).normal(size=(91, 80))), "scale='fitted'"),
        (ht.park, "not always positive"),
        (partial(ht.goldfeld_quandt, order_by="income"), "order_by: 'income' is not a column"),
        (partial(ht.goldfeld_quandt, order_by="g"), "no order"),
        (partial(ht.goldfeld_quandt, order_by=1), "column's name"),
        (partial(ht.goldfeld_quandt, order_by=np.ones(91)), "constant"),
        (partial(ht.goldfeld_quandt, order_by="x", drop=85), "Too few rows"),
        (partial(ht.goldfeld_quandt, order_by="x", drop=90), "Too few rows"),
        (partial(ht.goldfeld_quandt, order_by="x", drop=2.5), "drop must be"),
        (partial(ht.goldfeld_quandt, order_by="x", drop=-1), "drop must be"),
        (partial(ht.goldfeld_quandt, order_by="x", alternative="greater"), "'increasing'"),
        (partial(ht.harrison_mccabe, order_by="x", split=0.001), "split"),
        (partial(ht.levene, groups="x"), "qcut"),
        (partial(ht.levene, groups=np.zeros(91)), "only one group"),
        (partial(ht.koenker_bassett, taus=[0.5, 0.5]), "different quantiles"),
        (partial(ht.koenker_bassett, taus=[0.001, 0.5]), "too few or too tied"),
        (partial(ht.machado_santos_silva, tau=50), "write 0.5"),
    ],
)
def test_the_message_names_the_cause(test, message):
    with pytest.raises(ht.InputError, match=message):
        test(FORMULA, data=sample())


@pytest.mark.parametrize(
    ("limit", "test"),
    [
        ("cells", ht.white),
        ("columns", ht.white),
        ("cells", partial(ht.arch_lm, lags=20)),
        ("columns", ht.koenker_bassett),
        ("levels", partial(ht.levene, groups=np.arange(91) % 13)),
    ],
)
def test_limits(monkeypatch, limit, test):
    fit = as_least_squares(FORMULA, sample())
    monkeypatch.setattr(ht.limits, limit, {"cells": 900, "columns": 10, "levels": 10}[limit])
    with pytest.raises(ht.InputError, match=f"hettest.limits.{limit}"):
        test(fit)


def test_doubtful_results_warn():
    data = sample()
    with warns("small-group") as caught:
        ht.brown_forsythe(FORMULA, data.index < 2, data=data)
    assert "only 2 rows" in note(caught, "small-group")
    with warns("ties"):
        ht.machado_santos_silva(FORMULA, data=data.assign(y=np.maximum(data.y, 6)))


def test_a_tie_across_the_split_is_noted():
    data = sample().assign(x=lambda d: d.x.round())
    for test in (ht.goldfeld_quandt, ht.harrison_mccabe):
        assert "split-ties" in codes(test(FORMULA, "x", data=data))
        assert not test(FORMULA, "z", data=data).notes


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(12))
def test_small_tied_data_give_a_number_or_an_input_error(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(6, 25))
    data = pd.DataFrame({name: rng.integers(1, rng.integers(3, 5), n) for name in "yxzw"})
    data["g"] = rng.choice(["a", "b"], n)
    outcomes = []
    for test in ALL.values():
        for method in ("asymptotic", "permutation"):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ht.HettestWarning)
                try:
                    outcomes.append(test("y ~ x + g", data=data, method=method, n_resamples=19))
                except ht.InputError:
                    continue
    assert outcomes
    assert all(np.isfinite(result.statistic) and 0 <= result.pvalue <= 1 for result in outcomes)


def test_a_frame_may_follow_a_formula(survey):
    assert ht.white("y ~ x", survey) == ht.white("y ~ x", data=survey)
    assert ht.levene("y ~ x", survey, "g") == ht.levene("y ~ x", "g", data=survey)
    assert ht.white("y ~ x", survey[["k"]], data=survey) == ht.white("y ~ x", "k", data=survey)


@pytest.mark.parametrize("method", ["asymptotic", "permutation"])
def test_fitted_may_stand_in_a_formula_of_the_scale(survey, method):
    options = {"data": survey, "method": method}
    found = ht.breusch_pagan("y ~ x + k", "~ fitted + I(fitted**2)", **options)
    right = ht.white("y ~ x + k", "fitted", **options)
    assert (found.statistic, found.pvalue) == pytest.approx((right.statistic, right.pvalue))
    verdicts = [ht.diagnose("y ~ x + k", survey, scale=s).verdict for s in ("~ fitted", "fitted")]
    assert verdicts[0] == verdicts[1]


def test_an_auxiliary_regression_s_fitted_values_serve_as_weights(survey):
    weights = 1 / ht.arch_lm("y ~ x", survey, 1).fittedvalues
    found = ht.OLS.from_formula("y ~ x", survey, weights=weights).fit()
    right = ht.OLS.from_formula("y ~ x", survey[1:], weights=weights.to_numpy()).fit()
    assert found.params.tolist() == pytest.approx(right.params.tolist())
    with pytest.raises(ht.InputError, match="a value for each row"):
        ht.OLS.from_formula("y ~ x", survey, weights=weights.reset_index(drop=True))
