"""What the adapters share: knowing a class by its name, and labelling another package's arrays."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hettest._data.build import from_arrays
from hettest._data.design import Design
from hettest._data.grouping import Grouping
from hettest._data.model_data import ModelData
from hettest._data.time import Time
from hettest.exceptions import InputError

_LEVEL = re.compile(r"\[(?:T\.[^\]]*\]?|[^\]]*)\](?=:|$)|::[^:]*")
_FIRST_ROWS = 200


def is_a(value: Any, package: str, *names: str) -> bool:
    """Whether `value` is an instance of one of the classes `names` of `package`."""
    return any(
        kind.__name__ in names and kind.__module__.startswith(f"{package}.")
        for kind in type(value).__mro__
    )


@contextmanager
def reading(package: str) -> Iterator[None]:
    """Refuse a fit whose private attributes are not where we expect them."""
    try:
        yield
    except (AttributeError, KeyError) as error:
        raise InputError(
            f"Cannot read this {package} fit ({error}): this version of {package} may keep its "
            "data elsewhere. Pass a formula with data=, or fit the model with hettest.OLS."
        ) from error


def from_frames(
    y: pd.Series,
    x: pd.DataFrame,
    instruments: pd.DataFrame | None,
    weights: np.ndarray,
    *,
    rows: np.ndarray,
    total: int,
    **fields: Any,
) -> ModelData:
    """The data of complete frames, which are the `rows` among the user's `total`."""
    weights = np.ravel(weights)
    if instruments is not None:  # One order for every package, since seeded draws depend on it
        exogenous = [name for name in x if name in instruments]
        x, instruments = (f[list(dict.fromkeys([*exogenous, *f]))] for f in (x, instruments))
    found = from_arrays(y, x if x.shape[1] else None, weights=weights if np.ptp(weights) else None)
    z = None if instruments is None else with_terms(from_arrays(y, instruments).x.take(found.rows))
    return replace(
        found,
        x=with_terms(found.x),
        instruments=z,
        rows=rows[found.rows],
        n_dropped=total - len(found.rows),
        **fields,
    )


def with_terms(x: Design) -> Design:
    """Read each column's term from its name: ``g[T.b]`` in patsy and formulaic, or ``g::b``."""
    return replace(
        x,
        terms=tuple(_LEVEL.sub("", name) for name in x.names),
        categorical=tuple(
            "C(" in name
            or any(part[0] == ":" or not part[1:-1].isdigit() for part in _LEVEL.findall(name))
            for name in x.names
        ),
    )


def with_levels(frame: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """`frame` with the named levels of a panel's `index` both as its own index and as columns."""
    names = list(index.names)
    if len(names) < 2 or None in names:
        return frame
    if list(frame.index.names) == names:
        lacking = [name for name in names if name not in frame.columns]
        return pd.concat([frame.index.to_frame()[lacking], frame], axis=1)
    return frame.set_index(names, drop=False) if set(names) <= set(frame.columns) else frame


def named_groups(data: ModelData, codes: Any) -> pd.DataFrame:
    """Each column of `codes`, as the variable of `data` that it came from."""
    table = np.asarray(codes).reshape(len(data.y), -1)
    ways = [_named(column, data) for column in table.T]
    if len(ways) == 2 and ways[0].name == ways[1].name:
        ways[1] = ways[1].rename(f"second {ways[1].name}")
    return pd.concat(ways, axis=1)


def _named(codes: np.ndarray, data: ModelData) -> pd.Series:
    """The column that has these values, or else the same groups; failing that, `codes`."""
    frame, groups = data.source, pd.factorize(codes)[0]
    matches = []
    if frame is not None and groups.max() + 1 < len(groups):
        matches = list(_same_groups(groups, frame.items(), data.kept.locate(frame, "data")))
    equal = [each for each in matches if np.array_equal(each, codes)]
    # A number that is constant within the clusters has their groups too, but is not their name.
    labels = [each for each in matches if each.dtype.kind != "f"]
    return (equal or labels or [pd.Series(codes, name="cluster")])[0].set_axis(data.index)


def _same_groups(
    groups: np.ndarray, columns: Iterable[tuple[Any, pd.Series]], rows: np.ndarray
) -> Iterator[pd.Series]:
    for _, column in columns:
        try:
            if all(
                np.array_equal(pd.factorize(column.iloc[rows[:count]])[0], groups[:count])
                for count in (_FIRST_ROWS, None)
            ):
                yield column.iloc[rows]
        except TypeError:  # It holds lists.
            continue


def with_panel_time(data: ModelData, units: pd.Series, time: pd.Series) -> ModelData:
    """`data` with `time`, if the finest groups that they declare are the panel's `units`."""
    timed = replace(data, time=Time.of(time))
    found, given = timed.unit, Grouping.of(units)
    is_panel = found is not None and found.count == given.count and found.is_nested_in(given)
    return timed.with_checked_time() if is_panel else data
