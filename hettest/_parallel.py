"""Independent tasks on joblib, in order, with a progress bar for long work."""

import sys
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from contextvars import ContextVar
from functools import partial
from numbers import Integral
from typing import Any, Literal, TypeVar

from hettest._limits import current_limits, imposed
from hettest.exceptions import InputError

T = TypeVar("T")
Progress = bool | Literal["auto"]
Task = tuple[Any, ...]

_QUIET_SECONDS = 2.0

# Where the running code is: outside any task, in a task of a serial run, or in a worker.
_place: ContextVar[Literal["outside", "task", "worker"]] = ContextVar("place", default="outside")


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

    Large data belong in `shared`, which goes to a cluster once. Ctrl-C is heard between tasks,
    so keep each well under a second. `sizes` says how many units of the progress bar each task
    is worth. A run inside a task shows no bar of its own, and inside a worker it is serial.
    """
    check_execution(n_jobs, progress)
    sizes = [1] * len(tasks) if sizes is None else sizes
    results = _dispatch(partial(_apply, function, shared, current_limits()), tasks, n_jobs, prefer)
    with progress_bar(label, sum(sizes), progress) as advance, closing(results):
        for result, size in zip(results, sizes, strict=True):
            advance(size)
            yield result


@contextmanager
def progress_bar(label: str, total: int, progress: Progress) -> Iterator[Callable[[int], None]]:
    """A function that counts finished work. With "auto", its bar appears after two seconds."""
    shown = progress and sys.stderr is not None and _place.get() == "outside"
    due = time.monotonic() + (_QUIET_SECONDS if progress == "auto" else 0)
    bar, done = None, 0

    def advance(size: int) -> None:
        nonlocal bar, done
        done += size
        if bar is not None:
            bar.update(size)
        elif shown and time.monotonic() >= due:
            bar = _progress_bar(label, done, total)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()


@contextmanager
def as_one_task() -> Iterator[None]:
    """Inside this, no run shows a bar of its own."""
    token = _place.set("worker" if _place.get() == "worker" else "task")
    try:
        yield
    finally:
        _place.reset(token)


def check_execution(n_jobs: object, progress: object) -> None:
    """Refuse an `n_jobs` or a `progress` that means nothing."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(
            f"n_jobs must be None, a number of workers, or -1 for every core, not {n_jobs!r}."
        )
    if progress not in (True, False, "auto"):
        raise InputError(f"progress must be True, False or 'auto', not {progress!r}.")


class _NotebookLine:
    """A line of a cell's output that each write replaces, so a closed bar leaves nothing behind."""

    def __init__(self) -> None:
        from IPython.display import display

        self._handle = display({"text/plain": ""}, raw=True, display_id=True)

    def write(self, text: str) -> None:
        if self._handle is not None:
            self._handle.update({"text/plain": text.strip()}, raw=True)

    def flush(self) -> None:
        """Each write shows at once."""


def _progress_bar(label: str, done: int, total: int) -> Any:
    from tqdm import tqdm

    in_notebook = "ipykernel" in sys.modules
    pause = 0.5 if in_notebook or sys.stderr.isatty() else 30  # A log file keeps every redraw.
    return tqdm(
        file=_NotebookLine() if in_notebook else sys.stderr,
        total=total,
        initial=done,
        desc=label,
        unit="",
        leave=False,
        mininterval=pause,
        maxinterval=2 * pause,
    )


def _apply(
    function: Callable[..., T], shared: Task, limits: dict[str, int], task: Task, in_worker: bool
) -> T:
    token = _place.set("worker" if in_worker or _place.get() == "worker" else "task")
    try:
        with imposed(limits):
            return function(*task, *shared)
    finally:
        _place.reset(token)


def _in_worker(task: Task, job: Callable[[Task, bool], T]) -> T:
    from joblib import parallel_config

    with parallel_config(backend="sequential"):  # for a task that calls joblib itself
        return job(task, True)


def _dispatch(
    job: Callable[[Task, bool], T], tasks: Sequence[Task], n_jobs: int | None, prefer: str
) -> Generator[T, None, None]:
    """Run the tasks wherever `n_jobs` and joblib's active configuration say."""
    workers = _count_workers(n_jobs) if len(tasks) > 1 else 1
    if workers == 1:
        yield from (job(task, False) for task in tasks)
        return
    from joblib import Parallel, delayed, wrap_non_picklable_objects
    from joblib.parallel import get_active_backend

    backend, _ = get_active_backend()
    if type(backend).__name__ == "DaskDistributedBackend":
        yield from _on_cluster(job, tasks, backend.client, backend.submit_kwargs)
        return
    if type(backend).__name__ == "MultiprocessingBackend":  # Its pickle refuses local functions.
        job = wrap_non_picklable_objects(job)
    calls = [delayed(_in_worker)(task, job) for task in tasks]
    # Copy-on-write maps are writable, so numba needs no second signature for them.
    pool = partial(Parallel, workers, prefer=prefer, batch_size=1, mmap_mode="c")
    if backend.supports_return_generator:
        yield from pool(return_as="generator")(calls)
        return
    with pool() as parallel:  # in rounds, so that progress is still shown and saved
        for start in range(0, len(calls), 8 * workers):
            yield from parallel(calls[start : start + 8 * workers])


def _count_workers(n_jobs: int | None) -> int:
    if n_jobs == 1 or _place.get() == "worker" or _in_dask_task():
        return 1
    if n_jobs is None and "joblib" not in sys.modules:  # then nobody can have configured it
        return 1
    from joblib import effective_n_jobs

    return max(1, effective_n_jobs(n_jobs))


def _in_dask_task() -> bool:
    """Whether the caller is itself a Dask task, which must not wait for other tasks."""
    get_worker = getattr(sys.modules.get("distributed"), "get_worker", None)
    try:
        return get_worker is not None and get_worker() is not None
    except ValueError:
        return False


def _on_cluster(
    job: Callable[[Task, bool], T], tasks: Sequence[Task], client: Any, options: dict[str, Any]
) -> Generator[T, None, None]:
    """Run the tasks on the client of joblib's Dask backend.

    The backend would scatter large arguments, and scattered data die with the worker that holds
    them. Here they are the result of a task, which the scheduler can run again.
    """
    import cloudpickle

    options = {**options, "pure": False}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        data = client.submit(cloudpickle.loads, cloudpickle.dumps(job), **options)
    # As bytes, a task is opaque to Dask, which gives tuples and strings meanings of its own.
    futures = client.map(_on_worker, [cloudpickle.dumps(t) for t in tasks], job=data, **options)
    futures.reverse()
    try:
        while futures:
            result = futures[-1].result()
            futures.pop()
            yield result
    finally:
        client.cancel([*futures, data])


def _on_worker(task: bytes, job: Callable[[Task, bool], T]) -> T:
    import cloudpickle

    return _in_worker(cloudpickle.loads(task), job)
