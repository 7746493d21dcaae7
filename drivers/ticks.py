"""MicroPython's tick functions, typed in one place. Ticks wrap at 2**30: compare with `ticks_diff`."""

from time import sleep_ms, sleep_us, ticks_add, ticks_diff, ticks_ms, ticks_us  # type: ignore[attr-defined]

__all__ = ("sleep_ms", "sleep_us", "ticks_add", "ticks_diff", "ticks_ms", "ticks_us")
