"""One recording: moves blocks from the ring into the pipeline, from its description to its end."""

import json

from firmware import memory
from protocols import packets

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.ring import Block
    from firmware.pipeline import Pipeline
    from firmware.stream import Stream


class Recording:
    def __init__(self, pipeline: "Pipeline", streams: "list[Stream]", buffers: memory.Buffers) -> None:
        self.pipeline = pipeline
        self.streams = streams
        self.limit_frames: int | None = None
        self._limit_reason = ""
        self._ring_memory = buffers.ring
        self._block: Block = buffers.blocks[0]
        for stream, block in zip(streams, buffers.blocks[1:]):
            stream.gather_in(block)

    def end_at(self, frames: int, reason: str) -> None:
        """End after exactly this many frames, unless an earlier end is set."""
        if self.limit_frames is None or frames < self.limit_frames:
            self.limit_frames, self._limit_reason = frames, reason

    def start(self, recording_id: int, description: "dict[str, Any]") -> None:
        pipeline = self.pipeline
        front_end = pipeline.front_end
        payload = json.dumps(description).encode()
        if len(payload) > min(packets.MAX_PAYLOAD_BYTES, len(pipeline.outbox.buffer) // 2):
            raise ValueError(
                "the recording's description takes %d bytes; use fewer or shorter labels" % len(payload)
            )
        try:
            front_end.start(self._ring_memory, min(pipeline.chunk_frames, pipeline.block_frames))
        except BaseException:
            front_end.stop()
            memory.keep_compact()
            raise
        memory.keep_compact(False)
        self._behind_frames = max(pipeline.block_frames, front_end.ring.capacity_frames // 4)
        front_end.ring.watcher = pipeline.watcher
        pipeline.outbox.begin(recording_id)
        pipeline.outbox.put(packets.DESCRIPTION, 0, 0, payload)

    def process(self, drain: bool = False) -> bool:
        """Pass one block through the pipeline. False if none was ready."""
        pipeline, block = self.pipeline, self._block
        wanted = None if self.limit_frames is None else self.limit_frames - pipeline.next_index
        if wanted is not None and wanted <= 0:
            return False
        front_end = pipeline.front_end
        last = wanted is not None and wanted <= front_end.ring.backlog()
        if not front_end.read(block, drain or last or front_end.finished):
            return False
        if wanted is not None and block.frames > wanted:
            block.frames = wanted
        block.first_index = pipeline.next_index
        pipeline.next_index += block.frames
        pipeline.raw.write(block)
        return True

    def empty_ring(self) -> None:
        """Before slow work, if a part cannot afford an overrun."""
        pipeline = self.pipeline
        if pipeline.least_ring_bytes:
            for _ in range(1 + pipeline.front_end.ring.backlog() // pipeline.block_frames):
                self.process(pipeline.watcher is not None)

    def is_behind(self) -> bool:
        """Whether the ring is nearer to losing samples than the resend buffer, after a pause."""
        ring = self.pipeline.front_end.ring
        backlog = ring.backlog()
        return (
            backlog > self._behind_frames and backlog > 2 * self.pipeline.outbox.fill() * ring.capacity_frames
        )

    def end_reason(self) -> "str | None":
        """Why the recording is over, if it is. Ask when `process` has nothing to do."""
        if self.limit_frames is not None and self.pipeline.next_index >= self.limit_frames:
            return self._limit_reason
        return "source-ended" if self.pipeline.front_end.finished else None

    def stop(self, reason: str, error: "str | None") -> None:
        """Stop sampling and send what is left. The end packet goes out whatever else fails."""
        pipeline = self.pipeline
        try:
            pipeline.front_end.stop()
            if error is None:
                while self.process(True):
                    pass
                pipeline.raw.finish()
            for stream in self.streams:
                stream.finish()
            pipeline.report_lost_events(0)
        finally:
            memory.keep_compact()
            ending = {"reason": reason, "frames": [stream.next_index for stream in self.streams]}
            if error is not None:
                ending["error"] = error[:200]
            pipeline.outbox.put(packets.END, 0, pipeline.next_index, json.dumps(ending).encode())

    def status(self, status: "dict[str, Any]") -> None:
        pipeline = self.pipeline
        ring = pipeline.front_end.ring
        status["sample_index"] = pipeline.next_index
        status["ring_fill"] = min(1, ring.backlog() / ring.capacity_frames)
        status["overruns"] = ring.overruns
        status["lost_frames"] = sum(stream.lost_frames for stream in self.streams)
        status["encoded_samples"] = sum(stream.encoded_samples for stream in self.streams)
        encode_us = sum(stream.encode_us for stream in self.streams)
        status["encode_cycles"] = encode_us * (pipeline.board.cpu_hz // 1_000_000)
        status["lost_events"] = pipeline.lost_events
        pipeline.front_end.status(status)
