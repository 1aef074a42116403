"""QuantileARCH on long series: ``python -m benchmarks.arch_large [PART]``."""

import sys
import time
import tracemalloc

import numpy as np
import pandas as pd

import hettest as ht
from benchmarks.report import report
from hettest import simulation as sim


def choices(sample):
    results = ht.QuantileARCH(sample.endog, lags=5).fit()
    default = results.test_heteroskedasticity(n_resamples=19, rng=sample.seed)
    limit = results.test_heteroskedasticity(method="asymptotic")
    rank = results.test_heteroskedasticity(statistic="rank", method="asymptotic")
    return {
        "default": default.reject(),
        "share by the limit law": default.method == "asymptotic",
        "asymptotic": limit.reject(),
        "rank, asymptotic": rank.reject(),
    }


def size():
    """The size just past the point where method="auto" may stop permuting."""
    ticks = sim.Process(
        "normal, in ticks of 0.3 sd",
        lambda n, rng: {"ret": np.round(rng.standard_normal(n) / 0.3)},
        "ret ~ 0",
    )
    processes = {law: sim.arch(0, law) for law in ("normal", "t3", "cauchy")}
    processes |= {"t3, 30% zeros": sim.arch(0, "t3", zeros=0.3), ticks.name: ticks}
    columns = ["default", "share by the limit law", "asymptotic", "rank, asymptotic"]
    rows = {
        name: sim.replicate(choices, process, 1300, replications=500)[columns].mean()
        for name, process in processes.items()
    }
    report("arch_size_large", pd.DataFrame(rows).T.rename_axis("errors"))


def measure(job):
    """The result of a job, its CPU seconds, and its peak of traced memory in MB."""
    start = time.process_time()
    result = job()
    seconds = time.process_time() - start
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, seconds, peak / 1e6


def speed():
    """A fit with five lags and its default test, beside Engle's test in statsmodels."""
    from arch.data import sp500
    from statsmodels.stats.diagnostic import het_arch

    series = {"S&P 500": 100 * np.diff(np.log(sp500.load()["Adj Close"].to_numpy()))}
    for n in (1_000, 10_000, 100_000, 1_000_000):
        series[f"ARCH(1), t5, {n:,}"] = sim.arch(0.2, "t5").draw(n)["ret"].to_numpy()
    ht.QuantileARCH(series["S&P 500"]).fit()
    rows = []
    for name, x in series.items():
        model = ht.QuantileARCH(x, np.ones(len(x)), lags=5)
        test, seconds, peak = measure(lambda model=model: model.fit().test_heteroskedasticity())
        peer = measure(lambda x=x: het_arch(x - x.mean(), nlags=5))[1]
        rows.append((name, len(x), test.method, seconds, peak, seconds / peer))
    columns = ["series", "rows", "method", "CPU seconds", "peak MB", "times het_arch"]
    report("arch_speed", pd.DataFrame(rows, columns=columns))


if __name__ == "__main__":
    for part in (size, speed):
        if sys.argv[1:] in ([], [part.__name__]):
            part()
