"""The RHD2132, RHD2216 and RHD2164."""

import numpy as np

from host_tools.simulator.intan.amplifiers import AmplifierSetup, lower_edge_hz, upper_edge_hz
from host_tools.simulator.intan.chip import Chip, ProtocolViolation, Reply, Timing

# name: (chip id, amplifiers, whether they share a reference)
_KINDS = {"rhd2132": (1, 32, 1), "rhd2216": (2, 16, 0), "rhd2164": (4, 64, 1)}
# register: (mask, what the bits under it must be)
_FIXED_BITS = {
    0: (0xCF, 0xCE), 1: (0x80, 0), 2: (0xC0, 0), 3: (0xE0, 0), 5: (0xA4, 0), 7: (0xC0, 0),
    8: (0xC0, 0), 9: (0x60, 0), 10: (0xC0, 0), 11: (0x60, 0), 12: (0x80, 0),
}  # fmt: skip
_REFERENCE_START_NS = 100_000
# How far each of the temperature sensor's four internal settings is off, in kelvin.
_SENSOR_ERRORS = (6, -2, -7, 3)


class Rhd(Chip):
    def __init__(self, name: str, random: np.random.Generator) -> None:
        chip_id, inputs, unipolar = _KINDS[name]
        self._rom = dict(zip(range(40, 45), b"INTAN", strict=True)) | {61: unipolar, 62: inputs, 63: chip_id}
        if inputs == 64:
            self.double_rate = True
            self.timing = Timing(20.8, 154, 950, 10.4)
        self.supply_v = 3.3
        self.temperature_c = 31.0
        self.aux_v = [0.5, 1.2, 2.0]
        super().__init__(inputs, random)

    def power_up(self) -> None:
        super().power_up()
        count = 22 if self.double_rate else 18
        self.registers = dict(enumerate(self._random.integers(0, 256, count).tolist()))
        self._calibration_words = self._sensor_setting = 0
        self._reference_since_ns: float | None = None

    def converted_input(self, command: int) -> int | None:
        return command >> 8 if command < 0x2000 and not command & 1 else None

    def identifies(self, command: int) -> bool:
        return command == 0xE800

    def holds_miso(self) -> bool:
        return bool(self.registers[4] & 0x80)

    def execute(self, command: int, frame: int, time_ns: float) -> Reply:
        kind, address, data = command >> 14, command >> 8 & 0x3F, command & 0xFF
        if kind == 1 or self._calibration_words:
            return self._calibrate(command, time_ns)
        if kind == 0:
            return self._convert(address, frame, time_ns)
        if kind == 2:
            self._write(address, data, time_ns)
            return 0xFF00 | data, 0xFF00 | data
        if self.double_rate and address == 59:
            return 53, 58
        value = self.registers.get(address, self._rom.get(address, 0))
        return (0, value) if 18 <= address <= 21 else (value, 0)

    def _calibrate(self, command: int, time_ns: float) -> Reply:
        self.changes += 1
        if command == 0x5500:
            since_ns = self._reference_since_ns
            if since_ns is not None and time_ns - since_ns < _REFERENCE_START_NS:
                raise ProtocolViolation("CALIBRATE came less than 100 µs after the references were started")
            self._calibration_words, self.is_ready = 9, False
        elif self._calibration_words:
            self._calibration_words -= 1
            self.is_ready = not self._calibration_words and self._reference_since_ns is not None
        elif command == 0x6A00:
            self.is_ready = False
        zero = 0 if self.registers[4] & 0x40 else 0x8000
        return zero, zero

    def _write(self, address: int, data: int, time_ns: float) -> None:
        mask, required = _FIXED_BITS.get(address, (0, 0))
        if data & mask != required:
            raise ProtocolViolation(f"register {address} must not be set to {data:#04x}")
        if address == 6:
            self.set_dac(address, data, time_ns)
        elif address in self.registers:
            if address == 0 and not data & 0x10:
                self._reference_since_ns, self.is_ready = None, False
            elif address == 0 and self._reference_since_ns is None:
                self._reference_since_ns = time_ns
            elif address == 3 and data & 0x18 == 0x08 and not self.registers[3] & 0x18:
                self._sensor_setting += 1
            if address == 0 and data & 0x20:
                self.amplifiers.settle()
            self.store(address, data)
            if address in (5, 7):
                self.rewire_test()

    def _convert(self, channel: int, frame: int, time_ns: float) -> Reply:
        registers = self.registers
        if channel < min(32, self.inputs):
            first = self.sample(channel, frame, time_ns)
            return first, self.sample(channel + 32, frame, time_ns) if self.double_rate else 0
        if 32 <= channel <= 34:
            is_on = registers[9 + 2 * (channel - 32)] & 0x80
            volts = self.aux_v[channel - 32] if is_on else 0
        elif channel == 48:
            volts = self.supply_v / 2 if registers[1] & 0x40 else 0
        elif channel == 49:
            # The sensor's two readings differ by 3.7 mV for each kelvin.
            kelvin = self.temperature_c + 273.15 + _SENSOR_ERRORS[self._sensor_setting % 4]
            volts = {0x1C: 0.6, 0x14: 0.6 + 3.699e-3 * kelvin}.get(registers[3] & 0x1C, 0)
        else:
            raise ProtocolViolation(f"this chip has no channel {channel} to convert")
        return max(0, min(0xFFFF, round(volts / 37.4e-6))), 0

    def decode_setup(self) -> AmplifierSetup:
        registers = self.registers
        power_bytes = bytes(registers[14 + index] for index in range(self.inputs // 8))
        return AmplifierSetup(
            lower_hz=lower_edge_hz((registers[12] & 0x7F, registers[13] & 0x3F, registers[13] >> 6 & 1)),
            upper_hz=upper_edge_hz(*((registers[at] & 0x3F, registers[at + 1] & 0x1F) for at in (8, 10))),
            powered=int.from_bytes(power_bytes, "little"),
            settling=-1 if registers[0] & 0x20 else 0,
            output_format=registers[4] & 0x7F,
        )

    def test_connection(self) -> tuple[int, int] | None:
        control = self.registers[5]
        number = self.registers[7] % self.inputs + (16 if self.inputs == 16 and control & 2 else 0)
        return (number, control >> 3 & 3) if control & 0x41 == 0x41 else None
