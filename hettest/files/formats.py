"""From a path or a stream to the bytes of a known format, and from bytes to text."""

import bz2
import codecs
import gzip
import importlib
import io
import lzma
import math
import os
import re
import sys
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from charset_normalizer import from_bytes

from hettest._data.checks import suggestion
from hettest._limits import limits
from hettest.exceptions import InputError
from hettest.files.request import Request, listing, option, quote

_LARGE = 500_000_000  # bytes, past which rows are counted before the file is loaded
_MARKUP = {
    rb"(?i)\s*<(!doctype|html|\?xml|table|head|meta)\b": "a web page or XML",
    rb'\s*(\[\s*[\[{]|\{\s*"[^"\n]*"\s*:)': "JSON",
}
_CONTROLS = rb"[\x01-\x08\x0e-\x19\x1c-\x1e]|\x00\w\x00\w"
_ENCODINGS = "utf_8 utf_16 utf_16_le utf_16_be utf_32 utf_32_le utf_32_be cp1252".split()
# Letters of another alphabet, or UTF-8 among Windows-1252, as they look when read as the latter.
_GARBLED = re.compile("[^\x00-\x7f]{4}|[ÂÃâ][^\x00-\x7f]")
WORKBOOKS = {
    "xlsx": "an Excel workbook",
    "xls": "an old Excel workbook (.xls)",
    "xlsb": "a binary Excel workbook (.xlsb)",
    "ods": "an OpenDocument spreadsheet (.ods)",
}
FORMATS = WORKBOOKS | {
    "parquet": "a Parquet file",
    "stata": "a Stata file",
    "sav": "an SPSS file",
    "por": "an SPSS portable file",
    "sas7bdat": "a SAS file",
    "xport": "a SAS transport file",
}
# In an .xls file, the record that opens the workbook and then that of a password.
_LOCKED_XLS = re.compile(rb"(?s)\x09\x08(\x10\x00.{16}|\x08\x00.{8})(\x86\0\0\0)?\x2f\x00")
_ZIP = b"PK\x03\x04"
_OFFICE = b"\xd0\xcf\x11\xe0"  # .xls, .doc, and any Office file with a password
_PACKED: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_READ = {
    rb"PAR1[\x00-\x08\x15]": "parquet",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": "stata",
    rb"\$FL[23]@": "sav",
    rb"(?s).{40}ASCII SPSS PORT FILE": "por",
    rb"\x00{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"HEADER RECORD\*": "xport",
}
_FOREIGN = {
    rb"%PDF-": "a PDF document",
    rb"\x00{12}\xc2\xea\x81\x63": "a SAS catalog of formats (.sas7bcat)",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file",
    rb"RD[XA][23]\n|X\n\x00\x00\x00": "an R data file",
    rb"ARROW1\x00": "a Feather file",
    rb"SQLite format 3": "an SQLite database",
    rb"(?s).{4}Standard (Jet|ACE) DB": "an Access database",
    rb"(?s)[\x03\x04\x30-\x32\x83\x8b\xf5].[\x00-\x0c][\x01-\x1f].{8}\x00\x00": (
        "a dBase table (.dbf)"
    ),
    rb"\{\\rtf": "a rich-text document",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "a 7z, RAR or Zstandard archive",
}
_CLUTTER = re.compile(r"^__MACOSX/|/$|(^|/)(\._[^/]*|\.DS_Store|Thumbs\.db)$")
_MOST_LAYERS = 4  # of archives inside archives


