"""Shares out the heap. Code takes half of a Pico's, so the resend buffer gets what the settings leave."""

import gc

from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from firmware.pipeline import Pipeline
    from firmware.stream import Stream

# Room in the resend buffer that data leaves to events, and that events leave to a recording's end.
EVENT_RESERVE_BYTES = const(4096)
END_RESERVE_BYTES = const(1024)

# For garbage, commands and replies. The resend buffer shrinks to keep the first, and settings are
# refused that would not leave the second.
_WANTED_FREE_BYTES = const(34_000)
_LEAST_FREE_BYTES = const(12_000)
# What a front end and a session take once a recording runs.
_STARTING_BYTES = const(5000)
_STEP_BYTES = const(1024)
_FRAME_WORDS = const(26)
_IDLE_GARBAGE_BYTES = const(4096)


def plan(pipeline: "Pipeline", streams: "list[Stream]") -> "int | None":
    """Set `pipeline.resend_bytes`, and return the heap that will be free while recording, if known."""
    board = pipeline.board
    gc.collect()
    free: int | None = gc.mem_free()  # type: ignore[attr-defined]
    if free is None:
        return None
    free += len(pipeline.outbox.buffer) - _STARTING_BYTES - 2 * pipeline.raw.channels * pipeline.block_frames
    for tap in pipeline.outputs:
        if pipeline.has_short_blocks(tap):
            free -= 2 * tap.channels * pipeline.frames_per_block(tap)
    least = _least_resend_bytes(streams)
    size = min(board.resend_bytes, max(least, (free - _WANTED_FREE_BYTES) // _STEP_BYTES * _STEP_BYTES))
    if free - size < _LEAST_FREE_BYTES:
        raise ValueError(
            "these settings need %d kB more memory than the %s has; use fewer channels, a lower"
            " node.block_ms, codec.name = fast, or a Pico 2"
            % ((_LEAST_FREE_BYTES + size - free + 999) // 1000, board.name)
        )
    pipeline.resend_bytes = size
    return free - size


def _least_resend_bytes(streams: "list[Stream]") -> int:
    """One packet being written and one awaiting its acknowledgement, beside the reserves."""
    largest = max([stream.encoder.max_bytes(stream.packet_frames) for stream in streams] + [_STEP_BYTES])
    return 2 * largest + EVENT_RESERVE_BYTES + END_RESERVE_BYTES


def begin_recording(pipeline: "Pipeline", streams: "list[Stream]") -> None:
    """Give the outbox its buffer, or a smaller one if the heap has no piece that large."""
    outbox, size = pipeline.outbox, pipeline.resend_bytes
    while len(outbox.buffer) != size:
        try:
            outbox.allocate(size)
        except MemoryError:
            size -= _STEP_BYTES
            if size < _least_resend_bytes(streams):
                raise ValueError("the node's memory is in pieces too small for these settings; restart it")
    # From here on the garbage is small and short-lived, and collecting it costs time.
    gc.threshold(-1)


def keep_compact() -> None:
    """Collect often, so that code and settings are loaded side by side, not strewn among garbage."""
    gc.threshold(_IDLE_GARBAGE_BYTES)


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
