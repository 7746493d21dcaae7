"""Text files as people save them: with a byte-order mark, as UTF-16, in a Windows code page, with CRLF."""

import codecs
import unicodedata
from pathlib import Path
from typing import TextIO

from host_tools.errors import InputError

MAX_TEXT_BYTES = 16 << 20
_CHUNK_BYTES = 1 << 16
# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
CODE_PAGE = "cp1252"


def detect_encoding(path: str | Path) -> str:
    """The encoding that a file marks, else UTF-8 if it is that throughout, else Windows-1252."""
    try:
        with open(path, "rb") as file:
            chunk = file.read(_CHUNK_BYTES)
            for mark, encoding in _MARKS:
                if chunk.startswith(mark):
                    return encoding
            if b"\0" in chunk[:256]:
                return _unmarked_utf16(path, chunk)
            decoder = codecs.getincrementaldecoder("utf-8")()
            while chunk:
                decoder.decode(chunk)
                chunk = file.read(_CHUNK_BYTES)
    except UnicodeDecodeError:
        return CODE_PAGE
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    return "utf-8"


def _unmarked_utf16(path: str | Path, start: bytes) -> str:
    even_zeros, odd_zeros = start[0::2].count(0), start[1::2].count(0)
    if max(even_zeros, odd_zeros) < len(start) // 4 or min(even_zeros, odd_zeros) > len(start) // 50:
        raise InputError(f"{path} is not a text file; if it is a spreadsheet, save it as CSV")
    return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"


def open_text(path: str | Path, encoding: str | None = None) -> TextIO:
    """Open a text file of any length. Every kind of line end reads as a newline."""
    return open(path, encoding=encoding or detect_encoding(path), errors="replace")


def read_text(path: str | Path) -> str:
    """The whole of a small text file, such as settings or a montage."""
    with open_text(path) as file:
        text = file.read(MAX_TEXT_BYTES + 1)
    if len(text) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is longer than the limit of {MAX_TEXT_BYTES >> 20} MB for such a file")
    # DOS editors end a file with Ctrl-Z.
    return unicodedata.normalize("NFC", text.removesuffix("\x1a"))
