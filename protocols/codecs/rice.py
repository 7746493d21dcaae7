"""The adaptive Rice coder. It takes one channel after another, so its state can stay in registers."""

import micropython
from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr8, ptr16, ptr32

# A level is this many times the running mean of a channel's folded residuals.
LEVEL_PER_COUNT = const(16)


@micropython.viper
def write(out: ptr8, levels: ptr32, position: int, index: int, frames: int, channels: int) -> int:
    """Code the residuals at 16-bit word `index` of `out`. Returns the end, or 0 on catching up with them."""
    residuals = ptr16(out)
    bits = 0
    count = 0
    for channel in range(channels):
        level = levels[channel]
        shift = 0
        stop = index + frames
        while index < stop:
            while level >> shift >= 32:
                shift += 1
            while shift and level >> shift < 16:
                shift -= 1
            folded = residuals[index]
            index += 1
            level += folded - (level >> 4)
            zeros = folded >> shift
            if zeros + shift < 32:
                code = folded - ((zeros - 1) << shift)
                length = shift + 1
            else:
                zeros = 32 - shift
                code = folded
                length = 16
            # `bits` holds the `count` bits that have not filled a byte yet.
            count += zeros
            if count >= 8:
                out[position] = bits << (8 - count + zeros)
                bits = 0
                position += 1
                count -= 8
                while count >= 8:
                    out[position] = 0
                    position += 1
                    count -= 8
                zeros = 0
            bits = bits << (zeros + length) | code
            count += length
            while count >= 8:
                count -= 8
                out[position] = bits >> count
                position += 1
            if position + 8 > 2 * index:
                return 0
        levels[channel] = level
    out[position] = bits << (8 - count)
    return position + ((count + 7) >> 3)
