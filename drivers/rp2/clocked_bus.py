"""Captures a research ASIC's output into a ring by PIO and DMA, with no work for the CPU."""

import rp2
from machine import Pin
from micropython import const

from drivers.rp2 import clocked_bus_pio
from drivers.rp2.ring_dma import RingDma
from drivers.ticks import ticks_us

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.ring import SampleRing

_MACHINE = const(0)
_RX_DREQ = const(4)
# Given as numbers, because `exec` would assemble a string anew each time.
_MOV_X_ALL_ONES = const(0xA02B)
_SET_Y = const(0xE040)
_IN_NULL = const(0x4060)


class _Bus:
    """`inputs` are the pins that the chip drives, the first of them for bit 0."""

    def __init__(self, clock_ns: int, clock_pin: int, inputs: range) -> None:
        self._step_hz = 2_000_000_000 // clock_ns
        self._clock_pin = clock_pin
        self._inputs = inputs
        self._dma = RingDma()
        self._program: Any = None
        self._machine: Any = None
        self.started_ticks_us = 0

    def start(self, ring: "SampleRing", rate_hz: float) -> None:
        for gpio in self._inputs:
            # Pulled down, so that a chip that is gone reads as zeros and not as noise.
            Pin(gpio, Pin.IN, Pin.PULL_DOWN)
        self._load()
        self._dma.start(ring, self._machine, _RX_DREQ + _MACHINE, rate_hz, 2)
        self._machine.active(1)
        self.started_ticks_us = ticks_us()

    def stop(self) -> None:
        if self._machine is not None:
            self._machine.active(0)
            self._dma.close()
            rp2.PIO(0).remove_program(self._program)
            self._machine = None
            self._release()

    def _load(self) -> None:
        raise NotImplementedError

    def _load_clocking(self, **pins: "Any") -> None:
        self._machine = rp2.StateMachine(
            _MACHINE,
            self._program,
            freq=self._step_hz,
            in_base=Pin(self._inputs[0]),
            sideset_base=Pin(self._clock_pin),
            **pins,
        )

    def _release(self) -> None:
        Pin(self._clock_pin, Pin.OUT, value=0)


class SerialBus(_Bus):
    """Clocks the chip, and takes one bit for each clock."""

    def _load(self) -> None:
        self._program = self._program or clocked_bus_pio.serial()
        self._load_clocking()


class StrobedBus(_Bus):
    """Clocks the chip, and takes `width` bits whenever its last input rises.

    It falls silent if that takes `patience` clocks more than the least possible, which is two.
    The first word begins with `lead_bits` zeros.
    """

    def __init__(
        self, clock_ns: int, clock_pin: int, inputs: range, width: int, patience: int, lead_bits: int
    ) -> None:
        super().__init__(clock_ns, clock_pin, inputs)
        self._width, self._patience, self._lead_bits = width, patience, lead_bits

    def _load(self) -> None:
        self._program = self._program or clocked_bus_pio.strobed(self._width)
        self._load_clocking(jmp_pin=Pin(self._inputs[-1]))
        self._machine.exec(_MOV_X_ALL_ONES)
        self._machine.exec(_SET_Y | self._patience)
        if self._lead_bits:
            self._machine.exec(_IN_NULL | self._lead_bits)


class FollowingBus(_Bus):
    """Takes 16 bits for each period of a clock that it does not make."""

    def _load(self) -> None:
        self._program = self._program or clocked_bus_pio.following(self._clock_pin)
        self._machine = rp2.StateMachine(_MACHINE, self._program, in_base=Pin(self._inputs[0]))

    def _release(self) -> None:
        pass
