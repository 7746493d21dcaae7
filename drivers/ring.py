"""The ring between the sampling interrupt and the main loop.

The producer (DMA or a timer callback) never waits: it writes frame after frame, and moves
`written` alone. The main loop copies a block out, and moves `taken` alone. Whether the producer
lapped it is judged after the copy, so a block is either whole or reported as a gap.
"""

from array import array

import micropython
from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    # Called in the interrupt with (samples, offset of the first new word, frames, stride, position).
    Watcher = Callable[[Any, int, int, int, int], None]

# Counters that interrupts touch wrap here, because a larger integer would be allocated.
COUNT_MASK = const(0x3FFFFFFF)
# Added first, it changes nothing under the mask, but keeps a sum from passing 2**30 on its way there.
BELOW_WRAP = const(-0x40000000)
_HOLES = const(16)


class Block:
    """Consecutive frames of int16 samples, channel by channel within each frame.

    If `gap_cause` is set, the frames are missing and `samples` means nothing.
    """

    def __init__(self, channels: int, max_frames: int) -> None:
        self.channels = channels
        self.max_frames = max_frames
        self.samples = int16_buffer(channels * max_frames)
        self.first_index = 0
        self.frames = 0
        self.gap_cause: str | None = None


def int16_buffer(length: int) -> memoryview:
    """Zeroed int16 storage. Built from a range, so that no temporary of the same size is needed."""
    buffer = memoryview(array("h", range(length)) if length < 0x8000 else array("h", bytes(2 * length)))
    if length:
        buffer[0] = 0
    cleared = 1
    while cleared < length:
        count = min(cleared, length - cleared)
        buffer[cleared : cleared + count] = buffer[:count]
        cleared += count
    return buffer


class SampleRing:
    """Frames of `stride` int16 words, written `chunk_frames` at a time."""

    # The cause given to frames that `screen` rejects.
    fault = "bad-data"

    def __init__(self, memory: memoryview, stride: int, chunk_frames: int, capacity_frames: int = 0) -> None:
        self.stride = stride
        self.chunk_frames = chunk_frames
        self.capacity_frames = capacity_frames or len(memory) // (stride * chunk_frames) * chunk_frames
        if self.capacity_frames < 3 * chunk_frames:
            raise ValueError(
                "the ring holds fewer than 3 blocks of %d frames; lower node.block_ms" % chunk_frames
            )
        self.samples = memory[: self.capacity_frames * stride]
        # What is left over, for the producer's own tables.
        self.spare = memory[self.capacity_frames * stride :]
        self.written = 0
        self.write_frame = 0
        self.taken = 0
        self.overruns = self.missed_frames = 0
        self.watcher: Watcher | None = None
        # To find a method, MicroPython first searches all of these attributes, at 1,000 cycles or more.
        self._watch = self.watch
        self._watcher_error: Exception | None = None
        self._read_frame = 0
        self._hole_starts = [0] * _HOLES
        self._hole_ends = [0] * _HOLES
        self._hole_causes = [""] * _HOLES
        self._holes_made = 0
        self._holes_taken = 0

    @micropython.native
    def commit(self, frames: int) -> None:
        """Interrupt: `frames` frames from `write_frame` on are in place, and do not cross the ring's end."""
        first, position = self.write_frame, self.written
        self.write_frame = (first + frames) % self.capacity_frames
        self.written = (position + BELOW_WRAP + frames) & COUNT_MASK
        watcher = self.watcher
        if watcher:
            try:
                self._watch(watcher, first, frames, position)
            except Exception as error:
                # Left to escape, it would switch the interrupt off without a word.
                self.watcher = None
                self._watcher_error = error

    def watch(self, watcher: "Watcher", first_frame: int, frames: int, position: int) -> None:
        """Interrupt: show new frames to the watcher."""
        watcher(self.samples, first_frame * self.stride, frames, self.stride, position)

    def miss(self, frames: int, cause: str) -> None:
        """Interrupt: the next `frames` frames were never sampled."""
        end = (self.written + BELOW_WRAP + frames) & COUNT_MASK
        self.missed_frames = (self.missed_frames + BELOW_WRAP + frames) & COUNT_MASK
        following = (self._holes_made + 1) % _HOLES
        if following == self._holes_taken:
            # No room to note it: widen the newest hole over the good frames in between.
            self._hole_ends[self._holes_made - 1] = end
        else:
            self._hole_starts[self._holes_made] = self.written
            self._hole_ends[self._holes_made] = end
            self._hole_causes[self._holes_made] = cause
            self._holes_made = following
        self.write_frame = (self.write_frame + frames) % self.capacity_frames
        self.written = end

    def backlog(self) -> int:
        """Frames that wait for the main loop."""
        return (self.written - self.taken) & COUNT_MASK

    def read(self, block: Block, drain: bool = False) -> bool:
        """Fill `block` with the next frames or the next gap. Only `drain` accepts a short block."""
        if self._watcher_error is not None:
            error, self._watcher_error = self._watcher_error, None
            raise error
        frames = self.backlog()
        if not frames:
            return False
        if self._holes_taken != self._holes_made:
            hole = self._holes_taken
            frames = min(frames, (self._hole_starts[hole] - self.taken) & COUNT_MASK)
            if not frames:
                self._holes_taken = (hole + 1) % _HOLES
                missing = (self._hole_ends[hole] - self.taken) & COUNT_MASK
                return self._take(block, missing, self._hole_causes[hole])
        elif frames < block.max_frames and 3 * frames < self.capacity_frames and not drain:
            return False
        count = self._copy_screened(block, min(frames, block.max_frames, self.capacity_frames))
        # The chunk being written is not counted yet, but has already destroyed what was there.
        lost = self.backlog() + self.chunk_frames - self.capacity_frames
        if lost > 0:
            self.overruns += 1
            # Skip to the middle of the ring, or the very next block would be lapped as well.
            return self._take(block, min(frames, lost + self.capacity_frames // 2), "overrun")
        return self._take(block, abs(count), self.fault if count < 0 else None)

    def _copy_screened(self, block: Block, frames: int) -> int:
        """Copy up to the first bad frame, around the ring's end if need be. Returns as `screen` does."""
        before_end = min(frames, self.capacity_frames - self._read_frame)
        count = self.screen(self._read_frame, before_end)
        if count > 0:
            self.copy(block, 0, self._read_frame, count)
        if count == before_end < frames:
            more = self.screen(0, frames - count)
            if more > 0:
                self.copy(block, count, 0, more)
                count += more
        return count

    def screen(self, first_frame: int, frames: int) -> int:
        """How many of these frames are good from the first on, or minus how many are bad.

        The same frames may be asked about twice.
        """
        return frames

    def copy(self, block: Block, to_frame: int, from_frame: int, frames: int) -> None:
        """Move frames into a block. A ring whose frames hold more than the samples overrides this."""
        stride = self.stride
        block.samples[to_frame * stride : (to_frame + frames) * stride] = self.samples[
            from_frame * stride : (from_frame + frames) * stride
        ]

    def _take(self, block: Block, frames: int, gap_cause: "str | None") -> bool:
        block.frames = frames
        block.gap_cause = gap_cause
        self.taken = (self.taken + frames) & COUNT_MASK
        self._read_frame = (self._read_frame + frames) % self.capacity_frames
        return True
