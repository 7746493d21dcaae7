"""A simulated node's USB cable, on the node's own time."""

from collections.abc import Callable

from host_tools.simulator.hardware import Hardware
from host_tools.transport import Transport


class ConsoleTransport(Transport):
    address = "the simulated node"
    is_console = True

    def __init__(self, hardware: Hardware, step: Callable[[], None]) -> None:
        self._console, self._clock, self._step = hardware.console, hardware.clock, step

    def read(self, timeout_s: float) -> bytes:
        deadline_s = self.now_s() + timeout_s
        self._step()
        while not self._console.output and self.now_s() < deadline_s:
            self._step()
        data = bytes(self._console.output)
        self._console.output.clear()
        return data

    def write(self, data: bytes) -> None:
        self._console.typed.extend(data)

    def now_s(self) -> float:
        return self._clock.true_s

    def wait(self, duration_s: float) -> None:
        deadline_s = self.now_s() + duration_s
        while self.now_s() < deadline_s:
            self._step()
