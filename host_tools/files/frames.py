"""Regroups a stream's blocks and gaps for formats that store fixed runs of frames without holes."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from host_tools.files.fitting import Fit
from host_tools.model import Block, Gap, StreamInfo


def fill(stream: StreamInfo, frames: int) -> NDArray[np.int16]:
    """What stands in for missing frames: the count nearest to 0. It takes no memory, however long."""
    low, high = np.array(stream.ranges).T
    return np.broadcast_to(np.clip(0, low, high).astype(np.int16), (frames, stream.channels))


class FrameQueue:
    def __init__(self, stream: StreamInfo) -> None:
        self.waiting = 0
        self.total = 0
        self._stream = stream
        self._pieces: deque[NDArray[np.int16]] = deque()

    def put(self, samples: NDArray[np.int16]) -> None:
        self._pieces.append(samples)
        self.waiting += len(samples)
        self.total += len(samples)

    def put_fill(self, frames: int) -> None:
        self.put(fill(self._stream, frames))

    def take(self, frames: int) -> NDArray[np.int16]:
        """The oldest `frames` frames, with fill for those that are not there."""
        taken = np.empty((frames, self._stream.channels), np.int16)
        count = 0
        while count < frames and self._pieces:
            piece = self._pieces.popleft()
            used = min(len(piece), frames - count)
            taken[count : count + used] = piece[:used]
            if used < len(piece):
                self._pieces.appendleft(piece[used:])
            count += used
        if count < frames:
            taken[count:] = fill(self._stream, frames - count)
        self.waiting -= count
        return taken


def finite_runs(first_index: int, values: NDArray[Any], fit: Fit) -> Iterator[Block | Gap]:
    """Stream 0's blocks of a file's values, with a gap wherever a frame is not all numbers."""
    whole = np.isfinite(values).all(axis=1)
    starts = np.flatnonzero(np.diff(whole, prepend=~whole[:1])).tolist()
    for start, end in pairwise([*starts, len(values)]):
        if whole[start]:
            yield Block(0, first_index + start, fit.counts(values[start:end]))
        else:
            yield Gap(0, first_index + start, end - start, "blank")


class GapJoiner:
    """A long gap arrives in pieces. This holds each stream's last gap back, for as long as it may grow."""

    def __init__(self) -> None:
        self._open: dict[int, Gap] = {}

    def add(self, gap: Gap) -> list[Gap]:
        """Returns the gap that is now known to be over, if there is one."""
        earlier = self._open.get(gap.stream)
        if earlier and (earlier.first_index + earlier.frames, earlier.cause) == (gap.first_index, gap.cause):
            self._open[gap.stream] = replace(earlier, frames=earlier.frames + gap.frames)
            return []
        self._open[gap.stream] = gap
        return [earlier] if earlier else []

    def finish(self) -> list[Gap]:
        gaps, self._open = list(self._open.values()), {}
        return gaps


class GapCutter:
    """Undoes the fill: turns consecutive blocks of one stream into blocks and the gaps that are known."""

    def __init__(self, gaps: Iterable[Gap]) -> None:
        joiner = GapJoiner()
        in_order = sorted(gaps, key=lambda gap: gap.first_index)
        self._gaps = deque([whole for gap in in_order for whole in joiner.add(gap)] + joiner.finish())
        self._next_index = 0

    def skip_to(self, index: int) -> None:
        self._next_index = index

    def cut(self, block: Block) -> Iterator[Block | Gap]:
        end = block.first_index + block.frames
        while self._next_index < end:
            start = self._next_index
            if self._gaps and self._gaps[0].first_index <= start:
                gap = self._gaps.popleft()
                self._next_index = max(start, gap.first_index + gap.frames)
                if self._next_index > start:
                    yield Gap(gap.stream, start, self._next_index - start, gap.cause)
            else:
                self._next_index = min(end, self._gaps[0].first_index) if self._gaps else end
                offset = start - block.first_index
                yield Block(block.stream, start, block.samples[offset : self._next_index - block.first_index])
