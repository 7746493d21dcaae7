"""A ring of raw bits, in which a chip's frames may begin anywhere.

DMA fills it a frame's worth of bits at a time, and samples are unpacked straight out of it. So
that no frame is cut in two by the ring's end, the reader copies the last few to just before its
beginning, and goes on from there.
"""

import micropython
from micropython import const

from drivers.ring import COUNT_MASK, Block, SampleRing
from drivers.rp2.ring_shape import ring_shape

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from viper import ptr32

# A frame reaches into the next frame's worth of bits, and is believed only once its successor has
# begun in the right place.
_LOOKAHEAD = const(2)
# A search wants two good frames.
_SEARCH_FRAMES = const(5)
_MARGIN_FRAMES = const(6)
_WORTHWHILE_SAMPLES = const(3072)
# Places in a plan; see `drivers.fields`.
_POSITION = const(0)
_FRAME_BYTES = const(1)
_FRAMES = const(2)
_CHANNELS = const(3)


@micropython.viper
def copy_to_front(words: ptr32, first: int, count: int) -> int:
    """Slices would do this too, but they allocate."""
    for at in range(count):
        words[at] = words[first + at]
    return count


class FrameRing(SampleRing):
    """It hands out up to `most_frames` at a time. For `unpack`, `plan` and `table`, see `drivers.fields`."""

    def __init__(
        self,
        memory: memoryview,
        block_frames: int,
        most_frames: int,
        unpack: "Any",
        plan: "Any",
        table: "Any",
    ) -> None:
        stride = plan[_FRAME_BYTES] // 2
        room_frames = len(memory) // stride - _MARGIN_FRAMES
        # What waits for a block or a chunk to fill is lost to the ring's real job: to outlast a garbage
        # collection. So both are small, unless that would leave a block too few samples for its overhead.
        worthwhile_frames = min(room_frames // 4, _WORTHWHILE_SAMPLES // plan[_CHANNELS])
        most_frames = min(most_frames, max(room_frames // 8, worthwhile_frames))
        # A detector that works on groups of frames has made the block a multiple of theirs, a power of two.
        group = block_frames & -block_frames
        while group > most_frames:
            group //= 2
        self.read_frames = min(block_frames, most_frames // group * group)
        capacity_frames, chunk_frames = ring_shape(
            room_frames * stride, stride, min(self.read_frames, room_frames // 16)
        )
        self._memory = memory[: (_MARGIN_FRAMES + capacity_frames) * stride]
        super().__init__(memory[_MARGIN_FRAMES * stride :], stride, chunk_frames, capacity_frames)
        self.plan, self._unpack, self._table = plan, unpack, table
        # The index of the next frame to be handed out, modulo 2**30.
        self.delivered = 0
        self.restart()

    def restart(self) -> None:
        """A new capture begins."""
        self.written = self.taken = self.write_frame = self._read_frame = 0
        # The next frame begins this many bits into `_read_frame`, if `locked`.
        self.phase = 0
        self.locked = False

    def read(self, block: Block, drain: bool = False) -> bool:
        """Only while `locked`. It may run every 3 ms, when each call in it would cost 0.5 % of the CPU."""
        frames = ((self.written - self.taken) & COUNT_MASK) - _LOOKAHEAD
        if frames >= self.read_frames:
            frames = self.read_frames
        elif frames <= 0 or not drain:
            return False
        if frames > block.max_frames:
            frames = block.max_frames
        if self._read_frame + frames + _LOOKAHEAD > self.capacity_frames:
            frames = self._unpack_around_end(block, frames)
        else:
            frames = self._unpack_into(block.samples, frames)
        block.gap_cause = None
        # The chunk being written is not counted yet, but has already destroyed what was there.
        lost = ((self.written - self.taken) & COUNT_MASK) + self.chunk_frames - self.capacity_frames
        if lost > 0 or not frames:
            frames = self._give_up_frames(block, lost, frames)
        block.frames = frames
        self.taken = (self.taken + frames) & COUNT_MASK
        self.delivered = (self.delivered + frames) & COUNT_MASK
        return True

    def _unpack_into(self, samples: memoryview, frames: int) -> int:
        plan = self.plan
        plan[_POSITION] = (_MARGIN_FRAMES + self._read_frame) * 16 * self.stride + self.phase
        plan[_FRAMES] = frames
        frames = self._unpack(self._memory, samples, plan, self._table)
        self._read_frame += frames
        return frames

    def _unpack_around_end(self, block: Block, frames: int) -> int:
        before_end = max(0, self.capacity_frames - _LOOKAHEAD - self._read_frame)
        done = self._unpack_into(block.samples, before_end)
        if done < before_end:
            return done
        self._wrap()
        return done + self._unpack_into(block.samples[done * block.channels :], frames - done)

    def search(self, shifts: "Any", skip_frames: int) -> "bool | None":
        """Look for the frames so many bits from where they should be. None if too few bits are in yet."""
        if self.backlog() < skip_frames + _SEARCH_FRAMES:
            return None
        self.taken = (self.taken + skip_frames) & COUNT_MASK
        self._read_frame += skip_frames
        if self._read_frame + _SEARCH_FRAMES > self.capacity_frames:
            self._wrap()
        shift = self._find(shifts, 2)
        if shift is not None:
            frames, self.phase = divmod(self.phase + shift, 16 * self.stride)
            self.taken = (self.taken + frames) & COUNT_MASK
            self._read_frame += frames
            self.locked = True
        return self.locked

    def glimpse(self) -> str:
        """The bits at the reading position, for a message."""
        first = (_MARGIN_FRAMES + self._read_frame) * self.stride
        return " ".join("%04x" % (word & 0xFFFF) for word in self._memory[first : first + 6])

    def _give_up_frames(self, block: Block, overwritten_frames: int, unpacked_frames: int) -> int:
        if overwritten_frames > 0:
            self.overruns += 1
            # Skip to the middle of the ring, or the very next block would be lapped as well.
            frames, block.gap_cause = overwritten_frames + self.capacity_frames // 2, "overrun"
            self._read_frame = (self._read_frame - unpacked_frames + frames) % self.capacity_frames
            return frames
        self.locked = self._find((0,), 1) is not None
        # A frame that did not begin in its place is not trusted, and nor is the one before.
        frames, block.gap_cause = (1, "parity-error") if self.locked else (2, "sync-lost")
        self._read_frame += frames
        return frames

    def _find(self, shifts: "Any", frames: int) -> "int | None":
        """The first of these shifts at which so many frames have their marks."""
        plan, memory, table, unpack = self.plan, self._memory, self._table, self._unpack
        position = (_MARGIN_FRAMES + self._read_frame) * 16 * self.stride + self.phase
        channels, plan[_CHANNELS] = plan[_CHANNELS], 0
        found = None
        for shift in shifts:
            plan[_POSITION] = position + shift
            plan[_FRAMES] = frames
            if unpack(memory, memory, plan, table) == frames:
                found = shift
                break
        plan[_CHANNELS] = channels
        return found

    def _wrap(self) -> None:
        copy_to_front(
            self._memory, self.capacity_frames * self.stride // 2, _MARGIN_FRAMES * self.stride // 2
        )
        self._read_frame -= self.capacity_frames
