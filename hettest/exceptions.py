"""The errors and the warning that hettest raises."""

import inspect
import warnings


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the way out."""


class ConvergenceError(InputError):
    """A solver could not certify its answer, so it returned none."""


class HettestWarning(UserWarning):
    """A result was computed but deserves doubt."""


def doubt(message: str) -> str:
    """Warn at the user's own line, and return the message so that it can become a note."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "hettest":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, HettestWarning, stacklevel=level)
    return message
