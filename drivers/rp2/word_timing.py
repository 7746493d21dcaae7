"""How the PIO word bus divides the CPU clock to reach a frame rate. A divider counts 1/256 of a cycle."""

from drivers.ratio import lowest_terms

TYPE_CHECKING = False
if TYPE_CHECKING:
    from drivers.rp2.paced_bus import PacedBus

# Slow edges suit long wires. This gives an SCLK of 1 MHz.
_SLOWEST_PIO_HZ = 3_000_000
_MAX_PAUSE_CYCLES = 0x3FFF


def pace(bus: "PacedBus", words: int, rate_hz: float, parts: int) -> None:
    """The rate is exact where the clock allows, and otherwise a little high."""
    units_per_second = 256 * bus.board.cpu_hz
    millihertz = int(rate_hz) * 1000 + round(rate_hz % 1 * 1000)
    part_units = units_per_second * 1000 // (millihertz * parts)
    word_units = part_units * parts // words
    least = max(bus.least_divider, word_units // _MAX_PAUSE_CYCLES + 1)
    most = max(least, min(word_units // bus.word_cycles, max(2 * least, units_per_second // _SLOWEST_PIO_HZ)))
    # Only a product of 2s, 5s and one 3 can divide a board's clock exactly.
    best = _score(part_units, most)
    for odd in (1, 3):
        for fives in range(7):
            for twos in range(16):
                if least <= odd * 5**fives << twos <= most:
                    best = min(best, _score(part_units, odd * 5**fives << twos))
    for divider in range(max(least, most - 63), most):
        best = min(best, _score(part_units, divider))
    bus.divider = -best[2]
    bus.frame_cycles = max(part_units // bus.divider, -(-words * bus.word_cycles // parts)) * parts
    bus.rate = lowest_terms(units_per_second, bus.divider * bus.frame_cycles)


def _score(units: int, divider: int) -> "tuple[int, bool, int]":
    """Lower is better: the least error, then a whole divider, then a slow clock."""
    return units % divider, divider & 255 > 0, -divider
