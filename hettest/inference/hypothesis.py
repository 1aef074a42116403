"""The one object that every test returns."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from hettest._data.checks import check_probability
from hettest._storable import Storable
from hettest.exceptions import InputError, Note, doubt
from hettest.inference.distributions import LEVELS, Distribution
from hettest.inference.resampling import Replicates
from hettest.output.summary import Facts, Section, Summary, Table, stated_pvalue
from hettest.output.to_json import jsonable

Tail = Literal["upper", "lower", "both"]
DegreesOfFreedom = int | tuple[int, int] | None

# The tail that each `alternative=` of a signed statistic looks in.
TAILS: dict[str, Tail] = {"two-sided": "both", "greater": "upper", "less": "lower"}
_SIDES = {"lower": "reject below", "upper": "reject above"}


@dataclass(frozen=True, kw_only=True, repr=False)
class HypothesisTest(Storable):
    """The outcome of a test.

    Attributes
    ----------
    statistic, pvalue : float
        A resampled p-value is (1 + count) / (1 + draws). A two-sided one is twice the smaller tail.
    df : int, pair of int, or None
        The degrees of freedom; a pair for an F test.
    name, null : str
        Which test, on which regressors, and its null hypothesis in words.
    method, law : str
        How the statistic was calibrated, such as ``"permutation"``, and the distribution that this
        gave, such as ``"999 permutations"``.
    tail : {"upper", "lower", "both"}
        Where the test rejects.
    assumptions : str
        What the p-value takes for granted besides the null.
    notes : tuple of str
        What the reader should know.
    details : tuple
        Tables that belong to the test, such as its auxiliary regression.
    """

    statistic: float
    pvalue: float
    name: str
    null: str
    method: str
    law: str
    bounds: tuple[tuple[float, float], ...]
    df: DegreesOfFreedom = None
    tail: Tail = "upper"
    assumptions: str = ""
    notes: tuple[Note, ...] = ()
    details: tuple[Section, ...] = field(default=(), compare=False)

    @classmethod
    def from_law(
        cls, statistic: float, law: Distribution, *, method: str = "asymptotic", **labels: Any
    ) -> "HypothesisTest":
        """Refer a statistic to a continuous distribution. `labels` are the other fields."""
        return cls._of(statistic, law, method=method, **labels)

    @classmethod
    def from_draws(
        cls,
        statistic: float,
        draws: np.ndarray,
        *,
        method: str = "permutation",
        law: str | None = None,
        notes: Iterable[Note] = (),
        **labels: Any,
    ) -> "HypothesisTest":
        """Refer a statistic to its replicates under the null. `labels` are the other fields."""
        if np.isnan(draws).any() and np.isfinite(statistic):
            raise InputError(
                f"{labels['name']}: the statistic is undefined on some resamples, so the data are "
                "too few or too heavily tied for this test."
            )
        if draws.size < (39 if labels.get("tail") == "both" else 19):
            few = doubt(
                f"{draws.size} resamples can never reject at 5%: raise n_resamples.",
                "few-resamples",
            )
            notes = (*notes, few)
        unit = "permutations" if method == "permutation" else f"{method} draws"
        replicates = Replicates(draws, law or f"{draws.size:,} {unit}")
        return cls._of(statistic, replicates, method=method, notes=notes, **labels)

    @classmethod
    def _of(
        cls,
        statistic: float,
        distribution: Distribution,
        *,
        name: str,
        tail: Tail = "upper",
        notes: Iterable[Note] = (),
        details: Iterable[Section] = (),
        **labels: Any,
    ) -> "HypothesisTest":
        if not np.isfinite(statistic):
            raise InputError(
                f"{name}: the statistic is undefined on these data. They are too few, too heavily "
                "tied, or fitted exactly."
            )
        lower, upper = float(distribution.cdf(statistic)), float(distribution.sf(statistic))
        share = 0.5 if tail == "both" else 1.0
        bounds = tuple(
            (
                -np.inf if tail == "upper" else float(distribution.ppf(share * level)),
                np.inf if tail == "lower" else float(distribution.isf(share * level)),
            )
            for level in LEVELS
        )
        return cls(
            statistic=float(statistic),
            pvalue={"upper": upper, "lower": lower, "both": min(1.0, 2 * min(lower, upper))}[tail],
            bounds=bounds,
            law=distribution.name,
            name=name,
            tail=tail,
            notes=tuple(notes),
            details=tuple(details),
            **labels,
        )

    @property
    def critical_values(self) -> pd.DataFrame:
        """The test rejects outside ``lower`` and ``upper``, in agreement with its p-value."""
        index = pd.Index(LEVELS, name="level")
        return pd.DataFrame(list(self.bounds), index=index, columns=["lower", "upper"])

    def reject(self, alpha: float = 0.05) -> bool:
        """Whether the null is rejected at level `alpha`."""
        return bool(self.pvalue <= check_probability("alpha", alpha))

    def sections(self, alpha: float = 0.05) -> list[Section]:
        """The test's part of a summary."""
        decision = "reject" if self.reject(alpha) else "do not reject"
        facts: list[tuple[str, Any]] = [("Null", self.null)]
        if self.assumptions:
            facts.append(("Assumes", self.assumptions))
        facts.append(("Statistic", self.statistic))
        if self.df is not None:
            facts.append(("Degrees of freedom", str(self.df).strip("()")))
        facts += [
            ("p-value", self.pvalue),
            ("Method", f"{self.method}: {self.law}"),
            (f"At the {100 * alpha:g}% level", f"{decision} the null"),
        ]
        sides = ["lower", "upper"] if self.tail == "both" else [self.tail]
        bounds = self.critical_values[sides].T.rename(_SIDES).rename_axis(columns=None)
        title = f"Critical values ({self.law})"
        return [Facts(self.name, tuple(facts)), Table.of_levels(title, bounds), *self.details]

    def summary(self, alpha: float = 0.05) -> Summary:
        """The test as a table."""
        facts, *rest = self.sections(alpha)
        assert isinstance(facts, Facts)
        return Summary(self.name, (Facts("", facts.items), *rest), self.notes)

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON values. An unused critical value is None."""
        names = "name null assumptions statistic pvalue df tail method law notes".split()
        bounds = {
            f"{level:.2f}": {"lower": lower, "upper": upper}
            for level, (lower, upper) in zip(LEVELS, self.bounds, strict=True)
        }
        return jsonable({name: getattr(self, name) for name in names} | {"critical_values": bounds})

    def __str__(self) -> str:
        return str(self.summary())

    def __repr__(self) -> str:
        return (
            f"<{self.name}: statistic={self.statistic:.4g}, "
            f"{stated_pvalue(self.pvalue, 'pvalue', '')} ({self.law})>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _repr_latex_(self) -> str:
        return self.summary().as_latex()
