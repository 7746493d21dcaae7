"""Recording from Intan chips, whatever their family. A subclass knows the commands and registers."""

from micropython import const

from drivers.board import load
from drivers.front_end import FrontEnd, chosen_channels
from drivers.intan import analog
from drivers.intan.frame import Frame, words_in_frame
from drivers.intan.ring import CHECK_VALUE, ReplyRing
from drivers.intan.wiring import wires_for
from drivers.ring import COUNT_MASK, Block
from drivers.ticks import sleep_us, ticks_add, ticks_diff, ticks_ms

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Generator
    from typing import Any

    from drivers.board import Board

    # Yields (chip, command) for a service slot and is sent the reply, or yields milliseconds to wait.
    Errand = Generator[tuple[int, int] | int, int, None]

KEYS: "dict[str, tuple]" = {
    "highpass_hz": (0.1, float, 0.1, 500),
    "lowpass_hz": (None, float, 100, 20_000),
    "dsp_highpass_hz": (None, float, 0.0001, 10_000),
    "sclk_pin": (None, int, 0, 48),
    "mosi_pin": (None, int, 0, 48),
    "miso_pin": (None, int, 0, 48),
    "cs_pin": (None, int, 0, 48),
}

MICROVOLTS_PER_COUNT = 0.195
_AUX_VOLTS_PER_COUNT = 37.4e-6
_FIRST_AUX_CHANNEL = const(32)


