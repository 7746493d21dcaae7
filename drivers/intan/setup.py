"""Takes Intan chips from power-up to sampling."""

import gc

from drivers.borrow import borrow
from drivers.intan.ring import CHECK_VALUE, ReplyRing
from drivers.ticks import sleep_us

TYPE_CHECKING = False
if TYPE_CHECKING:
    from drivers.intan.analog import Band
    from drivers.intan.front_end import Intan


class Setup:
    """For each chip, its `registers`, and the `commands` that set all of them but the check register."""

    def __init__(self, front_end: "Intan", band: "Band | None" = None) -> None:
        analog = borrow("drivers.intan.analog")
        self._front_end = front_end
        self.family = family = borrow(front_end.family)
        self.band = band or analog.recording_band(front_end)
        biases = analog.biases(front_end.words_per_second, family.FAST_BIASES)
        self.registers = [
            family.registers(front_end, chip, self.band, biases) for chip in range(front_end.chips)
        ]
        self.commands = []
        for values in self.registers:
            numbers = [number for number in sorted(values) if number != front_end.check_register]
            writes = [front_end.write(number, values[number]) for number in numbers]
            self.commands.append(family.setup_commands(front_end, writes))

    def wake(self) -> None:
        """Open the bus, identify the chips, set them up, and check that it worked. Raises OSError."""
        front_end, chips = self._front_end, range(len(self.registers))
        front_end.sleep_commands = self.family.sleep_commands(front_end)
        front_end.bus.open()
        # The first commands go ahead of the rest. They make an RHD let go of a shared MISO and start its
        # references, which need 100 µs before calibration, and they switch an RHS's stimulators off.
        for chip in chips:
            front_end.ask(chip, self.commands[chip][:7])
        sleep_us(100)
        for chip in chips:
            self.identify(chip)
            front_end.ask(
                chip, self.commands[chip] + [front_end.write(front_end.check_register, CHECK_VALUE)]
            )
            self._read_back(chip)
        for settling in (True, False):
            for chip in chips:
                front_end.ask(chip, [self.family.settle_command(front_end, settling)])
            sleep_us(self.band.settle_us * settling)

    def identify(self, chip: int) -> None:
        if not self.family.is_present(self._front_end, chip):
            raise OSError(borrow("drivers.intan.diagnosis").explain_absence(self._front_end, chip))

    def _read_back(self, chip: int) -> None:
        front_end, written = self._front_end, self.registers[chip]
        replies = front_end.ask(chip, [front_end.read_register(number) for number in written])
        for number, reply in zip(written, replies):
            value = reply & 0xFFFF if number < self.family.FIRST_HIGH_REGISTER else reply >> 16
            if value != written[number]:
                raise OSError(
                    "register %d of the chip on CS pin %d reads 0x%02X after 0x%02X was written; check its "
                    "supply and shorten the wires"
                    % (number, front_end.bus.wires.selects[chip], value, written[number])
                )


def start(front_end: "Intan", memory: memoryview, chunk_frames: int) -> None:
    # In two steps, so that the heap need not hold the registers and the slots at once.
    converts, service, check = _prepare_chips(front_end)
    frame = borrow("drivers.intan.frame").Frame(front_end, converts, service, check)
    front_end.service_slots, front_end.free_slots = frame.service_slots, frame.free_slots
    front_end.ring = _make_ring(front_end, memory, chunk_frames)
    gc.collect()  # now, so that the garbage of setting up does not cause one among the first blocks
    front_end.bus.start(front_end.ring, frame.lead_in, [frame.slots])
    front_end.started_ticks_us = front_end.bus.started_ticks_us


def _prepare_chips(front_end: "Intan") -> "tuple[list[list[int]], int, int]":
    """Returns the commands of a frame: each chip's conversions, the service and the check."""
    setup = Setup(front_end)
    setup.wake()
    converts = [[front_end.convert(number) for number in inputs] for inputs in front_end.inputs]
    if setup.band.dsp_hz:
        for chip, commands in enumerate(converts):
            front_end.ask(chip, [command | setup.family.CLEAR_DSP for command in commands])
    service, chips = setup.family.service_command(front_end), range(front_end.chips)
    on, off = (setup.family.settle_command(front_end, settling) for settling in (True, False))
    front_end.settling = [(chip, on) for chip in chips]
    front_end.settling.append(setup.band.settle_us // 1000 + 1)
    front_end.settling += [(chip, command) for command in (off, service) for chip in chips]
    return converts, service, front_end.read_register(front_end.check_register)


def _make_ring(front_end: "Intan", memory: memoryview, chunk_frames: int) -> ReplyRing:
    size = front_end.bus.wires.reply_words
    replies = [(chip, number) for chip, inputs in enumerate(front_end.inputs) for number in inputs]
    words = []
    for channel in front_end.channels:
        chip, number = divmod(channel, front_end.amplifiers)
        # The high half of a reply has an RHD2164's second sample.
        words.append(replies.index((chip, number % 32)) * size + (number >= 32))
    words += [replies.index((0, 31 + number)) * size for number in front_end.aux]
    front_end.service_words = [(len(replies) + 2 * chip) * size for chip in range(front_end.chips)]
    check_words = [word + size for word in front_end.service_words]
    stride = check_words[-1] + size
    capacity, chunk_frames = front_end.bus.ring_shape(min(len(memory), 0xFFFF), stride, chunk_frames)
    unsigned, runs_thumb = len(front_end.aux), front_end.board.runs_thumb
    return ReplyRing(memory, stride, chunk_frames, capacity, words, unsigned, check_words, runs_thumb)
