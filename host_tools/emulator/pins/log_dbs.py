"""log-dbs on the emulator's pins."""

from typing import Any

import numpy as np

from host_tools.emulator.pins.clocked import Wiring, recorded_channels
from host_tools.simulator.chips.log_dbs import LogDbs


def attach(emulated: Any, settings: dict[str, Any]) -> Any:
    wiring = Wiring(emulated, LogDbs, settings)
    chip, clock_pin = wiring.chip, settings["front_end"]["clock_pin"]
    chip.is_clocked = lambda: emulated.now_ns - wiring.last_edge_ns < 2 * chip.clock_ns
    marker = emulated.mcu.gpio[chip.settings["data_pin"] + 8]
    # The chip converts from the moment it has power, but sample 0 is the first frame that PIO takes.
    first_frame: int | None = None

    def on_power(level: bool) -> None:
        nonlocal first_frame
        if level:
            first_frame = None

    def on_clock(level: bool) -> None:
        nonlocal first_frame
        if (
            first_frame is None
            and not level
            and marker.input_value
            and emulated.mcu.pio[0].machines[0].enabled
        ):
            first_frame = sum(map(len, chip.converted)) - 1
        # A real pad reads back what it drives. The emulator's does not.
        emulated.drive(clock_pin, level)

    emulated.watch(chip.settings["power_pin"], on_power)
    emulated.watch(clock_pin, on_clock)

    def expected() -> Any:
        codes = wiring.converted()[first_frame:, recorded_channels(chip.settings, 8)]
        shares = 10 ** (chip.settings["log_c"] * ((codes % 128 + 0.5) / 128 - 1))
        return (np.rint(32767 * shares) * np.where(codes < 128, 1, -1)).astype(np.int16)

    chip.expected = expected
    return chip
