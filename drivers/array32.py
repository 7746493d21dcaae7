"""Wattanapanitch's 32-channel recording IC, on its serial line or its parallel bus. See docs/asics.md."""

import gc
from array import array

from machine import Pin
from micropython import const

from drivers.board import load
from drivers.clocked import ClockedFrontEnd, pin_key, pins_of, shift_out
from drivers.front_end import chosen_channels
from drivers.ticks import sleep_ms

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.board import Board

# What the thesis leaves open, as this project has chosen it. A chip's owner corrects it here.
CONVENTION: "dict[str, Any]" = {
    # A module's payload, first bit to last, as (field, its input, bits). Each field goes MSB first.
    "payload": tuple(
        (field, number, bits)
        for number in range(4)
        for field, bits in (("bias", 4), ("gain", 3), ("band", 1))
    )
    + (("adc_bias", 0, 3),),
    "adc_bias": 4,
    # On the serial line, a sample's D7 comes first.
    "msb_first": True,
    # The most 10 MHz clocks from one `par_clk` pulse to the next, up to 33. Each is high for two or more.
    "strobe_gap_clocks": 33,
    # The level on `power_pin` that switches the 1.8 V supply on.
    "power_level": 1,
    # Input noise in µV RMS by bias code, for equal steps of current between the two published ends.
    "noise_uv": (11.2, 9.5, 8.5, 7.8, 7.3, 6.9, 6.6, 6.4, 6.2, 6.0, 5.9, 5.8, 5.7, 5.6, 5.5, 5.4),
    # Adaptive biasing gives this to a channel in the LFP band, where more current does not help.
    "lfp_bias": 2,
}

KEYS: "dict[str, tuple]" = {
    "mode": ("stream", str, "stream", "calibration"),
    "bus": ("serial", str, "serial", "parallel"),
    # These three take one value, or a list with one for each recorded channel.
    "gain_db": (54, object),
    "bias": (15, object),
    "band": ("spike", object),
    # `ser_out`; or the first of 14 pins: `par_out[0:8]`, `chan_addr[0:5]`, `par_clk`.
    "data_pin": pin_key(2),
    "clock_pin": pin_key(17),
    "program_data_pin": pin_key(18),
    "program_clock_pin": pin_key(19),
    "power_pin": pin_key(20),
}

GAINS_DB = (49.5, 50.8, 52.7, 54, 55.6, 57.7, 60.8, 66.4)
_BANDS = ("lfp", "spike")
_CORNERS_HZ = ((0.126, 293), (350, 11_700))
_CLOCK_NS = const(100)
_FRAME_CLOCKS = const(320)
# 28 ms. A shorter ring overruns in a garbage collection, however few channels are kept.
_LEAST_RING_FRAMES = const(875)
# By board and bus. With more, the node catches up too slowly after a collection, or has no room for the ring.
_MOST_CHANNELS = {("pico", "parallel"): 28, ("pico-w", "serial"): 10, ("pico-w", "parallel"): 0}
# Per 1000 frames: about half as much again as a recording over USB makes.
_GARBAGE_BYTES = const(1440)
_HEADER = const(0x1F35)
_SYNC_1 = const(0xF9A9)
_SYNC_2 = const(0xF9AA)
# See `drivers.fields`.
_INVALID = const(256)


def _reversed_bits(value: int, bits: int) -> int:
    result = 0
    for _ in range(bits):
        result, value = result << 1 | value & 1, value >> 1
    return result


def sample_table(serial: bool) -> "Any":
    """From the 9 bits at a sample's place to its count. The front end inverts, so this does too."""
    table = array("h", range(512))
    # Built by doubling: the entries with one more bit set follow from those without it.
    table[0] = 128
    odd = bytearray(512)
    for bit in range(9):
        weight = 0 if bit == 8 else 128 >> bit if serial and CONVENTION["msb_first"] else 1 << bit
        for field in range(1 << bit):
            table[field | 1 << bit] = table[field] - weight
            odd[field | 1 << bit] = 1 - odd[field]
    for field in range(512 if serial else 0):
        if odd[field]:
            table[field] = _INVALID
    return table


def _codes(key: str, given: "Any", choices: "Any", count: int) -> "list[int]":
    """A setting's place among its choices, for each recorded channel."""
    values = given if isinstance(given, list) else [given] * count
    if len(values) != count:
        raise ValueError("front_end.%s has %d values for %d channels" % (key, len(values), count))
    codes = []
    for value in values:
        # Compared as text, because a board's floats are single precision.
        text = "%g" % value if type(value) in (int, float) else value
        names = [choice if isinstance(choice, str) else "%g" % choice for choice in choices]
        if text not in names:
            raise ValueError("front_end.%s is %s, but array32 has %s" % (key, value, ", ".join(names)))
        codes.append(names.index(text))
    return codes