def read_source(path: Any) -> bytes | str:
    """All the content of a file, an open file or, for "-", standard input."""
    if isinstance(path, str) and path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped to standard input. Pipe a table in, or name a file.")
        path = getattr(sys.stdin, "buffer", sys.stdin)
    if hasattr(path, "read"):
        try:
            return path.read()
        except (OSError, ValueError) as error:
            raise InputError(
                f"The open file cannot be read ({error}). Pass its path, or open it with mode 'rb'."
            ) from error
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file's name, '-' or an open file, not {type(path)}.")
    name = os.fsdecode(path)
    if re.match(r"\w{2,}://", name):
        raise InputError(f"{name!r} is an address. Download the file, and pass its path.")
    file = Path(os.path.expanduser(name))
    try:
        if file.is_dir() or file.is_char_device():
            raise InputError(f"{name!r} is a folder or a device. Name a file.")
        if file.stat().st_size > _LARGE:
            _count_rows(file)
        return file.read_bytes()
    except FileNotFoundError:
        near = os.listdir(file.parent) if os.access(file.parent, os.R_OK) else []
        raise InputError(f"There is no file {name!r}.{suggestion(file.name, near)}") from None
    except OSError as error:
        raise InputError(f"{name[:200]!r} cannot be read: {error.strerror}.") from None


def _count_rows(file: Path) -> None:
    with file.open("rb") as stream:
        if 0 in stream.read(4096):
            return  # no plain text, so its line ends are not rows
        rows = 0
        while block := stream.read(1 << 22):
            rows += block.count(b"\n")
            limits.check("rows", rows, "The file's first part")


def decode(data: bytes, request: Request) -> str:
    """Text in the encoding that the caller named, or else in the likeliest of the usual ones."""
    advice = f"name the encoding, as in {option('encoding', 'cp1251')}."
    if request.encoding:
        try:
            return data.decode(request.encoding)
        except ValueError as error:
            raise InputError(
                f"The file is cut short, or is not {request.encoding} text ({error}). Leave out "
                "encoding (--encoding), or name another."
            ) from None
    # The library ranks readings by their likeness to prose, which a table of numbers and symbols
    # lacks. A wrong reading loses the line ends, or makes several characters of one.
    found = max(
        from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False),
        key=lambda match: (_share_of_line_ends(str(match)), match.encoding == "utf_8"),
        default=None,
    )
    if found is None or (
        found.encoding.startswith("utf_16_") and not _share_of_line_ends(str(found))
    ):
        raise InputError(
            "The file holds binary data, or text that is not UTF-8, UTF-16, UTF-32 or "
            f"Windows-1252. If it is text, {advice}"
        )
    if found.encoding == "cp1252":
        request.note(
            "The file is not UTF-8, and was read as Windows-1252. If its text looks wrong, "
            + advice,
            "encoding",
            warn=bool(_GARBLED.search(str(found))),
        )
    return str(found)


def _share_of_line_ends(text: str) -> float:
    return (text.count("\n") or text.count("\r")) / max(len(text), 1)


def plain_text(content: bytes | str, request: Request) -> bytes:
    """A text file as UTF-8, with no byte-order mark or NUL, and with LF line ends."""
    if isinstance(content, bytes):
        content = decode(content.removeprefix(codecs.BOM_UTF8), request)
    data = content.removeprefix("\ufeff").encode(errors="replace")
    head = data[:65536]
    if len(re.findall(_CONTROLS, head)) > len(head) / 50:
        raise InputError(
            "The file holds binary data, or is cut short, and has no table that hettest knows. It "
            "reads CSV and other delimited text, Excel, OpenDocument, Stata, SPSS, SAS and Parquet."
        )
    _refuse_known(data, _MARKUP)
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.replace(b"\x00", b" ")


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a broken file into an InputError."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(
            f"The file looks like {kind}, but is damaged or cut short ({detail}). "
            "Save or download it again."
        ) from error


