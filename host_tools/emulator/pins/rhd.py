"""RHD2132, RHD2216 or RHD2164 chips on the emulator's pins."""

from typing import Any

import numpy as np

from host_tools.emulator.pins.intan import PinHeadstage
from host_tools.simulator.intan.rhd import Rhd
from host_tools.simulator.intan.wiring import chips_for


def attach(emulated: Any, settings: dict[str, Any]) -> PinHeadstage:
    front_end, random = settings["front_end"], np.random.default_rng(0)
    return PinHeadstage(emulated, front_end, chips_for(front_end, lambda: Rhd(front_end["chip"], random)))
