"""Clusters, panels, time series, curved means and surveys, for the studies of the verdict.

Each process draws y = mean + exp(strength x) e, so a strength of 0 is a true null. Its columns are
named after the keywords that a user would declare them with.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

import hettest as ht
from benchmarks.nulls import Columns
from hettest import simulation as sim
from hettest._data.build import from_arrays
from hettest.fits.solve import solve_any

ERRORS = ("normal", "t3", "chi2_4")
_BURN_IN = 30


def fit_of(s: sim.Sample):
    """The sample's fit with all its keywords, without the cost of reading a formula."""
    declared = {k: s.data[k] for k in ("cluster", "time", "sample_weights") if k in s.data}
    if absorbed := [s.data[k] for k in s.data if k.startswith("absorb")]:
        declared["absorb"] = absorbed
    data = from_arrays(s.endog, s.exog[:, bool(absorbed) :], **declared)
    if "instrument" in s.data:
        instruments = s.data[["instrument", "z"]].assign(const=1.0)
        data = replace(data, instruments=from_arrays(s.data["y"], instruments).x)
    return solve_any(data)


def diagnose(s: sim.Sample, n_resamples: int = 99, **options) -> ht.Diagnosis:
    return ht.diagnose(fit_of(s), n_resamples=n_resamples, rng=s.seed, progress=False, **options)


def verdict(s: sim.Sample) -> ht.HypothesisTest:
    return diagnose(s).verdict


def errors_of(name: str, size, rng: Generator) -> np.ndarray:
    """Errors of mean 0 and variance 1."""
    if name == "t3":
        return rng.standard_t(3, size) / np.sqrt(3)
    if name == "chi2_4":
        return (rng.chisquare(4, size) - 4) / np.sqrt(8)
    return rng.standard_normal(size)


def _process(name: str, draw, errors: str, formula: str = "y ~ x + z", **options) -> sim.Process:
    sampler, labels = partial(draw, errors=errors, **options), {"data": name, "errors": errors}
    return sim.Process(f"{name}, {errors}", sampler, formula, labels=labels)


def _clusters(
    n, rng, *, errors, count, unequal=False, between=1.0, z_slope=1.0, strength=0.0
) -> Columns:
    """Half the error's variance is the cluster's, and so is `between` of x's. z varies by row."""
    shares = np.exp(3 * np.arange(count) / (count - 1)) if unequal else np.ones(count)
    unit = np.searchsorted(np.cumsum(shares) / shares.sum(), (np.arange(n) + 0.5) / n)
    x = np.sqrt(between) * rng.standard_normal(count)[unit]
    x += np.sqrt(1 - between) * rng.standard_normal(n)
    z, e = rng.standard_normal(n), errors_of(errors, count, rng)[unit] + errors_of(errors, n, rng)
    y = x + z_slope * z + np.exp(strength * x) * e / np.sqrt(2)
    return {"y": y, "x": x, "z": z, "cluster": unit}


def clusters(name: str, errors: str, formula: str = "y ~ x + z", **options) -> sim.Process:
    """If they are `unequal`, the largest cluster has 20 times the rows of the smallest."""
    return _process(name, _clusters, errors, formula, **options)


def _panel(
    n, rng, *, errors, periods, rho=0.0, missing=0.0, two_way=False, timed=True, strength=0.0
) -> Columns:
    units = -(-round(n / (1 - missing)) // periods)
    rows = np.sort(rng.permutation(units * periods)[:n])
    shocks = errors_of(errors, (units, periods + _BURN_IN), rng)
    e = lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks)[:, _BURN_IN:].ravel()[rows]
    (unit, time), effect = np.divmod(rows, periods), rng.standard_normal(units)
    x = 2 * time / (periods - 1) + (effect[unit] + rng.standard_normal(n)) / 2
    z = rng.standard_normal(n)
    y = x + z + 2 * effect[unit] + np.exp(strength * x) * e
    columns = {"x": x, "z": z, "absorb": unit} | ({"time": time} if timed else {})
    if two_way:
        return columns | {"y": y + rng.standard_normal(periods)[time], "absorb time": time}
    return columns | {"y": y}


def panel(name: str, errors: str, **options) -> sim.Process:
    """Unit effects that x is correlated with, a trend in x, and AR(1) errors within each unit."""
    return _process(name, _panel, errors, **options)


def _uneven(n, rng, *, errors, times, strength=0.0) -> Columns:
    """An AR(1) of 0.9 for each unit of time, seen only at each unit's own `times`."""
    unit, time, label = times(n, rng)
    gaps = np.where(np.diff(unit, prepend=-1) == 0, np.diff(time, prepend=0), np.inf)
    e, kept = errors_of(errors, n, rng), 0.9**gaps
    for i in range(n):
        e[i] = kept[i] * e[i - 1] + np.sqrt(1 - kept[i] ** 2) * e[i]
    effect = rng.standard_normal(unit[-1] + 1)[unit]
    x = time / time.std() + np.bincount(unit)[unit] / 4 + (effect + rng.standard_normal(n)) / 2
    z = rng.standard_normal(n)
    y = x + z + 2 * effect + np.exp(strength * x) * e
    return {"y": y, "x": x, "z": z, "absorb": unit, "time": label}


