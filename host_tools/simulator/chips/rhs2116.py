"""An RHS2116 on a simulated board."""

from typing import Any

from host_tools.simulator.electrodes import electrodes_of
from host_tools.simulator.intan.rhs import Rhs, enable_pin
from host_tools.simulator.intan.wiring import SimulatedHeadstage


class RhsHeadstage(SimulatedHeadstage):
    def __init__(self, node: Any, settings: dict[str, Any]) -> None:
        hardware = node.hardware
        self.chip = Rhs(hardware.random, electrodes_of(hardware.devices))
        super().__init__(node, settings["front_end"], lambda: self.chip)
        self._clock = hardware.clock
        number = enable_pin(settings)
        self._pin_listeners = [] if number is None else hardware.pin(number).listeners
        self._pin_listeners.append(self._on_enable)

    @property
    def load_ohms(self) -> float:
        return self.chip.load_ohms

    @load_ohms.setter
    def load_ohms(self, ohms: float) -> None:
        self.catch_up()
        self.chip.load_ohms = ohms

    def detach(self) -> None:
        super().detach()
        self._pin_listeners.remove(self._on_enable)

    def _on_enable(self, level: int) -> None:
        is_running = self.catch_up()
        self.chip.set_enable(bool(level), self._clock.now_ns, at_once=not is_running)


attach = RhsHeadstage
