"""Fills a sample ring from a peripheral by DMA, with a hard interrupt after each chunk.

The data channel moves one chunk and starts the pointer channel, which hands it the next chunk's
address from a circular table. Neither ever waits for the CPU: the interrupt only takes note.
"""

from array import array

import micropython
from micropython import const
from rp2 import DMA
from uctypes import addressof

from drivers.ring import BELOW_WRAP, COUNT_MASK, SampleRing
from drivers.rp2.dma import WRITE_ADDRESS, WRITE_TRIGGER, aligned_table, halt, register_address
from drivers.ticks import ticks_us

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from viper import ptr32

# The interrupt's state. As attributes, these would cost it ten times as much.
_BASE = const(0)
_CHUNK_BYTES = const(1)
_CHUNK_FRAMES = const(2)
_CHUNK_MASK = const(3)
_LAP_US = const(4)
_COMMITTED = const(5)
_SEEN_US = const(6)
_WRITE_REGISTER = const(7)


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
        chunk_bytes = ring.chunk_frames * self._frame_bytes
        chunks = ring.capacity_frames // ring.chunk_frames
        lap_us = min(int(ring.capacity_frames * 1e6 / rate_hz), 1 << 28)
        self._state = array("i", (self._base, chunk_bytes, ring.chunk_frames, chunks - 1, lap_us, 0, 0, 0))
        self._table, ring_size = aligned_table(ring, chunks, self._base, chunk_bytes)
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
        data.config(read=source, write=self._base, count=chunk_bytes >> size, ctrl=control)
        self._data = data
        self._state[_SEEN_US] = ticks_us()
        self._state[_WRITE_REGISTER] = register_address(data, WRITE_ADDRESS)
        self._for_interrupt = (self._state, ticks_us, ring.commit)
        data.irq(self._on_chunk, hard=True)
        pointer.config(
            read=self._table,
            write=register_address(data, WRITE_TRIGGER),
            count=1,
            ctrl=pointer.pack_ctrl(inc_write=0, chain_to=pointer.channel, ring_size=ring_size, ring_sel=0),
            trigger=True,
        )

    @micropython.native
    def position(self) -> int:
        """Interrupt-safe: the index of the frame being written, modulo 2**30."""
        ring = self._ring
        while True:
            written, write_frame = ring.written, ring.write_frame
            if self._data is None:
                return written
            frame = (self._data.write - self._base) // self._frame_bytes
            if written == ring.written:
                return (written + BELOW_WRAP + (frame - write_frame) % ring.capacity_frames) & COUNT_MASK

    def close(self) -> None:
        """Commit the whole frames of the last chunk, and free the channels. Safe to repeat."""
        if self._data is not None:
            self._data.irq(None)
        halt(self._channels)
        if self._data is not None:
            ring = self._ring
            ring.watcher = None
            # Any lap has raised an interrupt by now, so a long silence means that the source stopped.
            self._state[_SEEN_US] = ticks_us()
            self._on_chunk(self._data)
            ring.commit((self.position() - ring.written) & COUNT_MASK)
            self._data = None
        while self._channels:
            self._channels.pop().close()

    @micropython.viper
    def _on_chunk(self, data):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        """Hard interrupt: commit by the DMA's address, since late interrupts merge into one."""
        words, clock, commit = self._for_interrupt
        state = ptr32(words)
        now_us = int(clock())
        chunk = (ptr32(state[_WRITE_REGISTER])[0] - state[_BASE]) // state[_CHUNK_BYTES]
        chunks = (chunk - state[_COMMITTED]) & state[_CHUNK_MASK]
        elapsed_us = (now_us - state[_SEEN_US]) & 0x3FFFFFFF
        state[_SEEN_US] = now_us
        state[_COMMITTED] = (state[_COMMITTED] + chunks) & state[_CHUNK_MASK]
        if 2 * elapsed_us > state[_LAP_US]:
            self._count_laps(chunks, elapsed_us)
        while chunks:
            commit(state[_CHUNK_FRAMES])
            chunks -= 1

    def _count_laps(self, chunks: int, elapsed_us: int) -> None:
        """Hard interrupt: an address cannot tell how often DMA went round meanwhile, but the clock can."""
        ring, lap_us = self._ring, self._state[_LAP_US]
        laps = (elapsed_us - lap_us // (self._state[_CHUNK_MASK] + 1) * chunks + (lap_us >> 1)) // lap_us
        if laps > 0:
            ring.written = (ring.written + BELOW_WRAP + laps * ring.capacity_frames) & COUNT_MASK
