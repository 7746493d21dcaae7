"""The control pins and the clock of Lee's stimulator chip, which its recorder and its stimulator share."""

from machine import PWM, Pin

from drivers.clocked import pin_key
from drivers.ticks import sleep_us

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.board import Board

# What the dissertation leaves open about the pins and the recorder, as this project has chosen it.
# A chip's owner corrects it here.
CONVENTION: "dict[str, Any]" = {
    # The chip acts on its mode pins and its bus when the strobe goes to this level.
    "strobe_level": 1,
    # How long the strobe stays there: two periods of the chip's clock.
    "strobe_us": 10,
    # The level on `power_pin` that switches the analog supply on.
    "power_level": 1,
    # The marker pin's level beside channel 0's code. Codes change on the clock's rising edge.
    "marker_level": 1,
    # A code's top bit when the electrode is negative.
    "negative_sign": 1,
    # The corner and the delay of both on-chip filters, whose output is logarithmic codes again.
    "filter_hz": 1000,
    "filter_delay_frames": 10,
}

CLOCK_HZ = 200_000

PIN_KEYS: "dict[str, tuple]" = {
    "clock_pin": pin_key(11),
    "power_pin": pin_key(12),
    # C1, C2, C3.
    "mode_pins": ([13, 14, 15], list),
    # The lowest bit first.
    "bus_pins": ([17, 18, 19, 20, 21, 26], list),
    "strobe_pin": pin_key(27),
}

_open_ports: "dict[str, Port]" = {}


def open_port(board: "Board", settings: "dict[str, Any]") -> "Port":
    """The port that these `front_end` settings describe. Its clock runs until everyone has closed it."""
    wiring = repr([settings[key] for key in sorted(PIN_KEYS)])
    if wiring not in _open_ports:
        _open_ports[wiring] = Port(settings, wiring)
    port = _open_ports[wiring]
    port.users += 1
    return port


class Port:
    def __init__(self, settings: "dict[str, Any]", wiring: str) -> None:
        self.users = 0
        self._wiring = wiring
        self._strobe = Pin(settings["strobe_pin"], Pin.OUT, value=1 - CONVENTION["strobe_level"])
        self._power = Pin(settings["power_pin"], Pin.OUT, value=1 - CONVENTION["power_level"])
        self._lines = [Pin(pin, Pin.OUT, value=0) for pin in settings["mode_pins"] + settings["bus_pins"]]
        self._recording_mode = 0
        self._clock_pin = settings["clock_pin"]
        self._clock = PWM(Pin(self._clock_pin), freq=CLOCK_HZ, duty_u16=32768)

    def write(self, mode: int, value: int = 0) -> None:
        """One write cycle: `mode` on C3 to C1, `value` on the 6-bit bus. Modes 0 to 2 choose the filter."""
        if mode < 3:
            self._recording_mode = mode
        self._put(value << 3 | mode)
        self._strobe(CONVENTION["strobe_level"])
        sleep_us(CONVENTION["strobe_us"])
        self._strobe(1 - CONVENTION["strobe_level"])
        # A stray strobe would now change nothing.
        self._put(self._recording_mode)

    def analog(self, on: bool) -> None:
        """Power the amplifiers and the ADC. Without them the chip only stimulates."""
        self._power(CONVENTION["power_level"] if on else 1 - CONVENTION["power_level"])

    def close(self) -> None:
        self.users -= 1
        if not self.users:
            del _open_ports[self._wiring]
            self._clock.deinit()
            Pin(self._clock_pin, Pin.OUT, value=0)

    def _put(self, bits: int) -> None:
        for line in self._lines:
            line(bits & 1)
            bits >>= 1
