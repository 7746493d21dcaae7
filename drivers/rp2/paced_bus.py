"""The part of the PIO word bus that needs no hardware."""

from micropython import const

from drivers.borrow import borrow
from drivers.word_bus import Wires, WordBus

TYPE_CHECKING = False
if TYPE_CHECKING:
    from drivers.board import Board

# A PIO cycle is the shortest pulse on SCLK, and the chips need 20 ns.
_FASTEST_PIO_HZ = const(50_000_000)


class PacedBus(WordBus):
    # Set by `pace`: the PIO's clock divider in 1/256, its cycles in a frame, and the true rate.
    divider: int
    frame_cycles: int
    rate: "list[int]"

    def __init__(self, board: "Board", wires: Wires) -> None:
        self.board, self.wires = board, wires
        # What word_bus_pio.py takes for its slowest kind of word, with no pause.
        one_chip = 108 if wires.double_rate else 109 if wires.command_bits == 32 else 57
        self.word_cycles = one_chip + 2 * (len(wires.selects) - 1)
        self.least_divider = 256 * -(-board.cpu_hz // _FASTEST_PIO_HZ)
        self.max_words_per_second = 256 * board.cpu_hz // (self.least_divider * self.word_cycles)

    def pace(self, words: int, rate_hz: float, parts: int = 1) -> "list[int]":
        borrow("drivers.rp2.word_timing").pace(self, words, rate_hz, parts)
        self.peak_words_per_second = words * rate_hz
        return self.rate

    def ring_shape(self, words: int, stride: int, chunk_frames: int) -> "tuple[int, int]":
        shapes = borrow("drivers.rp2.ring_shape")
        return shapes.ring_shape(words - shapes.table_words(self.playlist_length), stride, chunk_frames)

    def slot_start(self, slot: int, words: int) -> int:
        """The PIO cycle of its frame at which a slot begins."""
        return slot * self.frame_cycles // words
