"""`drivers/rp2/adc_scan.py`, a chunk at a time."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from drivers.rp2.adc_timing import UNITS_PER_SECOND, AdcTiming
from host_tools.simulator.clock import Alarm
from host_tools.simulator.hardware import Hardware
from host_tools.simulator.stubs import time
from host_tools.simulator.stubs.machine import adc

_COUNT_MASK = (1 << 30) - 1


def build(hardware: Hardware) -> SimpleNamespace:
    clock, ticks_us = hardware.clock, time.build(hardware).ticks_us

    class AdcScan(AdcTiming):
        _alarm: Alarm | None = None

        def start(self, ring: Any, pulled_down: Any) -> None:
            self._ring, self._frames = ring, 0
            self._started_ns, self.started_ticks_us = clock.now_ns, ticks_us()
            self._amplifier = hardware.devices["analog amplifier"]
            self._amplifier.begin(UNITS_PER_SECOND / self.divider / len(self.pins), pulled_down)
            self._wait_for_chunk()
            hardware.on_close.append(self._cancel)

        def stop(self) -> None:
            if self._alarm is not None:
                hardware.on_close.remove(self._cancel)
                self._cancel()
                self._ring.watcher = None
                self._convert(min(self._frames_by_now() - self._frames, self._ring.chunk_frames))

        def position(self) -> int:
            return (self._frames if self._alarm is None else self._frames_by_now()) & _COUNT_MASK

        def read_u16(self) -> int:
            return adc.build(hardware)(self.shared_pin).read_u16()

        def _cancel(self) -> None:
            if self._alarm is not None:
                self._alarm.cancel()
                self._alarm = None

        def _frames_by_now(self) -> int:
            return (clock.now_ns - self._started_ns) * self.rate[0] // (self.rate[1] * 10**9)

        def _wait_for_chunk(self) -> None:
            elapsed_ns = -(-(self._frames + self._ring.chunk_frames) * self.rate[1] * 10**9 // self.rate[0])
            self._alarm = clock.call_at(self._started_ns + elapsed_ns, self._on_chunk)

        def _on_chunk(self) -> None:
            self._convert(self._ring.chunk_frames)
            self._wait_for_chunk()

        def _convert(self, frames: int) -> None:
            ring = self._ring
            if frames:
                volts = self._amplifier.outputs(frames * self.scans_per_frame)
                words = np.frombuffer(ring.samples, np.int16)[ring.write_frame * ring.stride :]
                scans = words[: frames * ring.stride].reshape(-1, len(self.pins))
                for slot, gpio in enumerate(self.pins):
                    scans[:, slot] = np.clip(np.rint(volts.get(gpio, 0.0) / 3.3 * 4096), 0, 4095)
                self._frames += frames
                hardware.interrupt(ring.commit, frames, hard=True)

    return SimpleNamespace(AdcScan=AdcScan)
