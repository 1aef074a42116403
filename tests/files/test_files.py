"""Delimited text: every way of saving a table gives the same frame, or a clear refusal."""

import copy
import io
import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

from hettest import HettestWarning, InputError, read_table
from tests.files.notes import codes, warned

NAN = float("nan")
CLEAN = "town,rent,size\nSão Paulo,1250.5,31\nNew York,-0.25,2400\nUlm,,17\nGraz,980.75,52\n"
EXPECTED = pd.DataFrame(
    {
        "town": ["São Paulo", "New York", "Ulm", "Graz"],
        "rent": [1250.5, -0.25, NAN, 980.75],
        "size": [31, 2400, 17, 52],
    }
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, BODY = CLEAN.split("\n", 1)


def read(content, **options):
    return read_table(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


SAME = {
    "clean": CLEAN,
    "bom": "\ufeff" + CLEAN,
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16-le": CLEAN.encode("utf-16-le"),
    "utf-16-be": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed": CLEAN.replace("ã", "a\u0303"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "padded": CLEAN.replace(",", " , "),
    "padded quotes": CLEAN.replace(",31", ', "31"'),
    "german": GERMAN,
    "german tabs": GERMAN.replace(";", "\t"),
    "german thousands": GERMAN.replace("1250", "1.250").replace("2400", "2.400"),
    "french thousands": GERMAN.replace("1250", "1\u202f250").replace("2400", "2\xa0400"),
    "swiss thousands": CLEAN.replace("1250", "1'250").replace("2400", "2’400"),
    "thousands": CLEAN.replace("1250.5", '"1,250.5"').replace("2400", '"2,400"'),
    "accounting": CLEAN.replace("1250.5", "$1250.50").replace("-0.25", "($0.25)"),
    "euros": GERMAN.replace("1250,5", "1.250,50 €").replace("-0,25", "−0,25 €"),
    "trailing minus": CLEAN.replace("-0.25", "0.25-"),
    "full width": CLEAN.replace("980.75", "９８０．７５"),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Rents in 2024\n\n" + CLEAN,
    "title with commas": "Rents, by town, in euros\n\n" + CLEAN,
    "padded title": "Rents,,\n,,\n" + CLEAN,
    "details": "Source:,Survey\nYear,2024\n" + CLEAN,
    "long preamble": "".join(f"Remark {i}, on the survey\n" for i in range(60)) + CLEAN,
    "group row": "Place,Flat,\n" + CLEAN,
    "comments": "# a, b, c, d\n" + CLEAN.replace("Ulm", "# checked, twice\nUlm"),
    "units": f"{HEADER}\n,EUR,m2\n{BODY}",
    "bracketed units": f"{HEADER}\n(name),(euro),(feet)\n{BODY}",
    "footnotes": CLEAN + "\nProvisional\nSource: survey, 2024\n",
    "padded footnote": CLEAN + "* rents are net of heating,,\n",
    "fence": f"```csv\n{CLEAN}```\n",
    "empty rows and columns": ",,,,\n" + "".join(f",{r},\n,,,,\n" for r in CLEAN.splitlines()),
    "trailing separators": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("Ulm", HEADER + "\nUlm"),
    "markdown": "".join(
        f"| {row.replace(',', ' | ')} |\n" for row in [HEADER, "---,--:,---", *BODY.splitlines()]
    ),
    "blanks": 'town rent size\n"São Paulo" 1250.5 31\n "New York"\t-0.25  2400\nUlm NA 17\n'
    "Graz 980.75 52",
    "aligned": CLEAN.replace(",,", ",.,").replace(",", "    "),
    **{gap: CLEAN.replace(",,", f",{gap},") for gap in ("NA", "n/a", ".", "#N/A", "NaN", ".b")},
}


@pytest.mark.parametrize("name", SAME)
@pytest.mark.parametrize("columns", [None, ["rent", "size"]])
def test_same_as_the_clean_file(name, columns):
    pd.testing.assert_frame_equal(read(SAME[name], columns=columns), EXPECTED)


def test_notes_say_what_was_left_out():
    assert read(CLEAN).attrs["notes"] == ()
    above, below = read("Rents\n" + CLEAN + "\nSource: survey").attrs["notes"]
    assert above.code == below.code == "rows-left-out"
    assert "row 1 " in above
    assert "'Rents'" in above
    assert "row 8 " in below


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"sep": " "}])
def test_floats_and_long_integers_are_exact(options):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=3000) * 10.0 ** rng.integers(-200, 200, 3000),
            "id": rng.integers(2**60, 2**62, 3000),
        }
    )
    found = read(frame.to_csv(index=False, **options))
    pd.testing.assert_frame_equal(found, frame, check_exact=True)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("y\n1,5\n2,25\n7,5", {"y": [1.5, 2.25, 7.5]}),
        ("net pay\n1.5\n2.5", {"net pay": [1.5, 2.5]}),
        ("x y\n1,5 2,5\n3,5 4", {"x": [1.5, 3.5], "y": [2.5, 4]}),
        ("# x y\n1.5 2\n3.5 4", {"x": [1.5, 3.5], "y": [2, 4]}),
        ("# made today\n# x,y\n1.5,2\n3.5,4", {"x": [1.5, 3.5], "y": [2, 4]}),
        ("#,y\n1,2\n3,4", {"#": [1, 3], "y": [2, 4]}),
        ("id,y\n#1,2\n#2,4", {"id": ["#1", "#2"], "y": [2, 4]}),
        ("x,y\n#N/A,2\n1,4", {"x": [NAN, 1], "y": [2, 4]}),
        ("x,y\nNA,NA\n1,4", {"x": [NAN, 1], "y": [NAN, 4]}),
        ("a;b\nLee, J;1,5\nKim, S;2", {"a": ["Lee, J", "Kim, S"], "b": [1.5, 2]}),
        ("tags,y\na;b,1\nc;d,2", {"tags": ["a;b", "c;d"], "y": [1, 2]}),
        ('a,y\n"two\nlines",1\n"5"" nail",2', {"a": ["two\nlines", '5" nail'], "y": [1, 2]}),
        ('"","y"\n"1",5\n"2",7', {"column1": [1, 2], "y": [5, 7]}),
        ('"x" "y"\n"1" 5 6\n"2" 7 9', {"column1": [1, 2], "x": [5, 7], "y": [6, 9]}),
        ("x,y\n12.5%,1\n-3%,2", {"x": [0.125, -0.03], "y": [1, 2]}),
        ("x,y\n1.234,1\n2.345,2", {"x": [1.234, 2.345], "y": [1, 2]}),
        ("x;y\n1.234;0.5\n2.345;2", {"x": [1.234, 2.345], "y": [0.5, 2]}),
        ("x;y\n1,234;0,5\n2,345;2", {"x": [1.234, 2.345], "y": [0.5, 2]}),
        ('x,y\n"12,34,567",1\n5,2', {"x": [1234567, 5], "y": [1, 2]}),
        ("a,b\nred,cat\nblue,dog", {"a": ["red", "blue"], "b": ["cat", "dog"]}),
        ("a,b\ntrue,1\nFALSE,2", {"a": [True, False], "b": [1, 2]}),
        ("a,b,c\n1,2,\n3,4,", {"a": [1, 3], "b": [2, 4], "c": [NAN, NAN]}),
        ("Rows,6\nYear,2020\nWave,3\nx,y\n" + "1,2\n5,3\n" * 3, {"x": [1, 5] * 3, "y": [2, 3] * 3}),
        ("g,inf\na,inf\nb,2.5", {"g": ["a", "b"], "inf": [np.inf, 2.5]}),
        ("y,NA\n1,2\n3,4", {"y": [1, 3], "NA": [2, 4]}),
    ],
)
def test_small_tables(content, expected):
    pd.testing.assert_frame_equal(read(content), pd.DataFrame(expected))


