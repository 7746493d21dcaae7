"""The way of a block, from the front end through the stages to the streams that are sent."""

import json

from micropython import const

from drivers.ring import COUNT_MASK, Block
from firmware.memory import LEAST_RING_BYTES
from protocols import packets
from protocols.outbox import END_RESERVE_BYTES

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from drivers.board import Board
    from drivers.front_end import FrontEnd
    from drivers.ring import Watcher
    from protocols.outbox import Outbox

# The ring outlasts a garbage collection, and the catching up after it.
_RING_S = 0.1
# Long enough that the bytecode around a block takes about a fifth of the CPU at most.
_BLOCKS_PER_SECOND = const(100)
_WIDE_BLOCK_SAMPLES = const(5120)


class Stage:
    """Takes the blocks of a tap. They come in order, gaps included, with nothing left out."""

    def write(self, block: Block) -> None:
        """Use a block, or note its gap. The block is shared and reused: neither change nor keep it."""
        raise NotImplementedError

    def finish(self) -> None:
        """The recording ends: pass on what is held back."""


class Tap(Stage):
    """A described signal that stages can listen to. Whoever makes the signal writes to it."""

    def __init__(self, name: str, info: "dict[str, Any]", max_frames: int) -> None:
        self.name = name
        self.info = info
        self.max_frames = max_frames
        self.channels = len(info["labels"])
        self.rate_hz: float = info["rate"][0] / info["rate"][1]
        # The share of the time for which it carries data.
        self.share = 1.0
        self.stages: list[Stage] = []

    def write(self, block: Block) -> None:
        for stage in self.stages:
            stage.write(block)

    def finish(self) -> None:
        for stage in self.stages:
            stage.finish()


class Pipeline:
    def __init__(self, board: "Board", front_end: "FrontEnd", block_ms: float, outbox: "Outbox") -> None:
        self.board = board
        self.front_end = front_end
        self.outbox = outbox
        self.block_ms = block_ms
        front_end.report = self.report
        self.raw = Tap("signal", front_end.info, 0)
        samples_per_second = self.raw.channels * self.raw.rate_hz
        frame_bytes = getattr(front_end, "ring_frame_bytes", 2 * self.raw.channels)
        wanted_bytes = int(_RING_S * self.raw.rate_hz) * frame_bytes
        # The ring may shrink where the heap is short, but the front end or a part can forbid less than this.
        self.least_ring_bytes = front_end.least_ring_bytes
        self.ring_bytes = max(
            self.least_ring_bytes, min(board.ring_bytes, max(LEAST_RING_BYTES, wanted_bytes))
        )
        # The ring holds three blocks at least.
        self._block_samples = min(
            self.ring_bytes // 6, max(LEAST_RING_BYTES // 6, int(samples_per_second / _BLOCKS_PER_SECOND))
        )
        if hasattr(front_end, "ring_frame_bytes"):
            # Such a ring never hands out more at a time.
            self._block_samples = min(self._block_samples, _WIDE_BLOCK_SAMPLES)
        self.raw.max_frames = self.frames_per_block(self.raw)
        # The main signal. A filter puts its own output here.
        self.signal = self.raw
        # The taps that are sent to the host; the first is stream 0.
        self.outputs = [self.raw]
        # A part that must react sooner lowers these: the frames per block, and per interrupt.
        self.block_frames = self.chunk_frames = self.raw.max_frames
        # Runs in the sampling interrupt; see `SampleRing.watcher`.
        self.watcher: Watcher | None = None
        # Each is called with (kind, sample_index, fields) for every event.
        self.listeners: list[Callable[[str, int, dict[str, Any]], None]] = []
        # Predicted CPU cycles per second, by name, and link bytes per second.
        self.costs = {"sampling": front_end.cycles_per_sample * self.raw.channels * self.raw.rate_hz}
        self.bytes_per_second = 0.0
        # Goes into the recording's description, by section: what a part made of its settings.
        self.notes: dict[str, Any] = {}
        self.next_index = 0
        self.lost_events = 0
        self._reported_lost_events = 0

    def frames_per_block(self, tap: Tap) -> int:
        """The most frames that `node.block_ms` and the board's buffers allow."""
        return max(1, min(int(tap.rate_hz * self.block_ms / 1000), self._block_samples // tap.channels))

    def has_short_blocks(self, tap: Tap) -> bool:
        """Whether a tap's blocks are at most half of what a packet should hold."""
        frames = min(tap.max_frames, self.block_frames * tap.rate_hz / self.raw.rate_hz)
        return 2 * frames <= self.frames_per_block(tap)

    def dismantle(self) -> None:
        """Let go of the stages, since parts keep a pipeline until they are given the next."""
        for tap in [self.raw, self.signal] + self.outputs:
            tap.stages = []
        self.listeners, self.watcher = [], None

    def index_of(self, position: int) -> int:
        """The whole sample index for a recent `FrontEnd.position()`."""
        half = (COUNT_MASK >> 1) + 1
        return self.next_index + ((position - self.next_index + half) & COUNT_MASK) - half

    def report(self, kind: str, position: "int | None" = None, **fields: "Any") -> None:
        """Emit an event at a recent `FrontEnd.position()`, by default the present one."""
        self.emit(kind, self.index_of(self.front_end.position() if position is None else position), **fields)

    def emit(self, kind: str, sample_index: int, **fields: "Any") -> None:
        """Record an event. Its index, and `frames` for a duration, count the front end's samples."""
        for listener in self.listeners:
            listener(kind, sample_index, fields)
        fields["kind"] = kind
        self.send_events(packets.EVENT, sample_index, json.dumps(fields).encode(), 1)

    def send_events(
        self, packet_kind: int, sample_index: int, payload: "bytes | memoryview", count: int
    ) -> None:
        """Queue a packet of `count` events, or count them as lost if the resend buffer is full."""
        self.report_lost_events(END_RESERVE_BYTES)
        if not self.outbox.put(packet_kind, 0, max(0, sample_index), payload, END_RESERVE_BYTES):
            self.lost_events += count

    def report_lost_events(self, spare_bytes: int) -> None:
        count = self.lost_events - self._reported_lost_events
        if count:
            payload = json.dumps({"kind": "events-lost", "count": count}).encode()
            if self.outbox.put(packets.EVENT, 0, self.next_index, payload, spare_bytes):
                self._reported_lost_events += count
