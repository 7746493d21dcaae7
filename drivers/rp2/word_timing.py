"""How the PIO word bus divides the CPU clock to reach a frame rate."""

from drivers.rp2.ring_shape import ring_shape
from drivers.word_bus import Wires, WordBus, lowest_terms

TYPE_CHECKING = False
if TYPE_CHECKING:
    from drivers.board import Board

# A PIO cycle is the shortest pulse on SCLK, and the chips need 20 ns.
_FASTEST_PIO_HZ = 50_000_000
# Slow edges suit long wires. This gives an SCLK of 1 MHz.
_SLOWEST_PIO_HZ = 3_000_000
_MAX_PAUSE_CYCLES = 0x3FFF


class PacedBus(WordBus):
    """The arithmetic of the bus, which needs no hardware. Dividers count 1/256 of a CPU cycle."""

    def __init__(self, board: "Board", wires: Wires) -> None:
        super().__init__(board, wires)
        # What word_bus_pio.py takes for a word that is kept and has no pause. One not kept takes 1 less.
        self.word_cycles = 108 if wires.double_rate else 3 * wires.command_bits + 9
        if len(wires.selects) == 2:
            self.word_cycles += 2
        self._least_divider = 256 * -(-board.cpu_hz // _FASTEST_PIO_HZ)
        self.max_words_per_second = 256 * board.cpu_hz // (self._least_divider * self.word_cycles)

    def pace(self, words: int, rate_hz: float, parts: int = 1) -> "list[int]":
        """The rate is exact where the clock allows, and otherwise a little high."""
        units_per_second = 256 * self.board.cpu_hz
        millihertz = int(rate_hz) * 1000 + round(rate_hz % 1 * 1000)
        part_units = units_per_second * 1000 // (millihertz * parts)
        word_units = part_units * parts // words
        least = max(self._least_divider, word_units // _MAX_PAUSE_CYCLES + 1)
        most = min(word_units // self.word_cycles, max(2 * least, units_per_second // _SLOWEST_PIO_HZ))
        # Only a product of 2s, 5s and one 3 can divide a board's clock exactly. Whole dividers come first.
        dividers = [(odd * 5**fives) << twos for odd in (1, 3) for fives in range(7) for twos in range(16)]
        dividers = [divider for divider in dividers if least <= divider <= most]
        dividers += range(max(least, most - 63), max(least, most) + 1)
        self.divider = min(dividers, key=lambda each: (part_units % each, each & 255 > 0, -each))
        self.frame_cycles = part_units // self.divider * parts
        self.rate = lowest_terms(units_per_second, self.divider * self.frame_cycles)
        return self.rate

    def ring_shape(self, room_frames: int, chunk_frames: int) -> "tuple[int, int]":
        return ring_shape(room_frames, chunk_frames)

    def slot_start(self, slot: int, words: int) -> int:
        """The PIO cycle of its frame at which a slot begins."""
        return slot * self.frame_cycles // words
