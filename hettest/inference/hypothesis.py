"""The one object that every test returns."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from hettest._data.checks import check_choice, check_flag, check_probability
from hettest._linalg.tolerances import TIED
from hettest._storable import Storable
from hettest.exceptions import InputError, Note, doubt
from hettest.inference.distributions import LEVELS, REFERENCES, Distribution, NullTable
from hettest.inference.resampling import Replicates
from hettest.output import plots
from hettest.output.steps import Steps
from hettest.output.summary import (
    Facts,
    Section,
    Shown,
    Summary,
    Table,
    Text,
    format_digits,
    format_number,
    format_pvalue,
    stated_pvalue,
)
from hettest.output.to_json import jsonable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Tail = Literal["upper", "lower", "both"]
DegreesOfFreedom = int | tuple[int, int] | None
# A key of `REFERENCES`, and its table from `critical_values`.
Reference = tuple[str, pd.DataFrame]

# The tail that each `alternative=` of a signed statistic looks in.
TAILS: dict[str, Tail] = {"two-sided": "both", "greater": "upper", "less": "lower"}
_SIDES = {"lower": "reject below", "upper": "reject above"}
# A test's own summary leaves a longer table to ``details=True``.
_SHORT_TABLE = 20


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
    steps : tuple of str
        The statistic's formula and then its numbers, if they fit on a line.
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
    steps: Steps = field(default=(), compare=False)
    _distribution: Distribution | NullTable | None = field(default=None, compare=False)

    @classmethod
    def from_law(
        cls, statistic: float, law: Distribution, *, method: str = "asymptotic", **labels: Any
    ) -> "HypothesisTest":
        """Refer a statistic to a continuous distribution. `labels` are the other fields."""
        return cls._of(statistic, law, method=method, _distribution=law, **labels)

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
        labels["_distribution"] = NullTable.of_draws(draws)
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
        return cls(
            statistic=float(statistic),
            pvalue={"upper": upper, "lower": lower, "both": min(1.0, 2 * min(lower, upper))}[tail],
            bounds=tuple(_bounds(distribution, tail, level) for level in LEVELS),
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

    @property
    def fvalue(self) -> float:
        """The `statistic` of an F test, under statsmodels' name."""
        if not (isinstance(self.df, tuple) or self.name == "F test"):
            raise AttributeError(f"This is no F test ({self.name}), so use its statistic.")
        return self.statistic

    @property
    def pvalue_text(self) -> str:
        """The p-value as it prints. The least that resampling can give is a bound: "<= 0.001"."""
        marked = self.mark_bound(self.pvalue)
        return marked.text if isinstance(marked, Shown) else format_pvalue(marked)

    def mark_bound(self, pvalue: float) -> float:
        """A p-value from this test's draws, which prints as a bound if none could be smaller."""
        least = (2 if self.tail == "both" else 1) / (1 + self._draws)
        if not (self._draws and math.isclose(pvalue, least)):
            return pvalue
        places = 1 - math.floor(math.log10(least))  # Two digits, rounded up to stay a bound
        bound = math.ceil(least * 10**places - TIED) / 10**places
        return Shown(pvalue, f"<= {np.format_float_positional(bound, trim='-')}")

    def mark_bounds(self, table: Table) -> Table:
        """`table`, with `mark_bound` applied to its columns of p-values."""
        frame = table.frame.copy()
        for name in (name for name in frame if str(name).endswith("p-value") and self._draws):
            frame[name] = pd.Series(list(map(self.mark_bound, frame[name])), frame.index, object)
        return replace(table, frame=frame)

    def reject(self, alpha: float = 0.05) -> bool:
        """Whether the null is rejected at level `alpha`."""
        return bool(self.pvalue <= check_probability("alpha", alpha))

    def sections(
        self, alpha: float = 0.05, *, details: bool = True, reference: Reference | None = None
    ) -> list[Section]:
        """The test's part of a model's summary: about 12 lines, and more with `details`.

        The rows of `reference` that apply to the test stand below its own critical values.
        """
        details, others = check_flag("details", details), self._reference_rows(reference)
        own = "this test: " if others else ""
        rows = {
            own + label: self._rounded(self.critical_values[side].tolist())
            for side, label in _SIDES.items()
            if self.tail in (side, "both")
        }
        frame = pd.DataFrame.from_dict(rows | others, "index", object, LEVELS)
        critical = Table.of_levels("", frame.rename_axis("Critical values"))
        sections: list[Section] = [Facts(self.name, self._facts(alpha, details)), critical]
        if details and (sentences := self._explanations(reference if others else None)):
            sections.append(Text("", sentences))
        return sections + self._details(True) if details else sections

    def summary(self, alpha: float = 0.05, *, details: bool = False) -> Summary:
        """The test, with the steps that lead to its statistic and its p-value.

        Parameters
        ----------
        alpha : float
            The level of the decision.
        details : bool
            Add any long table, the auxiliary regression's coefficients, and explanations.
        """
        _, *rest = self.sections(alpha, details=details)
        if not details:
            rest += (short := self._details(False))
            if len(short) < len(self.details):
                rest.append(Text("", ("One more table prints with details=True.",)))
        return Summary(self.name, (Facts("", self._facts(alpha, True)), *rest), self.notes)

    def plot(self, ax: Any = None, alpha: float = 0.05) -> "Figure":
        """Draw the null distribution, the rejection region and the statistic.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        alpha : float
            The level of the rejection region.

        Returns
        -------
        matplotlib.figure.Figure
        """
        alpha = check_probability("alpha", alpha)
        if self._distribution is None:
            raise InputError(
                "This test does not hold its null distribution, as when an older hettest saved "
                "it. Run the test again to plot it."
            )
        table, known = NullTable.of(self._distribution), dict(zip(LEVELS, self.bounds, strict=True))
        bounds = known.get(alpha) or _bounds(self._distribution, self.tail, alpha)
        edge = max(0.005, 1 / (1 + table.draws)) if table.draws else 0.005
        return plots.null_distribution(
            ax,
            table.density,
            [table.ppf(edge), table.ppf(0.5), table.isf(edge)],
            bounds,
            self.statistic,
            alpha=alpha,
            title=self.name,
            law=self.law,
            pvalue=stated_pvalue(self.pvalue_text),
        )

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
            f"{stated_pvalue(self.pvalue_text, 'pvalue', '')} ({self.law})>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _repr_latex_(self) -> str:
        return self.summary().as_latex()

    def _state(self) -> dict[str, Any]:
        """A distribution is saved as a table, so that the format need not know its class."""
        law = self._distribution
        return super()._state() | ({} if law is None else {"_distribution": NullTable.of(law)})

    @property
    def _draws(self) -> int:
        """The number of resamples, or 0. An older file has it only in the words of `law`."""
        if self._distribution is not None:
            return getattr(self._distribution, "draws", 0)
        found = re.match(r"([\d,]+) .*(permutations|draws)", self.law)
        return int(found[1].replace(",", "")) if found else 0

    def _facts(self, alpha: float, full: bool) -> tuple[tuple[str, Any], ...]:
        decision = "reject" if self.reject(alpha) else "do not reject"
        statistic = " = ".join([*self.steps, format_number(self.statistic)])
        facts = {
            "Null": self.null,
            "Assumes": self.assumptions,
            "Statistic": Shown(self.statistic, statistic),
            "Degrees of freedom": full and self.df is not None and str(self.df).strip("()"),
            "Method": full and self.method,
            "p-value": Shown(self.pvalue, self._pvalue_steps()),
            "Decision": f"{decision} the null at the {100 * alpha:g}% level",
        }
        return tuple((k, v) for k, v in facts.items() if v or isinstance(v, Shown))

    def _pvalue_steps(self) -> str:
        text, draws, sides = self.pvalue_text, self._draws, 2 if self.tail == "both" else 1
        if text.startswith("<="):
            return f"{text}: none of {self.law} is as extreme"
        if draws and (sides == 1 or self.pvalue < 1):
            count = round(self.pvalue / sides * (1 + draws)) - 1
            share = f"{'2 x ' * (sides - 1)}(1 + {count}) / (1 + {draws})"
            return f"{share} = {text}, from {self.law}"
        return f"{text}, from {'both tails of ' * (sides - 1)}{self.law}"

    def _explanations(self, reference: Reference | None) -> tuple[str, ...]:
        sentences = []
        if self._draws:
            sentences.append(
                "The p-value is the share of the draws that are as extreme as the statistic, with "
                "the data counted as one more draw. So it is never 0. If no draw is as extreme it "
                "is only a bound, which a larger n_resamples can lower."
            )
        if reference is not None:
            sentences.append(
                f"The reference values hold {REFERENCES[reference[0]][1]}. The test's own differ "
                f"because they come from another distribution ({self.law}). Compare the statistic "
                "with the test's own."
            )
        return tuple(sentences)

    def _details(self, full: bool) -> list[Section]:
        """The test's own tables: all, or the short ones."""
        return [
            self.mark_bounds(each) if isinstance(each, Table) else each
            for each in self.details
            if full or not isinstance(each, Table) or len(each.frame) <= _SHORT_TABLE
        ]

    def _rounded(self, values: list[float]) -> list[Shown]:
        """Critical values. Resampled ones get three digits, or more to tell close numbers apart."""
        if not self._draws:
            return [Shown(value, format_number(value)) for value in values]
        numbers = {*values, self.statistic}
        apart = (d for d in range(3, 7) if len({f"{v:.{d}g}" for v in numbers}) == len(numbers))
        digits = next(apart, 3)
        return [Shown(value, format_digits(value, digits)) for value in values]

    def _reference_rows(self, reference: Reference | None) -> dict[str, list[Shown]]:
        """The row for this test's sides or its degrees of freedom, unless it is the test's own."""
        if reference is None:
            return {}
        law, table = reference
        name = REFERENCES[check_choice("law", law, REFERENCES)][0]
        row: Any
        if law == "normal":
            row, applies = "two-sided" if self.tail == "both" else "one-sided", self.df is None
            name += f", {row}"
        else:
            row, applies = self.df, self.tail == "upper" and not isinstance(self.df, tuple)
            name += f"({row})"
        if not applies or row not in table.index:
            return {}
        side, sign = ("lower", -1) if self.tail == "lower" else ("upper", 1)
        values = sign * table.loc[row].to_numpy()
        if np.allclose(values, self.critical_values[side]):
            return {}
        both = "+/-" * (self.tail == "both")
        return {f"reference: {name}": [Shown(v, both + format_number(v)) for v in values]}


def _bounds(
    distribution: Distribution | NullTable, tail: Tail, level: float
) -> tuple[float, float]:
    """The values outside which a test rejects."""
    share = level / 2 if tail == "both" else level
    return (
        -np.inf if tail == "upper" else float(distribution.ppf(share)),
        np.inf if tail == "lower" else float(distribution.isf(share)),
    )
