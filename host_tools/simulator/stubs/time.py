"""`time`, with ticks that wrap at 2**30."""

from types import SimpleNamespace

from host_tools.simulator.hardware import Hardware

_MASK = (1 << 30) - 1
_HALF = 1 << 29


def build(hardware: Hardware) -> SimpleNamespace:
    clock = hardware.clock

    def sleep_us(duration_us: int) -> None:
        short_on_rp2 = hardware.port == "rp2" and duration_us <= 1000
        (hardware.stall if short_on_rp2 else clock.advance)(duration_us * 1000)

    return SimpleNamespace(
        ticks_us=lambda: (clock.start_us + clock.now_ns // 1000) & _MASK,
        ticks_ms=lambda: (clock.start_us + clock.now_ns // 1000) // 1000 & _MASK,
        ticks_add=lambda ticks, delta: (ticks + delta) & _MASK,
        ticks_diff=lambda later, earlier: ((later - earlier + _HALF) & _MASK) - _HALF,
        sleep_us=sleep_us,
        sleep_ms=lambda duration_ms: clock.advance(duration_ms * 1_000_000),
    )
