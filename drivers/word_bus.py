# mypy: disable-error-code="empty-body"
"""An SPI bus that repeats a frame of command words at a steady rate, and keeps chosen replies.

Chip select rises after every word. A frame is a list of slots, each (chip, command, keep), and the
kept replies of a frame become one frame of a ring. Of the reply to a 32-bit command, only the half
that `keep` names is kept. `board.peripheral("word_bus").Bus` is the board's own `WordBus`.
"""

from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.board import Board
    from drivers.ring import SampleRing

    Slots = list[tuple[int, int, int]]

DISCARD = const(0)
KEEP = const(1)
# In place of KEEP, which takes the low half.
KEEP_HIGH = const(2)


class Wires:
    """With `double_rate`, a 16-bit command brings a bit on both clock edges; falling gives the low half."""

    def __init__(
        self, sclk: int, mosi: int, miso: int, selects: "list[int]", command_bits: int, double_rate: bool
    ) -> None:
        self.sclk, self.mosi, self.miso = sclk, mosi, miso
        # One for each chip, on consecutive pins.
        self.selects = selects
        self.command_bits = command_bits
        self.double_rate = double_rate
        # The ring words that a kept reply takes.
        self.reply_words = 2 if double_rate else 1


class WordBus:
    board: "Board"
    wires: Wires
    # Whether a frame's words go out at once, followed by a pause, and not evenly spaced.
    in_bursts = False
    max_words_per_second = 0
    # Set by `pace`: the most that a chip will see.
    peak_words_per_second: float
    # What the CPU pays for each word.
    cycles_per_word = 0
    # Set by `start`: `ticks_us()` when frame 0 began.
    started_ticks_us = 0
    # A bus that is not `in_bursts` has a `playlist`, if this is set to a power of two before `ring_shape`.
    # Frame n is what entry n % length names: the `usual_frame`, or one from `make_frame`. Hardware puts
    # the usual frame back into each entry as it takes it, so whatever is entered happens once.
    playlist_length = 0
    playlist: "Any" = None
    usual_frame = 0

    if TYPE_CHECKING:  # so that the interface costs no heap

        def __init__(self, board: "Board", wires: Wires) -> None:
            """Touches no hardware. Raises ValueError if the board cannot serve these wires."""

        def pace(self, words: int, rate_hz: float, parts: int = 1) -> "list[int]":
            """Plan for frames of `words` in `parts` of equal length. Returns the true rate as a fraction.

            `words * rate_hz` must not exceed `max_words_per_second`.
            """

        def ring_shape(self, words: int, stride: int, chunk_frames: int) -> "tuple[int, int]":
            """The (capacity, chunk) in frames that a ring in this much memory must have."""

        def open(self) -> None:
            """Take the pins and the peripherals, after `pace`."""

        def is_open(self) -> bool:
            """Whether `open` has been called, and `close` has not."""

        def transfer(self, chip: int, commands: "list[int]") -> "list[int]":
            """While open and not started: send commands, and return what came in during each."""

        def start(self, ring: "SampleRing", lead_in: "Slots", frames: "list[Slots]") -> None:
            """Send up to two words for each chip once, and then `frames` in turn, for ever."""

        def position(self) -> int:
            """Interrupt-safe: the index of the frame under way, modulo 2**30."""

        def replace(self, slot: int, command: int) -> None:
            """Change a command of the only frame, from now on."""

        def reply(self, word: int) -> "int | None":
            """This word of the newest frame, unsigned. None until the last `replace` has taken effect."""

        def make_frame(self, commands: "dict[int, int]") -> "tuple[int, Any]":
            """The usual frame with other commands in some slots: its name, and storage to hold on to."""

        def playlist_cursor(self) -> "Any":
            """Interrupt-safe: a live word that holds 4 × the entry taken next, modulo the playlist."""

        def stop(self) -> None:
            """End the frames between two words, and commit the whole ones. Safe to repeat."""

        def close(self) -> None:
            """Stop, and free the peripherals. Safe to repeat, and after an `open` that failed."""
