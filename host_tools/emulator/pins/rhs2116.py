"""An RHS2116 on the emulator's pins."""

from typing import Any

import numpy as np

from host_tools.emulator.pins.intan import PinHeadstage
from host_tools.simulator.electrodes import Electrodes
from host_tools.simulator.intan.rhs import Rhs, enable_pin


class RhsPinHeadstage(PinHeadstage):
    def __init__(self, emulated: Any, settings: dict[str, Any]) -> None:
        self.electrodes = Electrodes()
        self.chip = Rhs(np.random.default_rng(0), self.electrodes)
        super().__init__(emulated, settings["front_end"], [self.chip])
        number = enable_pin(settings)
        if number is not None:
            emulated.watch(number, lambda level: self.chip.set_enable(level, emulated.now_ns))


attach = RhsPinHeadstage
