"""Checks on the codes of the reader's notes."""

from contextlib import contextmanager

import pytest

from hettest import HettestWarning


def codes(frame):
    return [note.code for note in frame.attrs["notes"]]


@contextmanager
def warned(code, value=None):
    """Expect warnings of this code only, one of which matches a value such as a row or a flag."""
    with pytest.warns(HettestWarning, match=value) as caught:
        yield caught
    ours = [each.message for each in caught if each.category is HettestWarning]
    assert {warning.args[0].code for warning in ours} == {code}
