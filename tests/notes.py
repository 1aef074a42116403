"""Notes and warnings by their codes, so that no test depends on their wording."""

from contextlib import contextmanager

import pytest

import hettest as ht

# A mark for a test: warnings with these codes are let pass.
ignoring = pytest.mark.ignoring


def codes(notes):
    """The codes of some notes, or of the notes of a result."""
    return [note.code for note in getattr(notes, "notes", notes)]


def note(notes, code):
    """The one note with this code."""
    (found,) = (each for each in getattr(notes, "notes", notes) if each.code == code)
    return found


@contextmanager
def warns(*expected):
    """The block must give warnings with these codes, and none of ours with another."""
    with pytest.warns(ht.HettestWarning) as caught:
        yield caught
    ours = [each.message for each in caught if isinstance(each.message, ht.HettestWarning)]
    assert {each.code for each in ours} == set(expected)
