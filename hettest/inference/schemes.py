"""Ways to draw samples under a null hypothesis. Each scheme is its one method, `draw`."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np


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
