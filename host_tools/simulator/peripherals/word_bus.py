"""Stands in for the PIO and DMA of `drivers.rp2.word_bus`. It works in arrears, a chunk at a time."""

from array import array
from types import SimpleNamespace
from typing import Any

import numpy as np

from host_tools.simulator import node_module
from host_tools.simulator.clock import Alarm
from host_tools.simulator.hardware import Hardware
from host_tools.simulator.intan.headstage import BusFrame, Headstage

_COUNT_MASK = 0x3FFFFFFF
_REPLACE_FRAMES = 5
Slots = list[tuple[int, int, int]]


def build(hardware: Hardware) -> SimpleNamespace:
    return SimpleNamespace(Bus=lambda board, wires: Bus(hardware, board, wires))


_PacedBus: Any = node_module("drivers.rp2.paced_bus").PacedBus


class Bus(_PacedBus):
    def __init__(self, hardware: Hardware, board: Any, wires: Any) -> None:
        super().__init__(board, wires)
        self._hardware, self._clock = hardware, hardware.clock
        self._headstage: Headstage | None = None
        self._alarm: Alarm | None = None

    def open(self) -> None:
        wires = self.wires
        headstage = self._hardware.devices.get(("spi", wires.sclk))
        if headstage is None or headstage.pins != (wires.sclk, wires.mosi, wires.miso, wires.selects[0]):
            headstage = Headstage([], None, float)  # type: ignore[arg-type]
        self._headstage = headstage
        self._cycle_ns = self.divider / 256 * 1e9 / self.board.cpu_hz

    def is_open(self) -> bool:
        return self._headstage is not None

    def transfer(self, chip: int, commands: list[int]) -> list[int]:
        if self._headstage is None or self._alarm is not None:
            raise RuntimeError("the bus takes single words only while it is open and not started")
        wires, replies = self.wires, []
        for command in commands:
            now_ns = self._clock.now_ns
            replies.append(
                self._headstage.exchange(chip, command, now_ns, wires.command_bits, wires.double_rate)
            )
            self._clock.advance(round(self.word_cycles * self._cycle_ns))
        return replies

    def start(self, ring: Any, lead_in: Slots, frames: list[Slots]) -> None:
        for chip, command, _ in lead_in:
            self.transfer(chip, [command])
        self._ring = ring
        self._rows = np.frombuffer(ring.samples, np.uint16).reshape(-1, ring.stride)
        self._frames = [self._frame(slots) for slots in frames]
        self._usual_slots = frames[0]
        self._made_frames: dict[int, BusFrame] = {}
        self.playlist = array("I", [self.usual_frame] * self.playlist_length)
        self._sent = self._committed = self._replaced_at = 0
        self._started_ns = self._clock.now_ns
        self.started_ticks_us = (self._clock.start_us + self._started_ns // 1000) & _COUNT_MASK
        self._headstage.catch_up = self._catch_up  # type: ignore[union-attr]
        self._hardware.on_close.append(self._halt)
        self._await_chunk()

    def position(self) -> int:
        return (self._committed if self._alarm is None else self._due()) & _COUNT_MASK

    def replace(self, slot: int, command: int) -> None:
        self._catch_up()
        self._frames = [self._frame(self._frames[0].slots, {slot: command})]
        self._replaced_at = self._sent

    def reply(self, word: int) -> int | None:
        if self._due() - self._replaced_at < _REPLACE_FRAMES:
            return None
        self._catch_up()
        return int(self._rows[(self._sent - 1) % len(self._rows), word])

    def make_frame(self, commands: dict[int, int]) -> tuple[int, Any]:
        self._catch_up()  # older frames may be dropped next
        storage = _Storage(self._made_frames, max(self._made_frames, default=0) + 1)
        self._made_frames[storage.name] = self._frame(self._usual_slots, commands)
        return storage.name, storage

    def playlist_cursor(self) -> Any:
        self._catch_up()
        return array("I", [(self._sent + 1) % self.playlist_length << 2])

    def stop(self) -> None:
        if self._alarm is not None:
            self._halt()
            self._ring.watcher = None
            self._ring.commit(self._sent - self._committed)
            self._committed = self._sent

    def close(self) -> None:
        self.stop()
        self._headstage = None

    def _frame(self, slots: Any, commands: dict[int, int] | None = None) -> BusFrame:
        changed = commands or {}
        return BusFrame(
            [(chip, changed.get(slot, command), keep) for slot, (chip, command, keep) in enumerate(slots)],
            [self.slot_start(slot, len(slots)) * self._cycle_ns for slot in range(len(slots))],
        )

    def _due(self) -> int:
        return (self._clock.now_ns - self._started_ns) * self.rate[0] // (self.rate[1] * 10**9)

    def _await_chunk(self) -> None:
        end = self._committed + self._ring.chunk_frames
        self._alarm = self._clock.call_at(
            self._started_ns - (-end * self.rate[1] * 10**9 // self.rate[0]), self._on_chunk
        )

    def _on_chunk(self) -> None:
        self._catch_up()
        self._committed += self._ring.chunk_frames
        self._await_chunk()
        self._hardware.interrupt(self._ring.commit, self._ring.chunk_frames, hard=True)

    def _halt(self) -> None:
        if self._alarm is not None:
            self._catch_up()
            self._send_unfinished_frame()
            self._alarm.cancel()
            self._alarm = None
            self._hardware.on_close[:] = [each for each in self._hardware.on_close if each != self._halt]

    def _send_unfinished_frame(self) -> None:
        frame, _ = self._next_run(1)
        start_ns = self._started_ns + self._sent * self.frame_cycles * self._cycle_ns
        sent = sum(start_ns + offset_ns < self._clock.now_ns for offset_ns in frame.offsets_ns)
        unkept = [(chip, command, 0) for chip, command, _ in frame.slots[:sent]]
        self._headstage.repeat(BusFrame(unkept, frame.offsets_ns[:sent]), start_ns, 0, 1, self.wires)  # type: ignore[union-attr]

    def _catch_up(self) -> bool:
        """Send every frame that is over by now. False if the bus is not running."""
        if self._alarm is None or self._headstage is None:
            return False
        period_ns, due = self.frame_cycles * self._cycle_ns, self._due()
        while self._sent < due:
            row = self._sent % len(self._rows)
            frame, count = self._next_run(min(due - self._sent, len(self._rows) - row))
            start_ns = self._started_ns + self._sent * period_ns
            self._sent += count
            self._rows[row : row + count] = self._headstage.repeat(
                frame, start_ns, period_ns, count, self.wires
            )
        return True

    def _next_run(self, most: int) -> tuple[BusFrame, int]:
        """The next frame, and how often it comes in a row."""
        if len(self._frames) > 1:
            return self._frames[self._sent % len(self._frames)], 1
        for count in range(most if self.playlist_length else 0):
            entry = (self._sent + count) % self.playlist_length
            if (name := self.playlist[entry]) != self.usual_frame:
                if count:
                    return self._frames[0], count
                self.playlist[entry] = self.usual_frame
                if name not in self._made_frames:
                    raise RuntimeError("the playlist names a frame whose memory has been given up")
                return self._made_frames[name], 1
        return self._frames[0], most


class _Storage:
    """Like the memory of a real frame, it takes the frame with it when it is dropped."""

    def __init__(self, frames: dict[int, BusFrame], name: int) -> None:
        self._frames, self.name = frames, name

    def __del__(self) -> None:
        self._frames.pop(self.name, None)
