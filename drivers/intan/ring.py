"""A ring whose frames hold a chip's replies: samples, and the words that vouch for them."""

from array import array

import micropython
from micropython import const

from drivers.board import load
from drivers.ring import COUNT_MASK, Block, SampleRing, int16_buffer

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr16

# What the check register holds: the middle of the impedance test's DAC.
CHECK_VALUE = const(0x80)

# A plan for the kernels, in 16-bit words. Each channel's word within a frame follows.
_TO = const(0)
_FROM = const(1)
_STRIDE = const(2)
_CHANNELS = const(3)
_CAPACITY = const(4)
_UNSIGNED = const(5)
_FIRST_CHECK = const(6)
_LAST_CHECK = const(7)
_WORDS = const(8)


@micropython.viper
def gather(target: ptr16, source: ptr16, plan: ptr16, frames: int) -> int:
    stride = plan[_STRIDE]
    channels = plan[_CHANNELS]
    for channel in range(channels):
        read = plan[_FROM] + plan[_WORDS + channel]
        write = plan[_TO] + channel
        end = write + frames * channels
        while write < end:
            target[write] = source[read]
            read += stride
            write += channels
    return frames


@micropython.viper
def _count_checked(samples: ptr16, plan: ptr16, start: int, frames: int) -> int:
    """How many frames in a row pass the check of every chip."""
    stride = plan[_STRIDE]
    for chip in range(1 + int(plan[_LAST_CHECK] != plan[_FIRST_CHECK])):
        first = word = start + plan[_FIRST_CHECK + chip]
        end = first + frames * stride
        while word < end and samples[word] == CHECK_VALUE:
            word += stride
        frames = (word - first) // stride
    return frames


@micropython.viper
def _make_signed(target: ptr16, plan: ptr16, frames: int) -> int:
    channels = plan[_CHANNELS]
    end = plan[_TO] + frames * channels
    for channel in range(channels - plan[_UNSIGNED], channels):
        word = plan[_TO] + channel
        while word < end:
            target[word] ^= 0x8000
            word += channels
    return frames


class ReplyRing(SampleRing):
    """`words` says where in a frame each channel is. The last `unsigned` of them are offset binary."""

    fault = "chip-lost"

    def __init__(
        self,
        memory: memoryview,
        stride: int,
        chunk_frames: int,
        capacity_frames: int,
        words: "list[int]",
        unsigned: int,
        check_words: "list[int]",
        runs_thumb: bool,
    ) -> None:
        super().__init__(memory, stride, chunk_frames, capacity_frames)
        channels = len(words)
        self._plan = array(
            "H",
            [0, 0, stride, channels, capacity_frames, unsigned, check_words[0], check_words[-1]] + words,
        )
        in_order = words == list(range(channels))
        self._gather = gather
        if runs_thumb:
            kernels = load("drivers.intan.ring_thumb")
            self._gather = kernels.copy_rows if in_order and not channels % 8 else kernels.gather
        # The watcher needs plain samples in order. Where a frame is not like that, it is shown a copy.
        shown = None if in_order and not unsigned else int16_buffer(channels * chunk_frames)
        self._watched = (self.samples, array("H", self._plan), shown, self._gather)
        # Once a check has failed, all is a gap until `trust_from`. `needs_setup` is for the driver to clear.
        self.is_lost = self.needs_setup = False
        self.lost_chip = 0
        self._trusted_from: int | None = None

    def trust_from(self, position: int) -> None:
        self._trusted_from = position

    def screen(self, first_frame: int, frames: int) -> int:
        if self._trusted_from is not None:
            untrusted = (self._trusted_from - self.taken) & COUNT_MASK
            if 0 < untrusted < COUNT_MASK >> 1:
                return -min(frames, untrusted)
            self.is_lost, self._trusted_from = False, None
        if self.is_lost:
            return -frames
        start = first_frame * self.stride
        good = _count_checked(self.samples, self._plan, start, frames)
        # Asked about the frames after the ring's end, it first has to hand over those before.
        if not good and first_frame == self._read_frame:
            self.is_lost = self.needs_setup = True
            self.lost_chip = int(self.samples[start + self._plan[_FIRST_CHECK]] == CHECK_VALUE)
        return good or -1

    def copy(self, block: Block, to_frame: int, from_frame: int, frames: int) -> None:
        plan = self._plan
        plan[_TO] = to_frame * plan[_CHANNELS]
        plan[_FROM] = from_frame * self.stride
        self._gather(block.samples, self.samples, plan, frames)
        _make_signed(block.samples, plan, frames)

    @micropython.viper
    def read_plain(self, block) -> int:  # type: ignore[no-untyped-def]  # noqa: ANN001
        """What `read` does on nearly every call, at a quarter of its cost: 1 or 0 as `read` would return.

        -1 leaves the block to `read`. Not for a ring with holes, a lost chip or unsigned channels.
        """
        if self._watcher_error:
            return -1
        plan = ptr16(self._plan)
        taken, frames, capacity = int(self.taken), int(block.max_frames), plan[_CAPACITY]
        waiting = (int(self.written) - taken) & 0x3FFFFFFF
        if waiting < frames:
            return 0 if 3 * waiting < capacity else -1
        first, done, stride = int(self._read_frame), 0, plan[_STRIDE]
        while done < frames:
            count = frames - done if frames - done < capacity - first else capacity - first
            plan[_TO] = done * plan[_CHANNELS]
            plan[_FROM] = first * stride
            if int(_count_checked(self.samples, plan, first * stride, count)) < count:
                return -1
            self._gather(block.samples, self.samples, self._plan, count)
            done += count
            first = (first + count) % capacity
        if ((int(self.written) - taken) & 0x3FFFFFFF) + int(self.chunk_frames) > capacity:
            return -1
        block.frames = frames
        self.taken = (taken + frames) & 0x3FFFFFFF
        self._read_frame = first
        return 1

    @micropython.viper
    def watch(self, watcher, first_frame: int, frames: int, position):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN201
        """Interrupt: what a missing chip seems to send must not trigger anything."""
        samples, own_plan, shown, copy = self._watched
        plan, words = ptr16(own_plan), ptr16(samples)
        stride = plan[_STRIDE]
        last = (first_frame + frames - 1) * stride
        if words[last + plan[_FIRST_CHECK]] != CHECK_VALUE or words[last + plan[_LAST_CHECK]] != CHECK_VALUE:
            return
        if self.is_lost:
            return
        if shown:
            plan[_FROM] = first_frame * stride
            copy(shown, samples, own_plan, frames)
            if plan[_UNSIGNED]:
                _make_signed(shown, own_plan, frames)
            watcher(shown, 0, frames, plan[_CHANNELS], position)
        else:
            watcher(samples, first_frame * stride, frames, stride, position)
