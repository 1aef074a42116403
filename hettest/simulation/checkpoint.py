"""A study's finished replications on disk.

The file is JSON lines: a header that describes the study, then a line for each finished block.
Lines are only ever appended, so a kill can tear the last one and no other.
"""

import json
import os
from pathlib import Path
from typing import Any

from hettest.exceptions import InputError
from hettest.output.atomic import PathLike, atomic_write

# For each test: its numbers by name, or the message with which it refused the sample.
Outcome = dict[str, dict[str, float] | str]
# The process's position in the study, n, and the first replication.
Key = tuple[int, int, int]

_FORMAT = "hettest checkpoint"
_VERSION = 1


class Checkpoint:
    """The file at `path`. If it exists, `study` and `blocks` are what it holds."""

    def __init__(self, path: PathLike) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a file, not {path!r}.")
        self.path = Path(path).expanduser().resolve()
        self.study: dict[str, Any] | None = None
        self.blocks: dict[Key, list[Outcome]] = {}
        self._torn_at: int | None = None
        if self.path.exists() and not self.path.is_file():
            raise self.refusal("is not a file")
        try:
            if self.path.exists() and self.path.stat().st_size:
                self._read()
        except OSError as error:
            raise self.refusal(f"cannot be read ({error.strerror})") from None

    def refusal(self, reason: str) -> InputError:
        """The error for a file that cannot serve, which is left as it is."""
        return InputError(f"The checkpoint {str(self.path)!r} {reason}. Choose another path.")

    def begin(self, study: dict[str, Any]) -> None:
        """Make the file ready for the blocks of `study`, unless it holds another."""
        if self.study is not None and self.study != study:
            changed = ", ".join(key for key in study if study[key] != self.study.get(key))
            raise self.refusal(f"holds a different study: it differs in {changed}")
        if self.study is None:
            with atomic_write(self.path) as file:
                file.write(_line({"format": _FORMAT, "version": _VERSION, "study": study}))

    def append(self, key: Key, outcomes: list[Outcome]) -> None:
        """Add a finished block, in the place of any torn line."""
        try:
            with self.path.open("ab") as file:
                if self._torn_at is not None:
                    file.truncate(self._torn_at)
                    self._torn_at = None
                file.write(_line([*key, outcomes]))
        except OSError as error:
            raise self.refusal(f"cannot be written ({error.strerror})") from None

    def _read(self) -> None:
        with self.path.open("rb") as file:
            first = file.readline(2**24)
            header = _parse(first)
            if not isinstance(header, dict) or header.get("format") != _FORMAT:
                raise self.refusal("is some other kind of file")
            if header.get("version") != _VERSION:
                raise self.refusal(f"has version {header.get('version')}, not {_VERSION}")
            if not isinstance(header.get("study"), dict) or not first.endswith(b"\n"):
                raise self.refusal("is damaged at line 1")
            self.study = header["study"]
            for number, line in enumerate(file, 2):
                if not line.endswith(b"\n"):
                    self._torn_at = file.tell() - len(line)
                    break
                match _parse(line):
                    case [int(process), int(n), int(start), list(outcomes)] if all(
                        map(_is_outcome, outcomes)
                    ):
                        self.blocks[process, n, start] = outcomes
                    case _:
                        raise self.refusal(f"is damaged at line {number}")


def _line(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode() + b"\n"


def _parse(line: bytes) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None


def _is_outcome(value: Any) -> bool:
    return isinstance(value, dict) and all(
        isinstance(part, str)
        or (isinstance(part, dict) and all(isinstance(x, float) for x in part.values()))
        for part in value.values()
    )
