"""A PIO block that runs on the emulator's clock.

rp2040py steps PIO once per CPU instruction, so it jitters with the program and falls behind while
the CPU sleeps. Here each PIO instruction is an alarm at its own cycle: edges are exact, and the
emulator can skip the time in which the CPU has nothing to do.
"""

from collections.abc import Callable
from typing import Any

from rp2040py.peripherals.pio import RPPIO
from rp2040py.utils.fifo import FIFO

from host_tools.emulator.cpu import CYCLE_NS

# rp2040py counts PIO time in 1/256 of a cycle, the clock divider's resolution.
_UNITS_PER_NS = 256 // CYCLE_NS
_NEVER = 1 << 62
_BASE_ADDRESSES = (0x50200, 0x50300)
_INSTRUCTION_MEMORY = range(0x048, 0x0C8)
_TX_FIFOS = (0x010, 0x014, 0x018, 0x01C)
_INSTR_OF_MACHINE = range(0x0D8, 0x138, 0x18)
_SHIFTCTRL_OF_MACHINE = {0x0D0 + 0x18 * index: index for index in range(4)}
_JOIN_TX, _JOIN_RX = 1 << 30, 1 << 31
# The condition field of `jmp`, and the register that it counts down.
_COUNTED_REGISTERS = {0b010: "x", 0b100: "y"}

_set_block_time = vars(RPPIO)["cycle_fp"].__set__


def install(mcu: Any) -> None:
    for index, address in enumerate(_BASE_ADDRESSES):
        old = mcu.pio[index]
        mcu.pio[index] = mcu.peripherals[address] = ClockedPio(mcu, old.name, old.first_irq, index)


class ClockedPio(RPPIO):
    def __init__(self, mcu: Any, name: str, first_irq: int, index: int) -> None:
        self._clock = mcu.clock
        self._alarm = mcu.clock.create_alarm(self._step_due_machines)
        # The time of the instruction being executed, and 0 between instructions.
        self._stepping_at = 0
        self._running: list[Any] = []
        # The addresses that hold `jmp x--` or `jmp y--` to themselves, with that register.
        self._delay_loops: dict[int, str] = {}
        # Called before every instruction. It may do a machine's work for it, and move its due time on.
        self.shortcut: Callable[[], None] | None = None
        self._views = [_MachineView(mcu, machine) for machine in self.machines]

    @property
    def cycle_fp(self) -> int:  # type: ignore[override]
        """The present time, as the state machines ask for it."""
        return self._stepping_at or int(self._clock.nanos * _UNITS_PER_NS)

    def notify_due(self, due_fp: int) -> None:
        """A stalled machine can go on."""
        if not self._stepping_at:
            self._reschedule()

    def write_uint32(self, offset: int, value: int) -> None:
        if offset in _TX_FIFOS:
            self.machines[_TX_FIFOS.index(offset)].write_fifo(value)
            return
        if offset in _SHIFTCTRL_OF_MACHINE:
            _join_fifos(self.machines[_SHIFTCTRL_OF_MACHINE[offset]], value)
        for view in self._views:
            view.forget_inputs(value if offset in _INSTR_OF_MACHINE else 0)
        _set_block_time(self, self.cycle_fp)
        super().write_uint32(offset, value)
        self._running = [machine for machine in self.machines if machine.enabled]
        if offset in _INSTRUCTION_MEMORY:
            self._delay_loops = {
                address: _COUNTED_REGISTERS[opcode >> 5 & 7]
                for address, opcode in enumerate(self.instructions)
                if opcode >> 13 == 0 and opcode & 0x1F == address and opcode >> 5 & 7 in _COUNTED_REGISTERS
            }
        self.check_changed_pins()
        self._reschedule()

    def reset(self) -> None:
        super().reset()
        self._alarm.cancel()
        self._running, self._delay_loops = [], {}

    def _reschedule(self) -> None:
        self.recompute_due()
        if self.next_due_fp < _NEVER:
            self._alarm.schedule(max(0, (self.next_due_fp + 255 >> 8) * CYCLE_NS - self._clock.nanos))
        else:
            self._alarm.cancel()

    def _step_due_machines(self) -> None:
        due = self._stepping_at = self.next_due_fp
        _set_block_time(self, due)
        for machine in self._running:
            if machine.pc in self._delay_loops and machine.next_due_fp <= due and not machine.waiting:
                self._skip_delay_loop(machine)
        if self.shortcut:
            self.shortcut()
        self.advance(0)
        self._stepping_at = 0
        following = self.next_due_fp
        if following < _NEVER:
            self._clock.link_alarm(((following + 255 >> 8) - (due + 255 >> 8)) * CYCLE_NS, self._alarm)

    def _skip_delay_loop(self, machine: Any) -> None:
        """Let all but the last turn of a counting loop pass as one instruction."""
        register = self._delay_loops[machine.pc]
        turns = getattr(machine, register)
        if turns > 1:
            delay = self.instructions[machine.pc] >> 8 & 0x1F >> machine.sideset_count
            machine.step()  # the first turn may move side-set pins
            machine.next_due_fp += (turns - 1) * (1 + delay) * machine.div_fp
            setattr(machine, register, 0)


class _MachineView:
    """The chip as a state machine sees it. Only the pins that its program can take in are read."""

    def __init__(self, mcu: Any, machine: Any) -> None:
        self.gpio, self.dma = mcu.gpio, mcu.dma
        self._machine = machine
        machine.rp2040 = self
        self.forget_inputs(0)

    def forget_inputs(self, forced_opcode: int) -> None:
        self._forced_opcode = forced_opcode
        self._inputs: list[tuple[int, Any]] | None = None

    @property
    def gpio_values(self) -> int:
        if self._inputs is None:
            count = max(map(_pins_taken, [self._forced_opcode, *self._machine.pio.instructions]))
            numbers = ((self._machine.in_base + index) % 32 for index in range(count))
            self._inputs = [(1 << number, self.gpio[number]) for number in numbers if number < len(self.gpio)]
        values = 0
        for bit, pin in self._inputs:
            if pin.input_value:
                values |= bit
        return values


def _pins_taken(opcode: int) -> int:
    if opcode & 0xE0E0 == 0x4000:  # in pins
        return opcode & 0x1F or 32
    # mov from pins, and out or mov to exec, which could do anything
    return 32 if opcode & 0xE007 == 0xA000 or opcode & 0xE0E0 in (0x60E0, 0xA080) else 0


def _join_fifos(machine: Any, shift_control: int) -> None:
    """rp2040py ignores the join bits. A change to either one empties both FIFOs."""
    if (shift_control ^ machine.shift_ctrl) & (_JOIN_TX | _JOIN_RX):
        machine.tx_fifo = FIFO(8 if shift_control & _JOIN_TX else 4)
        machine.rx_fifo = FIFO(8 if shift_control & _JOIN_RX else 4)
        machine.rp2040.dma.clear_dreq(machine.dreq_rx)
        machine.rp2040.dma.set_dreq(machine.dreq_tx)
