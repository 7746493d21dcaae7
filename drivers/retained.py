"""Two words that outlast a soft reset and the watchdog. Unlike flash, they can be written at any time.

A loss of power clears them, and so does the reset pin.
"""

import struct

import machine

# The first two of the watchdog's scratch registers. The boot ROMs use the others.
_RP2040_SCRATCH, _RP2350_SCRATCH = 0x4005800C, 0x400D800C


class RetainedWords:
    def __init__(self, board_name: str) -> None:
        self._clock = machine.RTC() if board_name.startswith("esp32") else None
        self._address = _RP2350_SCRATCH if "pico2" in board_name else _RP2040_SCRATCH

    def read(self) -> "tuple[int, ...]":
        """Zeros after power-up."""
        if self._clock is None:
            return machine.mem32[self._address], machine.mem32[self._address + 4]
        return struct.unpack_from("<ii", self._clock.memory() + bytes(8))

    def write(self, first: int, second: int) -> None:
        if self._clock is None:
            machine.mem32[self._address], machine.mem32[self._address + 4] = first, second
        else:
            self._clock.memory(struct.pack("<ii", first, second))