@pytest.mark.parametrize(
    ("content", "decimal", "value"),
    [
        ('x,y\n"1,234",1\n56,2', ".", 1234),
        ("x;y\n1,234;1\n56;2", ",", 1.234),
        ("x;y\n1.234;1\n56;2", ",", 1234),
        ("x\ty\n12.500\t1\n980\t2", ",", 12500),
        ("x;y;z\n1.234;1.5;2,5\n56;2;3", ".", 1.234),
    ],
)
def test_ambiguous_numbers_name_the_flag(content, decimal, value):
    with pytest.raises(InputError, match=r"'x' has .* row 2.*ambiguous.*',' \(--decimal ,\)"):
        read(content)
    assert read(content, decimal=decimal, columns=["x"])["x"][0] == value
    assert read(content, thousands=",."[decimal == ","], columns=["x"])["x"][0] == value


def test_evidence_far_down_the_file_settles_the_mark():
    rows = "x;y\n" + "1.234;7\n2.345;8\n" * 1500
    assert read(rows + "5;0,5")["x"][0] == 1234
    assert read(rows + "5;0.5")["x"][0] == 1.234


@pytest.mark.parametrize("row", [2, 3, 4, 150, 1800, 2001])
@pytest.mark.parametrize("cell", ["oops", "12a", "0x1F", "<5"])
def test_a_stray_word_is_named(row, cell):
    lines = ["y,x", *(f"{i % 7}.5,{i}" for i in range(2000))]
    lines[row - 1] = f"1.5,{cell}"
    content = "\n".join(lines)
    with pytest.raises(InputError, match=f"'x' has '{cell}' in row {row},.*--na-values.*--text x"):
        read(content)
    assert np.flatnonzero(read(content, na_values=[cell])["x"].isna()).tolist() == [row - 2]
    assert read(content, text=["x"])["x"][row - 2] == cell
    assert read(content, columns=["y"]).shape == (2000, 2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\nx,y\n1,2\n\n3,4\n5,6\n7,oops\n8,9", "'oops' in row 8"),
        ("x,y\n1,2\noops,4\n5,6\n7,8", "'oops' in row 3"),
        ("y\n1\n2\n4\noops", "'oops' in row 5"),
        ("g,y\na,oops\nb,1\nc,2\nd,5", "row 2.*'oops'"),
        ("x,y\n1,2\n3,4\n5,6,7\n8,9", "Row 4 has 3 fields where 2.*--skip-rows 4"),
        ("x,y\n1,2,5\n2,3,7\n4,1,5", "Row 2 has 3 fields"),
        ("x y z\n1 2 3\n4 5\n6 7 8", "Row 3 has 2 fields"),
        ('x,a\n1,"open\n2,b\n3,c\n', "Row 2 has a quotation mark"),
        ('x,a\n1,b\n2,"\n3,"\n4,c\n', "Row 3 has a quotation mark"),
        ("x;y\n1,5;1\n2.5;2\n3,5;4", "'2.5' in row 3.*decimal comma"),
        ("x;y\n" + "1,5;1\n" * 1200 + "2.5;2", "'2.5' in row 1202"),
        ("x,y\n$5,1\n€7,2", "'€7' in row 3.*other units"),
        ("x,y\n5%,1\n0.07,2", "'0.07' in row 3.*other units"),
        ("", "empty"),
        ("x,y\n", "no rows of data"),
    ],
)
def test_refusals(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "code", "value", "shape"),
    [
        ("1.5,2\n3.5,4\n5,7", "header", "--header-row 0", (3, 2)),
        ("a,1.5,2\nb,3.5,4\nc,5,7", "header", "--header-row 0", (3, 3)),
        ("1.5,,\n3.5,4,1\n5,7,2", "header", "--header-row 0", (3, 3)),
        ("land,2019,2020\na,1,2\nb,5,3", "header", "Row 1 ", (2, 3)),
        ("id,2020\n1,2\n5,3", "header", "Row 1 ", (2, 2)),
        ("x,y,z\n1,2,3\n4,5,6\n7,8", "ragged-rows", "3 fields in row 4", (3, 3)),
        ("x,y,z\n1,2,3\n1,200,3,\n4,5,6", "ragged-rows", "row 3", (3, 3)),
        ("x,x,y\n1,2,3\n4,5,6", "column-names", "'x_1', 'x_2'", (2, 3)),
        ("x,y\n1,#DIV/0!\n2,3", "read-as-missing", "'#DIV/0!' in row 2", (2, 2)),
        ("x,y\n1,-\n2,3", "read-as-missing", "'-' in row 2", (2, 2)),
        ("x,y\n1,-999\n2,3", "missing-code", "--na-values=-999", (2, 2)),
        ("d,y\n01/02/2024,1\n01/03/2024,2", "column-type", "--day-first", (2, 2)),
        (
            "w,y\n" + "".join(f"{i}.5 kg,{i % 3}\n" for i in range(12)),
            "column-type",
            "--text w",
            (12, 2),
        ),
        ("a,y\nМосква,1\nОмск,2".encode("cp1251"), "encoding", "--encoding", (2, 2)),
    ],
)
def test_doubts(content, code, value, shape):
    with warned(code, value) as caught:
        frame = read(content)
    assert frame.shape == shape
    assert str(caught[0].message) in frame.attrs["notes"]
    assert caught[0].filename == __file__


