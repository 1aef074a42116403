"""The errors and the warning that hettest raises."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the way out."""


class ConvergenceError(InputError):
    """A solver could not certify its answer, so it returned none."""


class HettestWarning(UserWarning):
    """A result was computed but deserves doubt."""


def doubt(message: str) -> str:
    """Warn at the user's own line, and return the message so that it can become a note."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return message
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "hettest":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, HettestWarning, stacklevel=level)
    return message


@contextmanager
def collected_doubts() -> Iterator[list[str]]:
    """Gather this thread's doubts in a list, and do not warn of them."""
    doubts: list[str] = []
    token = _collected.set(doubts)
    try:
        yield doubts
    finally:
        _collected.reset(token)
