"""Tables as websites and other programs hand them out."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

from hettest import HettestWarning, InputError, read_table
from tests.files.notes import codes, warned

NAN = float("nan")
MONTHS = "".join(f"2020{month:02d},{month % 5}.5,{month % 3}.25\n" for month in range(1, 13))
YEARS = "2020,31.5,15.5\n2021,12.5,19.5\n"
TOWNS = "town,rent,size\nBonn,1.5,31\nUlm,2.5,17\nGraz,9.5,52\n"


@pytest.fixture(params=["csv", "xlsx"])
def read(request):
    """Read comma-separated text, as it is or typed into a workbook."""

    def read(text, **options):
        if request.param == "csv":
            return read_table(io.StringIO(text), **options)
        book, buffer = Workbook(), io.BytesIO()
        for row in csv.reader(io.StringIO(text)):
            book.active.append([cell or None for cell in row])
        book.save(buffer)
        return read_table(io.BytesIO(buffer.getvalue()), **options)

    return read


@pytest.mark.parametrize("columns", [None, ["a", "b"]])
@pytest.mark.parametrize(
    ("between", "header_row"),
    [
        ("\nYearly\n,a,b\n", 16),
        ("Yearly,,\n,a,b\n", 15),
        ("Yearly, in per cent\n,a,b\n", 15),
        (",,\nYearly,,\n,,\n,a,b\n", 17),
        ("\nYearly, in per cent\nTable 2\n,a,b\n", 17),
        ("\n2021\n,a,b\n", 16),
        ("\nyear,c,d\n", 15),
    ],
)
def test_a_second_table_is_not_pooled(read, between, header_row, columns):
    content = ",a,b\n" + MONTHS + between + YEARS
    with warned("several-tables", f"--header-row {header_row}"):
        first = read(content, columns=columns)
    pd.testing.assert_frame_equal(first, read(",a,b\n" + MONTHS))
    assert read(content, header_row=header_row).iloc[:, 1].tolist() == [31.5, 12.5]


@pytest.mark.parametrize(
    "second",
    [
        "k,v\n" + "p,1\nq,2\n" * 30,
        "town,2023,2024\n" + "Ulm,1,7\nKiel,2,3\n" * 30,
        "k,p,q,r,s,t,u\n" + "1,2,3,4,5,6,7\n2,1,4,3,6,5,9\n" * 30,
    ],
)
def test_a_longer_second_table_of_another_shape(read, second):
    with warned("several-tables", "row 6,"):
        frame = read(TOWNS + "\nMore\n" + second, columns=["rent", "size"])
    pd.testing.assert_frame_equal(frame, read(TOWNS))
    assert len(read(TOWNS + "\nMore\n" + second, header_row=7)) == 60


def test_the_middle_one_of_three_tables(read):
    content = f",a,b\n{MONTHS}\nYearly\n,a,b\n{YEARS}\nMonthly again\n,a,b\n{MONTHS}"
    with warned("several-tables", "--header-row 21"):
        assert read(content, header_row=16)["a"].tolist() == [31.5, 12.5]


def test_a_second_table_of_other_years(read):
    content = "land,2019,2020\nAT,1.5,7\nBE,2.5,3\nCZ,9,4\n\nregion,2021,2022\nTirol,4.5,1\n"
    with warned("several-tables", "row 6,"):
        assert len(read(content, columns=["2019"])) == 3


@pytest.mark.parametrize("between", ["town,rent,size", "Austria,,"])
def test_blocks_that_may_be_one_table(read, between):
    content = f"{TOWNS}\n{between}\nLinz,4.5,11\nWels,3.5,12\n"
    with warned("several-tables", "--skip-rows 6"):
        assert read(content)["rent"].count() == 5
    assert len(read(content, skip_rows=[6])) == 5


def test_a_stray_word_after_an_empty_row_starts_no_table(read):
    with pytest.raises(InputError, match="'oops' in row 6"):
        read(TOWNS + "\nLinz,oops,\nWels,3.5,12\n")


def column(cells, **options):
    rows = "".join(f"{cell}\t{i * i % 7}\n" for i, cell in enumerate(cells))
    return read_table(io.StringIO("x\ty\n" + rows), **options)["x"]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["86.25K", "1.20M", "", "950", "2.07B"], [86250, 1.2e6, NAN, 950, 2.07e9]),
        (["15K", "1,1M", "-3,5K"], [15e3, 1.1e6, -3500]),
        (["$8.2 bn", "$410 mn", "$1.1 tn"], [8.2e9, 4.1e8, 1.1e12]),
    ],
)
def test_magnitudes(cells, expected):
    np.testing.assert_array_equal(column(cells), expected)
    assert column(cells, text=["x"])[0] == cells[0]


@pytest.mark.parametrize(
    ("cells", "first"),
    [
        ([f"{i}.5M" for i in range(12)], 5e5),
        ([f"{i}K" for i in range(40, 52)], 4e4),
        (["1.2k", "950", "800"], 1200),
    ],
)
def test_a_single_letter_may_be_a_unit(cells, first):
    with warned("number-format", "1,000.*--text x"):
        assert column(cells)[0] == first


@pytest.mark.filterwarnings("ignore:.*read as labels")
@pytest.mark.parametrize(
    "cells",
    [
        ["5K", "10K", "5K"],
        ["1.5T", "3T", "3T"],
        ["3M", "6M", "1Y"],
        ["30 s", "2 d", "1.5 d"],
        [f"{i}M" for i in range(1, 13)],
        [f"{i}{letter}" for i in range(1, 13) for letter in "JK"],
    ],
)
def test_labels_that_resemble_suffixes(cells):
    assert column(cells).tolist() == cells


@pytest.mark.parametrize("cell", ["12B", "1.2 m", "3 kg"])
def test_a_doubtful_suffix_is_refused(cell):
    with pytest.raises(InputError, match=f"'{cell}' in row 4"):
        column(["7", "15", cell, "3"])


def test_every_number_may_be_provisional():
    with warned("number-format", "'13 p'"):
        assert column(["13 p", "14 ep", "16 e"]).tolist() == [13, 14, 16]


def test_maturities_can_head_columns(read):
    assert list(read("day,1M,3M\na,1.5,2\nb,2.5,7\n")) == ["day", "1M", "3M"]


@pytest.mark.parametrize("flag", [" p", " bep", "*", " (p)", "[e]"])
@pytest.mark.parametrize("columns", [None, ["2020", "2021"]])
def test_flags(read, flag, columns):
    content = f"geo,2020,2021\nAT,61.4{flag},70{flag}\nBE,58.1,: c\nCZ,:,64\nDE,60.5,66\n"
    with pytest.warns(HettestWarning) as caught:
        frame = read(content, columns=columns)
    said = [warning.message.args[0] for warning in caught]
    assert any(note.code == "number-format" and f"'61.4{flag}'" in note for note in said)
    np.testing.assert_array_equal(frame["2020"], [61.4, 58.1, NAN, 60.5])
    np.testing.assert_array_equal(frame["2021"], [70, NAN, 64, 66])


@pytest.mark.parametrize("options", [{}, {"columns": ["Q1"]}, {"header_row": 1}])
@pytest.mark.parametrize(
    ("names", "questions", "answers"),
    [
        ("Q1,Q2", "How old are you?,What do you earn?", "31,5.5\n44,2.5\n29,7\n"),
        ("Q0,Q1", "Where do you live?,How old are you?", "Ulm,31\nBonn,44\nUlm,29\n"),
    ],
)
def test_a_survey_with_three_rows_of_headings(read, names, questions, answers, options):
    tags = '"{""ImportId"":""QID1""}","{""ImportId"":""QID2""}"'
    with warned("rows-left-out", "rows 2, 3 "):
        frame = read(f"{names}\n{questions}\n{tags}\n{answers}", **options)
    pd.testing.assert_frame_equal(frame, read(f"{names}\n{answers}"))


@pytest.mark.filterwarnings("ignore:.*under the header")
@pytest.mark.parametrize("columns", [None, ["key", "Close"]])
@pytest.mark.parametrize("names", [["Price", "Ticker"], None])
@pytest.mark.parametrize("index", [pd.date_range("2024-01-30", periods=4), list("pqrs")])
def test_the_name_of_an_index_under_two_rows_of_headings(read, index, names, columns):
    data = pd.DataFrame({"Close": [1.5, 2.5, 9.5, 4], "Volume": [7, 3, 8, 1]})
    data.index = pd.Index(index, name="key")
    stacked = data.set_axis(pd.MultiIndex.from_product([data, ["XYZ"]], names=names), axis=1)
    pd.testing.assert_frame_equal(read(stacked.to_csv(), columns=columns), read(data.to_csv()))


@pytest.mark.parametrize("table", [TOWNS, "x,y\n1,2\n5,3\n4,9\n"])
def test_a_footnote_of_one_word(read, table):
    frame = read(table + "Provisional" + "," * table.split()[0].count(","))
    pd.testing.assert_frame_equal(frame, read(table))
    assert codes(frame) == ["rows-left-out"]
    assert "row 5 " in frame.attrs["notes"][0]
    assert "'Provisional'" in frame.attrs["notes"][0]


@pytest.mark.parametrize(
    "content",
    [
        TOWNS + "Ulm,,\n",
        TOWNS.replace("Ulm,2.5,17", "Ulm,,") + "Kiel,,\n",
        TOWNS.replace("Bonn,1.5,31", "Bonn,,"),
        TOWNS + "Kiel,NA,NA\n",
        TOWNS + "Kiel,,\nLinz,NA,\n",
        "town,rent\nBonn,-\n,-\nUlm,2.5\nGraz,9\n",
    ],
)
@pytest.mark.filterwarnings("ignore:.*If it means zero")
def test_an_observation_with_no_numbers_stays(read, content):
    assert len(read(content)) == content.count("\n") - 1


def test_a_no_break_space_makes_no_new_label(read):
    assert read("g,y\nNew\xa0York,1\nNew York,5\n")["g"].tolist() == ["New York"] * 2
