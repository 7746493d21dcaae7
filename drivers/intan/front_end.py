"""Recording from Intan chips, whatever their family.

Only what a running recording needs is here. The other modules of this package are borrowed:
`planning` when settings are checked, `setup` at the start, and `revival` if a chip is lost.
"""

from drivers.borrow import borrow
from drivers.front_end import FrontEnd
from drivers.intan.ring import ReplyRing
from drivers.ring import COUNT_MASK, Block
from drivers.ticks import ticks_add, ticks_diff, ticks_ms
from drivers.word_bus import KEEP

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Generator
    from typing import Any

    from drivers.board import Board
    from drivers.word_bus import WordBus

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


class Intan(FrontEnd):
    # Given by the family: the module with its registers, and a command that does nothing.
    family: str
    command_bits: int
    idle_command: int
    # The register that holds `ring.CHECK_VALUE`, which is the impedance test's DAC.
    check_register: int
    # What the bus must keep of the reply to a conversion.
    sample_keep = KEEP

    # Set by `planning`.
    bus: "WordBus"
    # Amplifiers in a chip, chips, and the amplifiers and auxiliary inputs that are recorded.
    amplifiers: int
    chips: int
    channels: "list[int]"
    aux: "list[int]"
    # For each chip, the inputs that it converts, in turn.
    inputs: "list[list[int]]"
    rate_hz: float
    words_per_second: float
    # Evenly spaced slots in a frame that recording does not need.
    ticks: int

    # Set by `setup`.
    ring: ReplyRing
    free_slots: "list[int]"
    # For each chip: the slot of its service command, and the word of the ring's frame with the reply.
    service_slots: "list[int]"
    service_words: "list[int]"
    sleep_commands: "list[int]"
    # The steps of an errand that shorts the amplifiers' filters for a moment.
    settling: "list[tuple[int, int] | int]"

    def __init__(self, board: "Board", settings: "dict[str, Any]") -> None:
        self.board = board
        self.settings = settings
        self.is_sampling = False
        self.readings: dict[str, Any] = {}
        self.begin_errand(None)
        borrow("drivers.intan.planning").plan(self)
        self._note_loss(False)

    def convert(self, channel: int) -> int:
        return channel << self.command_bits // 2

    def write(self, register: int, value: int) -> int:
        return 0x80 << self.command_bits - 8 | self.convert(register) | value

    def read_register(self, register: int) -> int:
        return 0xC0 << self.command_bits - 8 | self.convert(register)

    def ask(self, chip: int, commands: "list[int]") -> "list[int]":
        """While the bus is open and not started: send commands, and return the reply to each."""
        return self.bus.transfer(chip, commands + [self.idle_command] * 2)[2:]

    def routine(self) -> "Errand | None":
        """What the service slot does when nothing else needs it."""
        return None

    def ring_bytes(self, frames: int, chunk_frames: int) -> int:
        # Each chip adds two replies to a frame; see `frame`.
        words = self.bus.wires.reply_words * sum(len(inputs) + 2 for inputs in self.inputs)
        return 2 * words * frames + 8 * (frames // chunk_frames + self.bus.playlist_length)

    def start(self, memory: memoryview, chunk_frames: int) -> None:
        borrow("drivers.intan.setup").start(self, memory, chunk_frames)
        self.is_sampling = True
        self.begin_errand(self.routine())

    def stop(self) -> None:
        self.is_sampling = False
        if self.bus.is_open():
            try:
                self.bus.stop()
                for chip in range(self.chips):
                    self.ask(chip, self.sleep_commands)
            finally:
                self.bus.close()

    def rest(self) -> None:
        """After power-up the registers hold anything, and so any amplifier may be on."""
        self.sleep_commands = borrow(self.family).sleep_commands(self)
        self.bus.open()
        self.stop()

    def position(self) -> int:
        return self.bus.position()

    def read(self, block: Block, drain: bool) -> bool:
        ready = self.ring.read_plain(block) if self._is_plain and not drain else -1
        if ready > 0:
            block.gap_cause = None
            return True
        if ready and self.ring.read(block, drain):
            if self.is_lost or self.ring.is_lost:
                self._attend_to_loss((self.ring.taken - block.frames) & COUNT_MASK)
            return True
        if self.errand and ticks_diff(ticks_ms(), self._errand_due_ms) >= 0 and self.is_sampling:
            self._continue_errand()
        return False

    def _attend_to_loss(self, position: int) -> None:
        ring = self.ring
        if not ring.is_lost:
            self.report("chip-found", position)
        elif not self.is_lost:
            self.report("chip-lost", position, cs_pin=self.bus.wires.selects[ring.lost_chip])
        self._note_loss(ring.is_lost)
        if ring.needs_setup and self.is_sampling:
            ring.needs_setup = False
            self.readings = {}
            self.begin_errand(borrow("drivers.intan.revival").revive(self))

    def _note_loss(self, is_lost: bool) -> None:
        self.is_lost = is_lost
        self._is_plain = not (is_lost or self.aux or self.bus.in_bursts)

    def begin_errand(self, errand: "Errand | None") -> None:
        """Drop the errand under way for this one."""
        self.errand: Any = errand
        self.is_settling = False
        self._errand_chip: int | None = None
        self._errand_due_ms = ticks_ms()

    def _continue_errand(self) -> None:
        reply = None
        if self._errand_chip is not None:
            reply = self.bus.reply(self.service_words[self._errand_chip])
            if reply is None:
                return
        try:
            step = self.errand.send(reply)
        except StopIteration:
            self.begin_errand(self.routine())
            return
        if isinstance(step, int):
            self._errand_chip, self._errand_due_ms = None, ticks_add(ticks_ms(), step)
        else:
            self._errand_chip = step[0]
            self.bus.replace(self.service_slots[step[0]], step[1])

    def status(self, status: "dict[str, Any]") -> None:
        status["chip_lost"] = self.is_lost
        status.update(self.readings)

    def command_fast_settle(self, request: "dict[str, Any]", session: "Any") -> None:
        if not self.is_sampling or self.is_lost:
            raise ValueError("the amplifiers can only be settled while they record")
        if not self.is_settling:
            self.begin_errand(self._settle(self.position()))
            self.is_settling = True

    def _settle(self, first: int) -> "Errand":
        for step in self.settling:  # noqa: UP028, since the replies are sent in
            yield step
        self.report("fast-settle", first, frames=(self.position() - first) & COUNT_MASK)

    def command_impedance(self, request: "dict[str, Any]", session: "Any") -> "dict[str, Any]":
        return borrow("drivers.intan.impedance").serve(self, request)
