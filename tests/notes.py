"""Notes and warnings by their codes, so that no test depends on their wording."""

from contextlib import contextmanager

import pytest

import hettest as ht

# A mark for a test: warnings with these codes are let pass.
ignoring = pytest.mark.ignoring


def notes_of(source):
    """The notes of a result or of caught warnings, or just the notes that are given."""
    if isinstance(source, pytest.WarningsRecorder):
        return [w.message.args[0] for w in source if isinstance(w.message, ht.HettestWarning)]
    return getattr(source, "notes", source)


def codes(source):
    """The codes of some notes, or of the notes of a result or of caught warnings."""
    return [note.code for note in notes_of(source)]


def note(source, code):
    """The one note with this code."""
    (found,) = (each for each in notes_of(source) if each.code == code)
    return found


@contextmanager
def warns(*expected):
    """The block must give warnings with these codes, and none of ours with another."""
    with pytest.warns(ht.HettestWarning) as caught:
        yield caught
    assert set(codes(caught)) == set(expected)
