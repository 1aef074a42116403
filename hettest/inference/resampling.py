"""Samples under a null hypothesis, replicates that no number of workers changes, and p-values."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Protocol

import numpy as np

from hettest._data.checks import check_count
from hettest._limits import limits
from hettest._linalg.tolerances import TIED
from hettest._parallel import Progress, check_execution, run_tasks
from hettest.exceptions import InputError

Seed = int | np.random.Generator | None

_CELLS_PER_BLOCK = 500_000
_MOST_DRAWS_PER_BLOCK = 125


class Scheme(Protocol):
    """A source of samples."""

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """`count` samples, along the first axis."""


@dataclass(frozen=True)
class Permutations:
    """Shuffles of `values`."""

    values: np.ndarray

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        rows = np.tile(self.values, (count, 1))
        return rng.permuted(rows, axis=1, out=rows)


@dataclass(frozen=True)
class PermutedErrors:
    """Shuffles of `pool`, each filled up to length `n` with draws from it."""

    pool: np.ndarray
    n: int

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        rows = np.empty((count, self.n))
        rows[:, : self.pool.size] = self.pool
        rows[:, self.pool.size :] = rng.choice(self.pool, size=(count, self.n - self.pool.size))
        return rng.permuted(rows, axis=1, out=rows)


@dataclass(frozen=True)
class RandomSigns:
    """`n` independent signs, as in the wild bootstrap."""

    n: int

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.choice([-1.0, 1.0], size=(count, self.n))


@dataclass(frozen=True)
class DonorClusters:
    """Samples in which each cluster takes the `errors` of a donor, drawn in proportion to its size.

    The rows are sorted by cluster, and shuffled within it. A cluster reads its donor's rows from a
    random start, and goes round again if it needs more.
    """

    errors: np.ndarray
    sizes: np.ndarray

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        sizes, n = self.sizes, len(self.errors)
        first = rng.integers(n, size=(count, len(sizes)))
        if len(sizes) == n:
            return self.errors[first]
        starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
        donor_start, donor_size = starts[first], np.repeat(sizes, sizes)[first]
        offset, base, length = (
            np.repeat(each.astype(np.uint32), sizes, axis=1)
            for each in (first - donor_start, donor_start, donor_size)
        )
        offset += (np.arange(n) - starts).astype(np.uint32)
        return self.errors[base + offset % length]


@dataclass(frozen=True)
class NormalDraws:
    """Arrays of independent standard normals, from which a Gaussian limit is simulated."""

    shape: tuple[int, ...]

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.standard_normal((count, *self.shape))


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

    def replicate(
        self,
        scheme: Scheme,
        statistic: Callable[[np.ndarray], np.ndarray],
        *,
        cells: float,
        label: str = "Resampling",
    ) -> np.ndarray:
        """`statistic` of each sample that `scheme` draws. It takes a block of samples at a time.

        `cells` is the work of one replicate, in units of about 0.1 microsecond or one stored
        number (rows times quantiles, say). It alone sets the size of a block, and each block has
        its own stream, so the result does not depend on the workers.
        """
        size = int(np.clip(_CELLS_PER_BLOCK // max(cells, 1), 1, _MOST_DRAWS_PER_BLOCK))
        counts = [min(size, self.n_resamples - at) for at in range(0, self.n_resamples, size)]
        entropy = int(generator(self.rng).integers(2**63))
        blocks = run_tasks(
            _run_block,
            list(enumerate(counts)),
            (entropy, scheme, statistic),
            n_jobs=self.n_jobs,
            progress=self.progress,
            label=label,
            sizes=counts,
        )
        first = next(blocks)
        limits.check("cells", first[0].size * self.n_resamples, "The table of replicates")
        return np.concatenate([first, *blocks])


def _run_block(
    block: int, count: int, entropy: int, scheme: Scheme, statistic: Callable[[np.ndarray], Any]
) -> np.ndarray:
    return np.asarray(statistic(scheme.draw(np.random.default_rng([entropy, block]), count)))


def upper_pvalue(statistic: float, draws: np.ndarray) -> float:
    """(1 + count) / (1 + draws), counting the draws that reach the statistic."""
    reached = (draws >= statistic) | np.isclose(draws, statistic, rtol=TIED, atol=0)
    return (1 + int(reached.sum())) / (1 + draws.size)


@dataclass(frozen=True)
class Replicates:
    """The `Distribution` of a statistic's null `draws`, among which the data count as one more."""

    draws: np.ndarray
    name: str

    def sf(self, x: float) -> float:
        return upper_pvalue(x, self.draws)

    def cdf(self, x: float) -> float:
        return upper_pvalue(-x, -self.draws)

    def isf(self, alpha: float) -> float:
        """The value that a statistic must exceed for `sf` to be at most `alpha`."""
        rank = int(np.floor(alpha * (self.draws.size + 1) + TIED))
        return float(np.sort(self.draws)[-rank]) if rank else np.inf

    def ppf(self, probability: float) -> float:
        return -Replicates(-self.draws, self.name).isf(probability)
