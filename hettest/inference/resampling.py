"""Replicates that are the same whatever the number of workers, and their p-values."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from hettest._data.checks import check_count
from hettest._limits import limits
from hettest._parallel import Progress, check_execution, run_tasks
from hettest.exceptions import InputError

Seed = int | np.random.Generator | None

# Statistics this close, relatively, are equal: rounding must not decide a tie.
TIE_TOLERANCE = 1e-9

_CELLS_PER_BLOCK = 500_000
_MOST_DRAWS_PER_BLOCK = 125


def generator(rng: Seed) -> np.random.Generator:
    """The generator that an ``rng=`` argument stands for."""
    is_seed = isinstance(rng, Integral) and not isinstance(rng, bool) and rng >= 0
    if not (is_seed or rng is None or isinstance(rng, np.random.Generator)):
        raise InputError(
            f"rng must be a whole number that is not negative, a numpy Generator, or None for "
            f"fresh entropy, not {rng!r}."
        )
    return np.random.default_rng(rng)


@dataclass(frozen=True)
class Resampler:
    """The four resampling options of a public call, checked, and the loop that they drive."""

    n_resamples: int = 999
    rng: Seed = 0
    n_jobs: int | None = None
    progress: Progress = "auto"

    def __post_init__(self) -> None:
        limits.check("resamples", check_count("n_resamples", self.n_resamples, 2), "The call")
        generator(self.rng)
        check_execution(self.n_jobs, self.progress)

    def run(
        self, draw: Callable[..., np.ndarray], *shared: Any, cells: float, label: str = "Resampling"
    ) -> np.ndarray:
        """Stack the replicates from ``draw(generator, count, *shared)``, block by block.

        `draw` is a module-level function that returns `count` replicates along its first axis.
        `cells` is the work of one replicate, in units of about 0.1 microsecond or one stored
        number (rows times quantiles, say). It alone sets the size of a block, and each block has
        its own stream, so the result does not depend on the workers.
        """
        size = int(np.clip(_CELLS_PER_BLOCK // max(cells, 1), 1, _MOST_DRAWS_PER_BLOCK))
        counts = [min(size, self.n_resamples - at) for at in range(0, self.n_resamples, size)]
        entropy = int(generator(self.rng).integers(2**63))
        blocks = run_tasks(
            _run_block,
            [(draw, entropy, block, count) for block, count in enumerate(counts)],
            shared,
            n_jobs=self.n_jobs,
            progress=self.progress,
            label=label,
            sizes=counts,
        )
        first = next(blocks)
        limits.check("cells", first[0].size * self.n_resamples, "The table of replicates")
        return np.concatenate([first, *blocks])


def _run_block(
    draw: Callable[..., np.ndarray], entropy: int, block: int, count: int, *shared: Any
) -> np.ndarray:
    return np.asarray(draw(np.random.default_rng([entropy, block]), count, *shared))


def permutations(rng: np.random.Generator, count: int, values: np.ndarray) -> np.ndarray:
    """`count` shuffles of `values`, one in each row."""
    rows = np.tile(values, (count, 1))
    return rng.permuted(rows, axis=1, out=rows)


def permuted_errors(rng: np.random.Generator, count: int, pool: np.ndarray, n: int) -> np.ndarray:
    """`count` shuffles of `pool`, each filled up to length `n` with draws from it.

    A quantile fit makes p residuals exactly zero. They are no sample of the errors, so the pool
    leaves them out.
    """
    rows = np.empty((count, n))
    rows[:, : pool.size] = pool
    rows[:, pool.size :] = rng.choice(pool, size=(count, n - pool.size))
    return rng.permuted(rows, axis=1, out=rows)


def error_pool(resid: np.ndarray, n_params: int) -> np.ndarray:
    """The sorted residuals of a quantile fit, less the `n_params` that it forced to zero.

    Further zeros are ties in the data, and stay.
    """
    return np.sort(resid[np.argsort(np.abs(resid), kind="stable")[n_params:]])


def upper_pvalue(statistic: float, draws: np.ndarray) -> float:
    """(1 + count) / (1 + draws), counting the draws that reach the statistic."""
    reached = (draws >= statistic) | np.isclose(draws, statistic, rtol=TIE_TOLERANCE, atol=0)
    return (1 + int(reached.sum())) / (1 + draws.size)


def upper_critical_value(draws: np.ndarray, alpha: float) -> float:
    """The value that a statistic must exceed for `upper_pvalue` to be at most `alpha`."""
    rank = int(np.floor(alpha * (draws.size + 1) + TIE_TOLERANCE))
    return float(np.sort(draws)[-rank]) if rank else np.inf
