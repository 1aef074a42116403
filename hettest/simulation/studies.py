"""Studies of size, power, coverage and error, as tidy frames."""

import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hettest._data.checks import check_count, check_probability
from hettest._limits import limits
from hettest._parallel import Progress
from hettest.exceptions import InputError, doubt
from hettest.inference.resampling import Seed
from hettest.output.atomic import PathLike
from hettest.simulation.checkpoint import Outcome
from hettest.simulation.process import Process, Sample
from hettest.simulation.regression import fixed_columns, location_scale
from hettest.simulation.runner import Study, run_study

Test = Callable[[Sample], Any]

_RATE_COLUMNS = ("test", "alpha", "rate", "mc_error", "replications", "failed", "failure")
_CELL_COLUMNS = ("process", "n", "replication")


def rejection_rates(
    tests: Test | Mapping[str, Test],
    processes: Process | Iterable[Process],
    sizes: int | Iterable[int] = 200,
    *,
    replications: int = 1000,
    alpha: float | Iterable[float] = 0.05,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
    checkpoint: PathLike | None = None,
) -> pd.DataFrame:
    """Estimate how often each test rejects, under each process and at each sample size.

    Every test sees the same samples. A row depends neither on the other rows, nor on `n_jobs`,
    joblib's backend or resuming. The tests' own HettestWarnings are not shown.

    Parameters
    ----------
    tests : callable, or dict of them by name
        Each takes a `Sample`. It returns a p-value, anything with a ``pvalue``, or a dict of
        these, by which several tests share one fit.
    processes : Process, or several
    sizes : int, or several
    replications : int
    alpha : float, or several
        A test rejects when its p-value is at most alpha.
    rng : int, Generator or None
    n_jobs : int, optional
        The number of worker processes, as in joblib.
    progress : bool or "auto"
    checkpoint : path, optional
        A file that keeps the finished replications. The same call resumes from it, at any
        `alpha`; a different study is refused.

    Returns
    -------
    DataFrame
        A row for each ``test``, ``process``, ``n`` and ``alpha``, with the process's labels, the
        ``rate`` and its standard error ``mc_error``. The rate is over the ``replications`` that
        gave a p-value. ``failed`` counts those that raised an `InputError` or gave NaN, and
        ``failure`` is the first one's reason.
    """
    levels = _distinct("alpha", [check_probability("alpha", a) for a in _several(alpha)])
    named = tests if isinstance(tests, Mapping) else {"": tests}
    study = _study(named, _pvalues, processes, sizes, replications)
    cells = run_study(study, rng, n_jobs, progress, checkpoint)
    rows, failures = [], []
    for name, test in study.functions.items():
        for key in _keys(cells.values(), name):
            label = ": ".join(filter(None, (name, key))) or getattr(test, "__name__", "test")
            for (position, n), outcomes in cells.items():
                pvalues, failure = _column(outcomes, name, key)
                cell = {"test": label, **_labels(study.processes[position], n)}
                rows += [{**cell, **_rate(pvalues, a), "failure": failure} for a in levels]
                failures += [f"{label}: {failure}"] if failure else []
    if failures:
        doubt(
            f"Some replications failed, and the column 'failed' counts them. {failures[0]}",
            "failed-replications",
        )
    return _last(pd.DataFrame(rows), ["n", *_RATE_COLUMNS[1:]])


def replicate(
    function: Test,
    processes: Process | Iterable[Process],
    sizes: int | Iterable[int] = 200,
    *,
    replications: int = 1000,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
    checkpoint: PathLike | None = None,
) -> pd.DataFrame:
    """Collect any numbers from each replication, such as a coverage or a squared error.

    `function` takes a `Sample` and returns a number, or a dict or Series of numbers. The other
    arguments, and the samples, are those of `rejection_rates`.

    Returns
    -------
    DataFrame
        A row for each ``process``, ``n`` and ``replication``, with the process's labels and a
        column for each number (``value`` for a lone one). Where `function` raised an
        `InputError` the numbers are NaN, and ``failure`` is its message.
    """
    study = _study({"": function}, _numbers, processes, sizes, replications)
    cells = run_study(study, rng, n_jobs, progress, checkpoint)
    keys = _keys(cells.values(), "")
    taken = {"failure", *_CELL_COLUMNS, *(label for p in study.processes for label in p.labels)}
    if clash := taken.intersection(keys):
        raise InputError(f"The table has its own column {clash.pop()!r}: rename that number.")
    frames = []
    for (position, n), outcomes in cells.items():
        numbers = {key or "value": _column(outcomes, "", key)[0] for key in keys}
        reasons = [part if isinstance(part := outcome[""], str) else "" for outcome in outcomes]
        cell = {**_labels(study.processes[position], n), "replication": range(len(outcomes))}
        frames.append(pd.DataFrame({**cell, **numbers, "failure": reasons}))
    table = pd.concat(frames, ignore_index=True)
    failed = table["failure"][table["failure"] != ""]
    if len(failed):
        doubt(
            f"{len(failed)} replications failed, and their numbers are NaN. {failed.iloc[0]}",
            "failed-replications",
        )
    return _last(table, ["n", "replication", *numbers, "failure"])


