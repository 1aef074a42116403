"""Workbooks, Stata, Parquet, archives and streams; limits; and broken files of every kind."""

import bz2
import contextlib
import datetime
import functools
import gzip
import io
import lzma
import random
import re
import tarfile
import warnings
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

from hettest import HettestWarning, InputError, read_table
from tests.files.notes import codes, warned

FRAME = pd.DataFrame(
    {
        "town": ["Köln", "New York", "Ulm", "Graz"],
        "rent": [1250.5, -0.25, np.nan, 1.234],
        "size": [31, 2400, 17, 52],
    }
)
CSV = FRAME.to_csv(index=False).encode()
ROWS = [["x", "y"], [1.5, 2], [2.5, 7], [9.5, 4]]


def read(content, **options):
    return read_table(io.BytesIO(content), **options)


def saved(write, **options):
    buffer = io.BytesIO()
    write(buffer, **options)
    return buffer.getvalue()


def book(**sheets):
    workbook = Workbook()
    workbook.remove(workbook.active)
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return workbook


def xlsx(**sheets):
    return saved(book(**sheets).save)


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(members, mode="w"):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=mode) as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def with_sheet_edited(content, edit):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    name = "xl/worksheets/sheet1.xml"
    return zipped(members | {name: edit(members[name])})


FORMATS = {
    "csv": CSV,
    "xlsx": saved(FRAME.to_excel, index=False),
    "dta114": saved(FRAME.to_stata, write_index=False, version=114),
    "dta118": saved(FRAME.to_stata, write_index=False, version=118),
    "parquet": saved(FRAME.to_parquet),
    "gzip": gzip.compress(CSV, mtime=0),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zip": zipped({"rents.csv": CSV}),
    "tar": tarred({"data/._rents.csv": b"\0", "data/rents.csv": CSV}),
    "tar.gz": tarred({"rents.csv": CSV}, "w:gz"),
    "gzip in zip": zipped({"rents.csv.gz": gzip.compress(CSV, mtime=0), ".DS_Store": ""}),
}
FORMATS["xlsx in zip"] = zipped({"rents.xlsx": FORMATS["xlsx"]})
OFFICE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(50)


@pytest.mark.parametrize("name", FORMATS)
def test_formats_are_known_by_content(name, tmp_path, monkeypatch):
    path = tmp_path / "wrongly named.xls"
    path.write_bytes(FORMATS[name])
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(FORMATS[name])))
    for source in (path, str(path), "-"):
        frame = read_table(source)
        pd.testing.assert_frame_equal(frame, FRAME, check_exact=True)
        frame.loc[0, ["rent", "size"]] = 0  # the frame owns its memory
    assert list(read(FORMATS[name], columns=["RENT"])) == ["town", "RENT", "size"]


