"""The common part of the writers that finish their files only at the end."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware import VERSION
from host_tools.errors import InputError
from host_tools.files import limits
from host_tools.files.event_table import EventTable, write_tsv
from host_tools.files.frames import fill
from host_tools.model import Block, End, Gap, Item, RecordingInfo

DESCRIPTION_VERSION = 1


class GatheringWriter(ABC):
    """Passes on each stream's frames with the gaps filled, and gathers events and gaps in `table`."""

    def __init__(self, path: Path, info: RecordingInfo) -> None:
        self.path = path
        self.info = info
        self.table = EventTable(info.streams)
        self.frames = [0] * len(info.streams)
        self.end = End("unknown")

    @abstractmethod
    def write_frames(self, stream: int, samples: NDArray[np.int16], missing: bool) -> None:
        """`self.frames[stream]` is the index of the first."""

    @abstractmethod
    def finish(self) -> list[str]:
        """Complete the files, and say what they could not keep."""

    def write(self, item: Item) -> None:
        self.table.add(item)
        if isinstance(item, End):
            self.end = item
        elif isinstance(item, Block | Gap):
            stream = self.info.streams[item.stream]
            samples = item.samples if isinstance(item, Block) else fill(stream, item.frames)
            at_once = max(1, limits.CHUNK_SAMPLES // stream.channels)
            for first in range(0, item.frames, at_once):
                piece = samples[first : first + at_once]
                self.write_frames(item.stream, piece, isinstance(item, Gap))
                self.frames[item.stream] += len(piece)

    def close(self) -> list[str]:
        self.table.finish()
        try:
            return self.finish()
        finally:
            self.table.close()

    def description(self) -> dict[str, Any]:
        """All that is known of the recording besides its samples and events, as JSON values."""
        streams = [
            {"name": stream.name, "frames": frames, "codec": stream.codec, "max_error": stream.max_error}
            | stream.to_wire()
            for stream, frames in zip(self.info.streams, self.frames, strict=True)
        ]
        return {
            "version": DESCRIPTION_VERSION,
            "software": f"neurotap {VERSION}",
            "start_time": self.info.start_time and self.info.start_time.isoformat(),
            "streams": streams,
            "end": vars(self.end),
            "node": dict(self.info.node),
            "notes": dict(self.info.notes),
        }


class SidecarWriter(GatheringWriter):
    """For formats that hold one stream and little else: a file per stream, and two more beside them."""

    def __init__(self, path: Path, info: RecordingInfo) -> None:
        require_signals(path, info)
        super().__init__(path, info)
        others = range(2, len(info.streams) + 1)
        self.stream_paths = [path, *(path.with_stem(f"{path.stem}-{number}") for number in others)]
        self._events_path = path.with_name(f"{path.name}.events.tsv")
        self._description_path = path.with_name(f"{path.name}.json")
        self._events_path.touch()
        self._description_path.touch()

    def close(self) -> list[str]:
        self.table.finish()
        waveforms = self.table.waveforms > 0
        with open(self._events_path, "w", encoding="utf-8", newline="") as file:
            write_tsv(file, self.table.header(waveforms), self.table.cells(waveforms=waveforms))
        write_json(self._description_path, self.description())
        remarks = super().close()
        remarks.append(
            f"the format has no place for events, the causes of gaps or the start time:"
            f" see {self._events_path.name} and {self._description_path.name}"
        )
        for stream, path in list(zip(self.info.streams, self.stream_paths, strict=True))[1:]:
            remarks.append(f"a file holds one rate: the stream {stream.name!r} is in {path.name}")
        return remarks


def require_signals(path: Path, info: RecordingInfo) -> None:
    if not info.streams:
        raise InputError(
            f"cannot write {path.name}: the recording has events but no signal; `neurotap events` lists them"
        )


def write_json(path: Path, value: Mapping[str, Any]) -> None:
    path.write_text(json.dumps(value, indent=2) + "\n", encoding="utf-8")
