"""The last stage: encodes a tap's blocks into packets, and accounts for every frame it cannot send."""

import json

from micropython import const

from drivers.ring import Block
from drivers.ticks import ticks_diff, ticks_us
from firmware.memory import EVENT_RESERVE_BYTES
from firmware.pipeline import Stage
from protocols import packets
from protocols.outbox import END_RESERVE_BYTES

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from protocols.codecs import Encoder
    from protocols.outbox import Outbox

_LEAST_HALF_SAMPLES = const(500)


class Stream(Stage):
    def __init__(
        self, number: int, info: "dict[str, Any]", encoder: "Encoder", outbox: "Outbox", packet_frames: int
    ) -> None:
        self.info = info
        self.encoder = encoder
        self.lost_frames = 0
        self.next_index = 0
        self.encode_us = 0
        self.encoded_samples = 0
        self._number = number
        self._outbox = outbox
        self.packet_frames = packet_frames
        self._gathered: Block | None = None
        self._gap_first = 0
        self._gap_frames = 0
        self._gap_cause = ""

    def gather_in(self, block: "Block | None") -> None:
        """Join short blocks here, so that a decimated or low-latency pipeline still sends full packets."""
        self._gathered = block
        if block is not None:
            block.frames = 0

    def write(self, block: Block) -> None:
        self.next_index = block.first_index + block.frames
        if block.gap_cause:
            self._send_gathered()
            self._lose(block.first_index, block.frames, block.gap_cause)
            self._send_gap(EVENT_RESERVE_BYTES, self.packet_frames)
        elif not block.frames:
            return
        elif self._gathered is None:
            self._send(block.samples, block.first_index, block.frames)
        else:
            self._gather(block, self._gathered)

    def finish(self) -> None:
        self._send_gathered()
        self._send_gap(0)

    def _gather(self, block: Block, gathered: Block) -> None:
        if gathered.frames + block.frames > self.packet_frames:
            self._send_gathered()
        if 2 * block.frames > self.packet_frames and not gathered.frames:
            self._send(block.samples, block.first_index, block.frames)
            return
        if not gathered.frames:
            gathered.first_index = block.first_index
        start, count = gathered.frames * block.channels, block.frames * block.channels
        gathered.samples[start : start + count] = block.samples[:count]
        gathered.frames += block.frames
        if gathered.frames + block.frames > self.packet_frames:
            self._send_gathered()

    def _send_gathered(self) -> None:
        gathered = self._gathered
        if gathered is not None and gathered.frames:
            self._send(gathered.samples, gathered.first_index, gathered.frames)
            gathered.frames = 0

    def _send(self, samples: memoryview, first_index: int, frames: int) -> None:
        needed = self.encoder.max_bytes(frames)
        # The gap's packet waits until the data after it fits too, so that one outage is one gap.
        if self._gap_frames and self._outbox.reserve(needed, EVENT_RESERVE_BYTES + END_RESERVE_BYTES) >= 0:
            self._send_gap(END_RESERVE_BYTES)
        offset = -1 if self._gap_frames else self._outbox.reserve(needed, EVENT_RESERVE_BYTES)
        if offset < 0:
            self._send_halves(samples, first_index, frames)
            return
        started_us = ticks_us()
        end = self.encoder.encode(samples, frames, self._outbox.buffer, offset)
        self.encode_us += ticks_diff(ticks_us(), started_us)
        self.encoded_samples += frames * self.encoder.channels
        self._outbox.commit(packets.DATA, self._number, first_index, end)

    def _send_halves(self, samples: memoryview, first_index: int, frames: int) -> None:
        """An encoder needs room for its worst case, so two small packets often fit where one does not."""
        # An even number, to keep the second half aligned.
        half = frames >> 2 << 1
        skipped = half * self.encoder.channels
        if self._gap_frames or skipped < _LEAST_HALF_SAMPLES:
            self._lose(first_index, frames, "link")
        else:
            self._send(samples, first_index, half)
            self._send(samples[skipped:], first_index + half, frames - half)

    def _lose(self, first_index: int, frames: int, cause: str) -> None:
        self.encoder.restart()
        if cause not in ("untriggered", "blanked"):
            self.lost_frames += frames
        if self._gap_frames and cause != self._gap_cause and not self._send_gap(END_RESERVE_BYTES):
            cause = "link"  # with the buffer this full, these frames could not have been sent anyway
        if not self._gap_frames:
            self._gap_first = first_index
        self._gap_frames += frames
        self._gap_cause = cause

    def _send_gap(self, spare_bytes: int, at_least_frames: int = 1) -> bool:
        if self._gap_frames < at_least_frames:
            return False
        payload = json.dumps({"frames": self._gap_frames, "cause": self._gap_cause}).encode()
        if not self._outbox.put(packets.GAP, self._number, self._gap_first, payload, spare_bytes):
            return False
        self._gap_frames = 0
        return True
