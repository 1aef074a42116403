"""The errors and the warning that hettest raises, and the notes that it leaves."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from types import TracebackType
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_collected: ContextVar["list[Note] | None"] = ContextVar("collected", default=None)
# The packages whose frames tell a user nothing about an InputError.
_INNER = ("hettest", "patsy", "contextlib", "functools")


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the way out."""


class ConvergenceError(InputError):
    """A solver could not certify its answer, so it returned none."""


class KeywordError(InputError, TypeError):
    """A model does not take a keyword. Python's own error for that is a TypeError."""


class HettestWarning(UserWarning):
    """A result was computed but deserves doubt. Its `code` is that of its note."""

    @property
    def code(self) -> str:
        """A short name for the kind of doubt, such as ``"few-clusters"``."""
        return code_of(self.args[0])


class Note(str):
    """A sentence for the reader, with a `code` and `fields` for any program that must react."""

    code: str
    fields: dict[str, Any]

    def __new__(cls, text: str, code: str = "", **fields: Any) -> "Note":
        note = super().__new__(cls, text)
        note.code, note.fields = code, fields
        return note

    def reworded(self, text: str) -> "Note":
        """The same note in other words."""
        return Note(text, self.code, **self.fields)


def code_of(note: str) -> str:
    """The code of a `Note`; empty for plain text."""
    return getattr(note, "code", "")


def doubt(text: str, code: str, **fields: Any) -> Note:
    """`warn` of a new note."""
    return warn(Note(text, code, **fields))


def warn(message: Note) -> Note:
    """Warn of a note at the user's own line, and return it."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return message
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "hettest":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, HettestWarning, stacklevel=level)
    return message


@contextmanager
def collected_doubts() -> Iterator[list[Note]]:
    """Gather this thread's doubts in a list, and do not warn of them."""
    doubts: list[Note] = []
    token = _collected.set(doubts)
    try:
        yield doubts
    finally:
        _collected.reset(token)


def short_traceback(function: Callable[P, T]) -> Callable[P, T]:
    """A public `function` whose `InputError` shows the user's frames, and not those inside it."""

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        try:
            return function(*arguments, **options)
        except InputError as error:
            error.__traceback__ = _users_part(error.__traceback__)
            raise error

    return call


def _users_part(trace: TracebackType | None) -> TracebackType | None:
    while trace and trace.tb_frame.f_globals.get("__name__", "").split(".")[0] in _INNER:
        trace = trace.tb_next
    if trace:
        trace.tb_next = _users_part(trace.tb_next)
    return trace
