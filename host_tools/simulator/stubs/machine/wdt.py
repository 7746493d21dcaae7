"""`machine.WDT`. Once started, only the register of an RP2 can stop it."""

from typing import Any

from host_tools.simulator.clock import Alarm
from host_tools.simulator.hardware import Hardware, Reset

_RP2_MAX_TIMEOUT_MS = 8388
_CLEAR_ALIAS = 0x3000
_ENABLE_BIT = 30


def build(hardware: Hardware) -> type:
    clock = hardware.clock
    pending: list[Alarm] = []

    def disarm() -> Any:
        while pending:
            pending.pop().cancel()

    def bite() -> None:
        hardware.reset_by_watchdog = True
        raise Reset

    hardware.on_close.append(disarm)
    if hardware.port == "rp2":
        base = 0x400D8000 if "RP2350" in hardware.machine_name else 0x40058000
        hardware.devices["register", base + _CLEAR_ALIAS] = lambda bits: bits >> _ENABLE_BIT & 1 and disarm()

    class WDT:
        def __init__(self, id: int = 0, timeout: int = 5000) -> None:
            if hardware.port == "rp2" and timeout > _RP2_MAX_TIMEOUT_MS:
                raise ValueError(f"timeout exceeds {_RP2_MAX_TIMEOUT_MS}")
            self._timeout_ns = timeout * 1_000_000
            self.feed()

        def feed(self) -> None:
            disarm()
            pending.append(clock.call_at(clock.now_ns + self._timeout_ns, bite))

    return WDT
