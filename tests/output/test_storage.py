import datetime
import errno
import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from dateutil import tz

import hettest as ht
from hettest.output import storage
from hettest.output.atomic import atomic_write
from hettest.output.summary import Table
from tests.notes import note, warns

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


ZONES = {
    "dateutil": (tz.gettz("Europe/Paris"), "tzfile('/usr/share/zoneinfo/Europe/Paris')"),
    "dateutil offset": (tz.tzoffset("X", 5400), "tzoffset('X', 5400)"),
    "dateutil utc": (tz.tzutc(), "tzutc()"),
    "fixed": (datetime.timezone(datetime.timedelta(hours=-2), "Mine"), "pytz.FixedOffset(-120)"),
}


def zoned_fit(survey, zone):
    index = pd.date_range("2024-03-01", periods=61, tz=zone)
    return ht.FGLS.from_formula("y ~ x", survey.set_axis(index)).fit()


@pytest.mark.parametrize("name", ZONES)
def test_any_time_zone_comes_back(name, survey, tmp_path, monkeypatch):
    zone, as_released = ZONES[name]
    fit = zoned_fit(survey, zone)
    fit.save(tmp_path / "new")
    monkeypatch.setattr(storage, "zone_name", lambda zone: as_released)
    fit.save(tmp_path / "old")
    for path in tmp_path.iterdir():
        found = ht.load(path).resid.index
        assert [t.isoformat() for t in found] == [t.isoformat() for t in fit.resid.index]


def test_an_old_file_with_a_nameless_offset_opens_in_utc(survey, tmp_path, monkeypatch):
    fit = zoned_fit(survey, ZONES["fixed"][0])
    monkeypatch.setattr(storage, "zone_name", str)
    fit.save(tmp_path / "old")
    with warns("time-zone") as caught:
        assert (ht.load(tmp_path / "old").resid.index == fit.resid.index).all()
    assert "'Mine'" in note(caught, "time-zone")


@pytest.mark.parametrize("zone", ["Europe/Berlin", *(zone for zone, _ in ZONES.values())])
def test_single_times_keep_their_zones(zone, tmp_path):
    winter = pd.Timestamp("2024-01-15", tz=zone)
    labels = [
        ("a", pd.Timestamp("2024-01-15")),
        ("b", winter),
        ("c", winter.tz_convert("Etc/GMT-1")),
    ]
    frame = pd.DataFrame({"y": [1, 2, 3]}, pd.Index(labels, tupleize_cols=False))
    storage.write(tmp_path / "t", Table("title", frame))
    found = storage.read(tmp_path / "t", lambda x: x).frame.index
    half_a_year = pd.Timedelta(days=180)  # an offset alone would miss summer time
    for (_, before), (_, after) in zip(labels, found, strict=True):
        assert (after + half_a_year).isoformat() == (before + half_a_year).isoformat()


def test_the_home_folder_works_both_ways(survey, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    zoned_fit(survey, None).save("~/fit")
    assert ht.load("~/fit").nobs == 61


def test_a_full_disk_leaves_nothing_behind(tmp_path, monkeypatch):
    class Full(io.FileIO):
        def write(self, content):
            raise OSError(errno.ENOSPC, "No space left on device")

    def opened(path, mode):
        return io.BufferedWriter(Full(path, mode))

    monkeypatch.setattr("hettest.output.atomic.open", opened, raising=False)
    with pytest.raises(ht.InputError, match="No space"), atomic_write(tmp_path / "fit") as file:
        file.write(b"buffered, so that closing fails too")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("options", "version"), [({}, 1), ({"weights": "k"}, 2)])
def test_a_file_has_the_oldest_version_that_can_hold_it(options, version, survey, tmp_path):
    ht.FGLS.from_formula("y ~ x", survey, **options).fit(cov_type="HC0").save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        assert json.loads(archive.read("manifest.json"))["version"] == version
