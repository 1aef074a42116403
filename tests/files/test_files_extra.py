"""The formats of the ``files`` extra. rents.xls holds FRAME from cell B3 of its second sheet."""

import datetime
import io
import struct
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from hettest import InputError, read_table
from tests.files.notes import codes, warned

FRAME = pd.DataFrame(
    {
        "town": ["Köln", "New York", "Ulm", "Graz"],
        "rent": [1250.5, -0.25, np.nan, 1.234],
        "size": [31, 2400, 17, 52],
    }
)
ROWS = [list(FRAME), *FRAME.astype(object).where(FRAME.notna(), None).to_numpy().tolist()]
SAS_START = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")


def read(content, **options):
    return read_table(io.BytesIO(content), **options)


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def ods(rows, manifest=""):
    def cell(value):
        if value is None:
            return "<table:table-cell/>"
        if isinstance(value, str) and value.startswith("PT"):
            return f'<table:table-cell office:value-type="time" office:time-value="{value}"/>'
        if isinstance(value, str):
            text = f"<text:p>{value}</text:p>"
            return f'<table:table-cell office:value-type="string">{text}</table:table-cell>'
        return f'<table:table-cell office:value-type="float" office:value="{value}"/>'

    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": f"<manifest:manifest>{manifest}</manifest:manifest>",
            "content.xml": "<office:document-content><office:body><office:spreadsheet>"
            f'<table:table table:name="Data">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        }
    )


def xlsb(cells):
    """The least that makes a binary workbook, from each value's row and column."""

    def part(kind, body=b""):
        return bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7]) + (
            bytes([len(body)]) + body
        )

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    sheet = part(129) + part(148, struct.pack("<4I", 0, 1, 0, 1)) + part(145)
    for (row, column), value in cells.items():
        sheet += part(0, struct.pack("<I", row) + bytes(21))
        place = struct.pack("<2I", column, 0)
        if isinstance(value, str):
            sheet += part(6, place + text(value))
        elif value is not None:
            sheet += part(5, place + struct.pack("<d", value))
    entry = part(156, struct.pack("<2I", 0, 1) + text("rId1") + text("Data"))
    link = '<Relationships><Relationship Id="rId1" Type="{}" Target="{}"/></Relationships>'
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/"
    return zipped(
        {
            "_rels/.rels": link.format(kinds + "officeDocument", "xl/workbook.bin"),
            "xl/workbook.bin": part(131) + part(143) + entry + part(144) + part(157) + part(132),
            "xl/_rels/workbook.bin.rels": link.format(kinds + "worksheet", "worksheets/s.bin"),
            "xl/worksheets/s.bin": sheet + part(146) + part(130),
        }
    )


CELLS = {(i, j): value for i, row in enumerate(ROWS) for j, value in enumerate(row)}


@pytest.fixture
def written(tmp_path):
    def write(form, frame=FRAME, **options):
        getattr(pyreadstat, f"write_{form}")(frame, str(tmp_path / "data"), **options)
        return (tmp_path / "data").read_bytes()

    return write


@pytest.fixture(params=["xls", "xlsb", "ods", "sav", "zsav", "xport"])
def content(request, written):
    return {
        "xls": Path(__file__).with_name("rents.xls").read_bytes,
        "xlsb": lambda: xlsb(CELLS),
        "ods": lambda: ods(ROWS),
        "sav": lambda: written("sav"),
        "zsav": lambda: written("sav", compress=True),
        "xport": lambda: written("xport"),
    }[request.param]()


def test_same_as_the_clean_file(content):
    pd.testing.assert_frame_equal(read(content), FRAME, check_exact=True)
    pd.testing.assert_frame_equal(read(zipped({"rents": content})), FRAME)
    assert list(read(content, columns=["RENT"])) == ["town", "RENT", "size"]