def identify(data: bytes) -> tuple[str, bytes]:
    """The name of the format, such as "xlsx" or "text", and the bytes, unpacked if need be."""
    for _ in range(_MOST_LAYERS + 1):
        opener = next((way for magic, way in _PACKED.items() if re.match(magic, data)), None)
        if opener:
            data = _unpack(opener(io.BytesIO(data)))
        elif data.startswith(_ZIP):
            with reading("a workbook or a zip archive"), zipfile.ZipFile(io.BytesIO(data)) as zip_:
                limits.check("unpacked_bytes", sum(m.file_size for m in zip_.filelist), "The file")
                if form := _workbook_format(zip_):
                    return form, data
                data = _unpack(zip_.open(_only_file(zip_.namelist())))
        elif data[257:263] in (b"ustar\x00", b"ustar ") and 0 in data[:257]:
            with reading("a tar archive"), tarfile.open(fileobj=io.BytesIO(data), mode="r:") as tar:
                data = _unpack(tar.extractfile(_only_file([m.name for m in tar if m.isfile()])))
        else:
            return _plain_format(data), data
    raise InputError("The file is an archive inside several others. Unpack it, and name the table.")


def _refuse_known(data: bytes, kinds: dict[bytes, str]) -> None:
    """Refuse a file that starts with one of these patterns, and say what it is."""
    for magic, kind in kinds.items():
        if re.match(magic, data[:1000]):
            _refuse(kind)


def _refuse(kind: str) -> NoReturn:
    raise InputError(
        f"The file is {kind}, which hettest does not read. Save the table as .xlsx or CSV, and "
        "read that."
    )


def _refuse_password() -> NoReturn:
    raise InputError("The file is locked with a password. Open it, and save a copy without one.")


def _plain_format(data: bytes) -> str:
    if data.startswith(_OFFICE):
        if "EncryptedPackage".encode("utf-16-le") in data or _LOCKED_XLS.search(data):
            _refuse_password()
        if "WordDocument".encode("utf-16-le") in data and b"b\0o\0o\0k\0\0" not in data:
            _refuse("a Word document")
        return "xls"
    if data[8:20] == b"ENCRYPTEDSAV" or data[:4] == data[-4:] == b"PARE":
        _refuse_password()
    if data[:4] == data[-4:] == b"PAR1":
        return "parquet"
    _refuse_known(data, _FOREIGN)
    return next((form for magic, form in _READ.items() if re.match(magic, data)), "text")


def _workbook_format(archive: zipfile.ZipFile) -> str | None:
    """None if the zip file is only an archive."""
    names = archive.namelist()
    manifest = archive.read("META-INF/manifest.xml") if "META-INF/manifest.xml" in names else b""
    if b"encryption-data" in manifest or any(member.flag_bits & 1 for member in archive.filelist):
        _refuse_password()
    if "xl/workbook.bin" in names:
        return "xlsb"
    if any(name.startswith("xl/") for name in names):
        return "xlsx"
    if {"content.xml", "mimetype"} <= set(names) and b"spreadsheet" in archive.read("mimetype"):
        return "ods"
    if "content.xml" in names or "[Content_Types].xml" in names:
        _refuse("a document or a presentation")
    return None


def _only_file(names: list[str]) -> str:
    names = [name for name in names if not _CLUTTER.search(name)]
    if not names:
        raise InputError("The file is an empty archive. Save or download it again.")
    if len(names) > 1:
        raise InputError(
            f"The file is an archive of {len(names):,} files. Unpack it, and name one of the "
            f"{listing('file', [quote(name) for name in names])}."
        )
    return names[0]


def _unpack(stream: Any) -> bytes:
    unpacked = io.BytesIO()
    with reading("a compressed file"), stream:
        while block := stream.read(1 << 22):
            limits.check("unpacked_bytes", unpacked.tell() + len(block), "The file's first part")
            unpacked.write(block)
    return unpacked.getvalue()


def extra_library(name: str, form: str) -> Any:
    """Import a library of the ``files`` extra, which a file in this format needs."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"The file is {FORMATS[form]}, which needs hettest's 'files' extra. In the folder that "
            'you installed hettest from, run: pip install ".[files]". Or save the table as '
            ".xlsx or CSV."
        ) from None
