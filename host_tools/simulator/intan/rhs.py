"""The RHS2116: amplifiers, and current sources that stay as they are until they are told otherwise."""

from collections import deque

import numpy as np

from host_tools.simulator.electrodes import Electrodes
from host_tools.simulator.intan.amplifiers import AmplifierSetup, lower_edge_hz, upper_edge_hz
from host_tools.simulator.intan.chip import Chip, ProtocolViolation, Reply, Timing

_ROM = {251: 0x494E, 252: 0x5441, 253: 0x4E00, 254: 16, 255: 32}
_BUFFERED = (10, 12, 42, 44, 46, 48, *range(64, 80), *range(96, 112))
# (sel1, sel2, sel3, bias): microamps a step
_STEP_SIZES = {
    (64, 19, 3, 6): 0.01, (40, 40, 1, 7): 0.02, (64, 40, 0, 7): 0.05, (30, 20, 0, 7): 0.1,
    (25, 10, 0, 8): 0.2, (101, 3, 0, 9): 0.5, (98, 1, 0, 10): 1.0, (94, 0, 0, 11): 2.0,
    (38, 0, 0, 14): 5.0, (15, 0, 0, 15): 10.0,
}  # fmt: skip
# What rails of ±7 V leave for the electrode.
_COMPLIANCE_V = 6.0


