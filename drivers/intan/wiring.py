"""Which pins the chips are on."""

from drivers.word_bus import Wires

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.board import Board

_KEYS = ("sclk_pin", "mosi_pin", "miso_pin", "cs_pin")
# The default for each key, and a mask of the pins that can drive and serve no flash, radio or console.
_PINS = {"esp32": ((18, 23, 19, 21), 0x30EEFF035), "esp32-s3": ((12, 11, 13, 9), 0x1E7FE0027FFFF)}
_PICO_PINS = ((2, 3, 4, 5), 0x1C7FFFFF)


def wires_for(
    board: "Board", settings: "dict[str, Any]", chips: int, command_bits: int, double_rate: bool
) -> Wires:
    """A second chip's CS is on the pin after `cs_pin`."""
    defaults, usable = _PINS.get(board.name, _PICO_PINS)
    pins = [default if settings[key] is None else settings[key] for key, default in zip(_KEYS, defaults)]
    names = ["front_end." + key for key in _KEYS]
    if chips == 2:
        pins.append(pins[-1] + 1)
        names.append("the second chip's CS (front_end.cs_pin + 1)")
    for index, pin in enumerate(pins):
        if not usable >> pin & 1:
            free = [str(each) for each in range(49) if usable >> each & 1]
            raise ValueError(
                "%s is %d, but the %s offers %s" % (names[index], pin, board.name, " ".join(free))
            )
        if pins.index(pin) != index:
            raise ValueError("%s and %s are both %d" % (names[pins.index(pin)], names[index], pin))
    return Wires(pins[0], pins[1], pins[2], pins[3:], command_bits, double_rate)
