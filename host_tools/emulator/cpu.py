"""Runs the emulated CPU and its clock."""

from typing import Any

import numpy as np

from host_tools.emulator import thumb
from host_tools.errors import NeurotapError

CPU_HZ = 125_000_000
CYCLE_NS = 8


class EmulatorError(NeurotapError):
    """The emulated board crashed, raised an exception or did not answer."""


class ReferenceCpu:
    """Leaves every instruction to rp2040py."""

    def __init__(self, mcu: Any) -> None:
        self.mcu = mcu
        # Cycles in which the CPU did not sleep.
        self.busy_cycles = 0
        # Set it from an alarm or a peripheral to end `run`.
        self.paused = False
        mcu.on_break = self._crash

    def run(self) -> None:
        core, clock = self.mcu.core, self.mcu.clock
        self.paused = False
        while not self.paused:
            if core.waiting:
                clock.tick(clock.nanos_to_next_alarm)
            else:
                self._step()

    def _step(self) -> None:
        cycles = self.mcu.core.execute_instruction()
        self.busy_cycles += cycles
        self.mcu.clock.tick(cycles * CYCLE_NS)

    def _crash(self, code: int) -> None:
        raise EmulatorError(f"MicroPython crashed: breakpoint {code} at {self.mcu.core.pc:#x}")


class FastCpu(ReferenceCpu):
    """The same, cycle for cycle, with `thumb.execute` running from each alarm or peripheral to the next."""

    def __init__(self, mcu: Any) -> None:
        super().__init__(mcu)
        memories = (
            np.frombuffer(memory, np.uint8) for memory in (mcu.sram, mcu.flash, mcu.bootrom, mcu.usb_dpram)
        )
        self._state = (np.asarray(mcu.core.registers), *memories, thumb.new_sio_state())
        # The compiled function itself, to save numba's choice of a signature at each of many calls.
        self._execute = thumb.execute.compile(tuple(map(thumb.execute.typeof_pyval, (*self._state, 0, 0.0))))
        self._waits = 0

    def run(self) -> None:
        core, clock, execute = self.mcu.core, self.mcu.clock, self._execute
        registers, ram, flash, rom, usb_ram, sio = self._state
        tick = clock.tick
        self.paused = False
        while not self.paused:
            if core.waiting:
                tick(clock.nanos_to_next_alarm)
            elif core.interrupts_updated:
                self._take_interrupts(core)
            else:
                status = core.apsr | core.pm | self._waits
                cycles, status, stop = execute(
                    registers, ram, flash, rom, usb_ram, sio, status, clock.nanos_to_next_alarm / CYCLE_NS
                )
                if cycles:
                    core.apsr = status
                    core.pm = status & thumb.INTERRUPTS_MASKED
                    if status & thumb.EVENT:
                        core.event_registered = True
                    self.busy_cycles += cycles
                    tick(cycles * CYCLE_NS)
                if stop == thumb.DECLINED:
                    self._step()
                elif stop:
                    raise EmulatorError(f"hard fault: an unaligned memory access at {core.pc:#x}")

    def _take_interrupts(self, core: Any) -> None:
        core.check_for_interrupts()
        pending = core.pending_interrupts & core.enabled_interrupts
        waits = pending or core.pending_pend_sv or core.pending_systick or core.pending_svcall
        self._waits = thumb.INTERRUPT_WAITS if waits else 0
