"""What all detectors share: their channels, blanking, events, and the choice of what is sent."""

import micropython

from drivers.ring import COUNT_MASK, Block
from firmware.detectors.blanks import Blanks
from firmware.filters import source_for
from firmware.filters.steps import ranges_of
from firmware.pipeline import Stage

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from viper import ptr8

    from firmware.pipeline import Pipeline


@micropython.viper
def next_mark(marks: ptr8, start: int) -> int:
    """Where the next of a kernel's marks is. There must be one."""
    while marks[start] == 0:
        start += 1
    return start


class Detector(Stage):
    """Indices and positions count the front end's samples. Watched channels are numbered from 0."""

    # In a seizure, or in a burst on any channel.
    active = False

    def __init__(self, pipeline: "Pipeline", tables: "dict[str, Any]") -> None:
        self._pipeline = pipeline
        source = source_for(pipeline, "detect", tables)
        # What the detector costs the RP2040, until `add_cost` hands it to the pipeline.
        self._cycles_per_second = 0.0
        self._reference: Any = None
        if "reference" in tables:
            from firmware.filters.reference import Reference

            self._reference = Reference(source, tables["reference"], True)
            self._cycles_per_second = self._reference.cycles_per_second
            source = self._reference.tap
        self._source = source
        self._columns: list[int] = tables.get("columns") or list(range(source.channels))
        self.channels = len(self._columns)
        self.labels = [source.info["labels"][column] for column in self._columns]
        ranges = ranges_of(source)
        self._ranges = [ranges[column] for column in self._columns]
        self._steps_uv = self.for_each(tables["step_uv"])
        self._blanks = Blanks(source.max_frames)
        # The detector has looked at everything before this sample.
        self.index = 0
        self._slice_frames = source.max_frames
        self._gates: list[Any] = []
        if "trigger" in tables:
            from firmware.detectors.trigger import Gate

            self._gates = [Gate(tap, pipeline, *tables["trigger"]) for tap in pipeline.outputs]
            pipeline.outputs = [gate.tap for gate in self._gates]
            self._cycles_per_second += sum(gate.cycles_per_second for gate in self._gates)
        elif "signal" not in tables["send"]:
            pipeline.outputs = []
        source.stages.append(self)

    def for_each(self, values: "Any") -> "list[Any]":
        """A table's entry for each channel, where one value may stand for all."""
        return values if isinstance(values, list) else [values] * self.channels

    def add_cost(self, cycles_per_frame: float, cycles_per_slice: int) -> None:
        source = self._source
        slices = -(-source.max_frames // self._slice_frames)
        per_frame = cycles_per_frame + cycles_per_slice * slices / source.max_frames
        self._pipeline.costs["detector"] = self._cycles_per_second + per_frame * source.rate_hz

    def blank(self, position: int, frames: int) -> None:
        """Interrupt-safe: ignore these frames. Call it before they are processed, and in order."""
        self._blanks.add(position & COUNT_MASK, frames)

    def unblank(self, position: int) -> None:
        """Interrupt-safe: end all blanking at this position."""
        self._blanks.cut(position & COUNT_MASK)

    def watch(self, hook: "Any", every_us: int) -> None:
        raise ValueError("only the threshold detector can run in the sampling interrupt")

    def poll(self) -> None:
        """Called on every turn of the main loop."""

    def write(self, block: Block) -> None:
        missing = bool(block.gap_cause)
        most = min(self._slice_frames, len(block.samples) // block.channels)
        for done in range(0, block.frames, most):
            frames = min(most, block.frames - done)
            masked = self._blanks.mark(self.index & COUNT_MASK, frames, missing)
            self.examine(block, 0 if missing else done * block.channels, frames, masked)
            self.index += frames
        for gate in self._gates:
            gate.release(self.index)

    def examine(self, block: Block, offset: int, frames: int, masked: int) -> None:
        """Look at the frames from `block.samples[offset]` on. If `masked`, the blanks' mask applies."""
        raise NotImplementedError

    def report(self, kind: str, index: int, channel: int, **fields: "Any") -> None:
        for gate in self._gates:
            gate.open_around(index)
        self._pipeline.emit(kind, index, channel=self.labels[channel], **fields)

    def microvolts(self, channel: int, counts: int) -> float:
        return round(counts * self._steps_uv[channel], 2)

    def finish(self) -> None:
        for gate in self._gates:
            gate.drain()
