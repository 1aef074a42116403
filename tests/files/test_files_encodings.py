"""Bytes become the same text in every format that leaves its encoding open."""

import io

import pandas as pd
import pyreadstat
import pytest

from hettest import InputError, read_table
from tests.files.notes import codes, warned


def read(content, **options):
    return read_table(io.BytesIO(content), **options)


@pytest.mark.parametrize(
    "encoding", "utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 utf-32-le cp1252".split()
)
@pytest.mark.parametrize("label", ["Ulm", "±½", "§ m²", "Ærø", "°C", "l’an"])
@pytest.mark.parametrize("end", ["\n", "\r"])
@pytest.mark.parametrize("rows", [1, 2, 400])
def test_tables_that_are_unlike_prose(encoding, label, end, rows):
    frame = read(end.join(["g|y", *[f"{label}|(€5)"] * rows]).encode(encoding))
    assert frame.to_dict("list") == {"g": [label] * rows, "y": [-5] * rows}
    assert ("encoding" in codes(frame)) == (encoding == "cp1252")


def test_two_encodings_in_one_file_get_a_warning():
    with warned("encoding"):
        frame = read("g,y\nKöln,1\n".encode() + "Köln,5\n".encode("cp1252"))
    assert frame["y"].tolist() == [1, 5]


def test_text_in_no_usual_encoding_is_refused():
    content = "g,y\nŤava,1\nBrno,5\n".encode("cp1250")
    with pytest.raises(InputError, match="--encoding"):
        read(content)
    assert read(content, encoding="cp1250")["g"][0] == "Ťava"


def test_wide_text_that_is_cut_short():
    with pytest.raises(InputError, match="cut short"):
        read("town,rent\nUlm,125\nBonn,310\n".encode("utf-16")[:-1])


@pytest.fixture
def holding(tmp_path):
    """A file whose first town is these bytes."""

    def write(form, raw):
        data = pd.DataFrame({"town": ["Z" * len(raw), "Ulm"], "y": [1.5, 7]})
        labels = ["Z" * len(raw), "y"]
        getattr(pyreadstat, f"write_{form}")(data, str(tmp_path / "data"), column_labels=labels)
        return (tmp_path / "data").read_bytes().replace(b"Z" * len(raw), raw)

    return write


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_transport_file_needs_no_encoding(holding, encoding):
    assert read(holding("xport", "Köln €".encode(encoding)))["town"].tolist() == ["Köln €", "Ulm"]


@pytest.mark.parametrize("form", ["sav", "xport"])
@pytest.mark.parametrize("encoding", ["latin_1", "latin-1", "utf_8", "mac_roman", "cp850"])
def test_python_names_for_encodings(holding, form, encoding):
    assert read(holding(form, "Köln".encode(encoding)), encoding=encoding)["town"][0] == "Köln"


def test_a_character_cut_by_the_width_of_its_field(holding):
    assert read(holding("sav", "Málagá".encode()[:-1]), encoding="utf-8")["town"][0] == "Málag"


def test_a_wrongly_declared_encoding_is_named(holding):
    with pytest.raises(InputError, match=r"encoding that it declares.*--encoding"):
        read(holding("sav", "Köln".encode("cp1252")))