def create(board: "Board", settings: "dict[str, Any]") -> "Array32":
    if settings["mode"] == "calibration" or settings["bias"] == "auto":
        front_end = load("drivers.array32_modes").SelfAdjusting(board, settings)
    else:
        front_end = Array32(board, settings)
    most_channels = _MOST_CHANNELS.get((board.name, settings["bus"]), 32)
    if board.enforces_budget and len(front_end.info["labels"]) > most_channels:
        advice = "use %d channels" % most_channels if most_channels else "use the serial bus"
        raise ValueError(
            "the %s's ring is too short for %d channels of array32's %s bus; %s, or a Pico 2"
            % (board.name, len(front_end.info["labels"]), settings["bus"], advice)
        )
    if board.enforces_budget and board.uses_wifi and board.name == "pico-w":
        raise ValueError("array32 overruns the pico-w's ring beside WiFi; leave out [wifi], and use USB")
    return front_end


class Array32(ClockedFrontEnd):
    def __init__(self, board: "Board", settings: "dict[str, Any]") -> None:
        super().__init__(board, settings, _CLOCK_NS, _FRAME_CLOCKS)
        chosen = chosen_channels(8 if settings["channels"] is None else settings["channels"], 32, "array32")
        self._chosen = chosen
        # A channel that is not recorded keeps the least current.
        self._codes = {}
        for field, key, choices in (
            ("bias", "bias", range(16)),
            ("gain", "gain_db", GAINS_DB),
            ("band", "band", _BANDS),
        ):
            codes = self._codes[field] = bytearray(32)
            for channel, code in zip(chosen, _codes(key, settings[key], choices, len(chosen))):
                codes[channel] = code
        self._plan_bus(board, settings)
        self._select(chosen)
        self.least_ring_bytes = _LEAST_RING_FRAMES * self.ring_frame_bytes
        self.info = self._description(chosen)

    def start(self, memory: memoryview, chunk_frames: int) -> None:
        # The ring is too short for a collection that comes when it likes, so the heap must never run out.
        free_bytes = gc.mem_free() or 0  # type: ignore[attr-defined]
        self._collect_frames, self._uncollected_frames = 1000 * free_bytes // _GARBAGE_BYTES, 0
        super().start(memory, chunk_frames)

    def _plan_bus(self, board: "Board", settings: "dict[str, Any]") -> None:
        self._serial = settings["bus"] == "serial"
        inputs = range(settings["data_pin"], settings["data_pin"] + (1 if self._serial else 14))
        self.pins = pins_of(settings, inputs)
        buses = board.peripheral("clocked_bus")
        if self._serial:
            self._bus = buses.SerialBus(_CLOCK_NS, settings["clock_pin"], inputs)
        else:
            patience = CONVENTION["strobe_gap_clocks"] - 2
            self._bus = buses.StrobedBus(_CLOCK_NS, settings["clock_pin"], inputs, 16, patience, lead_bits=0)
        frame_bits, step = (320, 1) if self._serial else (512, 16)
        self.phases = range(0, frame_bits, step)
        self.slips = (0, -step, step, -2 * step, 2 * step)

    def _select(self, channels: "list[int]") -> None:
        """Plan to unpack these channels."""
        if self._serial:
            marks = [160, 0xFFFF, _reversed_bits(_SYNC_2, 16), 320, 0xFFFF, _reversed_bits(_SYNC_1, 16)]
            offsets = [16 + 9 * channel + 16 * (channel // 16) for channel in channels]
        else:
            # Between them, the last address and the next frame's first move every address line.
            marks = [31 * 16 + 8, 31, 31, 32 * 16 + 8, 31, 0]
            offsets = [16 * channel for channel in channels]
        self._lay_out(self.phases.stop, len(channels), marks + offsets)
        self.cycles_per_sample = self._unpacking_cycles(len(channels))

    def _step_uv(self, channel: int) -> float:
        return 1e6 / 256 / 10 ** (GAINS_DB[self._codes["gain"][channel]] / 20)

    def _description(self, channels: "list[int]") -> "dict[str, Any]":
        steps = [self._step_uv(channel) for channel in channels]
        info = self._describe(channels, steps if len(set(steps)) > 1 else steps[0], -127, 128)
        bands = {self._codes["band"][channel] for channel in channels}
        if len(bands) == 1:
            info["highpass_hz"], info["lowpass_hz"] = _CORNERS_HZ[bands.pop()]
        return info

    def _decoder(self) -> "tuple[Any, Any]":
        return self._field_kernel(), sample_table(self._serial)

    def _configure(self) -> None:
        settings = self.settings
        self._data = Pin(settings["program_data_pin"], Pin.OUT, value=0)
        self._clock = Pin(settings["program_clock_pin"], Pin.OUT, value=0)
        Pin(settings["power_pin"], Pin.OUT, value=CONVENTION["power_level"])
        sleep_ms(1)
        for module in range(8):
            self._program(module)

    def _program(self, module: int) -> None:
        shift_out(self._data, self._clock, _HEADER << 8 | module + 1, 21)
        for field, number, bits in CONVENTION["payload"]:
            value = self._codes[field][module + 8 * number] if field in self._codes else CONVENTION[field]
            shift_out(self._data, self._clock, value, bits)
        self._data(0)

    def _power_down(self) -> None:
        Pin(self.settings["power_pin"], Pin.OUT, value=1 - CONVENTION["power_level"])
