"""Nothing in a file is changed, merged or taken for data without a word."""

import csv
import io
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet

from hettest import InputError, read_table
from hettest.exceptions import collected_doubts
from tests.files.notes import codes
from tests.files.test_files_formats import saved, xlsx


def read(content, **options):
    """The frame, and the codes of its warnings."""
    source = io.StringIO(content) if isinstance(content, str) else io.BytesIO(content)
    with collected_doubts() as doubts:
        return read_table(source, **options), [note.code for note in doubts]


@pytest.fixture
def write(tmp_path):
    def write(form, frame):
        if form == "csv":
            return frame.to_csv(index=False)
        if form == "xlsx":
            return saved(frame.to_excel, index=False)
        if form == "dta":
            return saved(frame.to_stata, write_index=False, version=118)
        if form == "parquet":
            return saved(frame.to_parquet)
        getattr(pyreadstat, f"write_{form}")(frame, str(tmp_path / "data"))
        return (tmp_path / "data").read_bytes()

    return write


@pytest.fixture(params=["csv", "xlsx"])
def typed_in(request):
    """Comma-separated text, as it is or typed into a workbook."""
    if request.param == "csv":
        return str
    return lambda text: xlsx(Data=list(csv.reader(io.StringIO(text))))


@pytest.mark.parametrize("form", ["csv", "xlsx", "dta", "sav", "parquet"])
@pytest.mark.parametrize("start", [7 * 10**17, 7 * 10**22])
def test_long_identifiers_stay_apart(write, form, start):
    ids = [str(start + 1), "", str(start + 2), str(start + 1)]
    frame, _ = read(write(form, pd.DataFrame({"id": ids, "y": [1.5, 7, 2, 4]})))
    assert frame["id"].fillna("").tolist() == ids
    assert codes(frame) == ["column-type"]


@pytest.mark.parametrize(
    ("kind", "make", "start"),
    [(pa.int64(), int, 2**60), (pa.uint64(), int, 2**63), (pa.decimal128(30), Decimal, 10**25)],
)
def test_long_identifiers_stored_as_numbers(kind, make, start):
    table = pa.table({"id": pa.array([make(start + 1), None, make(start + 2)], kind)})
    frame, _ = read(saved(lambda file: parquet.write_table(table, file)))
    assert frame["id"].fillna("").tolist() == [str(start + 1), "", str(start + 2)]


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_long_numbers_stay_numbers_where_nothing_merges(write, form):
    ids = [2**60 + 1, 2**60 + 2, -1]
    content = write(form, pd.DataFrame({"id": ids}))
    assert read(content)[0]["id"].tolist() == ids
    assert read(content, na_values=[-1.0])[0]["id"].fillna("").tolist() == [*map(str, ids[:2]), ""]
    output = pd.DataFrame({"gdp": pd.array([2 * 10**16, None, 3 * 10**16]), "y": [1, 5, 2]})
    np.testing.assert_array_equal(read(write(form, output))[0]["gdp"], [2e16, np.nan, 3e16])


@pytest.mark.parametrize("form", ["dta", "sav", "xport"])
def test_text_that_a_file_declares_stays_text(write, form):
    data = pd.DataFrame({"county": ["01001", "1001", "3A"], "icd": ["1.1", "1.10", "2.5"]})
    content = write(form, data)
    frame, doubts = read(content)
    pd.testing.assert_frame_equal(frame, data)
    assert doubts == ["column-type"]
    assert codes(read(content, text=["county", "icd"])[0]) == []
    assert read(content, decimal=".", columns=["icd"])[0]["icd"].tolist() == [1.1, 1.1, 2.5]


def test_text_in_parquet_keeps_leading_zeros(write):
    frame, _ = read(write("parquet", pd.DataFrame({"zip": ["01", "1"], "n": ["5", "12"]})))
    assert frame.to_dict("list") == {"zip": ["01", "1"], "n": [5, 12]}