def test_options_settle_doubts():
    assert list(read("1,2\n3,4", header_row=0)) == ["column1", "column2"]
    assert list(read("a,b\nx,y\n1,2\n3,4", header_row=2)) == ["x", "y"]
    assert list(read("a,b\nx,y\n1,2\n3,4", columns=["y"])) == ["x", "y"]
    assert read("x,y\n1,2\n3,4,5\n6,7", skip_rows=[3])["x"].tolist() == [1, 6]
    assert read("x,y\n1,-999.0\n2,3", na_values=[-999])["y"].isna().tolist() == [True, False]
    assert read("x,y\n1,-999\n2,3", not_na=[-999])["y"][0] == -999
    assert read("a,y\nОмск,1".encode("cp1251"), encoding="cp1251")["a"][0] == "Омск"
    assert read("x::y\n1::2", sep="::")["y"][0] == 2
    assert read("x\ty\n1\t2", sep="tab")["y"][0] == 2


@pytest.mark.parametrize(
    "options",
    [
        {"sep": ""},
        {"decimal": ";"},
        {"decimal": ",", "thousands": ","},
        {"encoding": "klingon"},
        {"encoding": "ascii"},
        {"header_row": -1},
        {"header_row": 99},
        {"skip_rows": [0]},
        {"na_values": {"x": 1}},
        {"text": ["twon"]},
        {"totals": True},
        {"sheet": "Data"},
    ],
)
def test_bad_options(options):
    with pytest.raises(InputError, match=next(iter(options))):
        read(CLEAN, **options)