class Intan(FrontEnd):
    ring: ReplyRing
    # Amplifiers in a chip, and how many of them one command converts.
    amplifiers = 32
    streams = 1
    most_chips = 2
    command_bits = 16
    # A command that does nothing, the bit that makes a conversion clear the on-chip high-pass, and
    # the register that holds CHECK_VALUE.
    idle_command = 0
    clear_dsp_bit = 0
    check_register = 0
    # The register and value that short the amplifiers' filters.
    fast_settle = (0, 0)
    # The capacitance between an input and ground.
    input_pf = 0

    def convert(self, channel: int) -> int:
        return channel << self.command_bits // 2

    def write(self, register: int, value: int) -> int:
        return (0x80 << self.command_bits - 8) | register << self.command_bits // 2 | value

    def read_register(self, register: int) -> int:
        return (0xC0 << self.command_bits - 8) | register << self.command_bits // 2

    def registers(self, chip: int) -> "dict[int, int]":
        """What a chip's registers hold while it records."""
        raise NotImplementedError

    def setup_commands(self, chip: int) -> "list[int]":
        """From power-up to recording. The check register is left alone."""
        raise NotImplementedError

    def sleep_commands(self) -> "list[int]":
        raise NotImplementedError

    def is_present(self, chip: int) -> bool:
        """Whether the chip's ROM says that it is the kind wanted."""
        raise NotImplementedError

    def impedance_commands(self, channel: int, capacitor: int) -> "list[int]":
        """Join the test DAC, which is the check register, to an input through a capacitor."""
        raise NotImplementedError

    def routine(self) -> "Errand | None":
        """What the service slot does when nothing else needs it."""
        return None

    def tick_choices(self, rate_hz: float) -> "Any":
        """How many free slots a frame might have, the best first."""
        return (0,)

    def __init__(self, board: "Board", settings: "dict[str, Any]") -> None:
        self.board = board
        self.settings = settings
        self.name = settings["chip"]
        choice = self.amplifiers if settings["channels"] is None else settings["channels"]
        what = self.name if self.most_chips == 1 else "a pair of " + self.name
        self.channels = chosen_channels(choice, self.most_chips * self.amplifiers, what)
        self.chips = max(self.channels) // self.amplifiers + 1
        self.aux = settings.get("aux") or []
        wires = wires_for(board, settings, self.chips, self.command_bits, self.streams == 2)
        self.pins = (wires.sclk, wires.mosi, wires.miso) + tuple(wires.selects)
        self.bus = board.peripheral("word_bus").Bus(board, wires)
        # For each chip, the inputs that it converts, in turn.
        self._inputs: list[list[int]] = [[] for _ in range(self.chips)]
        for channel in self.channels:
            inputs, number = self._inputs[channel // self.amplifiers], channel % self.amplifiers % 32
            if number not in inputs:
                inputs.append(number)
        self._inputs[0] += [_FIRST_AUX_CHANNEL + number - 1 for number in self.aux]
        self._choose_rate(settings["rate_hz"])
        self.set_band(settings["highpass_hz"], settings["lowpass_hz"], settings["dsp_highpass_hz"])
        self._describe()
        self.is_open = self.is_sampling = False
        self.readings: dict[str, Any] = {}

    def _choose_rate(self, wanted_hz: "float | None") -> None:
        bus = self.bus
        converts = sum(len(inputs) for inputs in self._inputs)
        for rate_hz in (wanted_hz,) if wanted_hz else (1000, 500, 250, 200, 100):
            for ticks in self.tick_choices(rate_hz):
                words = words_in_frame(converts, self.chips, bus.in_bursts, ticks)
                if words * rate_hz <= bus.max_words_per_second:
                    self.ticks = ticks
                    self.rate = bus.pace(words, rate_hz, ticks or 1)
                    self.rate_hz = self.rate[0] / self.rate[1]
                    self.words_per_second = bus.max_words_per_second if bus.in_bursts else words * rate_hz
                    self.cycles_per_sample = 12 + (60 + words * bus.cycles_per_word) // len(self.channels)
                    return
        raise ValueError(
            "front_end.rate_hz is %g, but the %s's bus carries %d words a second, and %d channels take %d "
            "a frame; %d Hz or fewer channels would fit"
            % (
                rate_hz,
                self.board.name,
                bus.max_words_per_second,
                len(self.channels),
                words,
                bus.max_words_per_second // words,
            )
        )

    def set_band(self, highpass_hz: float, lowpass_hz: "float | None", dsp_hz: "float | None") -> None:
        rate_hz = self.rate_hz
        lowpass_hz = lowpass_hz or max(100, min(20_000, 0.4 * rate_hz))
        self.upper_edge = analog.upper_edge(lowpass_hz)
        self.lower_edge = analog.lower_edge(highpass_hz)
        # The low byte of the register that sets the output format: two's complement, and the DSP.
        self.format_bits = 0x40
        self.highpass_hz = self.lower_edge[-1]
        if dsp_hz is not None:
            lowest, highest = analog.dsp_hz(15, rate_hz), analog.dsp_hz(1, rate_hz)
            if not lowest / 2 <= dsp_hz <= highest * 2:
                raise ValueError(
                    "front_end.dsp_highpass_hz is %g, but at this rate the chip offers %.3g to %.3g"
                    % (dsp_hz, lowest, highest)
                )
            code = analog.dsp_code(dsp_hz, rate_hz)
            self.format_bits |= 0x10 | code
            self.highpass_hz = max(self.highpass_hz, analog.dsp_hz(code, rate_hz))
        if max(highpass_hz, dsp_hz or 0) >= lowpass_hz:
            raise ValueError(
                "the front end's high-pass is %g Hz, but must be below front_end.lowpass_hz, %g"
                % (max(highpass_hz, dsp_hz or 0), lowpass_hz)
            )

    def _describe(self) -> None:
        per_chip, count, aux = self.amplifiers, len(self.channels), len(self.aux)
        labels = ["%s-%03d" % ("AB"[channel // per_chip], channel % per_chip) for channel in self.channels]
        self.info = {
            "rate": self.rate,
            "labels": labels + ["A-AUX%d" % number for number in self.aux],
            "unit": "uV",
            "step": MICROVOLTS_PER_COUNT,
            "highpass_hz": float("%.3g" % self.highpass_hz),
            "lowpass_hz": float("%.4g" % self.upper_edge[-1]),
        }
        if aux:
            self.info["unit"] = ["uV"] * count + ["V"] * aux
            self.info["step"] = [MICROVOLTS_PER_COUNT] * count + [_AUX_VOLTS_PER_COUNT] * aux
            self.info["offset"] = [0] * count + [32768 * _AUX_VOLTS_PER_COUNT] * aux

    def ask(self, chip: int, commands: "list[int]") -> "list[int]":
        """Send commands, and return the reply to each."""
        return self.bus.transfer(chip, commands + [self.idle_command] * 2)[2:]

    def wake(self) -> None:
        """Identify the chips, set them up, and check that it worked. Raises OSError."""
        self.is_open = True
        self.bus.open()
        # The first commands go ahead of the rest. They make an RHD let go of a shared MISO and start its
        # references, which need 100 µs before calibration, and they switch an RHS's stimulators off.
        for chip in range(self.chips):
            self.ask(chip, self.setup_commands(chip)[:7])
        sleep_us(100)
        for chip in range(self.chips):
            if not self.is_present(chip):
                raise OSError(load("drivers.intan.diagnosis").explain_absence(self, chip))
            registers = self.registers(chip)
            self.ask(chip, self.setup_commands(chip) + [self.write(self.check_register, CHECK_VALUE)])
            replies = self.ask(chip, [self.read_register(register) for register in registers])
            for register, reply in zip(registers, replies):
                value = self.register_value(register, reply)
                if value != registers[register]:
                    raise OSError(
                        "register %d of the %s on CS pin %d reads 0x%02X after 0x%02X was written; check its "
                        "supply and shorten the wires"
                        % (register, self.name, self.bus.wires.selects[chip], value, registers[register])
                    )
        for settling in (True, False):
            for chip in range(self.chips):
                self.ask(chip, [self.settle_command(chip, settling)])
            sleep_us(self.settle_us() * settling)

    def register_value(self, register: int, reply: int) -> int:
        return reply & 0xFFFF if self.reads_back_in_service(register) else reply >> 16

    def reads_back_in_service(self, register: int) -> bool:
        """Whether a register's value is in the low half of its reply."""
        return True

    def settle_command(self, chip: int, settling: bool) -> int:
        register, value = self.fast_settle
        return self.write(register, value if settling else self.registers(chip)[register])

    def settle_us(self) -> int:
        return int(2.5e6 / self.upper_edge[-1])

    def start(self, memory: memoryview, chunk_frames: int) -> None:
        bus = self.bus
        self.wake()
        converts = [[self.convert(number) for number in inputs] for inputs in self._inputs]
        if self.format_bits & 0x10:
            for chip, commands in enumerate(converts):
                self.ask(chip, [command | self.clear_dsp_bit for command in commands])
        check = self.read_register(self.check_register)
        frame = Frame(converts, self.service_command(), check, self.idle_command, bus.in_bursts, self.ticks)
        self._service_slots, self.free_slots = frame.service_slots, frame.free_slots
        self.frame_words = len(frame.slots)
        self.ring = self._make_ring(memory, chunk_frames)
        self._errand: Errand | None = None
        self._is_lost = False
        bus.start(self.ring, frame.lead_in, [frame.slots])
        self.started_ticks_us = bus.started_ticks_us
        self.is_sampling = True
        self.begin_errand(self.routine())

    def service_command(self) -> int:
        """What the service slot holds between errands."""
        return self.idle_command

    def _make_ring(self, memory: memoryview, chunk_frames: int) -> ReplyRing:
        size = self.bus.wires.reply_words
        replies = [(chip, number) for chip, inputs in enumerate(self._inputs) for number in inputs]
        words = []
        for channel in self.channels:
            chip, number = divmod(channel, self.amplifiers)
            # The high half of a reply has an RHS2116's sample, and an RHD2164's second one.
            high = number >= 32 or self.command_bits == 32
            words.append(replies.index((chip, number % 32)) * size + high)
        words += [replies.index((0, _FIRST_AUX_CHANNEL + number - 1)) * size for number in self.aux]
        self._service_words = [(len(replies) + 2 * chip) * size for chip in range(self.chips)]
        check_words = [word + size for word in self._service_words]
        stride = check_words[-1] + size
        capacity, chunk_frames = self.bus.ring_shape(min(len(memory), 0xFFFF) // stride, chunk_frames)
        memory = memory[: capacity * stride]
        return ReplyRing(
            memory, stride, chunk_frames, words, len(self.aux), check_words, self.board.runs_thumb
        )

    def stop(self) -> None:
        if not self.is_open:
            return
        self.is_open = self.is_sampling = False
        try:
            self.bus.stop()
            if self.bus.is_open():
                for chip in range(self.chips):
                    self.ask(chip, self.sleep_commands())
        finally:
            self.bus.close()

    def position(self) -> int:
        return self.bus.position()

    def read(self, block: Block, drain: bool) -> bool:
        ring = self.ring
        if not ring.read(block, drain):
            if self._errand is not None and self.is_sampling:
                self._continue_errand()
            return False
        if self._is_lost != (ring.lost_chip is not None):
            self._is_lost = not self._is_lost
            position = (ring.taken - block.frames) & COUNT_MASK
            if ring.lost_chip is None:
                self.report("chip-found", position)
            else:
                self.report("chip-lost", position, cs_pin=self.bus.wires.selects[ring.lost_chip])
        if ring.needs_setup:
            ring.needs_setup = False
            self.begin_errand(load("drivers.intan.errands").revive(self))
        return True

    def begin_errand(self, errand: "Errand | None") -> None:
        """Drop the errand under way for this one."""
        self._errand, self._errand_due_ms = errand, ticks_ms()
        self._errand_chip: int | None = None

    def _continue_errand(self) -> None:
        chip, reply = self._errand_chip, None
        if chip is not None:
            reply = self.bus.reply(self._service_words[chip])
            if reply is None:
                return
        elif ticks_diff(ticks_ms(), self._errand_due_ms) < 0:
            return
        try:
            step = self._errand.send(reply)  # type: ignore[union-attr, arg-type]
        except StopIteration:
            step = 0
            self._errand = self.routine()
        if isinstance(step, int):
            self._errand_chip, self._errand_due_ms = None, ticks_add(ticks_ms(), step)
        else:
            self._errand_chip = step[0]
            self.bus.replace(self._service_slots[step[0]], step[1])

    def idle_service_reply(self) -> "int | None":
        """The first chip's newest reply to `service_command`, unless an errand has the slot."""
        return None if self._errand else self.bus.reply(self._service_words[0])

    def is_answering(self) -> bool:
        """Whether the first chip passed its newest check, which `read` may not reach for a while."""
        check = self.bus.reply(self._service_words[0] + self.bus.wires.reply_words)
        return self.ring.lost_chip is None and (check is None or check == CHECK_VALUE)

    def status(self, status: "dict[str, Any]") -> None:
        status["chip_lost"] = self._is_lost
        status.update(self.readings)

    def command_fast_settle(self, request: "dict[str, Any]", session: "Any") -> None:
        if not self.is_sampling or self._is_lost:
            raise ValueError("the amplifiers can only be settled while they record")
        self.begin_errand(load("drivers.intan.errands").fast_settle(self))

    def command_impedance(self, request: "dict[str, Any]", session: "Any") -> "dict[str, Any]":
        if self.is_sampling:
            raise ValueError("the node is recording; stop it before measuring impedances")
        return load("drivers.intan.impedance").measure(type(self)(self.board, self.settings), request)