def test_periods_in_parquet_in_a_new_process(tmp_path):
    months = pd.period_range("1999-12", periods=2, freq="M", name="month")
    quarters = pd.PeriodIndex(["2021Q3", None], freq="Q")
    pd.DataFrame({"quarter": quarters}, months).to_parquet(tmp_path / "data")
    code = "import sys, hettest; f = hettest.read_table(sys.argv[1]); print(*f.dtypes, *f.iloc[0])"
    said = subprocess.check_output([sys.executable, "-c", code, tmp_path / "data"], text=True)
    assert said.split() == ["period[Q-DEC]", "period[M]", "2021Q3", "1999-12"]


def test_labels_of_periods_stay_text():
    content = "q,m,y\n1995-Q1,2001M1,1.5\n1995-Q2,2001M2,7\n"
    frame, doubts = read(content)
    assert (frame.iloc[0].tolist(), doubts) == (["1995-Q1", "2001M1", 1.5], [])


def test_a_far_date_in_parquet():
    table = pa.table({"day": pa.array([1, 3_000_000], pa.date32())})
    frame, _ = read(saved(lambda file: parquet.write_table(table, file)))
    assert frame["day"].to_numpy().astype("datetime64[D]").astype(int).tolist() == [1, 3_000_000]


@pytest.mark.parametrize(("form", "style"), [("sav", "DATETIME20"), ("xport", "DATE9")])
@pytest.mark.parametrize("far", [9e12, -9e12])
def test_a_far_date_spoils_only_its_column(tmp_path, form, style, far):
    data = pd.DataFrame({"born": [0, 9, far], "seen": [0.0, 0, 0], "y": [1e9, 2, 7]})
    styles = dict.fromkeys(["born", "seen"], style)
    getattr(pyreadstat, f"write_{form}")(data, str(tmp_path / "data"), variable_format=styles)
    frame = read_table(tmp_path / "data", columns=["y", "seen"])
    assert frame[["born", "y"]].to_numpy().tolist() == [[0, 1e9], [9, 2], [far, 7]]
    assert frame["seen"][0].year == {"sav": 1582, "xport": 1960}[form]
    assert codes(frame) == ["column-type"]
    with pytest.raises(InputError, match=r"'born' has a date outside .* row 3"):
        read_table(tmp_path / "data", columns=["Born"])


@pytest.mark.parametrize("form", ["csv", "xlsx", "dta", "sav", "parquet"])
@pytest.mark.parametrize("code", [99, 999.9, 9998, 99999999, -9, -9.99, -99.99, -999999])
def test_a_code_for_missing_gets_a_warning(write, form, code):
    content = write(form, pd.DataFrame({"x": [0.5, code, 12, code, 3, 7], "y": [1, 5, 2, 9, 4, 4]}))
    frame, doubts = read(content)
    assert (frame["x"][1], doubts) == (code, ["missing-code"])
    assert f"na_values=[{code}]" in frame.attrs["notes"][0]
    frame, doubts = read(content, na_values=[code])
    assert (frame["x"].sum(), doubts) == (22.5, [])
    assert read(content, not_na=[code])[1] == read(content, columns=["y"])[1] == []


def test_a_code_in_single_precision_gets_a_warning(write):
    content = write("dta", pd.DataFrame({"x": np.float32([0.5, -9.99, -9.99, 0.25])}))
    assert read(content)[1] == ["missing-code"]
    assert read(content, not_na=[-9.99])[1] == []


@pytest.mark.parametrize(
    "values",
    [[99, 99, 71, 40], [99, 98, 97, 99], [9.99, 9.99, 0.5, 1], [-9, -9, -4, 3], [99, 3, 1, 2]],
)
def test_ordinary_nines_get_none(write, values):
    assert read(write("csv", pd.DataFrame({"x": values})))[1] == []


