"""Recordings on disk. A file's extension chooses its format, whose module is imported only when needed."""

import importlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from host_tools.errors import InputError
from host_tools.model import Item, RecordingInfo

_READERS = {".ntap": "ntap", ".edf": "edf.reader", ".bdf": "edf.reader"}
_WRITERS = {".ntap": "ntap", ".edf": "edf.writer", ".bdf": "edf.writer"}
# These are valid at every moment, so a recording may go straight into them.
LIVE_SUFFIXES = (".ntap", ".edf", ".bdf")


class Reader(Protocol):
    @property
    def info(self) -> RecordingInfo: ...

    @property
    def remarks(self) -> list[str]:
        """What the user should know: damage, rescaling, what was left out. Complete after `items`."""

    @property
    def duration_s(self) -> float: ...

    def items(self) -> Iterator[Item]:
        """The recording from its start, in bounded memory."""


class Writer(Protocol):
    def write(self, item: Item) -> None: ...

    def close(self) -> list[str]:
        """Finish the file, and say what it could not keep."""


def open_reader(path: str | Path) -> Reader:
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path} is a folder, not a file" if path.is_dir() else f"{path} does not exist")
    if path.suffix.lower() not in _READERS:
        raise InputError(f"cannot read {path}: its name must end in {_one_of(_READERS)}")
    if not os.access(path, os.R_OK):
        raise InputError(f"cannot read {path}: permission denied")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty")
    return importlib.import_module(f"{__name__}.{_READERS[path.suffix.lower()]}").Reader(path)


def check_output(path: str | Path, force: bool = False, live: bool = False) -> None:
    """Refuse a name that `open_writer` would refuse; if `live`, also a format that a crash would spoil."""
    path = Path(path)
    suffixes = LIVE_SUFFIXES if live else tuple(_WRITERS)
    if path.suffix.lower() not in suffixes:
        advice = "; `neurotap export` converts it afterwards" if live else ""
        raise InputError(f"cannot write {path}: its name must end in {_one_of(suffixes)}{advice}")
    check_destination(path, force)


def check_destination(path: Path, force: bool) -> None:
    """Refuse a place where no file can be written, or where one would be lost."""
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if path.exists() and not force:
        raise InputError(f"{path} exists; give --force to replace it")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {path.parent} does not exist")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: permission denied")


def open_writer(path: str | Path, info: RecordingInfo, force: bool = False) -> Writer:
    path = Path(path)
    check_output(path, force)
    return importlib.import_module(f"{__name__}.{_WRITERS[path.suffix.lower()]}").Writer(path, info)


def _one_of(suffixes: "tuple[str, ...] | dict[str, str]") -> str:
    *others, last = suffixes
    return f"{', '.join(others)} or {last}"
