"""Independent tasks on joblib, in order, with a progress bar for long work."""

import sys
from collections.abc import Callable, Iterator, Sequence
from numbers import Integral
from typing import Any, Literal, TypeVar

from hettest.exceptions import InputError

T = TypeVar("T")
Progress = bool | Literal["auto"]

_QUIET_SECONDS = 2.0


def run_tasks(
    function: Callable[..., T],
    tasks: Sequence[tuple[Any, ...]],
    shared: tuple[Any, ...] = (),
    *,
    n_jobs: int | None = None,
    progress: Progress = "auto",
    label: str = "",
    sizes: Sequence[int] | None = None,
    prefer: Literal["threads", "processes"] = "threads",
) -> Iterator[T]:
    """Yield ``function(*task, *shared)`` for each task, in order.

    Large arrays belong in `shared`, each as an argument of its own: that is how joblib's Dask
    backend knows to send them once. Ctrl-C is heard between tasks, so keep each well under a
    second. `sizes` says how many units of the progress bar each task is worth.
    """
    check_execution(n_jobs, progress)
    from joblib import Parallel, delayed
    from tqdm import tqdm

    sizes = [1] * len(tasks) if sizes is None else sizes
    with tqdm(
        total=sum(sizes),
        desc=label,
        unit="",
        leave=False,
        disable=progress is False or sys.stderr is None,
        delay=_QUIET_SECONDS if progress == "auto" else 0,
        mininterval=0.5,
    ) as bar:
        parallel = Parallel(n_jobs=n_jobs, prefer=prefer, return_as="generator", batch_size=1)
        results = parallel(delayed(function)(*task, *shared) for task in tasks)
        for result, size in zip(results, sizes, strict=True):
            bar.update(size)
            yield result


def check_execution(n_jobs: object, progress: object) -> None:
    """Refuse an `n_jobs` or a `progress` that means nothing."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(
            f"n_jobs must be None, a number of workers, or -1 for every core, not {n_jobs!r}."
        )
    if progress not in (True, False, "auto"):
        raise InputError(f"progress must be True, False or 'auto', not {progress!r}.")
