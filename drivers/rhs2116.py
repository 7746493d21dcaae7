"""Intan's RHS2116 as a recorder. Its frames leave free slots for `drivers.rhs2116_stim`."""

from drivers.intan.front_end import KEYS as SHARED_KEYS
from drivers.intan.front_end import Intan
from drivers.word_bus import KEEP_HIGH

TYPE_CHECKING = False
if TYPE_CHECKING:
    from drivers.stimulator import Stimulator

KEYS = SHARED_KEYS


class Rhs2116(Intan):
    family = "drivers.intan.rhs_registers"
    command_bits = 32
    idle_command = 0xC0FF0000
    check_register = 3
    sample_keep = KEEP_HIGH
    # Set while one is enabled.
    stimulator: "Stimulator | None" = None

    def stop(self) -> None:
        try:
            if self.stimulator is not None:
                self.stimulator.disable()  # a bus that stopped within a pulse would stretch it
        finally:
            super().stop()


create = Rhs2116
