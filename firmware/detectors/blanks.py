"""Spans of samples that a detector must not look at. An interrupt may add to them at any moment."""

# mypy: disable-error-code="return"
import micropython
from machine import disable_irq, enable_irq
from micropython import const

from firmware.filters.steps import int32_array

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr8, ptr32

# A ring of (start, end), then its oldest entry and its length. Positions count modulo 2**30, so
# `(a - b) << 2 >> 2` is how far a lies after b.
_SPANS = const(32)
_OLDEST = const(64)
_COUNT = const(65)


@micropython.viper
def _add(spans: ptr32, start: int, frames: int) -> object:
    end, count = start + frames, spans[_COUNT]
    newest = 2 * (spans[_OLDEST] + count - 1 & _SPANS - 1)
    if count == _SPANS or (count > 0 and start - spans[newest + 1] << 2 <= 0):
        if start - spans[newest] << 2 < 0:
            spans[newest] = start
        if end - spans[newest + 1] << 2 > 0:
            spans[newest + 1] = end
    else:
        newest = newest + 2 & 2 * _SPANS - 1
        spans[newest] = start
        spans[newest + 1] = end
        spans[_COUNT] = count + 1


@micropython.viper
def _cut(spans: ptr32, position: int) -> object:
    for edge in range(2 * _SPANS):
        if spans[edge] - position << 2 > 0:
            spans[edge] = position


@micropython.viper
def forget_spans(spans: ptr32, position: int) -> object:
    while spans[_COUNT] > 0 and spans[2 * spans[_OLDEST] + 1] - position << 2 <= 0:
        spans[_OLDEST] = spans[_OLDEST] + 1 & _SPANS - 1
        spans[_COUNT] -= 1


@micropython.viper
def mark_spans(spans: ptr32, mask: ptr8, position: int, frames: int, missing: int) -> int:
    for frame in range(frames):
        mask[frame] = missing
    marked = missing
    for number in range(spans[_COUNT]):
        span = 2 * (spans[_OLDEST] + number & _SPANS - 1)
        start, end = spans[span] - position << 2 >> 2, spans[span + 1] - position << 2 >> 2
        for frame in range(start if start > 0 else 0, end if end < frames else frames):
            mask[frame] = 1
            marked = 1
    return marked


class Blanks:
    """Every method is interrupt-safe, and takes positions modulo 2**30."""

    def __init__(self, max_frames: int) -> None:
        self.mask = bytearray(max_frames)
        self.spans = int32_array(2 * _SPANS + 2)

    def add(self, position: int, frames: int) -> None:
        state = disable_irq()
        _add(self.spans, position, frames)
        enable_irq(state)

    def cut(self, position: int) -> None:
        _cut(self.spans, position)

    def pending(self) -> int:
        return self.spans[_COUNT]

    def mark(self, position: int, frames: int, missing: bool) -> int:
        """Whether any of these frames are blanked or missing. If so, `mask` says which."""
        spans = self.spans
        if not (spans[_COUNT] or missing):
            return 0
        state = disable_irq()
        forget_spans(spans, position)
        enable_irq(state)
        return mark_spans(spans, self.mask, position, frames, int(missing))
