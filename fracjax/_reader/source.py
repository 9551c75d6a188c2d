"""Getting a file's content whatever its packing and encoding, within the limits on its size."""

import codecs
import gzip
import io
import os
import re
import zipfile
import zlib
from typing import IO, cast

from fracjax._core import limits
from fracjax._core.errors import InputError, unknown
from fracjax._core.faults import Option
from fracjax._reader.advice import refusal

Source = str | os.PathLike[str] | IO[str] | IO[bytes]

MAX_FILE_BYTES = 1_000_000_000
"""The size of a file, after unpacking if it is compressed."""
MAX_LINE_BYTES = 1_000_000
MAX_EXPANSION = 200
"""How many times its packed size the content of a file may be, once it is past `_SMALL` bytes."""

GZIP, ZIP, XLS, PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
"""How files of these formats begin."""

_SMALL = 500_000
_NO_TABLE = re.compile(r"(^|/)(\.|__MACOSX|read_?me|licen[cs]e)|(/|\.pdf|\.html?|\.md)$", re.I)
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x1a]")
_PADDING = re.compile(rb'(?<!\0)\0++(?=[\r\n\t,;"])')
"""NUL bytes that end a cell or a line. Some instruments end their table with one."""
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def check_size(size: int, packed: int | None = None) -> None:
    """Refuse content of too many bytes, or of too many for its `packed` size."""
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"The file's content is past the limit of {MAX_FILE_BYTES / 1e6:,g} MB. "
            "Keep only the columns you need, or split the file."
        )
    if packed is not None and size > max(_SMALL, MAX_EXPANSION * packed):
        raise InputError(
            f"The file unpacks past the limit of {MAX_EXPANSION} times its size. If it is sound, "
            "save its table as plain CSV."
        )


def load(source: Source) -> bytes:
    """The content of a path or an open file, unpacked if it is gzip. Text comes as UTF-8."""
    if hasattr(source, "read"):
        content = _drain(cast(IO[bytes], source))
    elif isinstance(source, str | os.PathLike):
        name = os.path.expanduser(source)
        try:
            with open(name, "rb") as file:
                check_size(os.fstat(file.fileno()).st_size)
                content = _drain(file)
        except OSError as error:
            remedy = "Download the file first." if "://" in name else "Check the path."
            raise InputError(f"Cannot open {name[:200]!r}: {error.strerror}. {remedy}") from None
    else:
        raise InputError(f"path must be a file name or an open file, not {type(source).__name__}.")
    return _gunzip(content)


def _gunzip(content: bytes) -> bytes:
    if content.startswith(GZIP):
        try:
            content = _drain(gzip.GzipFile(fileobj=io.BytesIO(content)), len(content))
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"The gzip file is damaged ({error}). Get a new copy.") from None
    return content


def unzip(content: bytes, name: str | int | None) -> tuple[bytes, str | int | None]:
    """The table in a zip archive, and `name` unless it chose among several. A workbook is kept."""
    if not content.startswith(ZIP):
        return content, name
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = archive.namelist()
            if "[Content_Types].xml" in members or "META-INF/manifest.xml" in members:
                return content, name
            tables = [member for member in members if not _NO_TABLE.search(member)]
            if not tables:
                raise InputError("The zip archive holds no table. Check what was downloaded.")
            if name is None and len(tables) > 1:
                raise refusal(
                    "several_sheets",
                    "The zip archive holds the files {names}. Name one, such as {largest}.",
                    names=", ".join(map(repr, tables[:12])),
                    largest=Option(
                        "sheet", max(tables, key=lambda t: archive.getinfo(t).file_size)
                    ),
                )
            member = tables[0]
            if len(tables) > 1 or name == member:
                member, name = choose_sheet(tables, name), None
            check_size(archive.getinfo(member).file_size, len(content))
            with archive.open(member) as file:
                return _gunzip(_drain(file, len(content))), name
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Damage, a password and a rare compression all differ in type.
        raise InputError(
            f"The file is a zip archive but no readable .xlsx workbook or table ({error}). "
            "Unpack it, or save it again as .xlsx or CSV."
        ) from None


def choose_sheet(names: list[str], sheet: str | int | None) -> str:
    """The one of `names` that `sheet` gives, by name in any case or by position."""
    by_key = {str(position): name for position, name in enumerate(names)}
    if isinstance(sheet, str):
        by_key |= {name.casefold(): name for name in names}
    if str(sheet).casefold() not in by_key:
        raise unknown("sheet", sheet, names)
    return by_key[str(sheet).casefold()]


def to_utf8(content: bytes) -> bytes:
    """Text as UTF-8 with plain line ends and no byte-order mark."""
    encoding = _wide_encoding(content)
    if encoding:
        content = content.decode(encoding, errors="replace").encode()
    elif not content.isascii():
        try:
            content.decode()
        except UnicodeDecodeError:
            # Legacy code pages agree on digits and separators, so only names can come out wrong.
            content = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace").encode()
    content = content.replace(codecs.BOM_UTF8, b"").rstrip(b"\0\x1a")
    if b"\0" in content:
        content = content if _CONTROL.search(content) else _PADDING.sub(b"", content)
    if b"\0" in content:
        raise InputError("The file is binary, not a table. Save it as CSV, TSV or .xlsx.")
    for ending in (b"\r\r\n", b"\r\n", b"\r"):
        content = content.replace(ending, b"\n")
    return content


def _wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or by a zero in every other byte. Else None."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:4000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _drain(file: IO[str] | IO[bytes] | gzip.GzipFile, packed: int | None = None) -> bytes:
    """All of `file`. It is refused at the first block that passes a limit."""
    content, is_text = io.BytesIO(), None
    lines = unfinished = 0
    try:
        while block := file.read(MAX_LINE_BYTES):
            if isinstance(block, str):
                block = block.encode(errors="surrogateescape")
            content.write(block)
            check_size(content.tell(), packed)
            if is_text is None:
                is_text = not block.startswith((GZIP, ZIP, XLS, PARQUET))
            if is_text:
                lines += block.count(b"\n") or block.count(b"\r")
                unfinished = _check_lines(block, lines, unfinished)
    except UnicodeError as error:
        raise InputError(
            f"The file was opened as text in the wrong encoding ({error}). "
            "Pass its name, or open it in binary mode."
        ) from None
    return content.getvalue()


def _check_lines(block: bytes, lines: int, unfinished: int) -> int:
    """Refuse too many `lines` or a long one. Gives the length of the `block`'s last line."""
    if lines > limits.MAX_OBSERVATIONS + 1000:  # Some lines are notes.
        raise InputError(
            f"The file has more lines than the limit of {limits.MAX_OBSERVATIONS:,} observations. "
            "Thin the series or split the file."
        )
    first_end = re.search(rb"[\r\n]", block)
    length = unfinished + (first_end.start() if first_end else len(block))
    if length > MAX_LINE_BYTES:
        raise InputError(
            f"A line of the file is longer than the limit of {MAX_LINE_BYTES / 1e6:g} MB. "
            "The file must be a table with one observation a row."
        )
    return len(block) - 1 - max(block.rfind(b"\n"), block.rfind(b"\r")) if first_end else length