def test_paths_and_text_streams(tmp_path):
    pd.testing.assert_frame_equal(read_table(io.StringIO(CSV.decode())), FRAME)
    (tmp_path / "rents.csv").write_bytes(CSV)
    with pytest.raises(InputError, match=r"Did you mean 'rents\.csv'"):
        read_table(tmp_path / "rent.csv")
    with pytest.raises(InputError, match="folder"):
        read_table(tmp_path)
    with pytest.raises(InputError, match="path must be"):
        read_table(FRAME)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (OFFICE + "EncryptedPackage".encode("utf-16-le"), "password"),
        (OFFICE + "WordDocument".encode("utf-16-le"), r"Word.*Save the table as \.xlsx"),
        (zipped({"mimetype": "", "content.xml": ""}), "a document.*Save the table"),
        (b"\x03\x7c\x05\x11\x02\0\0\0\x41\0\x09\0" + bytes(20) + b"RENT", r"dBase table \(\.dbf"),
        (tarred({"a.csv": CSV, "b.csv": CSV}), "archive of 2 files.*'a.csv', 'b.csv'"),
        (functools.reduce(lambda data, _: gzip.compress(data), range(9), CSV), "inside several"),
        (zipped({"a.csv": CSV, "b.csv": CSV}), "archive of 2 files"),
        (b"<!DOCTYPE html><p>Not found", "web page"),
        (b'[{"x": 1, "y": 2}]', "JSON"),
        (random.Random(0).randbytes(2000), "binary data"),
        *((FORMATS[name][:-40], "cut short") for name in ("xlsx", "parquet", "gzip", "dta114")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_say_what_to_do(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_sheets():
    other = [["u", "v"], [5, 6], [7, 9], [1, 1]]
    content = xlsx(About=[["Made in", 2024]], Data=ROWS, More=other)
    with warned("sheet", "'Data'.*--sheet More"):
        assert list(read(content)) == ["x", "y"]
    for options in ({"sheet": "more"}, {"sheet": 3}, {"sheet": "3"}, {"columns": ["v"]}):
        assert list(read(content, **options)) == ["u", "v"]
    with pytest.raises(InputError, match="'About', 'Data', 'More'"):
        read(content, sheet=0)


def test_merged_titles_and_an_offset_table():
    rows = [["Survey"], [], [None, "id", "Measures"], [None, None, "x", "y"]]
    workbook = book(Data=rows + [[None, f"p{i}", *row] for i, row in enumerate(ROWS[1:])])
    for cells in ("A1:D1", "B3:B4", "C3:D3"):
        workbook["Data"].merge_cells(cells)
    frame = read(saved(workbook.save))
    assert frame.to_dict("list") == {"id": ["p0", "p1", "p2"], "x": [1.5, 2.5, 9.5], "y": [2, 7, 4]}


def test_numbers_stored_as_text():
    content = xlsx(Data=[["x", "y"], [1.234, "7"], ["2,5", " 8 "], ["1.000", 3]])
    assert read(content).to_dict("list") == {"x": [1.234, 2.5, 1000], "y": [7, 8, 3]}
    with pytest.raises(InputError, match="ambiguous"):
        read(xlsx(Data=[["x"], [1.5], ["1,234"]]))
    with pytest.raises(InputError, match="'y' has 'ten' in row 7"):
        read(xlsx(Data=[["Title"], [], *ROWS, [3, "ten"]]))


def test_formulas():
    content = xlsx(Data=[["x", "y"], *([x, f"=A{i}*2"] for i, x in enumerate([1, 5, 2], 2))])
    with pytest.raises(InputError, match=r"'=A2\*2' in row 2, a formula.*save it"):
        read(content)
    assert read(content, columns=["x"])["x"].tolist() == [1, 5, 2]

    def cached(value):
        empty = rb"<v ?/>|<v></v>"  # openpyxl writes the second when lxml is installed
        return with_sheet_edited(content, lambda s: re.sub(empty, b"<v>%d</v>" % value, s))

    assert read(cached(7))["y"].tolist() == [7, 7, 7]
    with warned("uncalculated-formulas"):
        read(cached(0))
    with warned("totals", "'Total'"):
        assert len(read(xlsx(Data=[*ROWS, ["Total", "=SUM(B2:B4)"]]))) == 3


def with_formula_cells(cells, prefix=False):
    """ROWS, with these as the cells of column y."""

    def edit(sheet):
        for row, cell in enumerate(cells, 2):
            sheet = re.sub(b'<c r="B%d".*?</c>' % row, b'<c r="B%d"%s</c>' % (row, cell), sheet)
        if prefix:
            sheet = re.sub(rb"<(/?)(?=\w)", rb"<\1x:", sheet).replace(b"xmlns=", b"xmlns:x=")
        return sheet

    return with_sheet_edited(xlsx(Data=ROWS), edit)


@pytest.mark.parametrize("prefix", [False, True])
@pytest.mark.parametrize("kind", [b"", b' t="str"', b' t="inlineStr"'])
@pytest.mark.parametrize("value", [b"", b"<v/>", b"<v></v>"])
def test_every_spelling_of_a_formula_with_no_value(prefix, kind, value):
    with pytest.raises(InputError, match=r"'=A2\*2' in row 2, a formula"):
        read(with_formula_cells([kind + b"><f>A2*2</f>" + value] * 3, prefix))


@pytest.mark.parametrize("formula", [b'<f>IF(A2>2,A2,"")</f>', b"<f>Other!A2</f>"])
def test_a_formula_may_give_empty_text(formula):
    cells = [b' t="str">%s<v></v>' % formula, *[b">%s<v>%d</v>" % (formula, y) for y in (3, 8)]]
    np.testing.assert_array_equal(read(with_formula_cells(cells))["y"], [np.nan, 3, 8])
    cells[0] = b' t="str">' + formula
    with pytest.raises(InputError, match="row 2, a formula"):
        read(with_formula_cells(cells))


def test_escaped_line_ends():
    rows = [["g_x000D_", "a_x2020_b"], ["Ulm_x000D_", "1_x000D_"], ["Ulm", 5], ["a_x000D_\nb", 2]]
    frame = read(xlsx(Data=rows))
    assert frame.to_dict("list") == {"g": ["Ulm", "Ulm", "a\nb"], "a_x2020_b": [1, 5, 2]}


def test_strict_open_xml():
    usual = rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006"
    with zipfile.ZipFile(io.BytesIO(FORMATS["xlsx"])) as archive:
        parts = {
            name: re.sub(usual, rb"purl.oclc.org/ooxml/\1", archive.read(name))
            for name in archive.namelist()
        }
    assert b"purl.oclc.org" in parts["xl/workbook.xml"]
    pd.testing.assert_frame_equal(read(zipped(parts)), FRAME)


def test_times_and_durations():
    times = [datetime.time(9, 30), None, datetime.time(0, 0, 5)]
    spans = [datetime.timedelta(hours=hours) for hours in (36, 1.5, -2)]
    rows = list(zip(times, spans, ["1:2", "3:1", "0:0"], [1, 5, 2], strict=True))
    frame = read(xlsx(Data=[["at", "took", "score", "y"], *rows]))
    assert frame["at"].tolist() == times
    assert frame["took"].dt.total_seconds().tolist() == [36 * 3600, 5400, -7200]
    assert frame["score"].tolist() == ["1:2", "3:1", "0:0"]
    with pytest.raises(InputError, match="'09:30:00' in row 5"):
        read(xlsx(Data=[*ROWS, [1, times[0]]]))


def test_stata_years_are_numbers():
    days = pd.to_datetime(["2001-01-01", "2005-01-01"])
    data = pd.DataFrame({"year": days, "day": days})
    frame = read(saved(data.to_stata, write_index=False, convert_dates={"year": "ty", "day": "td"}))
    assert frame["year"].tolist() == [2001, 2005]
    assert frame["day"].tolist() == list(days)


@pytest.mark.parametrize("write", ["to_stata", "to_parquet"])
def test_a_missing_code_in_single_precision(write):
    data = pd.DataFrame({"y": np.float32([1.5, -9.99, -9.98])})
    frame = read(saved(getattr(data, write)), na_values=[-9.99])
    assert frame["y"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize("version", [114, 117])
@pytest.mark.parametrize(
    ("word", "encoding", "named"),
    [("Köln", "utf-8", None), ("Köln€", "cp1252", None), ("Омск", "cp1251", "cp1251")],
)
def test_text_in_an_old_stata_file(version, word, encoding, named):
    raw = word.encode(encoding)
    stand_in = "Z" * len(raw)
    data = pd.DataFrame({"town": [stand_in, "Ulm"], "g": pd.Categorical([stand_in, "Ulm"])})
    content = saved(data.to_stata, write_index=False, version=version)
    frame = read(content.replace(stand_in.encode(), raw), encoding=named)
    assert frame.iloc[0].tolist() == [word, word]


def test_parquet_dates_and_an_index_kept_as_metadata():
    days = [datetime.date(2024, 1, 31), None, datetime.date(9999, 12, 31)]
    data = pd.DataFrame({"day": days, "y": [1, 5, 2]}, pd.RangeIndex(2000, 2015, 5, name="year"))
    frame = read(saved(data.to_parquet), columns=["Year"])
    assert frame["Year"].tolist() == [2000, 2005, 2010]
    np.testing.assert_array_equal(frame["day"].dt.year, [2024, np.nan, 9999])


def test_stata_labels_and_missing_codes():
    data = pd.DataFrame(
        {"sex": np.int8([2, 1, 2, 1]), "age": np.int8([30, 99, 41, 77]), "y": [1.5, 2, 9, 4]}
    )
    labels = {"sex": {1: "male", 2: "female"}, "age": {99: "refused"}}
    content = saved(data.to_stata, write_index=False, value_labels=labels, version=118)
    assert content.count(b"\x01\x4d") == 1
    content = content.replace(b"\x01\x4d", b"\x01\x66")  # the age of 77 becomes .a
    with warned("value-labels", "99 .*'refused'"):
        frame = read(content)
    assert frame["sex"].tolist() == ["female", "male", "female", "male"]
    assert list(frame["sex"].cat.categories) == ["male", "female"]
    assert read(content, na_values=[99])["age"].isna().tolist() == [False, True, False, True]
    assert (read(content, value_labels=False)["sex"] * 100).tolist() == [200, 100, 200, 100]


def test_parquet_types():
    data = pd.DataFrame(
        {
            "price": [Decimal("1.25"), None, Decimal("3.50")],
            "count": pd.array([1, None, 7], dtype="Int8"),
            "group": pd.Categorical(["b", "a", "b"], ["b", "a"]),
            "pay": ["1.5", "oops", "2.5"],
        },
        index=pd.Index([7, 8, 9], name="id"),
    )
    content = saved(data.to_parquet)
    with pytest.raises(InputError, match="'pay' has 'oops' in row 2"):
        read(content)
    frame = read(content, na_values="oops")
    expected = [[1.25, 1, 1.5, 7], [np.nan, np.nan, np.nan, 8], [3.5, 7, 2.5, 9]]
    np.testing.assert_array_equal(frame[["price", "count", "pay", "id"]], expected)
    assert list(frame["group"].cat.categories) == ["b", "a"]


@pytest.mark.parametrize("name", ["csv", "xlsx", "dta118", "parquet"])
@pytest.mark.parametrize("limit", ["ROWS", "COLUMNS", "CELLS"])
def test_limits(name, limit, monkeypatch):
    monkeypatch.setenv(f"HETTEST_MAX_{limit}", "2")
    with pytest.raises(InputError, match=f"HETTEST_MAX_{limit}"):
        read(FORMATS[name])


@pytest.mark.parametrize("name", ["xlsx", "gzip", "zip", "parquet", "tar", "tar.gz"])
def test_unpacked_size(name, monkeypatch):
    monkeypatch.setenv("HETTEST_MAX_UNPACKED_BYTES", "50")
    with pytest.raises(InputError, match="HETTEST_MAX_UNPACKED_BYTES"):
        read(FORMATS[name])


def test_an_inner_archive_is_held_to_the_limit(monkeypatch):
    monkeypatch.setenv("HETTEST_MAX_UNPACKED_BYTES", "20000")
    long = b"x,y\n" + b"1,2\n" * 9000
    for inner in (gzip.compress(long), zipped({"a.csv": long}), xlsx(Data=ROWS * 99)):
        with pytest.raises(InputError, match="HETTEST_MAX_UNPACKED_BYTES"):
            read(zipped({"inner": inner}))


@pytest.mark.parametrize("name", ["dta118", "parquet"])
def test_a_wide_survey_gives_the_columns_asked_for(name, monkeypatch):
    monkeypatch.setenv("HETTEST_MAX_COLUMNS", "2")
    frame = read(FORMATS[name], columns=["rent"])
    pd.testing.assert_frame_equal(frame, FRAME[["rent"]])
    assert codes(frame) == ["columns-left-out"]


def test_a_large_file_is_refused_before_it_is_loaded(tmp_path, monkeypatch):
    monkeypatch.setattr("hettest.files.formats._LARGE", 1000)
    monkeypatch.setenv("HETTEST_MAX_ROWS", "100")
    (tmp_path / "long.csv").write_text("x,y\n" + "1,2\n" * 2000)
    with pytest.raises(InputError, match=r"first part has [\d,]+ rows"):
        read_table(tmp_path / "long.csv")


def test_a_far_cell_allocates_nothing():
    workbook = book(Data=ROWS)
    workbook["Data"]["XFD1000000"] = "x"
    with pytest.raises(InputError, match="16,384 columns"):
        read(saved(workbook.save))


PIECES = [
    *',,,;;\t| "\n\n\n\r#.-%($\x00é−',
    *["1", "2.5", "1,234", "1e999", "9" * 25, "NA", "Total", "mean", "x", "y", "TRUE", "inf"],
    *["1.5K", "2M", "3 p", ": c", "1e5K", "(4)*", "2020"],
    *["2024-01-31", "1/2/24", "31 Feb 2024", "sep=;\n", "Source:", "\x01", "\ufeff", "-999"],
]
OPTIONS = [
    *[{}] * 6,
    {"columns": ["x", "rent"]},
    {"columns": ["y"], "text": ["y", "size"]},
    {"decimal": ","},
    {"sep": " "},
    {"header_row": 0},
    {"header_row": 2},
    {"na_values": ["x", 1], "not_na": ["NA", ""], "skip_rows": [2]},
]


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(content) + 1)
        piece = rng.choice([rng.randbytes(1), rng.choice(PIECES).encode(), b""])
        content[at : at + rng.choice([len(piece), len(piece), 0, 9])] = piece
    return bytes(content)


def fuzzed(rng):
    way = rng.randrange(10)
    if way < 3:
        return "".join(rng.choices(PIECES, k=rng.randrange(40))).encode()
    if way < 6:
        sep, width = rng.choice(",;\t "), rng.randint(1, 4)
        pools = [rng.sample(PIECES[18:], 3) for _ in range(width)]
        rows = [sep.join(map(rng.choice, pools)) for _ in range(rng.randrange(12))]
        return "\n".join([sep.join("xyzw"[:width]), *rows]).encode()
    if way == 6:
        return with_sheet_edited(FORMATS["xlsx"], lambda sheet: mutated(sheet, rng))
    if way == 7:
        return mutated(rng.choice([CSV, CSV, rng.randbytes(20)]), rng)
    return mutated(rng.choice(list(FORMATS.values())), rng)


@pytest.mark.parametrize("seed", range(4))
def test_any_bytes_give_a_frame_or_an_input_error(seed):
    rng = random.Random(seed)
    frames = 0
    for _ in range(200):
        with warnings.catch_warnings(), contextlib.suppress(InputError):
            warnings.simplefilter("ignore", HettestWarning)
            frame = read(fuzzed(rng), **rng.choice(OPTIONS))
            assert frame.size
            assert frame.columns.is_unique
            assert all(codes(frame))
            frames += 1
    assert frames > 20
