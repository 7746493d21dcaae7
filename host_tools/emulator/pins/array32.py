"""array32 on the emulator's pins."""

from typing import Any

import numpy as np

from host_tools.emulator.pins.clocked import Wiring, recorded_channels
from host_tools.simulator.chips.array32 import Array32


def attach(emulated: Any, settings: dict[str, Any]) -> Any:
    wiring = Wiring(emulated, Array32, settings)
    channels = recorded_channels(settings["front_end"], 8)
    wiring.chip.expected = lambda: 128 - wiring.converted()[:, channels].astype(np.int16)
    return wiring.chip
