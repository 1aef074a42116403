import datetime

import numpy as np
import pandas as pd
import pytest

import hettest as ht
from hettest.output import storage
from hettest.output.atomic import atomic_write
from hettest.output.summary import Table

INDEXES = [
    pd.RangeIndex(2, 8, 2),
    pd.Index(["a", "b", "b"], name="town"),
    pd.Index([1, "a", None], dtype=object),
    pd.Index([datetime.date(2020, 1, day) for day in (1, 2, 3)]),
    pd.date_range("2020", periods=3, freq="B"),
    pd.date_range("2020", periods=3, tz="Europe/Prague"),
    pd.date_range("2020", periods=3, tz=datetime.timezone(datetime.timedelta(hours=2))),
    pd.period_range("2020", periods=3, freq="Q"),
    pd.to_timedelta([1, 2, 3], unit="D"),
    pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["firm", "year"]),
    pd.CategoricalIndex(["lo", "hi", "lo"], categories=["lo", "hi"], ordered=True),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: type(index).__name__)
def test_frames_come_back_as_they_were(tmp_path, index):
    columns = {
        "f": [0.1, np.nan, np.inf],
        "i": [1, 2, 3],
        "b": [True, False, True],
        "s": ["é", "b", "c"],
        "c": pd.cut([1, 2, 3], 2),
        "t": pd.date_range("2020", periods=3).array,
    }
    frame = pd.DataFrame(columns).set_axis(index)
    storage.write(tmp_path / "t", Table("title", frame))
    pd.testing.assert_frame_equal(storage.read(tmp_path / "t", lambda x: x).frame, frame)


def test_a_failed_write_leaves_the_old_file_alone(tmp_path):
    def write():
        with atomic_write(tmp_path / "file") as file:
            file.write(b"half")
            raise OSError(28, "No space left on device")

    (tmp_path / "file").write_text("old")
    with pytest.raises(ht.InputError, match="No space left"):
        write()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
