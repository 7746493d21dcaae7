"""Trains of pulses on one pin, timed and ended by PIO alone."""

from array import array

import micropython
import rp2
from machine import Pin, mem32
from micropython import const

from drivers.rp2 import pulse_timer_pio

LONGEST_HIGH_US = const(1_000_000_000)
MOST_LATE_US = const(0)
LEASE_MS = const(75)

# The last two machines of PIO1, beside the radio's.
_PULSE_MACHINE = const(6)
_LEASE_MACHINE = const(7)
_PIO1_FLAGS = 0x50300030
_PIO1_FORCE_FLAGS = 0x50300034
_PIO1_OUTPUTS = 0x5030003C
_ENDED_FLAG = const(1 << 4)
# Ten steps a millisecond, and 17 ms of grace.
_LEASE_HZ = const(30_000)
_STEPS_PER_MS = const(10)
_MOV_ISR_Y = const(0xA0C2)
_PUSH = const(0x8020)
_SET_PIN_LOW = const(0xE000)


class PulseTimer:
    skipped = 0

    def __init__(self, pin: int) -> None:
        # The pulses that the last train began.
        self.begun = 0
        self._pin = Pin(pin, Pin.OUT, value=0)
        self._pin_mask = 1 << pin
        self._words = array("I", (0, 0, 0))
        self._is_started = False
        self._pulses = rp2.StateMachine(_PULSE_MACHINE)
        self._lease = rp2.StateMachine(_LEASE_MACHINE)
        self._reset()

    def _reset(self) -> None:
        self._pulses.init(pulse_timer_pio.pulses, freq=1_000_000, set_base=self._pin)
        self._lease.init(pulse_timer_pio.lease, freq=_LEASE_HZ, set_base=self._pin)
        mem32[_PIO1_FLAGS] = _ENDED_FLAG
        self._lease.active(1)
        self._pulses.active(1)

    @micropython.native
    def start(self, count: int, high_us: int, low_us: int, stale_ms: int) -> None:
        """Hard interrupt. The lease comes first, so that no train can exist without one."""
        words = self._words
        words[0] = count
        words[1] = high_us - 3
        words[2] = low_us - 6
        self._is_started = True
        self._lease.put((LEASE_MS - stale_ms) * _STEPS_PER_MS)
        self._pulses.put(words)

    def refresh(self) -> None:
        self._feed(LEASE_MS * _STEPS_PER_MS)

    def _feed(self, steps: int) -> None:
        # Once it has expired, the machine takes no more words, and `put` would wait for ever.
        if self._is_started and self._lease.tx_fifo() < (2 if steps else 4):
            self._lease.put(steps)

    def stop(self) -> None:
        """Begin no further pulse. One that has begun gets the lease's grace."""
        if self._is_started:
            mem32[_PIO1_FORCE_FLAGS] = _ENDED_FLAG
            self._feed(0)

    def cut(self) -> None:
        """Stop, and end a pulse that has begun."""
        self.stop()
        self._lease.exec(_SET_PIN_LOW)

    def running(self) -> bool:
        if (
            self._is_started
            and mem32[_PIO1_FLAGS] & _ENDED_FLAG
            and not mem32[_PIO1_OUTPUTS] & self._pin_mask
        ):
            pulses = self._pulses
            pulses.active(0)
            self._lease.active(0)
            pulses.exec(_MOV_ISR_Y)
            pulses.exec(_PUSH)
            self.begun = self._words[0] - min(self._words[0], pulses.get())
            self._is_started = False
            self._reset()
        return self._is_started

    def close(self) -> None:
        self._pin.init(Pin.OUT, value=0)
        self._pulses.active(0)
        self._lease.active(0)