def test_names_come_back_as_asked():
    content = " INCOME ,Cafe\u0301,x,X,Food  Exp\n1,2,3,4,5\n6,7,8,9,1"
    frame = read(
        content, columns=["income", "café", "X", "food exp", "absent"], check_columns=False
    )
    assert list(frame) == ["income", "café", "x", "X", "food exp"]
    assert frame["X"].tolist() == [4, 9]


def test_a_name_that_matches_nothing_is_named():
    with warned("column-names", "'rnet'.*'rent'"):
        read(CLEAN, columns=["size", "rnet"])


def test_repeated_names_matter_only_when_needed():
    content = "x,x,y\n1,2,3\n4,5,6"
    assert list(read(content, columns=["y"])) == ["x_1", "x_2", "y"]
    assert read(content, columns=["x_2"])["x_2"].tolist() == [2, 5]
    assert read("x,x\n1,1\n4,4", columns=["x"])["x"].tolist() == [1, 4]
    with pytest.raises(InputError, match="'x_1' or 'x_2'"):
        read(content, columns=["x"])
    with pytest.raises(InputError, match="'Ab' or 'AB'"):
        read("Ab,AB\n1,2", columns=["ab"])


def test_labels_that_look_missing():
    frame = read("g,y\nNone,1\nMild,2\nNA,4\n,9\nNa,3")
    assert frame["g"].fillna("?").tolist() == ["None", "Mild", "?", "?", "Na"]
    lands = "land,y\nDE,1\nNA,2\nFR,7"
    with warned("read-as-missing", "'NA'"):
        assert read(lands)["land"][1] == "NA"
    with warned("read-as-missing", "'NA'"):
        assert read(lands + "\nUS,NA")["land"].isna()[1]
    assert read(lands, not_na=["NA"])["land"][1] == "NA"
    assert read(lands, na_values=["NA"])["land"].isna()[1]


def test_text_columns_lose_nothing():
    content = "a,b,c,d\n10,01,1.1,None\n2,1,1.10,2\n2,7,1.2,1"
    frame = read(content, text=list("abcd"))
    assert frame.iloc[0].tolist() == [10, "01", "1.1", "None"]


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        ("2024-02-01", "2024-02-13", {}),
        ("01/02/2024", "13/02/2024", {}),
        ("2/1/2024", "2/13/2024", {}),
        ("01.02.2024", "02.02.2024", {}),
        ("1 Feb 2024", "2 Feb 2024", {}),
        ("01/02/2024", "02/02/2024", {"day_first": True}),
    ],
)
def test_dates(first, second, options):
    dates = read(f"d,y\n{first},1\n,5\n{second},2", **options)["d"]
    assert dates[0] == pd.Timestamp("2024-02-01")
    assert dates.isna().tolist() == [False, True, False]


def sample(n=30, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "firm": [f"f{i}" for i in range(n)],
            "year": np.arange(1990, 1990 + n),
            "x": rng.lognormal(3, 1, n).round(2),
            "y": rng.normal(size=n).round(3),
        }
    )


