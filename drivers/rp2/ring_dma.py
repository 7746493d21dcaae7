"""Fills a sample ring from a peripheral by DMA, with a hard interrupt after each chunk.

The data channel moves one chunk and starts the pointer channel, which hands it the next chunk's
address from a circular table. Neither ever waits for the CPU: the interrupt only takes note.
"""

from rp2 import DMA
from uctypes import addressof

from drivers.ring import COUNT_MASK, SampleRing
from drivers.rp2.dma import WRITE_TRIGGER, aligned_table, halt, register_address
from drivers.ticks import ticks_diff, ticks_us

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class RingDma:
    def __init__(self) -> None:
        self._channels: list[Any] = []
        self._data: Any = None

    def start(
        self, ring: SampleRing, source: "Any", dreq: int, rate_hz: float, size: int = 1, bswap: bool = False
    ) -> None:
        """`ring` has a shape from `ring_shape`. Each transfer moves 2**size bytes."""
        self._ring = ring
        self._base = addressof(ring.samples)
        self._frame_bytes = 2 * ring.stride
        self._chunk_bytes = ring.chunk_frames * self._frame_bytes
        self._chunks = ring.capacity_frames // ring.chunk_frames
        self._lap_us = min(int(ring.capacity_frames * 1e6 / rate_hz), 1 << 28)
        self._late_us = self._lap_us >> 1
        self._table, ring_size = aligned_table(self._chunks)
        for chunk in range(self._chunks):
            self._table[chunk] = self._base + chunk * self._chunk_bytes
        for _ in range(2):
            self._channels.append(DMA())
        data, pointer = self._channels
        control = data.pack_ctrl(
            size=size,
            bswap=bswap,
            inc_read=0,
            treq_sel=dreq,
            high_pri=1,
            irq_quiet=0,
            chain_to=pointer.channel,
            ring_size=0,
            ring_sel=0,
        )
        data.config(read=source, write=self._base, count=self._chunk_bytes >> size, ctrl=control)
        self._data = data
        self._seen_us = ticks_us()
        data.irq(self._on_chunk, hard=True)
        pointer.config(
            read=self._table,
            write=register_address(data, WRITE_TRIGGER),
            count=1,
            ctrl=pointer.pack_ctrl(inc_write=0, chain_to=pointer.channel, ring_size=ring_size, ring_sel=0),
            trigger=True,
        )

    def position(self) -> int:
        """Interrupt-safe: the index of the frame being written, modulo 2**30."""
        ring = self._ring
        while True:
            written, write_frame = ring.written, ring.write_frame
            if self._data is None:
                return written
            frame = (self._data.write - self._base) // self._frame_bytes
            if written == ring.written:
                return (written + (frame - write_frame) % ring.capacity_frames) & COUNT_MASK

    def close(self) -> None:
        """Commit the whole frames of the last chunk, and free the channels. Safe to repeat."""
        if self._data is not None:
            self._data.irq(None)
        halt(self._channels)
        if self._data is not None:
            ring = self._ring
            ring.watcher = None
            self._on_chunk(self._data)
            ring.commit((self.position() - ring.written) & COUNT_MASK)
            self._data = None
        while self._channels:
            self._channels.pop().close()

    def _on_chunk(self, data: "Any") -> None:
        """Hard interrupt: commit by the DMA's address, since late interrupts merge into one."""
        ring = self._ring
        frame = (data.write - self._base) // self._chunk_bytes % self._chunks * ring.chunk_frames
        now_us = ticks_us()
        if ticks_diff(now_us, self._seen_us) > self._late_us:
            self._count_laps(frame, ticks_diff(now_us, self._seen_us))
        self._seen_us = now_us
        while ring.write_frame != frame:
            ring.commit(ring.chunk_frames)

    def _count_laps(self, frame: int, elapsed_us: int) -> None:
        """Hard interrupt: an address cannot tell how often DMA went round meanwhile, but the clock can."""
        ring = self._ring
        chunks = (frame - ring.write_frame) % ring.capacity_frames // ring.chunk_frames
        laps = (elapsed_us - self._lap_us // self._chunks * chunks + self._late_us) // self._lap_us
        if laps > 0:
            ring.written = (ring.written + laps * ring.capacity_frames) & COUNT_MASK
