"""The saved format: a zip of one JSON manifest and plain ``.npy`` arrays, and no code."""

import dataclasses
import datetime
import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from hettest import __version__
from hettest._limits import limits
from hettest._storable import Storable
from hettest.exceptions import InputError, Note
from hettest.output.atomic import PathLike, atomic_write
from hettest.output.to_json import jsonable
from hettest.output.versions import needed_version
from hettest.output.zones import find_zone, zone_name

FORMAT = "hettest-results"
VERSION = 3
_MANIFEST = "manifest.json"


@dataclasses.dataclass
class _Aside:
    """What is kept beside the content. An older release passes over `zones` and `notes`.

    Those are the zones of single times, in their order, and each note's code and fields.
    """

    arrays: list[np.ndarray] = dataclasses.field(default_factory=list)
    zones: list[str] = dataclasses.field(default_factory=list)
    notes: dict[str, Any] = dataclasses.field(default_factory=dict)


def write(path: PathLike, value: Storable) -> None:
    """Save `value` atomically."""
    aside = _Aside()
    content = _encode(value, aside)
    manifest = {
        "format": FORMAT,
        "version": needed_version(content),
        "hettest": __version__,
        "content": content,
        "zones": aside.zones,
        "notes": aside.notes,
    }
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest, allow_nan=False))
        for number, array in enumerate(aside.arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def read(path: PathLike, admit: Callable[[Storable], Storable]) -> Any:
    """Open a saved file. Each object passes through `admit` before anything else sees it."""
    if isinstance(path, str | os.PathLike):
        path = os.path.expanduser(path)
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            limits.check("unpacked_bytes", size, f"The file {path}")
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] != FORMAT:
                raise ValueError("another format")
            if manifest["version"] > VERSION:
                raise InputError(
                    f"{path} has format version {manifest['version']}, from a newer hettest. "
                    f"This one reads up to version {VERSION}: upgrade hettest."
                )
            zones, notes = iter(manifest.get("zones", ())), manifest.get("notes", {})
            return _Decoder(archive, admit, zones, notes).decode(manifest["content"])
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (zipfile.BadZipFile, zlib.error, *_DAMAGE) as error:
        raise InputError(
            f"{path} is truncated, damaged, or not a file that results.save() wrote ({error}). "
            "Save it again from the fitted model."
        ) from error


_DAMAGE = (
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def _encode(value: Any, aside: _Aside) -> Any:
    def tagged(kind: str, *parts: Any) -> dict[str, Any]:
        return {kind: [_encode(part, aside) for part in parts]}

    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, Note):
        aside.notes[value] = [value.code, jsonable(value.fields)]
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": [str(value)]}
    if isinstance(value, Storable):
        name = next(c.__name__ for c in type(value).__mro__ if c in Storable.registry.values())
        return tagged("object", name, value._state())
    if isinstance(value, dict):
        return tagged("dict", *(part for item in value.items() for part in item))
    if isinstance(value, list | tuple):
        return tagged("list" if isinstance(value, list) else "tuple", *value)
    if isinstance(value, np.ndarray) and value.dtype.kind != "O":
        aside.arrays.append(value)
        return {"array": [len(aside.arrays) - 1]}
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        aside.zones.append(zone_name(value.tzinfo))
    return tagged(*_pandas_parts(value))


