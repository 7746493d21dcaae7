"""Resets a board whose main loop hangs during a recording, and at no other time.

`machine.WDT` cannot be stopped and outlives Ctrl-C, so it would reset the board in the middle of
`flash`. An RP2 is therefore released through its register, and an ESP32 by a timeout of weeks.
"""

import machine
from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# Near the RP2040's longest, since the radio's driver can block for seconds and then recover.
_TIMEOUT_MS = const(8000)
_RELEASED_TIMEOUT_MS = const(1_000_000_000)
# The aliases of WATCHDOG_CTRL that clear the bits written to them.
_RP2040_CTRL_CLEAR, _RP2350_CTRL_CLEAR = 0x4005B000, 0x400DB000
_CTRL_ENABLE = 1 << 30


class Watchdog:
    def __init__(self, board_name: str) -> None:
        self._board_name = board_name
        self._timer: Any = None

    def arm(self) -> None:
        self._timer = machine.WDT(timeout=_TIMEOUT_MS)

    def feed(self) -> None:
        if self._timer is not None:
            self._timer.feed()

    def release(self) -> None:
        if self._timer is None:
            return
        if self._board_name.startswith("esp32"):
            self._timer = machine.WDT(timeout=_RELEASED_TIMEOUT_MS)
        else:
            machine.mem32[_RP2350_CTRL_CLEAR if "pico2" in self._board_name else _RP2040_CTRL_CLEAR] = (
                _CTRL_ENABLE
            )
            self._timer = None