def test_the_missing_extra_is_named(content, monkeypatch):
    for name in ("python_calamine", "pyreadstat"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(InputError, match=r'pip install "\.\[files\]"'):
        read(content)


@pytest.mark.parametrize("limit", ["ROWS", "COLUMNS", "CELLS"])
def test_limits(content, limit, monkeypatch):
    monkeypatch.setenv(f"HETTEST_MAX_{limit}", "2")
    with pytest.raises(InputError, match=f"HETTEST_MAX_{limit}"):
        read(content)


def test_unpacked_size(written, monkeypatch):
    monkeypatch.setenv("HETTEST_MAX_UNPACKED_BYTES", "50")
    for content in (written("sav", compress=True), written("xport"), ods(ROWS), xlsb(CELLS)):
        with pytest.raises(InputError, match="HETTEST_MAX_UNPACKED_BYTES"):
            read(content)


def test_half_a_file(content):
    with pytest.raises(InputError, match="cut short"):
        read(content[: len(content) // 2 + 1])


@pytest.mark.skipif(sys.version_info < (3, 11), reason="calamine has no limit of cells for 3.10")
def test_a_far_cell_is_refused():
    with pytest.raises(InputError, match="far from the table"):
        read(xlsb(CELLS | {(1_048_575, 16_383): "x"}))


def test_sheets_and_row_numbers():
    content = Path(__file__).with_name("rents.xls").read_bytes()
    assert read(content, sheet=2, row_numbers=True).index.tolist() == [4, 5, 6, 7]
    with pytest.raises(InputError, match="'About', 'Rents'"):
        read(content, sheet="Data")


def test_times_and_durations():
    rows = [["at", "took", "y"], ["PT09H30M00S", "PT136H00M00S", 1], [None, "PT01H30M00S", 5]]
    frame = read(ods(rows))
    assert frame["at"].tolist() == [datetime.time(9, 30), None]
    assert frame["took"].dt.total_seconds().tolist() == [136 * 3600, 5400]


def test_a_password_is_named():
    with pytest.raises(InputError, match="password"):
        read(ods(ROWS, "<manifest:encryption-data/>"))


def test_spss_labels_dates_and_missing_codes(written):
    data = pd.DataFrame(
        {
            "sex": [2, 1, 9, 1],
            "age": [30, 99, 41, 98],
            "day": [datetime.date(2024, 1, day) for day in (1, 9, 4, 2)],
        }
    )
    content = written(
        "sav",
        data,
        variable_value_labels={"sex": {1: "male", 2: "female"}, "age": {98: "unknown"}},
        missing_ranges={"sex": [9], "age": [99]},
    )
    with warned("value-labels", "98 .*'unknown'"):
        frame = read(content)
    assert frame["sex"].cat.codes.tolist() == [1, 0, -1, 0]
    assert list(frame["sex"].cat.categories) == ["male", "female"]
    assert frame["day"].dt.day.tolist() == [1, 9, 4, 2]
    assert codes(frame)[0] == "read-as-missing"
    assert "columns 'sex', 'age'" in frame.attrs["notes"][0]
    coded = read(content, value_labels=False, na_values=[98])
    np.testing.assert_array_equal(coded[["sex", "age"]].sum(), [4, 71])


def test_spss_portable(written):
    numbers = FRAME[["rent", "size"]]
    pd.testing.assert_frame_equal(read(written("por", numbers), columns=list(numbers)), numbers)


def test_a_wide_survey_gives_the_columns_asked_for(written, monkeypatch):
    monkeypatch.setenv("HETTEST_MAX_COLUMNS", "2")
    pd.testing.assert_frame_equal(read(written("sav"), columns=["rent"]), FRAME[["rent"]])


def test_sas_is_known_by_its_start():
    with pytest.raises(InputError, match="looks like a SAS file"):
        read(SAS_START + bytes(100))


@pytest.mark.parametrize("cipher", [b"\0\0", b"\1\0"])
def test_a_locked_xls_is_called_locked(cipher):
    content = Path(__file__).with_name("rents.xls").read_bytes()
    second = content.index(b"\x09\x08\x10\x00") + 20  # the record after the workbook's first
    with pytest.raises(InputError, match="password"):
        read(content[:second] + b"\x2f\0\2\0" + cipher + content[second + 6 :])


@pytest.mark.parametrize("locked", [b"\x1c" + bytes(7) + b"ENCRYPTEDSAV\x15", b"PARE\1\2\3PARE"])
def test_other_locked_files(locked):
    with pytest.raises(InputError, match="password"):
        read(locked)
