"""A response and its designs on the same complete rows, with how those rows were drawn."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hettest._data.align import Rows
from hettest._data.design import Design
from hettest._data.grouping import Grouping
from hettest._data.order import SortedSample, canonical_order
from hettest._data.sampling import (
    check_times,
    find_variables,
    gaps_in,
    panel_units,
    sampling_fields,
    singletons,
    weightless,
)
from hettest._data.time import Calendar, Time
from hettest._linalg import is_constant
from hettest._storable import Storable
from hettest._thresholds import MANY_GROUPS
from hettest.exceptions import InputError, Note, doubt


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelData(Storable):
    """What a model is fitted to. Every array is our own read-only copy.

    Attributes
    ----------
    y, y_name
        The response.
    x, z : Design
        The regressors of the mean, and those of the scale if the user named any.
    instruments : Design or None
        After instrumental variables, all of them, the exogenous regressors included.
    index, rows
        The labels of the rows kept, and their positions in the user's data.
    n_dropped, n_weightless, n_singletons : int
        How many rows were not kept; and how many of those for a weight of zero, and for being alone
        in an absorbed group.
    weights, sample_weights : ndarray or None
        Inverse variances up to a factor, and survey weights.
    clusters, absorbed, time
        What ``cluster=``, ``absorb=`` and ``time=`` declared.
    source : DataFrame or None
        The user's whole frame, for further variables. It is neither pickled nor saved.
    labelled : bool or None
        Whether `index` is the user's own. By default it is, unless it only counts rows of arrays.
    """

    y: np.ndarray
    y_name: str
    x: Design
    z: Design | None = None
    instruments: Design | None = None
    index: pd.Index
    rows: np.ndarray
    n_dropped: int = 0
    n_weightless: int = 0
    n_singletons: int = 0
    formula: str | None = None
    weights: np.ndarray | None = None
    sample_weights: np.ndarray | None = None
    clusters: tuple[Grouping, ...] = ()
    absorbed: tuple[Grouping, ...] = ()
    time: Time | None = None
    notes: tuple[Note, ...] = ()
    source: pd.DataFrame | None = field(default=None, metadata={"stored": False})
    labelled: bool | None = field(default=None, metadata={"stored": False})

    def __post_init__(self) -> None:
        for values in (self.y, self.weights, self.sample_weights):
            if values is not None:
                values.setflags(write=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._restore, (self._state(),)

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> "ModelData":
        state = dict(state)
        if extra := state.pop("extra", None):  # where format version 1 keeps known weights
            state["weights"] = extra["weights"].to_numpy(dtype=float, copy=True)
        if (time := state.get("time")) is not None:
            state["time"] = Time(time.name, time.codes, time.labels)
        return cls(**state)

    @property
    def kept(self) -> Rows:
        """The rows, to match further variables with."""
        labelled = self.labelled
        if labelled is None:
            labelled = self.source is not None or not self.index.equals(pd.Index(self.rows))
        return Rows(self.index, self.rows, len(self.y) + self.n_dropped, labelled, self.source)

    @cached_property
    def unit(self) -> Grouping | None:
        """The `panel_units` among what was declared. Repeated times make dummies count too."""
        groups = [*self.absorbed, *self.clusters]
        if not groups and self.time is not None and self.time.count < len(self.y):
            groups = [each for _, each in self.x.dummy_runs]
        return panel_units(self.time, groups)

    def sorted(self, *then: np.ndarray, first: tuple[np.ndarray, ...] = ()) -> SortedSample:
        """The rows sorted by `first`, the regressors, the response, and `then`.

        Seeded resampling on rows in this order does not depend on how the user sorted them.
        """
        weights = [each for each in (self.weights, self.sample_weights) if each is not None]
        codes = [each.codes for each in (*self.clusters, *self.absorbed)]
        order = canonical_order(*first, self.x.values, self.y, *then, *weights, *codes)
        return SortedSample(
            order=order,
            x=self.x.values[order],
            y=self.y[order],
            sample_weights=None if self.sample_weights is None else self.sample_weights[order],
            clusters=tuple(each.take(order).by_appearance() for each in self.clusters),
            time=self.time and self.time.take(order),
            unit=self.unit and self.unit.take(order).by_appearance(),
        )

    def take(self, rows: np.ndarray) -> "ModelData":
        """The data on some of the rows, given by position or by a mask."""
        return replace(
            self,
            y=self.y[rows],
            x=self.x.take(rows),
            z=self.z and self.z.take(rows),
            instruments=self.instruments and self.instruments.take(rows),
            index=self.index[rows],
            rows=self.rows[rows],
            n_dropped=self.n_dropped + len(self.y) - len(self.rows[rows]),
            weights=None if self.weights is None else self.weights[rows],
            sample_weights=None if self.sample_weights is None else self.sample_weights[rows],
            clusters=tuple(each.take(rows) for each in self.clusters),
            absorbed=tuple(each.take(rows) for each in self.absorbed),
            time=self.time and self.time.take(rows),
            labelled=self.kept.labelled,
        )

    def complete_in(self, **keywords: Any) -> np.ndarray:
        """Which rows have a value, and some weight, in further keywords of `from_formula`."""
        variables = find_variables(keywords, self.kept)
        return ~np.any([weightless(variables, len(self.y)), *gaps_in(variables).values()], axis=0)

    def declare(self, **keywords: Any) -> "ModelData":
        """These data with further keywords of `from_formula`, which must be complete."""
        variables = find_variables(keywords, self.kept)
        for role, columns in variables.items():
            for row in (each.index[each.isna()][0] for each in columns if each.hasnans):
                raise InputError(f"{role} is missing in row {row}. Fill it, or drop those rows.")
        fields = sampling_fields(variables, np.arange(len(self.y)))
        return replace(self, **fields).with_checked_time() if fields else self

    def with_checked_time(self) -> "ModelData":
        """These data, unless a time repeats within a series."""
        if self.time is not None:
            check_times(self.time, self.unit)
        return self

    def without_singletons(self) -> "ModelData":
        """These data without the rows that are alone in an absorbed group.

        A further category of a few levels, such as the years beside the firms, counts as plain
        dummies. It can hold only a few such rows, and they stay, as they do in a fit with dummies.
        """
        many = min(max((each.count for each in self.absorbed), default=0), MANY_GROUPS)
        alone = singletons([each for each in self.absorbed if each.count >= many], len(self.y))
        if alone.all():
            names = " and ".join(repr(each.name) for each in self.absorbed)
            raise InputError(
                f"Too few rows: each of the {len(alone):,} has an effect of {names} to itself, so "
                "the fit is perfect. Is it an ID? Absorb a coarser category."
            )
        if not alone.any():
            return self
        return replace(self.take(~alone), n_singletons=self.n_singletons + int(alone.sum()))

    def calendar_doubts(self, gaps: bool = True) -> list[Note]:
        """Warn if rows that are taken for one series have dates that say otherwise."""
        rows = self.rows if self.source is None else self.kept.locate(self.source, "data")
        calendar = Calendar.find(self.index, self.source, rows)
        fault = calendar and calendar.fault(gaps)
        return [doubt(fault, "time-order")] if fault else []

    def dropped(self) -> tuple[Note, ...]:
        """A note for each reason why rows were dropped."""
        counts = {
            "missing values": self.n_dropped - self.n_weightless - self.n_singletons,
            "a weight of zero": self.n_weightless,
            "being alone in an absorbed group": self.n_singletons,
        }
        return tuple(
            Note(f"{count:,} rows were dropped for {cause}.", "dropped", count=count, cause=cause)
            for cause, count in counts.items()
            if count
        )

    def facts(self) -> list[tuple[str, str]]:
        """The opening lines of a summary: the formula, the rows, and how they were drawn."""
        dropped = "; ".join(
            "{count:,} dropped for {cause}".format(**n.fields) for n in self.dropped()
        )
        facts = [
            ("Formula", self.formula) if self.formula else ("Response", self.y_name),
            ("Observations", f"{len(self.y):,} ({dropped})" if dropped else f"{len(self.y):,}"),
        ]
        time = () if self.time is None else (self.time,)
        for label, groups in (
            ("Clusters", self.clusters),
            ("Absorbed", self.absorbed),
            ("Time", time),
        ):
            if groups:
                facts.append((label, ", ".join(f"{g.name} ({g.count:,})" for g in groups)))
        if self.sample_weights is not None:
            facts.append(("Survey weights", f"they add up to {self.sample_weights.sum():,.6g}"))
        return facts


def checked_regression(
    data: ModelData, extra_rows: int = 1, *, full_rank: bool = False
) -> ModelData:
    """`data` without redundant columns. Too few rows and a constant response are refused.

    `full_rank` says that the mean's design is known to have none.
    """
    n = len(data.y)
    for design in filter(None, (data.x, data.z)):
        if n < design.width + extra_rows:
            dropped = f" ({data.n_dropped:,} were incomplete)" if data.n_dropped else ""
            term, columns = next(iter(Counter(design.terms).most_common(1)), ("", 0))
            culprit = (
                f" {term!r} alone makes {columns}: is it an ID?" if columns > n / 3 > 1 else ""
            )
            raise InputError(
                f"Too few rows: {n:,}{dropped} for {design.width} coefficients, which need at "
                f"least {design.width + extra_rows}. Add rows or drop regressors.{culprit}"
            )
    if is_constant(data.y):
        raise InputError(
            f"The response {data.y_name!r} is constant, so it has no variance to study. Check that "
            "it is the right column."
        )
    x, notes = (data.x, []) if full_rank else data.x.without_redundant()
    z, scale_notes = (None, []) if data.z is None else data.z.without_redundant()
    notes += [Note(f"In the scale: {note}", "redundant") for note in scale_notes]
    return replace(data, x=x, z=z, notes=(*data.notes, *notes)) if notes else data
