"""Intan's RHD2132, RHD2216 and RHD2164 amplifiers, one or two of a kind."""

from micropython import const

from drivers.intan import analog
from drivers.intan.front_end import KEYS as SHARED_KEYS
from drivers.intan.front_end import Intan
from drivers.intan.ring import CHECK_VALUE

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.board import Board
    from drivers.intan.front_end import Errand

KEYS = dict(SHARED_KEYS, aux=(None, list), sensors_s=(None, float, 1, 86_400))

# name: (id in register 63, amplifiers)
_CHIPS = {"rhd2132": (1, 32), "rhd2216": (2, 16), "rhd2164": (4, 64)}
_FAST_BIASES = ((525, 3, 7), (2000, 2, 4))
_CALIBRATE = const(0x5500)
_FIRST_POWER_REGISTER = const(14)
_SUPPLY_CHANNEL = const(48)
_TEMPERATURE_CHANNEL = const(49)
_SUPPLY_VOLTS_PER_COUNT = 74.8e-6
_COUNTS_PER_KELVIN = 98.9
_USUAL_SENSORS_S = const(10)


def create(board: "Board", settings: "dict[str, Any]") -> "Rhd":
    return Rhd(board, settings)


class Rhd(Intan):
    idle_command = 0xFF00
    clear_dsp_bit = 1
    check_register = 6
    fast_settle = (0, 0xFE)
    input_pf = 12

    def __init__(self, board: "Board", settings: "dict[str, Any]") -> None:
        self._id, self.amplifiers = _CHIPS[settings["chip"]]
        self.streams = 2 if self.amplifiers == 64 else 1
        aux = settings["aux"] or []
        if not all(type(number) is int and 1 <= number <= 3 and aux.count(number) == 1 for number in aux):
            raise ValueError("front_end.aux is %s, but must list some of the inputs 1, 2 and 3" % aux)
        super().__init__(board, settings)

    def registers(self, chip: int) -> "dict[int, int]":
        buffer_bias, mux_bias = analog.biases(self.words_per_second, _FAST_BIASES)
        fine1, coarse1, fine2, coarse2, _ = self.upper_edge
        fine, coarse, _ = self.lower_edge
        # A lone chip holds MISO weakly between words. Two must let go of it.
        output = self.format_bits | (0x80 if self.chips == 1 else 0)
        # The supply sensor and the auxiliary inputs are on, and the auxiliary output floats.
        values = [0xDE, 0x40 | buffer_bias, mux_bias, 0x02, output, 0x40, CHECK_VALUE, 0]
        values += [fine1, 0x80 | coarse1, fine2, 0x80 | coarse2, fine, 0x80 | coarse]
        powered = sum(1 << channel for channel in self.channels) >> chip * self.amplifiers
        for first in range(0, self.amplifiers, 8):
            eight = powered >> first & 0xFF
            # Intan's documents disagree on the order of the bits for amplifiers 32 to 63.
            values.append(0xFF if eight and first >= 32 else eight)
        return dict(enumerate(values))

    def setup_commands(self, chip: int) -> "list[int]":
        registers = self.registers(chip)
        writes = [self.write(number, registers[number]) for number in sorted(registers) if number != 6]
        # Two words wake the chip's logic, and calibration takes nine.
        return [self.idle_command] * 2 + writes + [_CALIBRATE] + [self.idle_command] * 9

    def sleep_commands(self) -> "list[int]":
        amplifiers_off = [self.write(_FIRST_POWER_REGISTER + byte, 0) for byte in range(self.amplifiers // 8)]
        return amplifiers_off + [self.write(0, 0xCE), self.write(3, 0x02), self.write(5, 0)]

    def is_present(self, chip: int) -> bool:
        replies = self.ask(chip, [self.read_register(number) for number in (40, 41, 42, 43, 44, 63, 59)])
        # Register 59 shows that both of an RHD2164's streams are read at the right moment.
        return [reply & 0xFFFF for reply in replies[:6]] == list(b"INTAN") + [self._id] and (
            self.streams == 1 or replies[6] == 0x3A0035
        )

    def reads_back_in_service(self, register: int) -> bool:
        return register < 18

    def impedance_commands(self, channel: int, capacitor: int) -> "list[int]":
        return [self.write(7, channel), self.write(5, 0x41 | capacitor << 3)]

    def routine(self) -> "Errand":
        """Read each chip's supply and temperature."""
        while True:
            volts, celsius = [], []
            for chip in range(self.chips):
                volts.append(round((yield chip, self.convert(_SUPPLY_CHANNEL)) * _SUPPLY_VOLTS_PER_COUNT, 3))
                yield chip, self.write(3, 0x06)
                difference = 0
                # The sensor steps through four internal settings, whose mean is the reading.
                for _ in range(4):
                    yield chip, self.write(3, 0x0E)
                    yield chip, self.write(3, 0x1E)
                    difference -= yield chip, self.convert(_TEMPERATURE_CHANNEL)
                    yield chip, self.write(3, 0x16)
                    difference += yield chip, self.convert(_TEMPERATURE_CHANNEL)
                    yield chip, self.write(3, 0x06)
                yield chip, self.write(3, 0x02)
                celsius.append(round(difference / 4 / _COUNTS_PER_KELVIN - 273.15, 1))
            # A chip that went missing meanwhile, and is not yet known to be, gave no reading.
            for chip in range(self.chips):
                if (yield chip, self.read_register(self.check_register)) != CHECK_VALUE:
                    break
            else:
                self.readings = {"chip_supply_v": volts, "chip_temperature_c": celsius}
                if self.settings["sensors_s"]:
                    self.report("chip-sensors", supply_v=volts, temperature_c=celsius)
            yield int(1000 * (self.settings["sensors_s"] or _USUAL_SENSORS_S))
