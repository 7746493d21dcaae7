"""The word bus on the ESP32: a timer callback sends each frame through `machine.SPI`."""

from machine import SPI, Pin
from micropython import const

from drivers.esp32.frame_timer import FrameTimer
from drivers.word_bus import DISCARD, KEEP, Wires, WordBus

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.board import Board
    from drivers.ring import SampleRing
    from drivers.word_bus import Slots

_SCLK_HZ = const(8_000_000)
# An estimate: 28 µs in the SPI driver, and as much again for Python and chip select.
_WORD_US = const(60)


class Bus(WordBus):
    in_bursts = True
    # About half of the CPU.
    max_words_per_second = 8000
    # Even a burst is slow to a chip.
    peak_words_per_second = 1_000_000 // 28
    _spi: "Any" = None

    def __init__(self, board: "Board", wires: Wires) -> None:
        if wires.double_rate:
            raise ValueError(
                "an rhd2164 sends on both clock edges, which the %s's SPI cannot read; use a Pico"
                % board.name
            )
        self.board, self.wires = board, wires
        self.cycles_per_word = _WORD_US * (board.cpu_hz // 1_000_000)
        self._received = bytearray(wires.command_bits // 8)

    def pace(self, words: int, rate_hz: float, parts: int = 1) -> "list[int]":
        self._timer = FrameTimer(rate_hz)
        return self._timer.rate

    def ring_shape(self, words: int, stride: int, chunk_frames: int) -> "tuple[int, int]":
        return words // stride, 1

    def open(self) -> None:
        wires = self.wires
        self._selects = [Pin(number, Pin.OUT, value=1) for number in wires.selects]
        self._spi = SPI(
            1,
            baudrate=_SCLK_HZ,
            polarity=0,
            phase=0,
            sck=Pin(wires.sclk),
            mosi=Pin(wires.mosi),
            miso=Pin(wires.miso, Pin.IN, Pin.PULL_UP),
        )

    def is_open(self) -> bool:
        return self._spi is not None

    def transfer(self, chip: int, commands: "list[int]") -> "list[int]":
        replies = []
        for command in commands:
            self._send([self._encode((chip, command, DISCARD))], 0)
            replies.append(int.from_bytes(self._received, "big"))
        return replies

    def _encode(self, slot: "tuple[int, int, int]") -> "tuple[Any, bytes, int]":
        chip, command, keep = slot
        return self._selects[chip], command.to_bytes(len(self._received), "big"), keep

    def _send(self, slots: "list[tuple[Any, bytes, int]]", word: int) -> None:
        """Soft interrupt: exchange words, and put the kept replies into the ring from `word` on."""
        exchange, received = self._spi.write_readinto, self._received
        for select, command, keep in slots:
            select(0)
            exchange(command, received)
            select(1)
            if keep:
                first = -2 if keep == KEEP else 0
                self._ring.samples[word] = ((received[first] ^ 0x80) << 8 | received[first + 1]) - 0x8000
                word += 1

    def start(self, ring: "SampleRing", lead_in: "Slots", frames: "list[Slots]") -> None:
        self._ring = ring
        self._frames = [[self._encode(slot) for slot in slots] for slots in frames]
        self._turn = 0
        self._newest_word: int | None = None
        self._send([self._encode(slot) for slot in lead_in], 0)
        self.started_ticks_us = self._timer.start(ring, self._send_frame)

    def _send_frame(self, first_word: int, missed: int) -> None:
        """Soft interrupt: send the frame whose turn it is."""
        turn = (self._turn + missed) % len(self._frames)
        self._turn = turn + 1
        self._send(self._frames[turn], first_word)
        self._newest_word = first_word

    def position(self) -> int:
        return self._ring.written

    def replace(self, slot: int, command: int) -> None:
        select, _, keep = self._frames[0][slot]
        self._frames[0][slot] = (select, command.to_bytes(len(self._received), "big"), keep)
        self._newest_word = None

    def reply(self, word: int) -> "int | None":
        newest_word = self._newest_word
        return None if newest_word is None else self._ring.samples[newest_word + word] & 0xFFFF

    def stop(self) -> None:
        self._timer.stop()

    def close(self) -> None:
        self.stop()
        if self._spi is not None:
            self._spi.deinit()
            self._spi = None
