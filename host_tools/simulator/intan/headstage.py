"""One or two chips on a bus, and the signal at their inputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from host_tools.simulator.analog import AnalogInput
from host_tools.simulator.intan.chip import Chip, ProtocolViolation, Reply, Sample

# MISO is pulled up.
_FLOATING: Reply = (0xFFFF, 0xFFFF)


@dataclass(frozen=True, eq=False)
class BusFrame:
    """Slots of (chip, command, keep), with the time from the frame's start to each."""

    slots: Sequence[tuple[int, int, int]]
    offsets_ns: Sequence[float]


@dataclass(frozen=True)
class _Replies:
    """A frame's kept words, and which of them are to be filled in from which input."""

    words: list[int]
    sample_words: list[int]
    sample_inputs: list[int]


class Headstage:
    """A chip has no idea of frames. The signal moves on whenever the first conversion comes round again."""

    def __init__(self, chips: list[Chip], analog: AnalogInput, rate_hz: Callable[[], float]) -> None:
        self.chips = chips
        # If set, what MISO carries in place of a reply, given the command: a fault in the wiring.
        self.miso_fault: Callable[[int], int] | None = None
        # Lets a bus that works in arrears catch up before something changes. True if there is one running.
        self.catch_up: Callable[[], bool] = lambda: False
        # Each is given the words of all inputs, for each batch of frames as it is converted.
        self.listeners: list[Callable[[int, NDArray[np.uint16]], None]] = []
        self.frame = -1
        self._analog, self._rate_hz = analog, rate_hz
        self._first_conversion: tuple[int, int] | None = None
        self._words = np.zeros((0, 0), np.uint16)
        self._words_end = 0
        self._last_run: tuple[BusFrame, int] | None = None
        self._steady: _Replies | None = None

    def unplug(self, chip: int = 0) -> None:
        self.catch_up()
        self.chips[chip].is_connected = False
        self.chips[chip].changes += 1

    def plug_in(self, chip: int = 0, lost_power: bool = True) -> None:
        self.catch_up()
        self.chips[chip].is_connected = True
        self.chips[chip].changes += 1
        if lost_power:
            self.chips[chip].power_up()

    def reply(self, chip: int) -> tuple[int, int]:
        """The halves that a chip sends in the word that begins now."""
        low, high = self._symbolic_reply(chip)
        return self._value(chip, low), self._value(chip, high)

    def receive(self, chip: int, command: int, time_ns: float, keeps_time: bool = False) -> None:
        """A word has ended. With `keeps_time`, frames that the bus left out pass all the same."""
        model = self.chips[chip]
        number = model.converted_input(command)
        if number is None:
            if model.identifies(command):
                self._first_conversion, self.frame, self._words_end = None, -1, 0
        elif self._first_conversion is None:
            self._first_conversion, self.frame, self._began_ns = (chip, number), 0, time_ns
        elif self._first_conversion == (chip, number):
            due = int((time_ns - self._began_ns) * 1e-9 * self._rate_hz() + 1e-6) if keeps_time else 0
            self.frame = max(self.frame + 1, due)
        if model.is_connected:
            model.receive(command, self.frame)

    def exchange(
        self, chip: int, command: int, time_ns: float, bits: int, double_rate: bool, keeps_time: bool = False
    ) -> int:
        """One whole word, as a bus of this kind hears it."""
        self._last_run = None
        low, high = (self._value(chip, half) for half in self._word(chip, command, time_ns, bits, keeps_time))
        if bits == 32 or double_rate:
            return high << 16 | low
        # Rising edges alone catch an RHD2164's second stream, a bit late.
        is_late = chip < len(self.chips) and self.chips[chip].double_rate and self.chips[chip].is_connected
        return high >> 1 if is_late else low

    def repeat(
        self, frame: BusFrame, start_ns: float, period_ns: float, count: int, wires: Any
    ) -> NDArray[np.uint16]:
        """The kept words of `count` frames. Once a frame changes nothing, the rest take no more work."""
        pieces = []
        while count:
            changes = sum(chip.changes for chip in self.chips)
            is_repeat = self._last_run == (frame, changes)
            if is_repeat and self._steady is not None:
                replies, frames = self._steady, count
                self.frame += frames
                self._steady_frame += frames
                for chip in self.chips:
                    chip.skip(frames)
            else:
                replies, frames = self._run(frame, start_ns, wires), 1
                is_steady = is_repeat and changes == sum(chip.changes for chip in self.chips)
                self._last_run, self._steady = (frame, changes), replies if is_steady else None
            words = np.empty((frames, len(replies.words)), np.uint16)
            words[:] = replies.words
            if replies.sample_words:
                words[:, replies.sample_words] = self._convert(self._steady_frame, frames)[
                    :, replies.sample_inputs
                ]
            pieces.append(words)
            count -= frames
            start_ns += frames * period_ns
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def _run(self, frame: BusFrame, start_ns: float, wires: Any) -> _Replies:
        replies = _Replies([], [], [])
        self._steady_frame = self.frame
        for (chip, command, keep), offset_ns in zip(frame.slots, frame.offsets_ns, strict=True):
            reply = self._word(chip, command, start_ns + offset_ns, wires.command_bits, False)
            # Nothing, the low half or the high one; of two streams, both.
            for half in ((), reply if wires.double_rate else reply[:1], reply[1:])[keep]:
                if isinstance(half, Sample):
                    self._steady_frame = half.frame
                    replies.sample_words.append(len(replies.words))
                    replies.sample_inputs.append(chip * self.chips[0].inputs + half.input)
                    half = 0
                replies.words.append(half)
        return replies

    def _word(self, chip: int, command: int, time_ns: float, bits: int, keeps_time: bool) -> Reply:
        if chip >= len(self.chips):
            return _FLOATING
        model = self.chips[chip]
        if bits != model.command_bits:
            return (0x5A3C, 0x5A3C) if model.is_connected else _FLOATING
        reply = self._symbolic_reply(chip)
        if model.is_connected:
            model.act(time_ns)
        self.receive(chip, command, time_ns, keeps_time)
        if self.miso_fault is not None:
            heard = self.miso_fault(command)
            return heard & 0xFFFF, heard >> 16
        return reply

    def _symbolic_reply(self, chip: int) -> Reply:
        if not self.chips[chip].is_connected:
            return _FLOATING
        if len(self.chips) == 2 and (other := self.chips[1 - chip]).is_ready and other.holds_miso():
            raise ProtocolViolation("two chips share MISO, and one is set to hold it")
        return self.chips[chip].next_reply()

    def _value(self, chip: int, half: int | Sample) -> int:
        if not isinstance(half, Sample):
            return half
        if half.frame < 0:
            return 0  # a conversion that only clears the on-chip high-pass
        return int(self._convert(half.frame, 1)[0, chip * self.chips[0].inputs + half.input])

    def _convert(self, last_frame: int, frames: int) -> NDArray[np.uint16]:
        """Every input's words for the `frames` frames that end with `last_frame`."""
        missing = last_frame + 1 - self._words_end
        if missing > 0:
            inputs, rate_hz = self.chips[0].inputs, self._rate_hz()
            if not self._words_end:
                self._analog.begin(rate_hz, inputs * len(self.chips))
            microvolts = self._analog.read(missing)
            self._words = np.hstack(
                [
                    chip.digitise(microvolts[:, index * inputs : (index + 1) * inputs], rate_hz)
                    for index, chip in enumerate(self.chips)
                ]
            )
            for listener in self.listeners:
                listener(self._words_end, self._words)
            self._words_end = last_frame + 1
        return self._words[-frames:]