class Rhs(Chip):
    command_bits = 32
    timing = Timing(20, 100, 1400, 10)
    acting_edge = 17
    input_farad = 10e-12

    def __init__(self, random: np.random.Generator, electrodes: Electrodes) -> None:
        self.load_ohms = 2000.0
        # (time in ns, register, mask) for the latest changes of the recovery switches and the lower edges.
        self.switchings: deque[tuple[float, int, int]] = deque(maxlen=1000)
        self._outputs = electrodes
        self._is_enabled = False
        self._enable_changes: deque[tuple[float, bool]] = deque()
        self._driven = self._compliance = 0
        self._time_ns = 0.0
        super().__init__(16, random)

    def power_up(self) -> None:
        super().power_up()
        numbers = (*range(9), *range(32, 39), *_BUFFERED)
        self.registers = dict(
            zip(numbers, self._random.integers(0, 65536, len(numbers)).tolist(), strict=True)
        )
        self._active = {number: self.registers[number] for number in _BUFFERED}
        self._drive(self._time_ns)

    def set_enable(self, level: bool, time_ns: float, at_once: bool = True) -> None:
        """The stim_en pin. If not `at_once`, words from before that time are still to come."""
        self._enable_changes.append((time_ns, level))
        self.changes += 1
        if at_once or not self.is_connected:
            self._pass_time(time_ns)

    def _pass_time(self, time_ns: float) -> None:
        while self._enable_changes and self._enable_changes[0][0] <= time_ns:
            changed_ns, self._is_enabled = self._enable_changes.popleft()
            self._drive(changed_ns)
        self._time_ns = max(self._time_ns, time_ns)

    def converted_input(self, command: int) -> int | None:
        return command >> 16 & 0x3F if not command & 0xC4000000 else None

    def identifies(self, command: int) -> bool:
        return command == 0xC0FB0000

    def holds_miso(self) -> bool:
        return bool(self.registers[1] & 0x80)

    def execute(self, command: int, frame: int, time_ns: float) -> Reply:
        self._pass_time(time_ns)
        kind, address, data = command >> 30, command >> 16 & 0xFF, command & 0xFFFF
        reply: Reply
        if kind == 1:
            if command != 0x6A000000:
                raise ProtocolViolation(f"{command:#010x} must not be sent to an RHS2116")
            self.changes += not self.is_ready
            self.is_ready = True
            return 0, 0 if self.registers[1] & 0x40 else 0x8000
        if kind == 0:
            if address >= 16:
                raise ProtocolViolation(f"this chip has no channel {address} to convert")
            reply = 0, self.sample(address, frame, time_ns)
        elif kind == 2:
            self._write(address, data, time_ns)
            reply = data, 0xFFFF
        else:
            reply = (
                self._compliance if address == 40 else self.registers.get(address, _ROM.get(address, 0)),
                0,
            )
        if command & 1 << 28 and self._compliance:
            self._compliance = 0
            self.changes += 1
        if command & 1 << 29:
            self._update(time_ns)
        return reply

    def _write(self, address: int, data: int, time_ns: float) -> None:
        if address == 38 and data != 0xFFFF:
            raise ProtocolViolation("a DC amplifier that is switched off draws 1.9 mA more")
        if address in (34, 35) and self._driven and data != self.registers[address]:
            raise ProtocolViolation("the step size changed while current flowed")
        if address == 3:
            self.set_dac(address, data & 0xFF, time_ns)
        elif address in self.registers:
            self.store(address, data)
            if address == 2:
                self.rewire_test()
            elif address in (32, 33):
                self._drive(time_ns)

    def _update(self, time_ns: float) -> None:
        changed = [number for number in _BUFFERED if self._active[number] != self.registers[number]]
        for number in changed:
            self._active[number] = self.registers[number]
            if number in (10, 12):
                self._setup = None
            if number in (12, 46):
                self.switchings.append((time_ns, number, self._active[number]))
        if changed:
            self.changes += 1
            self._drive(time_ns)

    def _drive(self, time_ns: float) -> None:
        active, registers = self._active, self.registers
        is_unlocked = self._is_enabled and (registers[32], registers[33]) == (0xAAAA, 0x00FF)
        on = active[42] if is_unlocked else 0
        if on & (active[46] | active[48]):
            raise ProtocolViolation("a source drives a contact whose recovery switch is closed")
        for channel in range(16):
            if (on | self._driven) >> channel & 1:
                microamps = self._current_ua(channel) if on >> channel & 1 else 0.0
                self._outputs.drive(round(time_ns), channel, microamps)
        self._driven = on

    def _current_ua(self, channel: int) -> float:
        step, bias = self.registers[34], self.registers[35]
        selection = (step & 0x7F, step >> 7 & 0x3F, step >> 13, bias & 0x0F)
        if selection not in _STEP_SIZES or bias >> 4 != bias & 0x0F:
            raise ProtocolViolation(f"registers 34 and 35 name no step size: {step:#06x}, {bias:#06x}")
        is_anodic = self._active[44] >> channel & 1
        trim, steps = divmod(self._active[(96 if is_anodic else 64) + channel], 256)
        microamps = steps * _STEP_SIZES[selection] * (1 + 0.0022 * (trim - 128))
        most_ua = 1e6 * _COMPLIANCE_V / self.load_ohms
        if microamps > most_ua:
            self._compliance |= 1 << channel
        return min(microamps, most_ua) * (1 if is_anodic else -1)

    def decode_setup(self) -> AmplifierSetup:
        registers = self.registers
        lower_hz, other_lower_hz = (
            lower_edge_hz((value & 0x7F, value >> 7 & 0x3F, value >> 13 & 1))
            for value in (registers[6], registers[7])
        )
        return AmplifierSetup(
            lower_hz=lower_hz,
            upper_hz=upper_edge_hz(*((registers[at] & 0x3F, registers[at] >> 6 & 0x1F) for at in (4, 5))),
            powered=registers[8],
            settling=self._active[10],
            output_format=registers[1] & 0x7F,
            other_lower_hz=other_lower_hz,
            on_other_lower=self._active[12] ^ 0xFFFF,
        )

    def test_connection(self) -> tuple[int, int] | None:
        control = self.registers[2]
        return (control >> 8 & 0x3F, control >> 3 & 3) if control & 0x41 == 0x41 else None


def enable_pin(settings: dict[str, dict]) -> int | None:
    """Where stim_en is wired. Without a stimulator it is tied low."""
    stim = settings.get("stim", {})
    if stim.get("device") != "rhs2116":
        return None
    return 17 if stim["pin"] is None else stim["pin"]
