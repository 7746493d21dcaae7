"""A contact or a logic signal on a pin, without its bounce."""

from machine import Pin
from micropython import const

from drivers.ticks import ticks_diff

_SETTLE_MS = const(30)


class Switch:
    """Pulled towards its inactive level, so that a loose wire reads as off."""

    def __init__(self, pin: int, active_level: int) -> None:
        self._pin = Pin(pin, Pin.IN, Pin.PULL_DOWN if active_level else Pin.PULL_UP)
        self._active_level = active_level
        self._differs_since_ms: int | None = None
        self.is_on = self._pin.value() == active_level

    def update(self, now_ms: int) -> bool:
        """Read the pin. True if `is_on` has changed."""
        if (self._pin.value() == self._active_level) == self.is_on:
            self._differs_since_ms = None
        elif self._differs_since_ms is None:
            self._differs_since_ms = now_ms
        elif ticks_diff(now_ms, self._differs_since_ms) >= _SETTLE_MS:
            self.is_on, self._differs_since_ms = not self.is_on, None
            return True
        return False