def power(
    tests: Test | Mapping[str, Test],
    exog: Any,
    *,
    scale: str = "linear",
    on: str | None = None,
    strength: float | Iterable[float] = (0.0, 0.5, 1.0, 2.0),
    errors: Any = "normal",
    mean: Any = None,
    replications: int = 1000,
    alpha: float | Iterable[float] = 0.05,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
    checkpoint: PathLike | None = None,
) -> pd.DataFrame:
    """Estimate the power of tests on your own design matrix, `exog`, which is held fixed.

    `scale`, `on`, `errors` and `mean` are as in `location_scale`. With the default linear shape,
    σ is 1 + `strength` times as large at the top of the first regressor's range as at its bottom;
    strength 0 gives the size. The other arguments, and the result, are those of `rejection_rates`.
    """
    columns = fixed_columns(exog)
    processes = [
        location_scale(columns, errors, scale, strength=s, on=on, mean=mean)
        for s in _distinct("strength", _several(strength))
    ]
    return rejection_rates(
        tests,
        processes,
        len(next(iter(columns.values()))),
        replications=replications,
        alpha=alpha,
        rng=rng,
        n_jobs=n_jobs,
        progress=progress,
        checkpoint=checkpoint,
    )


def _study(
    functions: Mapping[str, Test],
    extract: Callable[[Any], dict[str, float]],
    processes: Any,
    sizes: Any,
    replications: int,
) -> Study:
    if not functions or not all(isinstance(k, str) and callable(f) for k, f in functions.items()):
        raise InputError("A test must be a function of a sample; several go in a dict, by name.")
    processes = _several(processes)
    for process in processes:
        if not isinstance(process, Process):
            raise InputError(f"processes must be Process objects, not {process!r}.")
        if clash := set(process.labels).intersection(_RATE_COLUMNS + _CELL_COLUMNS):
            raise InputError(f"The table has its own column {clash.pop()!r}: rename that label.")
    _distinct("The names of the processes", [process.name for process in processes])
    sizes = _distinct("sizes", [check_count("sizes", n) for n in _several(sizes)])
    replications = check_count("replications", replications)
    limits.check("rows", max(sizes), "The sample")
    limits.check("rows", len(processes) * len(sizes) * replications, "The table of replications")
    return Study(dict(functions), extract, processes, sizes, replications)


def _several(value: Any) -> list[Any]:
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def _distinct(name: str, values: list[Any]) -> list[Any]:
    if not values:
        raise InputError(f"{name} must not be empty.")
    for k, value in enumerate(values):
        if value in values[:k]:
            raise InputError(f"{name} must be distinct, but {value!r} comes twice.")
    return values


def _named(result: Any) -> dict[str, Any]:
    if isinstance(result, Mapping | pd.Series):
        return {str(key): value for key, value in result.items()}
    return {"": result}


def _numbers(result: Any) -> dict[str, float]:
    numbers = _named(result)
    for value in numbers.values():
        if not isinstance(value, Real | np.bool_):
            raise InputError(f"function must return a number or a dict of them, not {value!r}.")
    return {key: float(value) for key, value in numbers.items()}


def _pvalues(result: Any) -> dict[str, float]:
    pvalues = {key: getattr(value, "pvalue", value) for key, value in _named(result).items()}
    for p in pvalues.values():
        if isinstance(p, bool) or not isinstance(p, Real) or float(p) < 0 or float(p) > 1:
            raise InputError(
                "A test must return a p-value between 0 and 1, something with a .pvalue, or a "
                f"dict of these, not {p!r}."
            )
    return {key: float(p) for key, p in pvalues.items()}


def _keys(cells: Iterable[list[Outcome]], name: str) -> list[str]:
    """The names of all the numbers that one function ever returned."""
    parts = (outcome[name] for outcomes in cells for outcome in outcomes)
    keys = dict.fromkeys(key for part in parts if isinstance(part, dict) for key in part)
    return list(keys) or [""]


def _column(outcomes: list[Outcome], name: str, key: str) -> tuple[np.ndarray, str]:
    """One number from each replication, and why the first that is NaN is so."""
    parts = [outcome[name] for outcome in outcomes]
    values = np.array([math.nan if isinstance(p, str) else p.get(key, math.nan) for p in parts])
    for index in np.flatnonzero(np.isnan(values))[:1]:
        return values, first if isinstance(first := parts[index], str) else "It gave no p-value."
    return values, ""


def _labels(process: Process, n: int) -> dict[str, Any]:
    return {"process": process.name, **process.labels, "n": n}


def _rate(pvalues: np.ndarray, alpha: float) -> dict[str, float]:
    valid = pvalues[~np.isnan(pvalues)]
    rate = float(np.mean(valid <= alpha)) if valid.size else math.nan
    return {
        "alpha": alpha,
        "rate": rate,
        "mc_error": math.sqrt(rate * (1 - rate) / max(valid.size, 1)),
        "replications": valid.size,
        "failed": pvalues.size - valid.size,
    }


def _last(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    return table[[*(column for column in table if column not in columns), *columns]]