def _waves(n, rng):
    unit, wave = np.divmod(np.arange(n), 6)
    years = np.array([0, 1, 2, 3, 10, 20])[wave]
    return unit, years, (30 + years).astype("datetime64[Y]").astype("datetime64[s]")


def _visits(n, rng, label):
    """Two to eight visits for each unit, at any moment of 20 units of time."""
    unit = np.repeat(np.arange(n), rng.integers(2, 9, n))[:n]
    unit[-1] = unit[-2]
    time = rng.uniform(0, 20, n)
    time = time[np.lexsort((time, unit))]
    return unit, time, label(time, np.diff(unit, prepend=-1) != 0)


def _timestamps(time, is_first):
    return (time * 1e13).astype("datetime64[us]")


def _seconds(time, is_first):
    """Every unit starts at the same second, so the times repeat."""
    starts = np.maximum.accumulate(np.where(is_first, np.arange(len(time)), 0))
    return 1_600_000_000 + np.ceil(1e8 * (time - time[starts])).astype(np.int64)


UNEVEN = {
    "uneven waves, as dates": _waves,
    "timestamps that never repeat": partial(_visits, label=_timestamps),
    "irregular integer times": partial(_visits, label=_seconds),
}


def uneven(name: str, errors: str, **options) -> sim.Process:
    """A panel with one of the `UNEVEN` times. x rises with time and with a unit's visits."""
    return _process(name, _uneven, errors, times=UNEVEN[name], **options)


def _series(n, rng, *, errors, rho=0.0, theta=0.0, arch=0.0, strength=0.0) -> Columns:
    total = n + 3 * _BURN_IN
    x = lfilter([np.sqrt(0.75)], [1, -0.5], rng.standard_normal(total))
    shocks = errors_of(errors, total, rng) * np.exp(strength * x)
    for t in range(1, total if arch else 0):
        shocks[t] *= np.sqrt(1 + arch * shocks[t - 1] ** 2)
    y = x + lfilter([1, theta], [1, -rho], shocks)
    return {"y": y[-n:], "x": x[-n:], "time": np.arange(n)}


def series(name: str, errors: str, **options) -> sim.Process:
    """ARMA(1, 1) errors, and an AR(1) regressor with a coefficient of 0.5."""
    return _process(name, _series, errors, "y ~ x", **options)


CURVES = {
    "quadratic": lambda x, z: x * x,
    "exponential": lambda x, z: np.exp(x),
    "sine": lambda x, z: np.sin(2 * x),
    "interaction": lambda x, z: x * z,
}


def _curved(n, rng, *, errors, shape="quadratic", bend=0.0, strength=0.0) -> Columns:
    x, z = rng.uniform(0, 3, (2, n))
    curve, line = CURVES[shape](x, z), np.column_stack([np.ones(n), x, z])
    curve -= line @ np.linalg.lstsq(line, curve)[0]
    y = x + z + bend * curve / curve.std() + (1 + strength * x) * errors_of(errors, n, rng)
    return {"y": y, "x": x, "z": z}


def curved(name: str, errors: str, **options) -> sim.Process:
    """x and z are uniform on (0, 3), and the scale is 1 + strength x.

    What a line leaves of the curve has `bend` times the errors' standard deviation.
    """
    return _process(name, _curved, errors, **options)


def _survey(n, rng, *, errors, drawn_by, strength=0.0) -> Columns:
    x, z = rng.standard_normal(8 * n), 1.0 * (rng.random(8 * n) < 0.3)
    e = errors_of(errors, 8 * n, rng)
    y = x + z + np.exp(strength * x) * e
    is_favoured = {"group": z > 0, "response": y > 1, "error": np.abs(e) * (x > 0) > 1}[drawn_by]
    chance = np.where(is_favoured, 1, 0.25)
    rows = np.flatnonzero(rng.random(8 * n) < chance)[:n]
    return {"y": y[rows], "x": x[rows], "z": z[rows], "sample_weights": 1 / chance[rows]}


def survey(name: str, errors: str, **options) -> sim.Process:
    """Some rows are four times as likely to be drawn, and get a quarter of the weight."""
    return _process(name, _survey, errors, **options)


def _endogenous(n, rng, *, errors) -> Columns:
    (instrument, z), e = rng.standard_normal((2, n)), errors_of(errors, n, rng)
    x = instrument + np.exp(instrument / 2) * (0.8 * e + 0.6 * rng.standard_normal(n))
    return {"y": x + z + e, "x": x, "z": z, "instrument": instrument}


def endogenous(name: str, errors: str) -> sim.Process:
    """x moves with the error, by more where its instrument is large."""
    return _process(name, _endogenous, errors)
