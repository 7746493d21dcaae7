"""One simulated board: what the stubs act on, and what models are wired to."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from host_tools.boards import BOARD_FACTS
from host_tools.simulator.clock import Clock

_SOFT_QUEUE_DEPTH = 8


class Reset(BaseException):
    """The board resets. No firmware code can catch it."""


class PinState:
    def __init__(self) -> None:
        self.level = 0
        self.is_output = False
        self.volts: float | Callable[[], float] = 0.0
        self.listeners: list[Callable[[int], object]] = []
        # Whether something outside holds the level, so that a pull resistor has no say.
        self.is_driven = False

    def drive(self, level: int) -> None:
        """Set the level from outside the board."""
        self.is_driven = True
        self.set(level)

    def set(self, level: int) -> None:
        level = 1 if level else 0
        if level != self.level:
            self.level = level
            for listener in tuple(self.listeners):
                listener(level)


class Console:
    """The USB serial port. `typed` waits in the host until the board takes it."""

    # About what the board's FIFO and the host's driver hold between them.
    OUTPUT_BYTES = 4096

    def __init__(self) -> None:
        self.typed: deque[int] = deque()
        self.output = bytearray()

    def readable(self) -> bool:
        return bool(self.typed)

    def writable(self) -> bool:
        return len(self.output) < self.OUTPUT_BYTES

    def readinto(self, buffer: Any) -> int:
        if len(buffer) > len(self.typed):
            raise RuntimeError("a console read of more than has arrived would block")
        for position in range(len(buffer)):
            buffer[position] = self.typed.popleft()
        return len(buffer)

    def write(self, data: Any) -> int:
        accepted = data[: self.OUTPUT_BYTES - len(self.output)]
        self.output += accepted
        return len(accepted)


class Hardware:
    def __init__(self, board_name: str, seed: int = 0, clock: Clock | None = None) -> None:
        self.board_name = board_name
        self.port = "esp32" if board_name.startswith("esp32") else "rp2"
        self.machine_name, self.cpu_hz, self._pin_count = BOARD_FACTS[board_name]
        self.clock = clock or Clock()
        self.random = np.random.default_rng(seed)
        self.console = Console()
        self.files: dict[str, bytes] = {}
        self.devices: dict[Any, Any] = {}
        # Registers and memory that only a loss of power clears.
        self.retained: dict[Any, Any] = {}
        # Run, and forgotten, when the board resets or is switched off.
        self.on_close: list[Callable[[], object]] = []
        # Exceptions that escaped from interrupt handlers. A board only prints them.
        self.uncaught: list[Exception] = []
        self.dropped_callbacks = 0
        self.reset_by_watchdog = False
        self._pins: dict[int | str, PinState] = {}
        self._scheduled: deque[tuple[Callable[[Any], object], Any]] = deque()
        self._disabled_handlers: list[Callable[[Any], object]] = []
        self._holds = 0

    def pin(self, number: int | str) -> PinState:
        if number not in self._pins:
            on_board_led = number == "LED" and self.port == "rp2"
            if not on_board_led and not (isinstance(number, int) and 0 <= number < self._pin_count):
                raise ValueError("invalid pin")
            self._pins[number] = PinState()
        return self._pins[number]

    def interrupt(self, handler: Callable[[Any], object], argument: Any, hard: bool = False) -> bool:
        """Run a handler as the board would. False if a soft one was dropped."""
        if hard:
            if handler not in self._disabled_handlers and not self._run_holding(handler, argument):
                self._disabled_handlers.append(handler)
        elif len(self._scheduled) == _SOFT_QUEUE_DEPTH:
            self.dropped_callbacks += 1
            return False
        else:
            self._scheduled.append((handler, argument))
        self._run_scheduled()
        return True

    def stall(self, duration_ns: int) -> None:
        """Let time pass as in a garbage collection: hard interrupts run, and soft ones queue up."""
        self._run_holding(self.clock.advance, duration_ns)
        self._run_scheduled()

    def reset(self) -> None:
        """Stop the peripherals and let go of the pins. Files stay, and so does what is wired on."""
        while self.on_close:
            self.on_close.pop()()
        self._scheduled.clear()
        self._disabled_handlers.clear()
        self.console.typed.clear()
        for pin in self._pins.values():
            if pin.is_output:
                pin.is_output = False
                pin.set(0)

    def _run_holding(self, handler: Callable[[Any], object], argument: Any) -> bool:
        self._holds += 1
        try:
            handler(argument)
        except Exception as error:
            self.uncaught.append(error)
            return False
        finally:
            self._holds -= 1
        return True

    def _run_scheduled(self) -> None:
        while self._scheduled and not self._holds:
            self._run_holding(*self._scheduled.popleft())
