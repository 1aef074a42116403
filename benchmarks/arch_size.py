"""The size of QuantileARCH's tests at the 5% level: ``python -m benchmarks.arch_size [PART]``."""

import sys
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import hettest as ht
from benchmarks.report import report
from hettest import simulation as sim

LAWS = ("normal", "chi2_4", "t3", "laplace", "mixture", "cauchy")
REPLICATIONS = 1000
# The fewest with which a 5% test can reject: an exact test's size is the same with any number.
PERMUTATIONS = 19


def both_methods(results, seed):
    return {
        "default": results.test_heteroskedasticity(n_resamples=PERMUTATIONS, rng=seed),
        "asymptotic": results.test_heteroskedasticity(method="asymptotic"),
    }


def plain(sample):
    return both_methods(ht.QuantileARCH(sample.endog).fit(), sample.seed)


def fitted_mean(sample):
    return both_methods(ht.QuantileARCH(sample.endog, sample.exog).fit(), sample.seed)


def chosen_order(sample):
    return both_methods(ht.QuantileARCH(sample.endog, lags="aic").fit(), sample.seed)


def autoregression(errors, zeros, n, rng):
    shocks = sim.arch(0, errors, zeros=zeros).sampler(n + 50, rng)["ret"]
    series = lfilter([1], [1, -0.5], shocks)
    return {"ret": series[-n:], "past": series[-n - 1 : -1]}


def idle_regressor(errors, zeros, n, rng):
    return sim.arch(0, errors, zeros=zeros).sampler(n, rng) | {"x": rng.standard_normal(n)}


def table(rates, index):
    assert not rates["failed"].any()
    return rates.pivot_table("rate", index, "test", sort=False)


def laws():
    """Independent returns, with no mean removed."""
    processes = [sim.arch(0, law) for law in LAWS] + [sim.arch(0, "t3", zeros=0.3)]
    rates = sim.rejection_rates(plain, processes, [50, 100], replications=REPLICATIONS)
    rates["errors"] += np.where(rates["design"].str.contains("zeros"), ", 30% zeros", "")
    report("arch_size", table(rates, ["errors", "n"]))


def models():
    """A mean or an order that is estimated from the same 100 rows."""
    cases = [
        ("mean removed; t3, 30% zeros", idle_regressor, "t3", 0.3, "ret ~ 1"),
        ("regression mean; t3, 30% zeros", idle_regressor, "t3", 0.3, "ret ~ x"),
        ("AR(1) mean; normal", autoregression, "normal", 0, "ret ~ past"),
        ("AR(1) mean; chi2_4", autoregression, "chi2_4", 0, "ret ~ past"),
        ("AR(1) mean; lognormal", autoregression, "lognormal", 0, "ret ~ past"),
    ]
    processes = [sim.Process(name, partial(f, e, z), formula) for name, f, e, z, formula in cases]
    order = sim.Process("order by AIC; normal", partial(idle_regressor, "normal", 0), "ret ~ 0")
    rates = pd.concat(
        [
            sim.rejection_rates(fitted_mean, processes, 100, replications=REPLICATIONS),
            sim.rejection_rates(chosen_order, order, 100, replications=REPLICATIONS),
        ]
    )
    report("arch_size_models", table(rates.rename(columns={"process": "case"}), "case"))


if __name__ == "__main__":
    for part in (laws, models):
        if sys.argv[1:] in ([], [part.__name__]):
            part()
