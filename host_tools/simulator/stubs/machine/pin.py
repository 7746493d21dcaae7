"""`machine.Pin`."""

from collections.abc import Callable
from typing import Any

from host_tools.simulator.hardware import Hardware


def build(hardware: Hardware) -> type:
    edge_listeners: dict[int | str, Callable[[int], None]] = {}

    def forget_handler(number: int | str) -> None:
        if number in edge_listeners:
            hardware.pin(number).listeners.remove(edge_listeners.pop(number))

    class Pin:
        IN, OUT, OPEN_DRAIN, ALT = range(4)
        PULL_UP, PULL_DOWN = 1, 2
        IRQ_FALLING, IRQ_RISING = (4, 8) if hardware.port == "rp2" else (2, 1)

        def __init__(self, number: int | str, *arguments: Any, **options: Any) -> None:
            self.number = number
            self._state = hardware.pin(number)
            self._latch = self._state.level if self._state.is_output else 0
            self.init(*arguments, **options)

        def init(self, mode: int | None = None, pull: int | None = None, *, value: Any = None) -> None:
            state = self._state
            if mode is not None:
                state.is_output = mode == Pin.OUT
            if pull and not state.is_output and not state.is_driven:
                state.set(pull == Pin.PULL_UP)
            if value is not None or mode == Pin.OUT:
                self.value(self._latch if value is None else value)

        def value(self, level: Any = None) -> int | None:
            if level is None:
                return self._state.level
            self._latch = level
            if self._state.is_output:
                self._state.set(level)
            return None

        __call__ = value

        def on(self) -> None:
            self.value(1)

        def off(self) -> None:
            self.value(0)

        def irq(self, handler: Any = None, trigger: int = IRQ_FALLING | IRQ_RISING, **options: Any) -> None:
            if options and (hardware.port == "esp32" or set(options) != {"hard"}):
                raise TypeError("extra keyword arguments given")

            def on_edge(level: int) -> None:
                if trigger & (Pin.IRQ_RISING if level else Pin.IRQ_FALLING):
                    hardware.interrupt(handler, self, options.get("hard", False))

            forget_handler(self.number)
            if handler is not None:
                edge_listeners[self.number] = on_edge
                self._state.listeners.append(on_edge)
                hardware.on_close.append(lambda: forget_handler(self.number))

    return Pin
