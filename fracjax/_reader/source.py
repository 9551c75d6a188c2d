"""Getting a file's content within the size limit, whatever its encoding."""

import codecs
import gzip
import io
import os
import zlib
from typing import IO, Any

from fracjax._core.errors import InputError

Source = str | os.PathLike[str] | IO[str] | IO[bytes]

MAX_FILE_BYTES = 1_000_000_000
"""The size of a file, after unpacking if it is compressed."""

_BLOCK = 1 << 22
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def check_size(size: int) -> None:
    """Refuse content of more than `MAX_FILE_BYTES`."""
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"The file's content is past the limit of {MAX_FILE_BYTES / 1e6:,g} MB. "
            "Keep only the columns you need, or split the file."
        )


def load(source: Source) -> bytes:
    """The content of a path or an open file, unpacked if it is gzip. Text comes as UTF-8."""
    if hasattr(source, "read"):
        content = _drain(source)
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
    if content.startswith(b"\x1f\x8b"):
        try:
            content = _drain(gzip.GzipFile(fileobj=io.BytesIO(content)))
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"The gzip file is damaged ({error}). Get a new copy.") from None
    return content


def to_utf8(content: bytes) -> bytes:
    """Text as UTF-8 with plain line ends and no byte-order mark."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            "This is an .xls or password-protected workbook. Save it as plain .xlsx or CSV."
        )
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
        raise InputError("The file is binary, not a table. Save it as CSV, TSV or .xlsx.")
    opening = content[:1000].lstrip().lower()
    if opening.startswith((b"<!doctype", b"<html", b"<?xml", b"{", b"[{", b"[[")):
        raise InputError(
            "The file holds HTML, XML or JSON, not a table. Export or download it again as CSV."
        )
    for ending in (b"\r\r\n", b"\r\n", b"\r"):
        content = content.replace(ending, b"\n")
    return content


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:4000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _drain(file: Any) -> bytes:
    content = io.BytesIO()
    try:
        while block := file.read(_BLOCK):
            content.write(
                block.encode(errors="surrogateescape") if isinstance(block, str) else block
            )
            check_size(content.tell())
    except UnicodeError as error:
        raise InputError(
            f"The file was opened as text in the wrong encoding ({error}). "
            "Pass its name, or open it in binary mode."
        ) from None
    return content.getvalue()
