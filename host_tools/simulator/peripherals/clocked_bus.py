"""`drivers/rp2/clocked_bus.py`, a chunk at a time: what its PIO programs would put into the ring."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from host_tools.simulator.clock import Alarm
from host_tools.simulator.clocked_chip import Levels
from host_tools.simulator.hardware import Hardware
from host_tools.simulator.stubs import time


def build(hardware: Hardware) -> SimpleNamespace:
    clock, ticks_us = hardware.clock, time.build(hardware).ticks_us

    class Bus:
        def __init__(self, clock_ns: int, clock_pin: int, inputs: range) -> None:
            self._clock_ns, self._key, self._inputs = clock_ns, ("clocked", clock_pin, inputs[0]), inputs
            self._alarm: Alarm | None = None

        def start(self, ring: Any, rate_hz: float) -> None:
            self._ring, self._chunk_ns = ring, round(ring.chunk_frames * 1e9 / rate_hz)
            self._next_edge_ns, self.started_ticks_us = clock.now_ns, ticks_us()
            self._received = bytearray()
            self._restart()
            self._alarm = clock.call_at(clock.now_ns + self._chunk_ns, self._on_chunk)
            if self._cancel not in hardware.on_close:
                hardware.on_close.append(self._cancel)

        def stop(self) -> None:
            if self._alarm is not None:
                hardware.on_close.remove(self._cancel)
                self._cancel()
                self._receive()
                self._commit(len(self._received) // (2 * self._ring.stride))

        def _cancel(self) -> None:
            if self._alarm is not None:
                self._alarm.cancel()
                self._alarm = None

        def _on_chunk(self) -> None:
            self._alarm = clock.call_at(clock.now_ns + self._chunk_ns, self._on_chunk)
            self._receive()
            while len(self._received) >= 2 * self._ring.stride * self._ring.chunk_frames:
                self._commit(self._ring.chunk_frames)

        def _receive(self) -> None:
            edges = (clock.now_ns - self._next_edge_ns) // self._clock_ns
            chip = hardware.devices.get(self._key)
            if chip is not None and edges:
                chip.check_clock(self._clock_ns)
                self._received += self._capture(chip.clock(edges, self._next_edge_ns))
            elif edges:
                self._received += self._capture(np.zeros(edges, np.uint16))
            self._next_edge_ns += edges * self._clock_ns

        def _commit(self, frames: int) -> None:
            ring = self._ring
            while frames:
                count = min(frames, ring.capacity_frames - ring.write_frame)
                first, size = 2 * ring.write_frame * ring.stride, 2 * count * ring.stride
                ring.samples.cast("B")[first : first + size] = self._received[:size]
                del self._received[:size]
                hardware.interrupt(ring.commit, count, hard=True)
                frames -= count

        def _restart(self) -> None:
            self._bits = np.zeros(0, np.uint8)

        def _capture(self, levels: Levels) -> bytes:
            return levels.tobytes()

        def _whole_words(self, bits: Any) -> Any:
            bits = np.concatenate([self._bits, bits.astype(np.uint8)])
            whole = len(bits) // 32 * 32
            self._bits = bits[whole:]
            return bits[:whole]

    class SerialBus(Bus):
        def _capture(self, levels: Levels) -> bytes:
            return np.packbits(self._whole_words(levels), bitorder="little").tobytes()

    class StrobedBus(Bus):
        def __init__(
            self, clock_ns: int, clock_pin: int, inputs: range, width: int, patience: int, lead_bits: int
        ) -> None:
            super().__init__(clock_ns, clock_pin, inputs)
            self._width, self._longest_period, self._lead_bits = width, patience + 2, lead_bits

        def _restart(self) -> None:
            self._bits = np.zeros(self._lead_bits, np.uint8)
            self._strobe, self._halted = False, False
            # Where the strobe last rose, counted from the next clock.
            self._last_rise: int | None = None

        def _capture(self, levels: Levels) -> bytes:
            if self._halted:
                return b""
            strobe = np.concatenate([[self._strobe], levels >= 1 << len(self._inputs) - 1])
            rises = np.flatnonzero(strobe[1:] > strobe[:-1])
            self._strobe = strobe[-1]
            if self._last_rise is None and not len(rises):
                return b""
            moments = np.concatenate([[rises[0] if self._last_rise is None else self._last_rise], rises])
            late = np.flatnonzero(np.diff(moments, append=len(levels)) > self._longest_period)
            self._halted, self._last_rise = bool(len(late)), moments[-1] - len(levels)
            taken = levels[rises[: late[0]] if self._halted else rises]
            if self._width == 16:
                return taken.tobytes()
            return np.packbits(self._whole_words(taken & 1)).view(">u4").astype("<u4").tobytes()

    return SimpleNamespace(SerialBus=SerialBus, StrobedBus=StrobedBus, FollowingBus=Bus)
