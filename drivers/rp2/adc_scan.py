"""Runs the ADC freely over several pins, with DMA taking its results into a ring."""

import sys

from machine import ADC, Pin, mem32
from micropython import const

from drivers.rp2.adc_timing import AdcTiming
from drivers.rp2.ring_dma import RingDma
from drivers.ticks import ticks_us

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.ring import SampleRing

_ADC, _PADS, _DREQ = (
    (0x400A0000, 0x40038000, 48) if "RP2350" in sys.implementation._machine else (0x4004C000, 0x4001C000, 36)
)
_CS, _FCS, _FIFO, _DIV = _ADC, _ADC + 0x08, _ADC + 0x0C, _ADC + 0x10
_FIRST_GPIO = const(26)
_CS_ENABLE = const(1)
_CS_START_MANY = const(1 << 3)
_CS_READY = const(1 << 8)
# FIFO on, asking for DMA from one result.
_FCS_TO_DMA = const(1 | 1 << 3 | 1 << 24)
_FCS_EMPTY = const(1 << 8)
_PAD_PULL_DOWN = const(1 << 2)


class AdcScan(AdcTiming):
    _ring: "SampleRing | None" = None

    def start(self, ring: "SampleRing", pulled_down: "Any") -> None:
        self._dma = RingDma()
        for gpio in self.pins:
            # Making an ADC turns the pad's digital half off, pulls included.
            reading = ADC(Pin(gpio)).read_u16()
            if gpio == self.shared_pin:
                self._first_reading = reading
            if gpio in pulled_down:
                mem32[_PADS + 4 + 4 * gpio] |= _PAD_PULL_DOWN
        self._ring = ring
        mem32[_DIV] = self.divider - 256
        mem32[_FCS] = _FCS_TO_DMA
        self._dma.start(ring, _FIFO, _DREQ, self.rate[0] / self.rate[1])
        round_robin = sum(1 << gpio - _FIRST_GPIO for gpio in self.pins)
        mem32[_CS] = _CS_ENABLE | _CS_START_MANY | self.pins[0] - _FIRST_GPIO << 12 | round_robin << 16
        self.started_ticks_us = ticks_us()

    def stop(self) -> None:
        """Leave the ADC as `machine.ADC` expects to find it."""
        if self._ring is not None:
            self._ring = None
            mem32[_CS] = _CS_ENABLE
            while not mem32[_CS] & _CS_READY:
                pass
            self._dma.close()
            while not mem32[_FCS] & _FCS_EMPTY:
                mem32[_FIFO]
            mem32[_FCS] = mem32[_DIV] = 0

    def position(self) -> int:
        return self._dma.position()

    def read_u16(self) -> int:
        ring = self._ring
        if ring is None:
            return ADC(Pin(self.shared_pin)).read_u16()
        if not ring.written:
            return self._first_reading
        frame = (ring.write_frame - 1) % ring.capacity_frames
        code = ring.samples[frame * ring.stride + self.pins.index(self.shared_pin or 0)]
        return code << 4 | code >> 8
