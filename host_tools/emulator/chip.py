"""The emulated RP2040: its flash, its clock, and running it for a while."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, cast

from rp2040py.device.mp_device import MicroPythonDevice
from rp2040py.memory_map import RAM_START_ADDRESS

from host_tools.emulator import images, pio
from host_tools.emulator.console import Console
from host_tools.emulator.cpu import FastCpu, ReferenceCpu
from host_tools.emulator.wifi import AccessPoint

# A program on the chip that writes here has its cycle count noted. Nothing real is at this address.
MARK_ADDRESS = 0x3000_0000
_ASK_EVERY_NS = 1_000_000


class Chip:
    """Runs only inside `run_for` and `run_until`, so everything about it repeats exactly."""

    cpu_class: type[ReferenceCpu] = FastCpu

    def __init__(self, board: str, files: Mapping[str, bytes], image: Path | None = None) -> None:
        spec = images.board_spec(board, image)
        self.board = board
        self._layout = spec.layout
        # Without rp2040py's extras, whose radio would bridge the board to the real network.
        self._device = MicroPythonDevice(board=dataclasses.replace(spec, extras=()))
        self.mcu = cast("Any", self._device.mcu)
        self._cpu = self.cpu_class(self.mcu)
        images.write_files(self.mcu.flash, self._layout, files)
        self.console = Console(self.mcu, self.wake)
        self.mcu.usb_ctrl.on_reset = self._on_reset
        pio.install(self.mcu)
        for uart in self.mcu.uart:
            _let_transmit_interrupt_clear(self.mcu, uart)
        self.access_point = AccessPoint(self.mcu, self.wake) if board == "pico-w" else None
        # (value, busy cycles, time in ns) for each write to MARK_ADDRESS.
        self.marks: list[tuple[int, int, float]] = []
        self.mcu.peripherals[MARK_ADDRESS >> 12] = _Marker(self)
        self._deadline = self.mcu.clock.create_alarm(self.wake)
        self.mcu.leave_reset()

    @property
    def now_ns(self) -> float:
        return self.mcu.clock.nanos

    @property
    def now_s(self) -> float:
        return self.mcu.clock.nanos / 1e9

    @property
    def busy_cycles(self) -> int:
        """Cycles in which the CPU did not sleep."""
        return self._cpu.busy_cycles

    def run_for(self, duration_s: float) -> None:
        self.run_until(lambda: False, duration_s)

    def run_until(self, done: Callable[[], object], timeout_s: float) -> bool:
        """Run until `done()`, or for `timeout_s` of emulated time. True if it was done.

        `done` is asked when the console or the radio has news, after `wake`, and every millisecond.
        """
        end_ns = self.now_ns + math.ceil(timeout_s * 1e9)
        try:
            while not done():
                if self.now_ns >= end_ns:
                    return False
                self._deadline.schedule(min(end_ns - self.now_ns, _ASK_EVERY_NS))
                self._cpu.run()
            return True
        finally:
            self._deadline.cancel()

    def wake(self) -> None:
        """Make `run_until` ask its condition after this instruction."""
        self._cpu.paused = True

    def call_at(self, time_ns: float, callback: Callable[[], None]) -> Any:
        """Returns an alarm with `cancel()`, and `schedule(delay_ns)` to use it again."""
        alarm = self.mcu.clock.create_alarm(callback)
        alarm.schedule(max(0, time_ns - self.now_ns))
        return alarm

    def watch(self, gpio: int, listener: Callable[[bool], None]) -> None:
        """Call `listener(level)` whenever the level that the board puts on a pin changes."""
        level = self.level(gpio)

        def on_change(state: int, _old_state: int) -> None:
            nonlocal level
            if (state == 1) != level:
                level = not level
                listener(level)

        self.mcu.gpio[gpio].add_listener(on_change)

    def level(self, gpio: int) -> bool:
        """True while the board drives the pin high."""
        return self.mcu.gpio[gpio].value == 1

    def drive(self, gpio: int, level: bool | int) -> None:
        """Drive one of the board's inputs."""
        self.mcu.gpio[gpio].set_input_value(level)

    def ram(self, address: int, size: int) -> memoryview:
        start = address - RAM_START_ADDRESS
        return self.mcu.sram[start : start + size]

    def files(self) -> dict[str, bytes]:
        """What the board's file system holds now."""
        return images.read_files(self.mcu.flash, self._layout)

    def reset(self) -> None:
        """Press the reset button."""
        self._device.hard_reset()

    def _on_reset(self) -> None:
        self.console.disconnect()
        # rp2040py lets go of the pins without telling what is wired to them.
        for pin in self.mcu.gpio:
            for listener in tuple(pin._listeners):
                listener(pin.value, pin.value)


def _let_transmit_interrupt_clear(mcu: Any, uart: Any) -> None:
    """rp2040py raises it again at once, so MicroPython's handler would never return."""
    uart.check_interrupts = lambda: mcu.set_interrupt(
        uart.irq, bool(uart._interrupt_status & uart._interrupt_mask)
    )


class _Marker:
    def __init__(self, chip: Chip) -> None:
        self._chip = chip

    def write_uint32_atomic(self, offset: int, value: int, atomic_type: int) -> None:
        self._chip.marks.append((value, self._chip.busy_cycles, self._chip.now_ns))