def _pandas_parts(value: Any) -> tuple[Any, ...]:
    """A tag and the parts from which `_BUILDERS` makes `value` again."""
    if isinstance(value, pd.DataFrame):
        columns = [value.iloc[:, j].array for j in range(value.shape[1])]
        return "frame", value.index, value.columns, columns
    if isinstance(value, pd.Series):
        return "series", value.array, value.index, value.name
    if isinstance(value, pd.MultiIndex):
        return "multiindex", [value.get_level_values(k) for k in range(value.nlevels)]
    if isinstance(value, pd.RangeIndex):
        return "range", value.start, value.stop, value.step, value.name
    if isinstance(value, pd.Index):
        dated = isinstance(value, pd.DatetimeIndex)
        return "index", value.array, value.name, value.freqstr if dated else None
    if isinstance(value, pd.Categorical):
        return "categorical", value.codes, value.categories, value.ordered
    if isinstance(value, pd.arrays.DatetimeArray) and value.tz is not None:
        return "zoned", value.tz_convert(None).to_numpy(), zone_name(value.tz)
    if isinstance(value, pd.arrays.PeriodArray):
        return "periods", value.asi8, str(value.dtype)
    if isinstance(value, np.ndarray | pd.api.extensions.ExtensionArray):
        plain = np.asarray(value)
        return ("objects", list(plain)) if plain.dtype.kind == "O" else ("values", plain)
    if value is pd.NA or value is pd.NaT:
        return "float", "nan"
    if isinstance(value, pd.Interval):
        return "interval", value.left, value.right, value.closed
    if isinstance(value, datetime.date):
        return "timestamp" if isinstance(value, datetime.datetime) else "date", value.isoformat()
    raise InputError(
        f"A {type(value).__name__} in the data or its index cannot be saved: convert it to text "
        "or to a number, and fit again."
    )


def _frame(index: pd.Index, columns: pd.Index, values: list[Any]) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(values)), index=pd.RangeIndex(len(index)))
    return frame.set_axis(index).set_axis(columns, axis=1)


def _index(values: Any, name: Any, freq: str | None) -> pd.Index:
    index = pd.Index(values, name=name, tupleize_cols=False)
    try:
        return index if freq is None else pd.DatetimeIndex(index, freq=freq)
    except ValueError:  # A custom calendar, or a spelling that this pandas does not know.
        return index


_BUILDERS: dict[str, Callable[..., Any]] = {
    "float": float,
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
    "dict": lambda *parts: dict(zip(parts[::2], parts[1::2], strict=True)),
    "values": lambda array: array,
    "objects": lambda items: np.fromiter(items, dtype=object, count=len(items)),
    "frame": _frame,
    "series": lambda values, index, name: pd.Series(values, index=index, name=name),
    "multiindex": pd.MultiIndex.from_arrays,
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "index": _index,
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(find_zone(zone)).array,
    "periods": lambda ordinals, dtype: pd.arrays.PeriodArray(ordinals, dtype=dtype),
    "interval": pd.Interval,
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
}


@dataclasses.dataclass
class _Decoder:
    archive: zipfile.ZipFile
    admit: Callable[[Storable], Storable]
    zones: Iterator[str]
    notes: dict[str, Any]
    used: set[int] = dataclasses.field(default_factory=set)

    def decode(self, node: Any) -> Any:
        if isinstance(node, str) and node in self.notes:
            return Note(node, self.notes[node][0], **self.notes[node][1])
        if not isinstance(node, dict):
            return node
        ((kind, encoded),) = node.items()
        parts = [self.decode(part) for part in encoded]
        if kind == "array":
            return self._array(*parts)
        if kind == "object":
            name, state = parts
            return self.admit(Storable.registry[name]._restore(state))
        value = _BUILDERS[kind](*parts)
        if kind == "timestamp" and value.tz is not None and (zone := next(self.zones, None)):
            return value.tz_convert(find_zone(zone))
        return value

    def _array(self, number: int) -> np.ndarray:
        """Each member is read once, and its bytes, not its header, decide what is allocated."""
        if number in self.used:
            raise ValueError("an array is named twice")
        self.used.add(number)
        content = self.archive.read(f"arrays/{number}.npy")
        header = io.BytesIO(content)
        np.lib.format.read_magic(header)
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(header)
        array = np.frombuffer(content, dtype=dtype, offset=header.tell())
        return array.reshape(shape, order="F" if fortran else "C").copy(order="K")
