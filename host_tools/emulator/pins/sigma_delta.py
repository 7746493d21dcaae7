"""sigma-delta on the emulator's pins."""

from typing import Any

import numpy as np

from host_tools.emulator.pins.clocked import Wiring
from host_tools.simulator.chips.sigma_delta import SigmaDelta


def attach(emulated: Any, settings: dict[str, Any]) -> Any:
    wiring = Wiring(emulated, SigmaDelta, settings)

    def expected() -> Any:
        above_half = np.floor((wiring.converted() / 2**28 - 0.5) * 65536 + 0.5)
        return -np.clip(above_half, -29_000, 29_000).astype(np.int16)[:, None]

    wiring.chip.expected = expected
    return wiring.chip
