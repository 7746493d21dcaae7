"""The range coder: fractions of a bit for small residuals, at about the cost of a Rice code.

Nothing is learned but each channel's level, which picks a fixed distribution. Large residuals are
shifted down to fit it, and their low bits are taken to be uniform. The interval is 30 bits wide, so
a carry shows in bit 30 and no value needs more than a signed word.

Each distribution is a bell with heavy tails (Student's t, 11 degrees of freedom). It is built in
small integers, so every board gets the same numbers as the host, which imports this module too.
"""

from array import array

from protocols.codecs import kernel

# A level is this many times the running mean of a channel's folded residuals.
LEVEL_PER_COUNT = 256
SYMBOLS = 31
TOTAL = 4096
# Contexts 0 to 63 are sixteenths of the mean folded residual. The last four serve shifted residuals.
CONTEXTS = 68


def _frequencies(spread: int, shifted: bool) -> "list[int]":
    width = 15 * spread * spread
    weights = []
    for symbol in range(SYMBOLS):
        distance = 16 * symbol + 8 if shifted else 32 * ((symbol + 1) // 2)
        ratio = (width << 13) // (width + distance * distance)
        cube = (ratio * ratio >> 13) * ratio >> 13
        weights.append(cube * cube >> 13)
    total = sum(weights)
    frequencies = [1 + weight * (TOTAL - SYMBOLS) // total for weight in weights]
    frequencies[0] += TOTAL - sum(frequencies)
    return frequencies


def _build() -> "array[int]":
    table = array("H", bytes(2 * CONTEXTS))
    for context in range(CONTEXTS):
        # Neighbouring contexts share a distribution: there are four to the octave.
        sharing = 1 if context < 8 or context >= 64 else 2 if context < 16 else 4 if context < 32 else 8
        if context % sharing:
            table[context] = table[context - 1]
            continue
        table[context] = len(table)
        spread = 8 * (context - 60) + 5 if context >= 64 else context + sharing // 2 + 7
        cumulative = 0
        for frequency in _frequencies(spread, context >= 64):
            table.append(cumulative)
            cumulative += frequency
        table.append(cumulative)
    return array("H", table)


# For each context, the index at which its 32 cumulative frequencies start; then those.
TABLE = _build()


class RangeCoder:
    def __init__(self, channels: int, thumb: bool) -> None:
        self._job = array("i", (channels, 0, 0, 0))
        self._kernel = kernel("range", thumb)

    def write(self, out: memoryview, levels: "array[int]", position: int, index: int, count: int) -> int:
        """Code `count` residuals, frame after frame, from 16-bit word `index` of `out`.

        Returns the end, or 0 on catching up with the residuals.
        """
        job = self._job
        job[1], job[2], job[3] = position, index, index + count
        return self._kernel(out, levels, TABLE, job)
