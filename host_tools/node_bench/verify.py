"""Checks every received sample against what the chip model put on the pins."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from host_tools.errors import NeurotapError
from host_tools.model import Block, Item, RecordingInfo, StreamInfo
from host_tools.recording.offline import capture
from host_tools.simulator.node import SimulatedNode

_PROCESSING_SECTIONS = ("node", "filter", "detect")


@dataclass
class _Counts:
    """The chip's output, as a reader."""

    stream: StreamInfo
    samples: NDArray[np.int16]

    @property
    def info(self) -> RecordingInfo:
        return RecordingInfo((self.stream,))

    def items(self) -> Iterator[Item]:
        yield Block(0, 0, self.samples)


def verify(info: RecordingInfo, items: Iterable[Item], references: Sequence[NDArray[np.int16]]) -> int:
    """Returns how many samples were compared. Raises NeurotapError at the first wrong one."""
    compared = 0
    for block in (item for item in items if isinstance(item, Block)):
        stream = info.streams[block.stream]
        expected = references[block.stream][block.first_index : block.first_index + block.frames]
        if expected.shape != block.samples.shape:
            raise NeurotapError(f"the node sent more of its {stream.name} than the chip gave it")
        wrong = np.argwhere(abs(block.samples.astype(int) - expected) > stream.max_error)
        if len(wrong):
            frame, channel = wrong[0]
            raise NeurotapError(
                f"sample {block.first_index + frame} of {stream.labels[channel]} arrived as"
                f" {block.samples[frame, channel]}, and should be {expected[frame, channel]}"
            )
        compared += block.samples.size
    return compared


def references_for(
    info: RecordingInfo, front_end: StreamInfo, counts: NDArray[np.int16]
) -> list[NDArray[np.int16]]:
    """What each stream should hold. Filters and detectors are run again, on the simulator."""
    settings = info.node["settings"]
    if "filter" not in settings and "detect" not in settings:
        return [counts] * len(info.streams)
    processing = {section: settings[section] for section in _PROCESSING_SECTIONS if section in settings}
    source = _Counts(front_end, counts)
    with SimulatedNode(processing | {"codec": {"name": "raw"}}, source=source) as node:
        simulated = capture(node)
    return [simulated.samples(number) for number in range(len(simulated.info.streams))]
