"""The range coder's kernel. `RangeCoder.write` says what it takes and gives."""

import micropython
from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr8, ptr16, ptr32

_ESCAPE = const(30)
_MAX_SHIFT = const(10)
_MIN_WIDTH = const(1 << 22)

# The job's words. `_INDEX` and `_STOP` count 16-bit words of `out`.
_CHANNELS = const(0)
_POSITION = const(1)
_INDEX = const(2)
_STOP = const(3)


@micropython.viper
def run(out: ptr8, levels: ptr32, table: ptr16, job: ptr32) -> int:
    residuals = ptr16(out)
    channels = job[_CHANNELS]
    position = job[_POSITION]
    index = job[_INDEX]
    low = 0
    width = 0x3FFFFFFF
    while index < job[_STOP]:
        if position + 4 * channels > 2 * index:
            return 0
        for channel in range(channels):
            folded = residuals[index]
            index += 1
            level = levels[channel]
            levels[channel] = level - (level >> 5) + (folded << 3)
            context = level >> 4
            shift = 0
            while context >= 64 and shift < _MAX_SHIFT:
                context >>= 1
                shift += 1
            if shift:
                context = 60 + (context >> 3) if context < 64 else 67
            symbol = folded >> shift
            escaped_bits = 0
            if symbol >= _ESCAPE:
                symbol = _ESCAPE
                escaped_bits = 16
                shift = 0
            entry = table[context] + symbol
            width >>= 12
            low += width * table[entry]
            width = width * (table[entry + 1] - table[entry]) >> shift
            low += width * (folded & ((1 << shift) - 1))
            while True:
                while width < _MIN_WIDTH:
                    carried = position
                    out[position] = low >> 22
                    while low >> 30:
                        carried -= 1
                        out[carried] += 1
                        if out[carried]:
                            break
                    position += 1
                    low = (low & (_MIN_WIDTH - 1)) << 8
                    width <<= 8
                if escaped_bits == 0:
                    break
                escaped_bits -= 8
                width >>= 8
                low += width * (folded >> escaped_bits & 0xFF)
    # One more byte names a point in the interval, given that the decoder reads zeros after it.
    low += _MIN_WIDTH - 1
    carried = position
    out[position] = low >> 22
    while low >> 30:
        carried -= 1
        out[carried] += 1
        if out[carried]:
            break
    return position + 1
