"""Trains of pulses on one pin, handed to the RMT peripheral a short burst at a time.

The RMT times every pulse and every interval. The main loop hands over the next burst between two
pulses, and if it hangs, none follows. A burst is never early. One that would be too late waits for
the next pulse's turn, so that the train keeps to its blanking and ends on time.
"""

import esp32
from machine import Pin
from micropython import const

from drivers.stimulator import LEASE_MS
from drivers.ticks import ticks_add, ticks_diff, ticks_ms, ticks_us

LONGEST_HIGH_US = const(30_000)
# Handing a burst over takes a moment, which alone must not cost a pulse.
MOST_LATE_US = const(1000)

# What the RMT's own memory holds, so that no interrupt has to refill it in mid-pulse.
_BURST_PULSES = const(40)
_TICKS_PER_US = const(80)
_LONGEST_LEAD_US = const(15_000)


class PulseTimer:
    def __init__(self, pin: int) -> None:
        # The pulses that the last train began, and those whose turn it missed.
        self.begun = self.skipped = 0
        self._pin = Pin(pin, Pin.OUT, value=0)
        self._rmt = esp32.RMT(0, pin=self._pin, clock_div=_TICKS_PER_US)
        self._count = self._high_us = self._low_us = 0
        # The soonest that the next pulse may come, and how long after its turn that is.
        self._due_us = self._late_us = 0
        self._refreshed_ms = 0

    def start(self, count: int, high_us: int, low_us: int, stale_ms: int) -> None:
        """Soft interrupt: the ESP32 has no other kind."""
        self._count, self._high_us, self._low_us, self.begun = count, high_us, low_us, 0
        self._refreshed_ms = ticks_add(ticks_ms(), -stale_ms)
        self.skipped = self._late_us = 0
        self._send_burst(self._next_burst(), 1)

    def _next_burst(self) -> "list[int]":
        """A place for the wait before it, then its highs and lows. The pin idles low after the last."""
        pulses = 1 + (LONGEST_HIGH_US - self._high_us) // (self._high_us + self._low_us)
        return [self._low_us, self._high_us] * min(pulses, _BURST_PULSES, self._count - self.begun)

    def _send_burst(self, burst: "list[int]", lead_us: int) -> None:
        is_first, pulses = not self.begun, len(burst) // 2
        self.begun += pulses
        burst[0] = lead_us
        self._rmt.write_pulses(burst, False)
        first_us = ticks_add(ticks_us(), lead_us)
        if not is_first:
            self._late_us += ticks_diff(first_us, self._due_us)
        self._due_us = ticks_add(first_us, pulses * (self._high_us + self._low_us))

    def refresh(self) -> None:
        now_ms = ticks_ms()
        if ticks_diff(now_ms, self._refreshed_ms) > LEASE_MS + 15:
            self.stop()
        self._refreshed_ms = now_ms
        is_near = ticks_diff(self._due_us, ticks_us()) <= _LONGEST_LEAD_US
        if self.begun < self._count and is_near and self._rmt.wait_done():
            # Making the list can start a garbage collection, so the clock is read after it.
            burst = self._next_burst()
            lead_us = self._keep_to_turns(ticks_diff(self._due_us, ticks_us()))
            while len(burst) > 2 * (self._count - self.begun):
                burst.pop()
            if burst and lead_us <= _LONGEST_LEAD_US:
                self._send_burst(burst, max(1, lead_us))

    def _keep_to_turns(self, lead_us: int) -> int:
        """Leave out the pulses that would be too late. Takes and returns the time until the next is due."""
        late_us, period_us = self._late_us + max(0, -lead_us), self._high_us + self._low_us
        if late_us <= MOST_LATE_US:
            return lead_us
        missed = min(-(-late_us // period_us), self._count - self.begun)
        self.skipped += missed
        self._count -= missed
        wait_us, self._late_us = missed * period_us - self._late_us, 0
        self._due_us = ticks_add(self._due_us, wait_us)
        return lead_us + wait_us

    def stop(self) -> None:
        """Send no further burst. The RMT cannot give back the one that it has."""
        self._count = self.begun

    def running(self) -> bool:
        return self.begun < self._count or not self._rmt.wait_done()

    def close(self) -> None:
        self._rmt.deinit()
        self._pin.init(Pin.OUT, value=0)
