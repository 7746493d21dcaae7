"""Any analog amplifier, sampled by the board's own ADC. See docs/asics.md."""

from array import array

import micropython
from machine import Pin
from micropython import const

from drivers.front_end import FrontEnd, chosen_channels
from drivers.ring import Block, SampleRing, int16_buffer
from drivers.rp2.ring_shape import ring_shape
from drivers.ticks import sleep_ms

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from viper import ptr16

    from drivers.board import Board

# profile: (output in volts at zero input, then for each of gain_db, highpass_hz and lowpass_hz its choices).
# The papers give no digital interface, so this table is the project's convention, for a chip's owner
# to correct. A choice's place in its row goes out on `select_pins` as a binary number, row after
# row, lowest bit first. A row with one choice takes no pin. The first choice is the default.
PROFILES = {
    "oreggioni": (1.65, (58.1, 78.7, 99.3), (18,), (5000, 3000, 1000, 500, 300, 100)),
    "shoaran-two-stage": (0.9, (45.2,), (18,), (3300,)),
    "shoaran-tunable": (0.9, (39.9,), (30, 50, 90, 160), (2500, 1600, 1100, 700)),
}

KEYS: "dict[str, tuple]" = {
    "profile": ("plain", str, "plain") + tuple(sorted(PROFILES)),
    # Volts out for each volt in; negative if the amplifier inverts. With a profile, the measured gain.
    "gain": (None, float, -1e6, 1e6),
    "gain_db": (None, float, -40, 120),
    "highpass_hz": (None, float, 0.001, 100_000),
    "lowpass_hz": (None, float, 1, 1_000_000),
    "zero_v": (None, float, 0, 3.3),
    "pull_down": (True, bool),
    "input_pins": (None, list),
    "select_pins": (None, list),
    "power_pin": (None, int, 0, 48),
}

_PLAIN_GAIN = const(1000)
_PLAIN_ZERO_V = 1.65
_SELECTORS = ("gain_db", "highpass_hz", "lowpass_hz")
# No signal keeps every input at ground for this long.
_UNPLUGGED_MS = const(100)
# board or port: (pins with an ADC that a radio leaves free, default select pins, default power pin)
_PINS = {
    "rp2": ((26, 27, 28), (2, 3, 4, 5, 6), 7),
    "esp32": ((32, 33, 34, 35, 36, 39), (18, 19, 21, 22, 23), 4),
    "esp32-s3": ((1, 2, 4, 5, 6, 7, 8, 9, 10), (11, 12, 13, 14, 15), 21),
}


@micropython.viper
def centre(words: ptr16, first: int, frames: int, samples: ptr16, to: int, plan: ptr16) -> int:
    """`plan` holds the stride, the code of zero, the lowest and highest code, and each channel's word."""
    stride = plan[0]
    zero = plan[1]
    lowest = plan[2]
    highest = plan[3]
    channels = plan[4]
    end = first + frames * stride
    for channel in range(channels):
        at = first + plan[5 + channel]
        out = to + channel
        while at < end:
            code = words[at]
            if code < lowest:
                code = lowest
            elif code > highest:
                code = highest
            samples[out] = code - zero
            at += stride
            out += channels
    return 0


@micropython.viper
def screen_ground(words: ptr16, first: int, frames: int, plan: ptr16, run: int, limit: int) -> int:
    """As `SampleRing.screen`. Over `limit` frames with all inputs at ground are bad; `run` came before."""
    frame = 0
    while frame < frames:
        channel = 0
        while words[first + plan[5 + channel]] <= plan[2]:
            channel += 1
            if channel == plan[4]:
                break
        if channel == plan[4]:
            run += 1
        elif run > limit and frame > 0:
            break
        else:
            run = 0
        first += plan[0]
        frame += 1
    if run <= limit:
        return frames
    return frame - run if frame > run else 0 - frame


@micropython.viper
def trailing_run(samples: ptr16, length: int, value: int) -> int:
    """How many of the last samples hold this value."""
    at = length
    while at > 0 and samples[at - 1] == value & 0xFFFF:
        at -= 1
    return length - at


