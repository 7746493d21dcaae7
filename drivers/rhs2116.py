"""Intan's RHS2116 as a recorder. Its frames leave free slots for `drivers.rhs2116_stim`."""

from micropython import const

from drivers.intan import analog
from drivers.intan.front_end import KEYS as SHARED_KEYS
from drivers.intan.front_end import Intan
from drivers.intan.ring import CHECK_VALUE

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.board import Board

KEYS = SHARED_KEYS

# Flags of any command: make the buffered registers take effect, and clear the compliance monitor.
UPDATE = const(1 << 29)
CLEAR_COMPLIANCE = const(1 << 28)

LOWER_EDGE_SELECT = const(12)
COMPLIANCE = const(40)
STIMULATOR_ON = const(42)

_CLEAR = 0x6A000000
_FAST_BIASES = ((2000, 3, 5),)
_LOWER_EDGE_1_KHZ = const(0x000A)


def create(board: "Board", settings: "dict[str, Any]") -> "Rhs2116":
    return Rhs2116(board, settings)


class Rhs2116(Intan):
    amplifiers = 16
    most_chips = 1
    command_bits = 32
    idle_command = 0xC0FF0000
    clear_dsp_bit = 1 << 26
    check_register = 3
    fast_settle = (10, 0xFFFF)
    input_pf = 10
    # Set while a stimulator is enabled.
    stimulator: "Any" = None

    def tick_choices(self, rate_hz: float) -> "Any":
        """A stimulus changes only at a free slot. These come every 10 µs at best, and divide the clock."""
        if self.bus.in_bursts:
            return (0,)
        return [ticks for ticks in (50, 40, 25, 20, 10, 8, 5, 4, 2, 1, 0) if ticks * rate_hz <= 100_000]

    def registers(self, chip: int) -> "dict[int, int]":
        buffer_bias, mux_bias = analog.biases(self.words_per_second, _FAST_BIASES)
        fine1, coarse1, fine2, coarse2, _ = self.upper_edge
        fine, coarse, _ = self.lower_edge
        return {
            0: buffer_bias << 6 | mux_bias,
            1: 0x0580 | self.format_bits,  # both auxiliary outputs float, and MISO is held
            2: 0x0040,
            3: CHECK_VALUE,
            4: coarse1 << 6 | fine1,
            5: coarse2 << 6 | fine2,
            6: coarse << 7 | fine,
            7: _LOWER_EDGE_1_KHZ,  # for recovering from a stimulus
            8: sum(1 << channel for channel in self.channels),
            10: 0,
            LOWER_EDGE_SELECT: 0xFFFF,
            34: 0x69C0,  # steps of 10 nA, with their biases
            35: 0x0066,
            36: 0x0080,
            37: 0x4F00,
            38: 0xFFFF,  # a DC amplifier draws more current off than on
            STIMULATOR_ON: 0,
            44: 0,
            46: 0,
            48: 0,
        }

    def setup_commands(self, chip: int) -> "list[int]":
        registers = self.registers(chip)
        commands = [self.idle_command] + self._stimulators_off() + [self.write(38, 0xFFFF), _CLEAR]
        commands += [self.write(number, registers[number]) for number in sorted(registers) if number != 3]
        commands += [self.write(first + channel, 0x8000) for first in (64, 96) for channel in range(16)]
        return commands + [self.idle_command | UPDATE | CLEAR_COMPLIANCE]

    def _stimulators_off(self) -> "list[int]":
        return [self.write(32, 0), self.write(33, 0), self.write(STIMULATOR_ON, 0) | UPDATE]

    def sleep_commands(self) -> "list[int]":
        return self._stimulators_off() + [self.write(8, 0), self.write(2, 0)]

    def is_present(self, chip: int) -> bool:
        replies = self.ask(chip, [self.read_register(number) for number in (251, 252, 253, 255)])
        return replies == [0x494E, 0x5441, 0x4E00, 32]

    def settle_command(self, chip: int, settling: bool) -> int:
        return super().settle_command(chip, settling) | UPDATE

    def service_command(self) -> int:
        return self.read_register(COMPLIANCE)

    def impedance_commands(self, channel: int, capacitor: int) -> "list[int]":
        return [self.write(2, channel << 8 | 0x41 | capacitor << 3)]

    def stop(self) -> None:
        try:
            if self.stimulator is not None:
                self.stimulator.disable()  # a bus that stopped within a pulse would stretch it
        finally:
            super().stop()
