"""Shares out the heap, and keeps it quick. docs/performance.md explains the figures.

Code takes half of a Pico's heap, and how much depends on the settings. So the large buffers are
allocated once the settings' code is loaded, and the resend buffer gets what is left. They stay until
the settings change, because a heap that has been in use has no large pieces.
"""

import gc
import sys

from micropython import const

from drivers.ring import Block, int16_buffer
from protocols.outbox import END_RESERVE_BYTES

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.pipeline import Pipeline
    from firmware.stream import Stream
    from protocols.outbox import Outbox

# Room in the resend buffer that data leaves to events.
EVENT_RESERVE_BYTES = const(4096)
LEAST_RING_BYTES = const(16384)

# For garbage, commands and replies. The resend buffer shrinks to keep the first, and settings are
# refused that would not leave the second.
_WANTED_FREE_BYTES = const(32_000)
_LEAST_FREE_BYTES = const(12_000)
# A stream this fast gains more from the buffer than from rarer collections.
_FAST_BYTES_PER_SECOND = const(300_000)
_FAST_FREE_BYTES = const(20_000)
# A garbage collection within a command, and the wait for an acknowledgement.
_PAUSE_S = 0.15
# What a front end and a session take once a recording runs.
_STARTING_BYTES = const(2000)
_STEP_BYTES = const(1024)
_LOADING_GARBAGE_BYTES = const(4096)
_IDLE_GARBAGE_BYTES = const(16384)
_FRAME_WORDS = const(26)


class Buffers:
    def __init__(self, outbox: "Outbox") -> None:
        self._outbox = outbox
        self.ring: Any = None
        self.release()

    def release(self) -> None:
        """The ring stays if it has the least size, since the next settings will need as large a piece."""
        if self.ring is not None and 2 * len(self.ring) > LEAST_RING_BYTES:
            self.ring = None
        # One for the ring to be read into, then one or None for each stream to gather short blocks in.
        self.blocks: list[Any] = []
        self._outbox.release()
        prepare_to_load()

    def provide(self, pipeline: "Pipeline", streams: "list[Stream]") -> "int | None":
        """Allocate them unless they are there. Returns the heap that a recording leaves free, if known.

        Raises MemoryError if they do not fit.
        """
        if not self.blocks:
            if self.ring is None or 2 * len(self.ring) != pipeline.ring_bytes:
                self._allocate_ring(pipeline.ring_bytes, pipeline.least_ring_bytes)
            blocks: list[Any] = [Block(pipeline.raw.channels, pipeline.block_frames)]
            for tap, stream in zip(pipeline.outputs, streams):
                blocks.append(
                    Block(tap.channels, stream.packet_frames) if pipeline.has_short_blocks(tap) else None
                )
            self._allocate_resend_buffer(pipeline, streams)
            self.blocks = blocks
            keep_compact()
        return _free_bytes()

    def _allocate_ring(self, size_bytes: int, least_bytes: int) -> None:
        """As wanted, or down to half of that if the heap has no piece so large."""
        self.ring, least = None, max(size_bytes // 2, min(size_bytes, LEAST_RING_BYTES), least_bytes)
        while self.ring is None:
            try:
                self.ring = int16_buffer(size_bytes // 2)
            except MemoryError:
                size_bytes -= 2 * _STEP_BYTES
                if size_bytes < least:
                    raise

    def _allocate_resend_buffer(self, pipeline: "Pipeline", streams: "list[Stream]") -> None:
        outbox, most_bytes = self._outbox, pipeline.board.resend_bytes
        # One packet being written and two awaiting their acknowledgement, beside the reserves.
        largest = max([stream.encoder.max_bytes(stream.packet_frames) for stream in streams] + [_STEP_BYTES])
        least = 2 * largest + EVENT_RESERVE_BYTES + END_RESERVE_BYTES
        if "detect" in pipeline.notes:
            # Spike packets are always in flight, and data needs the reserve beside them.
            least += EVENT_RESERVE_BYTES + int(min(pipeline.bytes_per_second, 60_000)) // 10
        least = min(most_bytes, least)
        if len(outbox.buffer) >= least:
            return  # it was not released, because a host has yet to get some of it
        outbox.allocate(0)
        size, free = most_bytes, _free_bytes()
        if free is not None:
            if free - least < _LEAST_FREE_BYTES:
                raise MemoryError
            kept = (
                _FAST_FREE_BYTES if pipeline.bytes_per_second > _FAST_BYTES_PER_SECOND else _WANTED_FREE_BYTES
            )
            # A buffer that cannot outlast the node's own pauses gets half of what can be spared.
            pause_bytes = least - largest + int(_PAUSE_S * pipeline.bytes_per_second)
            wanted = max(free - kept, min(pause_bytes, (free + least - _LEAST_FREE_BYTES) // 2))
            size = max(least, min(size, wanted // _STEP_BYTES * _STEP_BYTES))
        while not outbox.buffer:
            try:
                outbox.allocate(size)
            except MemoryError:
                if size == least:
                    raise
                size = max(least, size - _STEP_BYTES)


def _free_bytes() -> "int | None":
    gc.collect()
    free = gc.mem_free()  # type: ignore[attr-defined]
    return None if free is None else free - _STARTING_BYTES


def keep_compact(on: bool = True) -> None:
    """Collect often, so that what lasts lies side by side, not strewn among garbage. That costs time."""
    gc.threshold(_IDLE_GARBAGE_BYTES if on else -1)  # type: ignore[attr-defined]


def prepare_to_load() -> None:
    """Without the large buffers a collection is quick, and code is about to settle for good."""
    gc.threshold(_LOADING_GARBAGE_BYTES)  # type: ignore[attr-defined]


def forget_modules(prefix: str, kept: "tuple[str, ...]" = ()) -> None:
    """Let the modules whose names start like this be collected, once nothing uses them."""
    for name in sorted(sys.modules, reverse=True):
        if name.startswith(prefix) and name not in kept and sys.modules.pop(name) is not None:
            package, _, last = name.rpartition(".")
            if hasattr(sys.modules.get(package), last):
                delattr(sys.modules[package], last)


def skip_small_holes() -> None:
    """Keep allocation quick. Call it every few milliseconds while recording.

    Every call of a function with many locals takes its frame from the heap. MicroPython searches
    for room from the lowest free block on, so a few holes too small for a frame make every such
    call walk past all the code and buffers above them, at up to 60,000 cycles a time. Filling the
    holes with garbage moves the start of the search up to where there is room.
    """
    frame = (None,) * _FRAME_WORDS
    previous, address, room = 0, 1, id(frame)
    # A bound method takes one block. Its address falls if a collection comes between.
    while previous < address < room:
        previous, address = address, id(frame.count)
