"""Text files as people save them: with a byte-order mark, as UTF-16, in a Windows code page, with CRLF."""

import codecs
import unicodedata
from pathlib import Path
from typing import TextIO

from host_tools.errors import InputError

MAX_TEXT_BYTES = 16 << 20
_START_BYTES = 1 << 16
# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_code_page(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("windows-1252", _as_code_page)


def _start_of(path: str | Path) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(_START_BYTES)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def _encoding(path: str | Path) -> str:
    start = _start_of(path)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    return _unmarked_utf16(path, start) if b"\0" in start[:64] else "utf-8"


def _unmarked_utf16(path: str | Path, start: bytes) -> str:
    even_zeros, odd_zeros = start[0::2].count(0), start[1::2].count(0)
    if max(even_zeros, odd_zeros) < len(start) // 4 or min(even_zeros, odd_zeros) > len(start) // 50:
        raise InputError(f"{path} is not a text file; if it is a spreadsheet, save it as CSV")
    return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"


def begins_in_code_page(path: str | Path) -> bool:
    """Whether Windows-1252 had to be assumed. No file says which code page it is in."""
    try:
        codecs.getincrementaldecoder(_encoding(path))().decode(_start_of(path))
    except UnicodeDecodeError:
        return True
    return False


def open_text(path: str | Path) -> TextIO:
    """Open a text file of any length. Every kind of line end reads as a newline.

    Unless the file is marked otherwise it is UTF-8, and the bytes that are not are Windows-1252.
    """
    encoding = _encoding(path)
    return open(path, encoding=encoding, errors="windows-1252" if "utf-8" in encoding else "replace")


def read_text(path: str | Path) -> str:
    """The whole of a small text file, such as settings or a montage."""
    with open_text(path) as file:
        text = file.read(MAX_TEXT_BYTES + 1)
    if len(text) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is longer than the limit of {MAX_TEXT_BYTES >> 20} MB for such a file")
    # DOS editors end a file with Ctrl-Z.
    return unicodedata.normalize("NFC", text.removesuffix("\x1a"))
