"""The word bus on the RP2040 and RP2350: PIO clocks the words, and DMA feeds it without the CPU.

    playlist -> pointer channel -> command channel -> PIO -> `RingDma`
        ^            |
        '--- eraser channel

The command channel sends a list of slots and starts the pointer channel, which hands it the next
list. Without a playlist that is always the same one.
"""

from array import array

from machine import Pin
from micropython import const
from rp2 import DMA, PIO, StateMachine
from uctypes import addressof

from drivers.borrow import borrow
from drivers.ring import COUNT_MASK
from drivers.rp2.dma import READ_TRIGGER, aligned_table, halt, register_address
from drivers.rp2.paced_bus import PacedBus
from drivers.rp2.ring_dma import RingDma
from drivers.ticks import sleep_us, ticks_add, ticks_us
from drivers.word_bus import KEEP

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.ring import SampleRing
    from drivers.word_bus import Slots

# State machine 0 of PIO 0, and its requests to DMA.
_MACHINE = const(0)
_TX_DREQ = const(0)
_RX_DREQ = const(4)
# A changed command may be behind two frames in the FIFO, and its reply comes in the frame after.
_REPLACE_FRAMES = const(5)


class Bus(PacedBus):
    _program: "Any" = None
    _machine: "Any" = None
    _channels: "Any" = None

    def open(self) -> None:
        wires = self.wires
        if self._program is None:
            program = borrow("drivers.rp2.word_bus_pio").program
            self._program = program(len(wires.selects), wires.command_bits, wires.double_rate)
        self._reset_machine()

    def is_open(self) -> bool:
        return self._machine is not None

    def _reset_machine(self) -> None:
        wires, machine = self.wires, StateMachine(_MACHINE)
        machine.init(
            self._program,
            freq=256 * self.board.cpu_hz // self.divider,
            sideset_base=Pin(wires.sclk),
            out_base=Pin(wires.mosi),
            set_base=Pin(wires.selects[0]),
            in_base=Pin(wires.miso, Pin.IN, Pin.PULL_UP),
        )
        self._machine = machine
        while machine.rx_fifo():
            machine.get()

    def transfer(self, chip: int, commands: "list[int]") -> "list[int]":
        machine, wires = self._machine, self.wires
        machine.active(1)
        replies = []
        for command in commands:
            machine.put(self._encode([(chip, command, KEEP)], 1))
            replies.append(machine.get() & (1 << wires.command_bits * wires.reply_words) - 1)
        return replies

    def _encode(self, slots: "Slots", per_frame: int) -> "array":
        """Slots as the PIO program takes them, at the pace of `per_frame` in a frame; 1 means no pauses."""
        wires = self.wires
        is_long, pause_bits = wires.command_bits == 32, 16 - len(wires.selects)
        words = array("I")
        for slot, (chip, command, keep) in enumerate(slots):
            cycles = self.slot_start(slot + 1, per_frame) - self.slot_start(slot, per_frame)
            # Pushing a reply takes a cycle, and so does swapping its halves.
            pause = cycles - self.word_cycles + 1 + is_long - keep if per_frame > 1 else 0
            if is_long:
                words.append(command)
                words.append((0, 1, 3)[keep] << 30 | pause)
            else:
                words.append(((chip << 16 | command) << 1 | keep) << pause_bits | pause)
        return words

    def start(self, ring: "SampleRing", lead_in: "Slots", frames: "list[Slots]") -> None:
        machine = self._machine
        self._ring = ring
        self._replaced_at = 0
        self._commands = array("I")
        for slots in frames:
            self._commands.extend(self._encode(slots, len(slots)))
        self._usual_commands = self._commands[:] if self.playlist_length else self._commands
        self.usual_frame = addressof(self._commands)
        self.playlist, ring_size = aligned_table(ring, self.playlist_length or 1, self.usual_frame, 0)
        self._drain()
        machine.active(0)
        machine.put(self._encode(lead_in, len(frames[0])))
        self._receiver = RingDma()
        self._channels = []
        self._start_sending(ring_size)
        rate_hz = self.rate[0] / self.rate[1]
        self._receiver.start(ring, machine, _RX_DREQ, rate_hz, self.wires.reply_words)
        # A chip takes a sample when the word after its command begins.
        slot_us = round(1_000_000 / rate_hz / len(frames[0]))
        machine.active(1)
        self.started_ticks_us = ticks_add(ticks_us(), slot_us)

    def _start_sending(self, ring_size: int) -> None:
        for _ in range(3 if self.playlist_length else 2):
            self._channels.append(DMA())
        sender, pointer, last = self._channels[0], self._channels[1], self._channels[-1]
        self._pointer_registers = pointer.registers  # the first is its read address
        if self.playlist_length:
            self._erased_to = array("I", [self.usual_frame])
            control = last.pack_ctrl(inc_read=0, chain_to=last.channel, ring_size=ring_size, ring_sel=1)
            last.config(read=self._erased_to, write=self.playlist, count=1, ctrl=control)
        control = sender.pack_ctrl(
            inc_write=0, treq_sel=_TX_DREQ, high_pri=1, chain_to=pointer.channel, ring_size=0, ring_sel=0
        )
        sender.config(write=self._machine, count=len(self._commands), ctrl=control)
        pointer.config(
            read=self.playlist,
            write=register_address(sender, READ_TRIGGER),
            count=1,
            ctrl=pointer.pack_ctrl(inc_write=0, chain_to=last.channel, ring_size=ring_size, ring_sel=0),
            trigger=True,
        )

    def position(self) -> int:
        return self._receiver.position()

    def replace(self, slot: int, command: int) -> None:
        self._put_command(self._commands, slot, command)
        self._replaced_at = self.position()

    def _put_command(self, words: "array", slot: int, command: int) -> None:
        if self.wires.command_bits == 32:
            words[2 * slot] = command
        else:
            shift = 17 - len(self.wires.selects)
            words[slot] ^= ((words[slot] >> shift ^ command) & 0xFFFF) << shift

    def reply(self, word: int) -> "int | None":
        ring = self._ring
        while True:
            written, write_frame = ring.written, ring.write_frame
            position = self.position()
            if written == ring.written:
                break
        if (position - self._replaced_at) & COUNT_MASK < _REPLACE_FRAMES:
            return None
        frame = (write_frame + ((position - written) & COUNT_MASK) - 1) % ring.capacity_frames
        return ring.samples[frame * ring.stride + word] & 0xFFFF

    def make_frame(self, commands: "dict[int, int]") -> "tuple[int, Any]":
        words = self._usual_commands[:]  # unlike array(), a slice makes no integer of each word
        for slot, command in commands.items():
            self._put_command(words, slot, command)
        return addressof(words), words

    def playlist_cursor(self) -> "Any":
        return self._pointer_registers

    def _drain(self) -> None:
        """Wait until the word under way and the four that the FIFO may hold are sent."""
        while self._machine.tx_fifo() and self._machine.active():
            pass
        sleep_us(self.word_cycles * self.divider // (256 * self.board.cpu_hz // 1_000_000) + 1)

    def stop(self) -> None:
        if self._channels is None:
            return
        halt(self._channels)
        self._drain()
        self._receiver.close()
        while self._channels:
            self._channels.pop().close()
        self._channels = None
        self._reset_machine()

    def close(self) -> None:
        if self._machine is not None:
            self.stop()
            self._drain()
            self._machine.active(0)
            self._machine = None
            PIO(0).remove_program(self._program)
