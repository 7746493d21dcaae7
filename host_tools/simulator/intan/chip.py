"""What all Intan chips have in common: a reply that comes two words late, registers, and the ADC."""

from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from host_tools.simulator.intan.amplifiers import MICROVOLTS_PER_COUNT, Amplifiers, AmplifierSetup, formatted
from host_tools.simulator.intan.impedance import Electrode, ImpedanceCircuit
from host_tools.simulator.signals import Microvolts

_TEST_FARADS = {0: 0.1e-12, 1: 1e-12, 3: 10e-12}


class ProtocolViolation(RuntimeError):
    """The driver did something that the datasheet forbids."""


class Sample(NamedTuple):
    """Stands for a conversion until its value is needed, so that whole chunks can be computed at once."""

    frame: int
    input: int


# The low and the high 16 bits. An RHD2164's streams A and B are low and high.
Reply = tuple[int | Sample, int | Sample]


class Timing(NamedTuple):
    """The least times, in ns."""

    pulse: float
    deselected: float
    word: float
    setup: float


class Chip:
    command_bits = 16
    double_rate = False
    timing = Timing(20, 154, 950, 10)
    # The falling clock edge of the next word at which a command acts. 0 is the fall of CS.
    acting_edge = 0
    input_farad = 12e-12

    def __init__(self, inputs: int, random: np.random.Generator) -> None:
        self.inputs = inputs
        self.amplifiers = Amplifiers(inputs, random)
        # What is on each input, for the impedance test. An RHD2216's negative inputs follow the others.
        self.electrodes: dict[int, Electrode] = defaultdict(Electrode)
        self.is_connected = True
        # Counts whatever makes the next frame's replies differ from the last one's.
        self.changes = 0
        self._random = random
        self.power_up()

    def power_up(self) -> None:
        """The registers hold anything at all, and the ADC is not ready."""
        self.registers: dict[int, int] = {}
        self.is_ready = False
        self._pending: tuple[int, int] | None = None
        self._replies: deque[Reply] = deque([(0, 0)])
        self._setup: AmplifierSetup | None = None
        self._test: ImpedanceCircuit | None = None
        self.changes += 1

    def converted_input(self, command: int) -> int | None:
        """The amplifier whose sample this command asks for, if it does."""
        raise NotImplementedError

    def identifies(self, command: int) -> bool:
        """Whether this command reads the company's name."""
        raise NotImplementedError

    def execute(self, command: int, frame: int, time_ns: float) -> Reply:
        raise NotImplementedError

    def decode_setup(self) -> AmplifierSetup:
        raise NotImplementedError

    def test_connection(self) -> tuple[int, int] | None:
        """(input, capacitor code) while the impedance test is on."""
        raise NotImplementedError

    def holds_miso(self) -> bool:
        """Whether it goes on driving MISO while it is not selected."""
        raise NotImplementedError

    def next_reply(self) -> Reply:
        """What MISO carries during the word that begins now."""
        return self._replies[0]

    def act(self, time_ns: float) -> None:
        """The clocks of this word carry out the last one's command."""
        self._replies.append(self.execute(*self._pending, time_ns) if self._pending else (0, 0))
        self._replies.popleft()

    def receive(self, command: int, frame: int) -> None:
        self._pending = command, frame

    def skip(self, frames: int) -> None:
        """As if the last frame had been repeated this often."""
        if self._pending:
            self._pending = self._pending[0], self._pending[1] + frames
        low, high = (
            Sample(half.frame + frames, half.input) if isinstance(half, Sample) else half
            for half in self._replies[0]
        )
        self._replies[0] = low, high

    def store(self, register: int, value: int) -> None:
        if self.registers[register] != value:
            self.registers[register] = value
            self.changes += 1
            self._setup = None

    def setup(self) -> AmplifierSetup:
        if self._setup is None:
            self._setup = self.decode_setup()
        return self._setup

    def digitise(self, microvolts: Microvolts, rate_hz: float) -> NDArray[np.uint16]:
        if not self.is_ready:
            # The worst case for a driver: rubbish that looks like a signal.
            return self._random.normal(0, 200, microvolts.shape).astype(np.int16).view(np.uint16)
        return self.amplifiers.digitise(microvolts, self.setup(), rate_hz)

    def sample(self, number: int, frame: int, time_ns: float) -> int | Sample:
        if self._test is None:
            return Sample(frame, number)
        self.changes += 1
        microvolts = self._random.normal(0, self.amplifiers.noise_uv)
        if number == self._tested_input % self.inputs:
            microvolts += self._test.microvolts(time_ns) * (1 if number == self._tested_input else -1)
        counts = np.array([max(-32768, min(32767, microvolts / MICROVOLTS_PER_COUNT))])
        return int(formatted(counts, self._test_format)[0])

    def rewire_test(self) -> None:
        """Call when a register that switches the impedance test has been written."""
        connection = self.test_connection() if self.is_ready else None
        self._test = None
        if connection is not None:
            self._tested_input, capacitor = connection
            if capacitor not in _TEST_FARADS:
                raise ProtocolViolation(f"{capacitor} selects no capacitor for the impedance test")
            setup = self.setup()
            self._test_format = setup.output_format
            if setup.powered >> self._tested_input % self.inputs & 1:
                electrode = self.electrodes[self._tested_input]
                self._test = ImpedanceCircuit(electrode, _TEST_FARADS[capacitor], self.input_farad, setup)

    def set_dac(self, register: int, value: int, time_ns: float) -> None:
        if self._test is not None:
            self._test.step(value - self.registers[register], time_ns)
        self.store(register, value)
