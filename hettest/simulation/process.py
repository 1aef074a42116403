"""A data-generating process, and the sample that a test sees."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hettest._data.checks import check_count
from hettest._limits import limits
from hettest.exceptions import InputError
from hettest.inference.resampling import Seed, generator


@dataclass(frozen=True, eq=False)
class Process:
    """A named way to draw data, with the formula that describes them.

    Attributes
    ----------
    name : str
        Labels the results. It also keys the random numbers, so a process draws the same samples
        whatever else is in a study.
    sampler : callable
        ``sampler(n, rng)`` returns a frame or a dict of columns.
    formula : str
        The mean model.
    scale_formula : str or None
        The scale regressors, where they are not the mean's.
    labels : dict
        Further columns for the results, such as ``{"errors": "t3", "strength": 0.5}``.
    """

    name: str
    sampler: Callable[[int, np.random.Generator], Any] = field(repr=False)
    formula: str = "y ~ x"
    scale_formula: str | None = None
    labels: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and callable(self.sampler)):
            raise InputError("A Process takes a name, then a function of (n, rng).")

    def draw(self, n: int, rng: Seed = 0) -> pd.DataFrame:
        """Return a sample of `n` rows."""
        limits.check("rows", check_count("n", n), "The sample")
        data = pd.DataFrame(self.sampler(n, generator(rng)))
        if len(data) != n:
            raise InputError(f"The process {self.name!r} drew {len(data)} rows, not {n}.")
        return data


@dataclass(frozen=True, eq=False)
class Sample:
    """One replication's data, as a test receives them.

    Attributes
    ----------
    data : DataFrame
        The test's own copy.
    process : Process
        What drew them.
    seed : int
        Pass it as ``rng=`` to whatever resamples. It differs in each replication, and is
        independent of the data.
    """

    data: pd.DataFrame
    process: Process
    seed: int

    @property
    def formula(self) -> str:
        """The process's mean model."""
        return self.process.formula

    @property
    def endog(self) -> np.ndarray:
        """The formula's response, as a vector."""
        return self._arrays[0]

    @property
    def exog(self) -> np.ndarray:
        """The formula's design matrix, with its constant first."""
        return self._arrays[1]

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray]:
        left, _, right = self.formula.partition("~")
        terms = [term.strip() for term in right.split("+")]
        names = [left.strip(), *(term for term in terms if term not in ("0", "1"))]
        if all(name in self.data and self.data[name].dtype.kind in "fiu" for name in names):
            # A plain sum of columns, for which patsy would take longer than most tests.
            columns = [self.data[name].to_numpy(dtype=float, copy=True) for name in names]
            constant = np.ones((len(self.data), int("0" not in terms)))
            return columns[0], np.column_stack([constant, *columns[1:]])
        import patsy

        environment = patsy.EvalEnvironment([{"np": np}])
        y, x = patsy.dmatrices(self.formula, self.data, environment, NA_action="raise")
        return np.asarray(y)[:, 0], np.asarray(x)
