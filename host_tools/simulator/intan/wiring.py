"""Puts Intan models where the wiring tables in docs/wiring.md say that the chips are."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from host_tools.simulator.intan.chip import Chip
from host_tools.simulator.intan.headstage import Headstage


class BusPins(NamedTuple):
    sclk: int
    mosi: int
    miso: int
    cs: int


_USUAL_PINS = {"esp32": BusPins(18, 23, 19, 21), "esp32-s3": BusPins(12, 11, 13, 9)}


def bus_pins(board_name: str, front_end: Mapping[str, Any]) -> BusPins:
    given = {name: front_end[f"{name}_pin"] for name in BusPins._fields}
    usual = _USUAL_PINS.get(board_name, BusPins(2, 3, 4, 5))
    return usual._replace(**{name: pin for name, pin in given.items() if pin is not None})


def recorded_channels(front_end: Mapping[str, Any], inputs: int) -> list[int]:
    channels = front_end["channels"] or inputs
    return list(range(channels)) if isinstance(channels, int) else list(channels)


def chips_for(front_end: Mapping[str, Any], make_chip: Callable[[], Chip]) -> list[Chip]:
    """A second chip is there if a channel on it is recorded."""
    first = make_chip()
    return (
        [first, make_chip()] if max(recorded_channels(front_end, first.inputs)) >= first.inputs else [first]
    )


class SimulatedHeadstage(Headstage):
    """Found by the SPI stub and the word bus's model under `("spi", sclk pin)` in `hardware.devices`."""

    def __init__(self, node: Any, front_end: Mapping[str, Any], make_chip: Callable[[], Chip]) -> None:
        def rate_hz() -> float:
            numerator, denominator = node.firmware.plan["rate"]
            return numerator / denominator

        super().__init__(chips_for(front_end, make_chip), node.analog, rate_hz)
        self.pins = bus_pins(node.hardware.board_name, front_end)
        self._devices = node.hardware.devices
        self._devices["spi", self.pins.sclk] = self

    def detach(self) -> None:
        self._devices.pop(("spi", self.pins.sclk), None)
