"""`machine.WDT`. Once started, it cannot be stopped."""

from host_tools.simulator.clock import Alarm
from host_tools.simulator.hardware import Hardware, Reset

_RP2_MAX_TIMEOUT_MS = 8388


def build(hardware: Hardware) -> type:
    clock = hardware.clock
    pending: list[Alarm] = []

    def disarm() -> None:
        while pending:
            pending.pop().cancel()

    def bite() -> None:
        hardware.reset_by_watchdog = True
        raise Reset

    hardware.on_close.append(disarm)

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