@pytest.mark.parametrize(
    "rows",
    [
        "Total,,{sx:.2f},{sy:.3f}",
        "Grand total:,,1,2",
        ",Summe,{sx:.2f},{sy:.3f}",
        ",,{sx:.2f},{sy:.3f}",
        ",,{sx:.0f},",
        "World,2020,{sx:.2f},0.5",
        "Average,,{mx:.1f},{my:.2f}",
        ",,{mx:.2f},{my:.3f}",
        ",,{sx},{sy}\n,,{mx},{my}",
        "\nMean,,{mx},{my}\nSD,,3,1\nN,,30,30\n\nSource: survey",
    ],
)
def test_totals_are_left_out(rows):
    data = sample()
    sums = {"sx": data.x.sum(), "sy": data.y.sum(), "mx": data.x.mean(), "my": data.y.mean()}
    content = data.to_csv(index=False) + rows.format(**sums)
    with warned("totals", r"rows? 3[23].*--totals keep"):
        pd.testing.assert_frame_equal(read(content), data)
    assert "totals" in codes(read(content, totals="drop"))
    assert len(read(content, totals="keep", columns=["x"])) > len(data)


@pytest.mark.parametrize("statistic", ["sum", "mean"])
def test_bare_totals_under_bare_numbers(statistic):
    data = sample()[["x", "y"]]
    content = data.to_csv(index=False) + "{:.2f},{:.3f}".format(*data.agg(statistic))
    with warned("totals", statistic):
        pd.testing.assert_frame_equal(read(content), data)


def test_subtotals_and_totals_on_top():
    data = sample()[["firm", "x", "y"]]

    def total(part, label):
        return f"{label},{part.x.sum():.2f},{part.y.sum():.3f}\n"

    def lines(part):
        return part.to_csv(index=False, header=False)

    groups = "".join(lines(p) + total(p, "Subtotal") for p in (data[:12], data[12:]))
    for body in (groups, groups + total(data, "Total"), total(data, "Total") + lines(data)):
        with warned("totals"):
            pd.testing.assert_frame_equal(read("firm,x,y\n" + body), data)


@pytest.mark.parametrize(
    "content",
    [
        "x,y\n1,2\n2,4\n3,6",
        "x,y\n1,1\n2,4\n3,9\n4,16\n10,3",
        "name,y\nAnn,3.1\nBob,4.7\nEve,1.2\nMax,9.9",
        "grade,y\nGood,3.1\nPoor,4.7\nGood,1.2\nAverage,9.9",
        "firm,y\nBP,3.1\nTotal,4.7\nEni,1.2\nShell,2.2\nTotal Energies,7.7",
        "a,b,y\n-1,-1,3.1\n1,-1,4.7\n-1,1,1.2\n1,1,9.9\n0,0,5.5",
        "d,e,y\n0,1,3\n1,1,4\n0,1,1\n0,1,9\n1,1,5",
    ],
)
def test_rows_that_only_resemble_totals(content):
    assert len(read(content)) == content.count("\n")


def test_false_alarms_of_totals_are_rare():
    rng = np.random.default_rng(1)
    alarms = 0
    for _ in range(200):
        size = (rng.integers(5, 40), rng.integers(1, 4))
        values = rng.normal(rng.choice([0, 5]), 2, size).round(rng.integers(0, 3))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HettestWarning)
            frame = read(pd.DataFrame(values).add_prefix("x").to_csv(index=False))
        alarms += len(frame) != len(values)
    assert alarms <= 1


def test_rows_of_other_lengths_keep_their_places():
    content = 'Title\n\ng,x,y\n"a\nb",1,2\nc,3\n\nd, "4",5,\ne,7,9\n\nSource: none'
    with warned("ragged-rows"):
        frame = read(content, row_numbers=True)
    assert frame.index.tolist() == [4, 5, 7, 8]
    assert frame["g"].tolist() == ["a\nb", "c", "d", "e"]
    np.testing.assert_array_equal(frame[["x", "y"]], [[1, 2], [3, NAN], [4, 5], [7, 9]])


@pytest.mark.parametrize("rest", ['2,"b"\n3,c\n', "2,b\n" * 300_000], ids=["reopened", "long"])
@pytest.mark.parametrize("blank", ["", " "])
def test_an_open_quote_swallows_no_rows(rest, blank):
    with pytest.raises(InputError, match="Row 3 has a quotation mark"):
        read(f'x,g\n0,"p\nq"\n1,{blank}"open\n{rest}')


def test_blanks_inside_quotes_stay():
    assert read('x,g\n1, "say, ""no"", twice"\n2, b')["g"][0] == 'say, "no", twice'


def test_notes_survive_copying_and_saving():
    frame = read("Rents\n" + GERMAN)
    for again in (frame.copy(), copy.deepcopy(frame), frame[:2], pickle.loads(pickle.dumps(frame))):
        assert again.attrs == frame.attrs
        assert codes(again) == ["rows-left-out", "number-format"]
    assert json.loads(json.dumps(frame.attrs))["notes"] == list(frame.attrs["notes"])  # as Parquet