@pytest.mark.parametrize("time", ["{}-01-31", "1/31/{}", "{}", "{}Q1"])
@pytest.mark.parametrize("labels", [["Transform:"], ["factors", "transform"]])
def test_rows_of_codes_are_refused(typed_in, time, labels):
    rows = [f"{time.format(1990 + i)},{i * i}.5,{i % 3}" for i in range(8)]
    content = typed_in("\n".join(["when,a,b", *(f"{label},5,2" for label in labels), *rows]))
    skip = list(range(2, 2 + len(labels)))
    with pytest.raises(InputError, match=f"'{labels[0]}'.*--skip-rows {' '.join(map(str, skip))}"):
        read(content, columns=["a", "b"])
    assert read(content, skip_rows=skip)[0]["a"].tolist() == [i * i + 0.5 for i in range(8)]
    assert read(content, na_values=labels)[0]["a"][0] == 5


@pytest.mark.parametrize("row", [0, 3])
def test_a_word_among_dates_is_named(row):
    days = [f"2020-01-0{day}" for day in range(1, 7)]
    days[row] = "unknown"
    content = "day,y\n" + "".join(f"{day},{i * i % 5}\n" for i, day in enumerate(days))
    frame, doubts = read(content)
    assert (frame["day"].tolist(), doubts) == (days, ["column-type"])
    assert read(content, na_values=["unknown"])[0]["day"].dt.day.max() == 6


@pytest.mark.parametrize("above", ["", "Source,A bank\n\nUpdated,2024-05-31\n\n"])
@pytest.mark.parametrize(
    "headings",
    [
        ["2001", "2002", "2003", "2004"],
        ["2004", "2003", "2002", "2001"],
        ["2020-01-31", "2020-02-29", "2020-03-31", "2020-04-30"],
    ],
)
def test_times_head_columns_though_one_is_empty(typed_in, above, headings):
    rows = "Chad,TD,,1.5,2,7\nPeru,PE,,4.5,1,3\nFiji,FJ,,2.5,9,8\n"
    frame, doubts = read(typed_in(f"{above}land,code,{','.join(headings)}\n{rows}"))
    assert list(frame) == ["land", "code", *headings]
    assert frame[headings[-1]].tolist() == [7, 3, 8]
    assert "header" in doubts


@pytest.mark.parametrize("form", ["{} [1.1-9.9]", "{} (1.1, 9.9)", "{} ± 0.3", "{} (0.3)"])
def test_estimates_with_intervals(typed_in, form):
    cells = [form.format(i + 0.5) for i in range(14)]
    cells[3] = "3.5"
    rows = [f'{name},"{c}","{c}"\n' for name, c in zip("abcdefghijklmn", cells, strict=True)]
    content = typed_in("land,men,women\n" + "".join(rows))
    with pytest.raises(InputError, match=r"'men' has '0\.5 .* row 2, an estimate.*--text men"):
        read(content, columns=["men"])
    frame, doubts = read(content)
    assert (frame["men"].tolist(), doubts) == (cells, ["column-type"] * 2)
    assert read(content, columns=["men"], text=["men"])[0]["men"].tolist() == cells


TOWNS = "town,rent,size\nBonn,1.5,31\nUlm,2.5,17\nGraz,9.5,52\n"


@pytest.mark.parametrize(
    "remarks",
    [",May close,partly estimated", "Three towns in all,Rents are net of heating,"],
)
def test_remarks_under_several_columns(typed_in, remarks):
    frame, _ = read(typed_in(TOWNS + remarks))
    pd.testing.assert_frame_equal(frame, read(TOWNS)[0])
    assert codes(frame) == ["rows-left-out"]


def test_remarks_beside_a_label_may_be_an_observation(typed_in):
    with pytest.raises(InputError, match=r"'not known' in row 5.*--na-values.*--skip-rows 5"):
        read(typed_in(TOWNS + "Kiel,not known,not known"))