class ScanRing(SampleRing):
    """Holds the ADC's codes in the order of their pins, and hands out centred samples in the user's."""

    fault = "chip-lost"
    plan: "Any"
    watched: memoryview
    # Without the amplifier, the pull-downs take every input to ground. 0 means not to look for that.
    unplugged_frames = 0
    # For how many frames they had been there, when the last block ended.
    grounded_frames = 0

    def screen(self, first_frame: int, frames: int) -> int:
        if not self.unplugged_frames:
            return frames
        first = first_frame * self.stride
        return screen_ground(
            self.samples, first, frames, self.plan, self.grounded_frames, self.unplugged_frames
        )

    def copy(self, block: Block, to_frame: int, from_frame: int, frames: int) -> None:
        centre(
            self.samples,
            from_frame * self.stride,
            frames,
            block.samples,
            to_frame * block.channels,
            self.plan,
        )

    def watch(self, watcher: "Any", first_frame: int, frames: int, position: int) -> None:
        """Interrupt: show new frames to the watcher."""
        centre(self.samples, first_frame * self.stride, frames, self.watched, 0, self.plan)
        watcher(self.watched, 0, frames, self.plan[4], position)


def _select(settings: "dict[str, Any]") -> "tuple[float, dict[str, Any], list[int]]":
    """The output at zero input, the amplifier's gain and corners, and the levels that select them."""
    chosen = {key: settings[key] for key in _SELECTORS}
    levels: list[int] = []
    if settings["profile"] == "plain":
        if settings["gain"] is not None and chosen["gain_db"] is not None:
            raise ValueError("give front_end.gain or front_end.gain_db, not both")
        if (chosen["highpass_hz"] or 0) >= (chosen["lowpass_hz"] or 1e9):
            raise ValueError("front_end.highpass_hz must be below front_end.lowpass_hz")
        return _PLAIN_ZERO_V, chosen, levels
    profile: Any = PROFILES[settings["profile"]]
    for key, choices in zip(_SELECTORS, profile[1:]):
        wanted = choices[0] if chosen[key] is None else chosen[key]
        matches = [place for place, choice in enumerate(choices) if abs(choice - wanted) < 0.01]
        if not matches:
            raise ValueError(
                "front_end.%s is %g, but %s has %s"
                % (key, wanted, settings["profile"], ", ".join("%g" % choice for choice in choices))
            )
        chosen[key] = choices[matches[0]]
        levels += [matches[0] >> bit & 1 for bit in range(3) if len(choices) > 1 << bit]
    return profile[0], chosen, levels


def create(board: "Board", settings: "dict[str, Any]") -> "Analog":
    return Analog(board, settings)


