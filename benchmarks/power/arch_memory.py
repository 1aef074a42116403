"""What a memory gains: power against GARCH, and forecasts of stock indices out of sample."""

import importlib
import time

import numpy as np
import pandas as pd

import hettest as ht
from benchmarks.garch_series import gjr
from benchmarks.report import report, with_mc_error
from benchmarks.size.arch_memory import fits
from hettest import simulation as sim
from hettest.inference.resampling import Resampler
from hettest.models.quantile_arch.backtest import breach_tests
from hettest.models.quantile_arch.memory import check_loss

WINDOW, REFIT_EVERY, TAU = 1000, 100, 0.01
MODELS = {
    "one lag": {},
    'memory="auto"': {"memory": "auto"},
    'memory="auto", asymmetric=True': {"memory": "auto", "asymmetric": True},
}


def _tests(sample):
    tests = {
        name: results.test_heteroskedasticity(n_resamples=99, rng=sample.seed)
        for name, results in zip(MODELS, fits(sample), strict=False)
    }
    return tests | {"arch_lm": ht.arch_lm(sample.endog - sample.endog.mean())}


def power(quick: bool = False) -> None:
    """The default tests on 250 rows."""
    replications = 2 if quick else 300
    processes = [gjr(0.08, 0, 0.9, "normal"), gjr(0.08, 0, 0.9, "t5"), gjr(0, 0.16, 0.9, "t5")]
    rates = sim.rejection_rates(_tests, processes, 250, replications=replications)
    table = rates.pivot_table("rate", "process", "test", sort=False)
    report("arch_memory_power", with_mc_error(table, replications))


def garch_forecasts(returns: np.ndarray) -> np.ndarray:
    """The same rolling forecasts from the arch package's GARCH(1, 1) with t errors."""
    from arch import arch_model

    blocks = []
    for start in range(WINDOW, len(returns), REFIT_EVERY):
        model = arch_model(returns[start - WINDOW : start + REFIT_EVERY], dist="t")
        params = arch_model(returns[start - WINDOW : start], dist="t").fit(disp="off").params
        quantile = model.distribution.ppf(TAU, [params["nu"]])
        blocks.append(params["mu"] + quantile * model.fix(params).conditional_volatility[WINDOW:])
    return np.concatenate(blocks)


def _row(actual: np.ndarray, forecasts: np.ndarray, seconds: float) -> dict[str, float]:
    hits = (actual < forecasts).astype(float)
    tests = breach_tests(hits, TAU, forecasts, "auto", Resampler(999, 0))
    return {
        "check loss over GARCH's": check_loss(actual - forecasts, TAU).mean(),
        "breaches, %": round(100 * hits.mean(), 2),
        **{f"p, {name}": test.pvalue for name, test in tests.items()},
        "CPU seconds": round(seconds, 1),
    }


def forecasts(quick: bool = False) -> None:
    """The 1% quantile of daily returns, 1999 to 2018, with a constant mean."""
    rows = []
    for module, index in {"sp500": "S&P 500", "nasdaq": "NASDAQ"}.items():
        prices = importlib.import_module(f"arch.data.{module}").load()["Adj Close"].to_numpy()
        returns = 100 * np.diff(np.log(prices))[: WINDOW + 50 if quick else None]
        start = time.process_time()
        found = garch_forecasts(returns)
        garch = _row(returns[WINDOW:], found, time.process_time() - start)
        models = {"t-GARCH(1, 1)": garch}
        for name, options in MODELS.items():
            results = ht.QuantileARCH(returns, np.ones(len(returns)), **options).fit()
            start = time.process_time()
            found = results.backtest(TAU, window=WINDOW, refit_every=REFIT_EVERY).forecasts
            models[name] = _row(returns[WINDOW:], found.to_numpy(), time.process_time() - start)
        loss = "check loss over GARCH's"
        rows += [
            {"index": index, "model": name} | row | {loss: row[loss] / garch[loss]}
            for name, row in models.items()
        ]
    report("arch_forecasts", pd.DataFrame(rows))


def main(quick: bool = False) -> None:
    power(quick)
    forecasts(quick)
