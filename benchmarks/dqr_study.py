"""The size, power and coverage of DQR: ``python -m benchmarks.dqr_study [PART ...]``."""

import sys
from functools import partial

import numpy as np
import pandas as pd

import hettest as ht
from benchmarks.report import report
from hettest import simulation as sim
from hettest.models.dqr.process_test import PERMUTE_ROWS, STATISTICS

REPLICATIONS = 2_000
LAWS = ("normal", "t3", "chi2_4", "cauchy")
NULLS = [sim.location_scale(design, law) for design in ("uniform", "four") for law in LAWS]


def _fit_for_test(sample: sim.Sample) -> ht.DQRResults:
    """The test has its own grid, so the cheapest fit serves."""
    return ht.DQR(sample.endog, sample.exog).fit(n_quantiles=1, cov_type="iid")


def _default_test(sample: sim.Sample) -> ht.HypothesisTest:
    return _fit_for_test(sample).test_heteroskedasticity(n_resamples=99, rng=sample.seed)


def _each_statistic(sample: sim.Sample) -> dict[str, ht.HypothesisTest]:
    test = _fit_for_test(sample).test_heteroskedasticity
    return {name: test(statistic=name, n_resamples=99, rng=sample.seed) for name in STATISTICS}


def _with_koenker(sample: sim.Sample) -> dict[str, ht.HypothesisTest]:
    koenker = ht.breusch_pagan(sample.formula, data=sample.data)
    return _each_statistic(sample) | {"Breusch-Pagan": koenker}


def size() -> None:
    """The default test, up to the first n at which "auto" takes the limit law."""
    counts = {50: REPLICATIONS, 200: REPLICATIONS, 1_000: 500, PERMUTE_ROWS + 1: 1_000}
    rates = pd.concat(
        sim.rejection_rates(_default_test, NULLS, n, replications=count)
        for n, count in counts.items()
    )
    table = rates.pivot(index=["design", "n", "replications"], columns="errors", values="rate")
    report("dqr_size", table[list(LAWS)])


def _rounded(slope: float, sd: float, n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    x = rng.random(n)
    return {"y": np.round(0.5 + slope * x + sd * rng.normal(size=n)), "x": x}


def rounded() -> None:
    """The default test's size when the response is rounded to whole numbers."""
    processes = [
        sim.Process(f"slope {slope}, sd {sd}", partial(_rounded, slope, sd), "y ~ x")
        for slope, sd in ((0, 1), (2, 1), (2, 3))
    ]
    sizes = [200, 1_000, PERMUTE_ROWS + 1]
    rates = sim.rejection_rates(_default_test, processes, sizes, replications=1_000)
    report("dqr_size_rounded", rates.pivot(index="n", columns="process", values="rate"))


def power() -> None:
    """Each statistic at n = 200, against sigma = 1 + x."""
    processes = [sim.location_scale("uniform", law, "linear") for law in LAWS]
    rates = sim.rejection_rates(_with_koenker, processes, 200, replications=REPLICATIONS)
    table = rates.pivot(index="test", columns="errors", values="rate")
    report("dqr_power", table.loc[[*STATISTICS, "Breusch-Pagan"], list(LAWS)])


def _covered(sample: sim.Sample) -> dict[str, float]:
    results = ht.DQR(sample.endog, sample.exog).fit()
    truth = sample.process.params
    low, high = results.conf_int().to_numpy().T
    return dict(zip(truth.index, np.asarray((low <= truth) & (truth <= high), float), strict=True))


def coverage() -> None:
    """The default 95% intervals at n = 200."""
    cells = [
        ("uniform", law, scale)
        for law in ("normal", "t5", "chi2_4")
        for scale in ("constant", "linear", "u-shaped")
    ]
    cells += [("four", "normal", "linear"), ("four", "chi2_4", "u-shaped")]
    rows = []
    for design, law, scale in cells:
        process = sim.location_scale(design, law, scale)
        covered = sim.replicate(_covered, [process], 200, replications=REPLICATIONS)
        rates = covered[list(process.params.index)].mean()
        rows.append({"design": design, "errors": law, "scale": scale, **rates})
    report("dqr_coverage", pd.DataFrame(rows))


PARTS = {"size": size, "rounded": rounded, "power": power, "coverage": coverage}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
