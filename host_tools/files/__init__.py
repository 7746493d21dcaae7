"""Recordings on disk. A file's extension chooses its format, whose module is imported only when needed."""

import importlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from host_tools.errors import InputError
from host_tools.files.limits import check_rate
from host_tools.model import Item, RecordingInfo

if TYPE_CHECKING:
    from host_tools.files.staging import StagedWriter

_READERS = {
    ".ntap": "ntap",
    ".edf": "edf.reader",
    ".bdf": "edf.reader",
    ".vhdr": "brainvision",
    ".rhd": "rhd.reader",
    ".wav": "wav",
    ".csv": "table.reader",
    ".tsv": "table.reader",
    ".txt": "table.reader",
}
_WRITERS = {
    ".ntap": "ntap",
    ".edf": "edf.writer",
    ".bdf": "edf.writer",
    ".nwb": "nwb",
    ".rhd": "rhd.writer",
    ".csv": "table.writer",
    ".npz": "npz",
}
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


def open_reader(path: str | Path, rate_hz: float | None = None) -> Reader:
    """`rate_hz` is for a table of text that does not give its rate."""
    path = Path(path)
    if path.suffix.lower() in (".eeg", ".vmrk") and path.with_suffix(".vhdr").is_file():
        path = path.with_suffix(".vhdr")
    if not path.is_file():
        raise InputError(f"{path} is a folder, not a file" if path.is_dir() else f"{path} does not exist")
    if path.suffix.lower() not in _READERS:
        raise InputError(f"cannot read {path}: its name must end in {_one_of(_READERS)}")
    if not os.access(path, os.R_OK):
        raise InputError(f"cannot read {path}: permission denied")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty")
    name = _READERS[path.suffix.lower()]
    if rate_hz is None:
        return _module(name).Reader(path)
    if name != "table.reader":
        raise InputError(f"{path} gives its own sample rate; a rate can be given only for a table of text")
    check_rate(path, rate_hz)
    return _module(name).Reader(path, rate_hz)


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
    if path.suffix.lower() not in LIVE_SUFFIXES:
        return open_staged_writer(path, info, force)
    check_output(path, force)
    return _module(_WRITERS[path.suffix.lower()]).Writer(path, info)


def open_staged_writer(path: Path, info: RecordingInfo, force: bool = False) -> "StagedWriter":
    """A writer whose file appears only once it is complete."""
    from host_tools.files.staging import StagedWriter

    check_output(path, force)
    module = _module(_WRITERS[path.suffix.lower()])
    return StagedWriter(path.parent, force, lambda folder: module.Writer(folder / path.name, info))


def _module(name: str) -> Any:
    return importlib.import_module(f"{__name__}.{name}")


def _one_of(suffixes: Iterable[str]) -> str:
    *others, last = suffixes
    return f"{', '.join(others)} or {last}"
