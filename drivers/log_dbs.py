"""The recording half of Lee's stimulator chip: eight channels into a logarithmic ADC. See docs/asics.md.

The chip's codes are a sign and a magnitude. The node only renumbers them from the most negative
to the most positive, so that they compress well, and the host expands them by `info["expand"]`.
"""

from array import array

from drivers.clocked import ClockedFrontEnd, pin_key, pins_of
from drivers.front_end import chosen_channels
from drivers.log_dbs_port import CLOCK_HZ, CONVENTION, PIN_KEYS, open_port
from drivers.ticks import sleep_ms

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.board import Board

# In the order of their numbers on the mode pins.
_MODES = ("normal", "low-pass", "high-pass")
_GAIN = 100
_CORNERS_HZ = (10.8, 5700)
_FULL_SCALE_COUNTS = 32767

KEYS: "dict[str, tuple]" = dict(
    PIN_KEYS,
    mode=("normal", str) + _MODES,
    # The ADC's C: the decades that its magnitudes span.
    log_c=(3, float, 0.01, 10),
    range_v=(1, float, 0.01, 3.3),
    # The first of 9 pins: the code from its lowest bit, then the marker.
    data_pin=pin_key(2),
)


def expansion(log_c: float) -> "list[int]":
    """Counts for each renumbered code: the middle of its step, with full scale at 32767."""
    magnitudes = [round(_FULL_SCALE_COUNTS * 10 ** (log_c * ((code + 0.5) / 128 - 1))) for code in range(128)]
    return [-magnitude for magnitude in reversed(magnitudes)] + magnitudes


def create(board: "Board", settings: "dict[str, Any]") -> "LogDbs":
    return LogDbs(board, settings)


class LogDbs(ClockedFrontEnd):
    phases = range(0, 8 * 16, 16)

    def __init__(self, board: "Board", settings: "dict[str, Any]") -> None:
        clock_ns = 1_000_000_000 // CLOCK_HZ
        super().__init__(board, settings, clock_ns, 8)
        chosen = chosen_channels(settings["channels"], 8, "log-dbs")
        for key, count in (("mode_pins", 3), ("bus_pins", 6)):
            if len(settings[key]) != count:
                raise ValueError("front_end.%s has %d pins, but needs %d" % (key, len(settings[key]), count))
        inputs = range(settings["data_pin"], settings["data_pin"] + 9)
        self.pins = pins_of(settings, inputs)
        self._bus = board.peripheral("clocked_bus").FollowingBus(clock_ns, settings["clock_pin"], inputs)
        marker = CONVENTION["marker_level"]
        marks = [7 * 16 + 8, 1, 1 - marker, 8 * 16 + 8, 1, marker]
        self._lay_out(8 * 16, len(chosen), marks + [16 * channel for channel in chosen])
        expand = expansion(settings["log_c"])
        step_uv = settings["range_v"] * 1e6 / _GAIN / _FULL_SCALE_COUNTS
        info = self.info = self._describe(chosen, step_uv, expand[0], expand[-1])
        # An error of so many codes would be no bound in counts.
        info.update(expand=expand, max_error=0, highpass_hz=_CORNERS_HZ[0], lowpass_hz=_CORNERS_HZ[1])
        if settings["mode"] != "normal":
            info[settings["mode"].replace("-", "") + "_hz"] = CONVENTION["filter_hz"]
            info["delay_s"] = CONVENTION["filter_delay_frames"] * self._frame_us / 1e6
        self.cycles_per_sample = self._unpacking_cycles(len(chosen))
        self._port: Any = None

    def _decoder(self) -> "tuple[Any, Any]":
        table = array("h", range(512))
        for field in range(512):
            negative = (field >> 7 & 1) == CONVENTION["negative_sign"]
            table[field] = 127 - (field & 127) if negative else 128 + (field & 127)
        return self._field_kernel(), table

    def _configure(self) -> None:
        if self._port is None:
            self._port = open_port(self._board, self.settings)
        self._port.analog(True)
        sleep_ms(1)
        self._port.write(_MODES.index(self.settings["mode"]))

    def _power_down(self) -> None:
        if self._port is not None:
            self._port.analog(False)
            self._port.close()
            self._port = None
