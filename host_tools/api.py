"""The Python API, which `import neurotap` offers. docs/api.md is its manual."""

import logging
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from host_tools.errors import InputError, NeurotapError
from host_tools.files import Reader, mne_raw, open_reader
from host_tools.link.connection import Connection
from host_tools.model import End, Item, RecordingInfo
from host_tools.recording.backlog import Backlog
from host_tools.recording.merge import as_one
from host_tools.recording.recorder import Listener, Recorder
from host_tools.settings import Settings, load_settings
from host_tools.stimulation import Stimulation
from host_tools.transport import Transport
from host_tools.transports import transport_for

FilePath = str | os.PathLike[str]

_MAX_UNREAD_BYTES = 128 << 20


class Recording:
    """A running recording. Iterating yields its blocks, gaps and events, until it ends."""

    def __init__(self, recorder: Recorder, unread: Backlog) -> None:
        self._recorder, self._unread = recorder, unread
        self._has_raised = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def __iter__(self) -> Iterator[Item]:
        while not self._unread.is_over:
            yield from (item for _, item in self._unread.take(0.2, most=1) if not isinstance(item, End))
        self.wait()

    @property
    def info(self) -> RecordingInfo:
        return self._recorder.receivers[0].info

    def mark(self, text: str) -> None:
        """Add a text marker at this moment."""
        self._recorder.mark(text)

    def stop(self) -> None:
        """Stop, and return once all that was sampled is stored."""
        self._recorder.stop()
        self.wait()

    def wait(self) -> None:
        """Return once the recording has ended by itself. Raises NeurotapError, once, if it went wrong."""
        while not self._recorder.wait(0.2):
            pass
        while self._recorder.warnings:
            logging.getLogger("neurotap").warning(self._recorder.warnings.pop(0))
        if self._recorder.errors and not self._has_raised:
            self._has_raised = True
            raise NeurotapError("; ".join(self._recorder.errors))


class Node:
    """A connected node. `connect` and `simulate` make one."""

    def __init__(self, transport: Transport) -> None:
        self._connection = Connection(transport)
        self._connection.open()
        self._recorder: Recorder | None = None
        self.stim = Stimulation(self.command)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def command(self, name: str, /, **arguments: Any) -> dict[str, Any]:
        """Run any wire command."""
        if self._recorder is not None:
            return self._recorder.command(0, name, **arguments)
        return self._connection.command(name, **arguments)

    def describe(self) -> dict[str, Any]:
        return self.command("describe")

    def status(self) -> dict[str, Any]:
        return self.command("status")

    def configure(self, settings: Settings | FilePath) -> dict[str, Any]:
        """Lay settings, or a TOML file of them, over the installed ones until the node restarts."""
        self._require_idle()
        return self._connection.configure(_loaded(settings))

    def record(
        self,
        *files: FilePath,
        duration_s: float | None = None,
        force: bool = False,
        lsl: bool = False,
        wait: bool = False,
    ) -> Recording:
        """Start recording, into `.ntap` and `.edf` files if any are given."""
        self._require_idle()
        unread = Backlog(_MAX_UNREAD_BYTES)
        listeners: list[Listener] = [unread]
        if lsl:
            from host_tools.recording.lsl import LslPublisher

            listeners.append(LslPublisher())
        recorder = Recorder(
            [self._connection], [Path(file) for file in files], None, duration_s, force, listeners
        )
        recorder.start(wait)
        self._recorder = recorder
        return Recording(recorder, unread)

    def close(self) -> None:
        """Stop any recording, and disconnect."""
        if self._recorder is not None:
            self._recorder.stop()
            self._recorder.wait()
        self._connection.close()

    def _require_idle(self) -> None:
        if self._recorder is not None and not self._recorder.wait(0):
            raise InputError("the node is recording; stop that recording first")


def connect(address: str) -> Node:
    """`address` is as for `neurotap record`: `tcp://HOST:PORT`, `ble://NAME` or a serial port."""
    return Node(transport_for(address))


def simulate(
    settings: Settings | FilePath | None = None, source: FilePath | None = None, speed: float | None = 1.0
) -> Node:
    """A simulated node in this process, at `speed` times real time at most, or with None unpaced."""
    from host_tools.simulator.node import SimulatedNode

    if speed is not None and not speed > 0:
        raise InputError(f"speed is {speed}, but must be above 0, or None")
    node = SimulatedNode(_loaded(settings or {}), source=source)

    def pace(wanted_ns: int) -> int:
        time.sleep(wanted_ns / 1e9 / speed if speed else 0)
        return wanted_ns

    node.pace = pace
    return Node(node.transport())


def read(*files: FilePath, rate_hz: float | None = None) -> Reader:
    """Open a stored recording, or several that were made together as one."""
    if not files:
        raise InputError("read needs a file")
    return as_one([open_reader(Path(file), rate_hz) for file in files])


def to_mne(recording: Reader | FilePath, stream: int = 0, channel_type: str = "eeg") -> Any:
    """A file, or what `read` returned, as an `mne.io.Raw`."""
    reader = read(recording) if isinstance(recording, str | os.PathLike) else recording
    return mne_raw.to_mne(reader, stream, channel_type)


def _loaded(settings: Settings | FilePath) -> Settings:
    return settings if isinstance(settings, dict) else load_settings(settings)
