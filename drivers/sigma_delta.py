"""Qian's one-channel spike and fast-ripple recorder, with a sigma-delta ADC. See docs/asics.md."""

from array import array

import micropython
from machine import Pin
from micropython import const

from drivers.clocked import ClockedFrontEnd, pin_key, pins_of, shift_out
from drivers.front_end import chosen_channels
from drivers.ticks import sleep_ms

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from viper import ptr16, ptr32

    from drivers.board import Board

# What the dissertation leaves open, as this project has chosen it. A chip's owner corrects it here.
CONVENTION: "dict[str, Any]" = {
    # The command's fields and widths from bit 14 down. Bits 31 to 15 are zero, and are sent first.
    "command": (("preamplifier_bias", 4), ("bandpass_bias", 4), ("adc_bias", 5), ("s_ap", 1), ("s_fr", 1)),
    # Working values of the bias DACs, which are active low.
    "preamplifier_bias": 0b0111,
    "bandpass_bias": 0b0111,
    "switch_closed": 1,
    "select_level": 0,
    "reset_level": 1,
    # The top 20 bits of a word at zero input. Words are two's complement, with 28 fraction bits.
    "zero": 0x08000,
    # A word rises as the electrode's voltage falls, because the preamplifier inverts.
    "inverted": 1,
}

KEYS: "dict[str, tuple]" = {
    "mode": ("spike", str, "spike", "fast-ripple"),
    # ADC_DATA; DATA_CLK is on the next pin.
    "data_pin": pin_key(2),
    "clock_pin": pin_key(4),
    "reset_pin": pin_key(5),
    "select_pin": pin_key(6),
    "program_data_pin": pin_key(7),
    "program_clock_pin": pin_key(8),
}

# mode: (modulator clock period in ns, gain in dB, high-pass Hz, low-pass Hz, modulator bias)
_MODES = {
    "spike": (500, 39.6, 0.8, 5000, 0b11011),
    "fast-ripple": (3000, 38.5, 250, 500, 0b11110),
}
_CLOCKS_PER_WORD = const(64)
_FULL_SCALE_UV = const(800_000)
# The first DATA_CLK edge after a reset carries bit 23.
_MISSING_BITS = const(8)
# The group delay of the sinc³ and the IIR at low frequencies.
_DELAY_FRAMES = const(3)
_ALL_OFF = const(0b11111)
# The modulator is overloaded beyond this, and a recording shows it as clipped.
_MAX_COUNT = const(29_000)


@micropython.viper
def unpack(halves: ptr16, samples: ptr16, plan: ptr32, convention: ptr32) -> int:
    """As `drivers.fields.unpack`, for 32-bit words. `convention` holds the zero, and 1 to invert.

    A word is good if it and the next are near full scale at most, and are not the 0 or -1 of a
    stuck line, which the filters never quite reach.
    """
    at = plan[0] >> 4
    count = 0
    for word in range(plan[2] + 1):
        high = (halves[at + 1] ^ 0x8000) - 0x8000
        low = halves[at]
        if (high == 0 and low == 0) or (high == -1 and low == 0xFFFF):
            return word - 1 if word else 0
        if word > 0 and plan[3] > 0:
            samples[word - 1] = 0 - count if convention[1] else count
        count = (high << 4) + ((low + 0x800) >> 12) - convention[0]
        if count < -0xA000 or count > 0xA000:
            return word - 1 if word else 0
        if count > _MAX_COUNT:
            count = _MAX_COUNT
        elif count < 0 - _MAX_COUNT:
            count = 0 - _MAX_COUNT
        at += 2
    return plan[2]


def command_word(mode: "str | None") -> int:
    """The configuration for a mode, or with None, for every bias off and both paths open."""
    closed = CONVENTION["switch_closed"]
    values = {
        "preamplifier_bias": CONVENTION["preamplifier_bias"] if mode else _ALL_OFF,
        "bandpass_bias": CONVENTION["bandpass_bias"] if mode == "fast-ripple" else _ALL_OFF,
        "adc_bias": _MODES[mode][4] if mode else _ALL_OFF,
        "s_ap": closed if mode == "spike" else 1 - closed,
        "s_fr": closed if mode == "fast-ripple" else 1 - closed,
    }
    word = 0
    for name, bits in CONVENTION["command"]:
        word = word << bits | values[name] & ((1 << bits) - 1)
    return word


def create(board: "Board", settings: "dict[str, Any]") -> "SigmaDelta":
    return SigmaDelta(board, settings)


class SigmaDelta(ClockedFrontEnd):
    # The first word lacks its top byte, and the filters then climb from zero to mid-scale.
    settle_frames = 64

    def __init__(self, board: "Board", settings: "dict[str, Any]") -> None:
        period_ns, gain_db, highpass_hz, lowpass_hz, _ = _MODES[settings["mode"]]
        super().__init__(board, settings, period_ns, _CLOCKS_PER_WORD)
        chosen_channels(settings["channels"], 1, "sigma-delta")
        inputs = range(settings["data_pin"], settings["data_pin"] + 2)
        self.pins = pins_of(settings, inputs)
        self._bus = board.peripheral("clocked_bus").StrobedBus(
            period_ns, settings["clock_pin"], inputs, width=1, patience=0, lead_bits=_MISSING_BITS
        )
        self.info = self._describe(
            [0], _FULL_SCALE_UV / 65536 / 10 ** (gain_db / 20), -_MAX_COUNT, _MAX_COUNT
        )
        self.info.update(
            highpass_hz=highpass_hz, lowpass_hz=lowpass_hz, delay_s=_DELAY_FRAMES * self._frame_us / 1e6
        )
        self._lay_out(32, 1, [])
        # The kernel, and a share of what is done for each block of 20 ms. See benchmarks/asics.py.
        self.cycles_per_sample = 240 + 2 * self._frame_us

    def _decoder(self) -> "tuple[Any, Any]":
        return unpack, array("i", [CONVENTION["zero"], CONVENTION["inverted"]])

    def _configure(self) -> None:
        reset = self._hold_in_reset()
        self._send(command_word(self.settings["mode"]))
        sleep_ms(1)
        reset(1 - CONVENTION["reset_level"])

    def _power_down(self) -> None:
        self._hold_in_reset()
        self._send(command_word(None))

    def _hold_in_reset(self) -> "Any":
        return Pin(self.settings["reset_pin"], Pin.OUT, value=CONVENTION["reset_level"])

    def _send(self, word: int) -> None:
        settings, selected = self.settings, CONVENTION["select_level"]
        data = Pin(settings["program_data_pin"], Pin.OUT, value=0)
        clock = Pin(settings["program_clock_pin"], Pin.OUT, value=0)
        select = Pin(settings["select_pin"], Pin.OUT, value=1 - selected)
        select(selected)
        # 32 clocks shift the word in, and one more latches it.
        shift_out(data, clock, word << 1, 33)
        select(1 - selected)
