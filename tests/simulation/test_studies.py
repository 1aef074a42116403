import math
import warnings
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import special

from hettest import HettestWarning, InputError
from hettest import simulation as sim
from hettest.exceptions import doubt
from tests.notes import note, warns

NULL = sim.location_scale(mean=(0, 0), name="null")
SHIFT = sim.location_scale(mean=(0.3, 0), name="shift")


def z_test(sample):
    return special.ndtr(-sample.endog.sum() / math.sqrt(len(sample.data)))


def test_rates_match_the_known_size_and_power_of_a_z_test():
    table = sim.rejection_rates(z_test, [NULL, SHIFT], 25, alpha=[0.05, 0.5])
    exact = [0.05, 0.5, special.ndtr(1.5 - 1.644854), special.ndtr(1.5)]
    assert list(table["test"].unique()) == ["z_test"]
    assert list(table["process"]) == ["null", "null", "shift", "shift"]
    assert np.all(abs(table["rate"] - exact) < 3 * table["mc_error"])
    assert table["mc_error"][1] == pytest.approx(0.5 / math.sqrt(1000), rel=0.01)


def test_every_kind_of_answer():
    tests = {
        "bare": lambda s: 5 / 100,
        "object": lambda s: SimpleNamespace(pvalue=0.051),
        "fit": lambda s: {"a": np.float32(0), "b": SimpleNamespace(pvalue=1)},
    }
    table = sim.rejection_rates(tests, NULL, 5, replications=3)
    rates = dict(zip(table["test"], table["rate"], strict=True))
    assert rates == {"bare": 1, "object": 0, "fit: a": 1, "fit: b": 0}


def test_each_replication_has_its_own_seed_and_data():
    def facts(sample):
        return {"seed": np.random.default_rng(sample.seed).random(), "x": sample.data["x"][0]}

    runs = [sim.replicate(facts, [NULL, SHIFT], [5, 6], replications=20, rng=k) for k in (0, 1)]
    assert np.unique(pd.concat(runs)[["seed", "x"]]).size == 2 * 2 * 2 * 20 * 2


def test_a_cell_ignores_the_rest_of_the_study():
    alone = sim.replicate(z_test, SHIFT, 9, replications=10)
    among = sim.replicate(z_test, [NULL, SHIFT], [7, 9], replications=90)
    cell = among.query("process == 'shift' and n == 9 and replication < 10")
    np.testing.assert_array_equal(cell["value"], alone["value"])


def test_a_test_cannot_spoil_the_next_ones_sample():
    def vandal(sample):
        sample.endog[:] = 99
        sample.data.loc[:, "y"] = 99.0
        return 0.5

    both = sim.rejection_rates({"v": vandal, "z": z_test}, NULL, 9, replications=30, alpha=0.5)
    pvalues = sim.replicate(z_test, NULL, 9, replications=30)["value"]
    assert both["rate"][1] == np.mean(pvalues <= 0.5)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_workers_change_nothing_and_stay_quiet(backend, capfd):
    def noisy(sample):
        doubt("Doubtful.", "ties")
        return sample.endog.sum() + sample.seed % 7

    filters = list(warnings.filters)
    serial = sim.replicate(noisy, [NULL, SHIFT], 9, replications=50, progress=False)
    assert warnings.filters == filters
    with joblib.parallel_config(backend=backend):
        parallel = sim.replicate(noisy, [NULL, SHIFT], 9, replications=50, n_jobs=2, progress=False)
    pd.testing.assert_frame_equal(parallel, serial, check_exact=True)
    assert "Doubtful" not in capfd.readouterr().err
    with pytest.raises(HettestWarning):
        doubt("Heard again.", "ties")


def picky(sample):
    if sample.endog[0] > 0:
        raise InputError("Too high.")
    return {"a": 0.0, "b": math.nan}


def test_failures_are_counted_and_shown():
    with warns("failed-replications") as caught:
        table = sim.rejection_rates(picky, NULL, 5, replications=40).set_index("test")
    assert "Too high" in note(caught, "failed-replications")
    with warns("failed-replications") as caught:
        rows = sim.replicate(picky, NULL, 5, replications=40)
    assert "Too high" in note(caught, "failed-replications")
    high = sim.replicate(lambda s: s.endog[0] > 0, NULL, 5, replications=40)["value"] == 1
    assert list(table["failed"]) == [high.sum(), 40]
    assert list(table["replications"]) == [40 - high.sum(), 0]
    np.testing.assert_array_equal(table["rate"], [1, np.nan])
    assert table["failure"]["a"] == "Too high."
    assert list(rows["failure"] == "Too high.") == list(rows["a"].isna()) == list(high)


def test_a_test_that_never_runs_keeps_its_row():
    with warns("failed-replications") as caught:
        table = sim.rejection_rates(picky, sim.location_scale(mean=(99, 0)), 5, replications=4)
    assert "Too high" in note(caught, "failed-replications")
    assert table[["test", "failed"]].to_numpy().tolist() == [["picky", 4]]


def test_a_bug_in_a_test_is_not_swallowed():
    with pytest.raises(KeyError):
        sim.rejection_rates(lambda s: s.data["missing"], NULL)


def test_power_on_a_fixed_design_matches_the_f_distribution():
    def variance_ratio(sample):
        e, high = sample.endog - sample.exog @ sample.process.params, sample.exog[:, 1] > 0
        return special.fdtrc(10, 10, (e[high] ** 2).sum() / (e[~high] ** 2).sum())

    exog = pd.DataFrame({"const": 1.0, "treated": [0, 7] * 10})
    table = sim.power(variance_ratio, exog, strength=[0, 1], replications=600)
    exact = special.fdtrc(10, 10, special.fdtri(10, 10, 0.95) / np.array([1, 4]))
    assert np.all(abs(table["rate"] - exact) < 3 * table["mc_error"])
    assert list(table["strength"]) == [0, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tests": lambda s: 3.2}, "p-value between"),
        ({"tests": lambda s: True}, "p-value between"),
        ({"tests": lambda s: None}, "p-value between"),
        ({"tests": [z_test]}, "dict"),
        ({"processes": "uniform"}, "Process"),
        ({"processes": [NULL, NULL]}, "twice"),
        ({"processes": []}, "empty"),
        ({"sizes": [10, 2.5]}, "sizes"),
        ({"replications": 0}, "replications"),
        ({"replications": 10**12}, "limit"),
        ({"alpha": 5}, "write 0.05"),
        ({"rng": -1}, "rng"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"checkpoint": True}, "path"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        sim.rejection_rates(**{"tests": z_test, "processes": NULL, **options})


def test_a_number_cannot_hide_a_label():
    with pytest.raises(InputError, match="'scale'"):
        sim.replicate(lambda s: {"scale": 1}, NULL, replications=1)
