"""A ring whose frames hold a chip's replies: samples, and the words that vouch for them."""

from array import array

import micropython
from micropython import const

from drivers.board import load
from drivers.ring import COUNT_MASK, Block, SampleRing, int16_buffer

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from viper import ptr16

# What the check register holds: the middle of the impedance test's DAC.
CHECK_VALUE = const(0x80)

# A plan for `gather`, in 16-bit words. Each channel's word within a frame follows.
_TO = const(0)
_FROM = const(1)
_STRIDE = const(2)
_CHANNELS = const(3)
_WORDS = const(4)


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
def _count_checked(word: int, stride: int, samples: ptr16, end: int) -> int:
    first = word
    while word < end and samples[word] == CHECK_VALUE:
        word += stride
    return (word - first) // stride


@micropython.viper
def _make_signed(word: int, stride: int, samples: ptr16, end: int) -> int:
    while word < end:
        samples[word] ^= 0x8000
        word += stride
    return word


class ReplyRing(SampleRing):
    """`words` says where in a frame each channel is. The last `unsigned` of them are offset binary."""

    fault = "chip-lost"

    def __init__(
        self,
        memory: memoryview,
        stride: int,
        chunk_frames: int,
        words: "list[int]",
        unsigned: int,
        check_words: "list[int]",
        runs_thumb: bool,
    ) -> None:
        super().__init__(memory, stride, chunk_frames)
        self._channels = channels = len(words)
        self._unsigned = unsigned
        self._check_words = check_words
        self._plan = array("H", [0, 0, stride, channels] + words)
        in_order = words == list(range(channels))
        self._gather = gather
        if runs_thumb:
            kernels = load("drivers.intan.ring_thumb")
            self._gather = kernels.copy_rows if in_order and not channels % 8 else kernels.gather
        # The watcher needs plain samples in order. Where a frame is not like that, it is shown a copy.
        self._shown = None if in_order and not unsigned else int16_buffer(channels * chunk_frames)
        self._shown_plan = array("H", self._plan)
        # The chip whose check failed first. All is a gap from then on, until `trust_from`.
        self.lost_chip: int | None = None
        # Set with `lost_chip`, and cleared by whoever sees to it.
        self.needs_setup = False
        self._trusted_from: int | None = None

    def trust_from(self, position: int) -> None:
        self._trusted_from = position

    def screen(self, first_frame: int, frames: int) -> int:
        if self._trusted_from is not None:
            untrusted = (self._trusted_from - self.taken) & COUNT_MASK
            if 0 < untrusted < COUNT_MASK >> 1:
                return -min(frames, untrusted)
            self.lost_chip = self._trusted_from = None
        if self.lost_chip is not None:
            return -frames
        good, stride = frames, self.stride
        for chip, word in enumerate(self._check_words):
            word += first_frame * stride
            good = _count_checked(word, stride, self.samples, word + good * stride)
            if not good:
                # Asked about the frames after the ring's end, it first has to hand over those before.
                if first_frame == self._read_frame:
                    self.lost_chip, self.needs_setup = chip, True
                return -1
        return good

    def copy(self, block: Block, to_frame: int, from_frame: int, frames: int) -> None:
        self._move(block.samples, self._plan, to_frame, from_frame, frames)

    def _move(self, target: "Any", plan: "array", to_frame: int, from_frame: int, frames: int) -> None:
        channels = self._channels
        plan[_TO] = to_frame * channels
        plan[_FROM] = from_frame * self.stride
        self._gather(target, self.samples, plan, frames)
        for channel in range(channels - self._unsigned, channels):
            _make_signed(plan[_TO] + channel, channels, target, (to_frame + frames) * channels)

    def watch(self, watcher: "Callable[[Any, int, int, int], None]", first_frame: int, frames: int) -> None:
        """Interrupt: what a missing chip seems to send must not trigger anything."""
        samples, stride = self.samples, self.stride
        last = (first_frame + frames - 1) * stride
        checks = self._check_words
        if (
            samples[last + checks[0]] != CHECK_VALUE
            or samples[last + checks[-1]] != CHECK_VALUE
            or self.lost_chip is not None
        ):
            return
        if self._shown is None:
            watcher(samples, first_frame * stride, frames, stride)
        else:
            self._move(self._shown, self._shown_plan, 0, first_frame, frames)
            watcher(self._shown, 0, frames, self._channels)