class Analog(FrontEnd):
    def __init__(self, board: "Board", settings: "dict[str, Any]") -> None:
        zero_v, chosen, self._levels = _select(settings)
        channels = self._choose_pins(board, settings)
        gain = settings["gain"]
        if gain is None:
            gain = _PLAIN_GAIN if chosen["gain_db"] is None else 10 ** (chosen["gain_db"] / 20)
        if abs(gain) < 0.01:
            raise ValueError("front_end.gain is %g, but must be at least 0.01, or at most -0.01" % gain)
        scan = self._scan = board.peripheral("adc_scan").AdcScan(self._inputs, settings["rate_hz"])
        self._pull_down = settings["pull_down"]
        zero_v = zero_v if settings["zero_v"] is None else settings["zero_v"]
        self._zero = round(zero_v / scan.step_v)
        self.cycles_per_sample = scan.cycles_per_sample + 190
        self.info = {
            "rate": scan.rate,
            "labels": ["ch%d" % channel for channel in channels],
            "unit": "uV",
            "step": scan.step_v * 1e6 / gain,
            "range": [scan.lowest - self._zero, scan.highest - self._zero],
        }
        self.info.update({key: chosen[key] for key in _SELECTORS[1:] if chosen[key]})
        self._power: Any = None

    def _choose_pins(self, board: "Board", settings: "dict[str, Any]") -> "list[int]":
        adc_pins, select_pins, power_pin = _PINS.get(board.name) or _PINS[board.port]
        inputs = settings["input_pins"] or adc_pins
        if not all(type(pin) is int and pin in adc_pins for pin in inputs):
            raise ValueError(
                "front_end.input_pins is %s, but the %s's ADC is on %s" % (inputs, board.name, list(adc_pins))
            )
        given = settings["channels"]
        default = len(inputs) if settings["input_pins"] else 1
        channels = chosen_channels(default if given is None else given, len(inputs), "analog")
        self._inputs = [inputs[channel] for channel in channels]
        given = settings["select_pins"]
        self._select_pins = list(select_pins[: len(self._levels)]) if given is None else given
        if len(self._select_pins) != len(self._levels):
            raise ValueError(
                "front_end.select_pins has %d pins, but %s takes %d"
                % (len(given), settings["profile"], len(self._levels))
            )
        self._power_pin = power_pin if settings["power_pin"] is None else settings["power_pin"]
        self.pins = tuple(self._inputs + self._select_pins + [self._power_pin])
        if not all(type(pin) is int for pin in self.pins) or len(set(self.pins)) < len(self.pins):
            raise ValueError(
                "analog's input, select and power pins must be different numbers: %s" % list(self.pins)
            )
        return channels

    def share_adc(self, gpio: int) -> "Any":
        """What has `read_u16` for another pin during this recording, or None if `machine.ADC` will do."""
        if gpio in self._inputs:
            raise ValueError("GP%d is one of the front end's inputs" % gpio)
        return self._scan.share(gpio)

    def start(self, memory: memoryview, chunk_frames: int) -> None:
        scan = self._scan
        stride = len(scan.pins) * scan.scans_per_frame
        capacity_frames, chunk_frames = ring_shape(len(memory), stride, chunk_frames)
        ring = self.ring = ScanRing(memory, stride, chunk_frames, capacity_frames)
        words = [scan.pins.index(pin) for pin in self._inputs]
        ring.plan = array("H", [stride, self._zero, scan.lowest, scan.highest, len(words)] + words)
        ring.watched = int16_buffer(chunk_frames * len(words))
        if self._pull_down:
            ring.unplugged_frames = max(4, _UNPLUGGED_MS * scan.rate[0] // (1000 * scan.rate[1]))
        self._power = Pin(self._power_pin, Pin.OUT, value=1)
        for pin, level in zip(self._select_pins, self._levels):
            Pin(pin, Pin.OUT, value=level)
        sleep_ms(1)
        scan.start(ring, self._inputs if self._pull_down else ())
        self.started_ticks_us = scan.started_ticks_us

    def stop(self) -> None:
        if self._power is not None:
            self._scan.stop()
            # A high pin would feed the amplifier through its protection diodes.
            for pin in self._select_pins:
                Pin(pin, Pin.OUT, value=0)
            self._power(0)
            self._power = None

    def position(self) -> int:
        return self._scan.position()

    def read(self, block: Block, drain: bool) -> bool:
        ring: Any = self.ring
        position = ring.taken
        if not ring.read(block, drain):
            return False
        lost = block.gap_cause == ring.fault
        if lost and ring.grounded_frames <= ring.unplugged_frames:
            self.report("chip-lost", position - ring.grounded_frames)
        elif not block.gap_cause and ring.grounded_frames > ring.unplugged_frames:
            self.report("chip-found", position)
        if lost:
            ring.grounded_frames = ring.unplugged_frames + 1
        elif ring.unplugged_frames and not block.gap_cause:
            run = (
                trailing_run(block.samples, block.frames * block.channels, self.info["range"][0])
                // block.channels
            )
            run += ring.grounded_frames if run == block.frames else 0
            ring.grounded_frames = min(run, ring.unplugged_frames)
        return True
