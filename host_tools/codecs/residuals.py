"""Reads the two entropy codes back into folded residuals. Any bytes are safe to give them."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from protocols.codecs import range_coder

_TABLE = np.array(range_coder.TABLE, np.int64)
_ESCAPE = range_coder.SYMBOLS - 1
_MAX_SHIFT = 10
_MIN_WIDTH = 1 << 22


def read_rice(code: bytes, levels: NDArray[np.int64], frames: int) -> NDArray[np.uint16]:
    """Shaped (channels, frames). Moves `levels` on."""
    folded = np.empty((len(levels), frames), np.uint16)
    _check(_read_rice(np.frombuffer(bytearray(code), np.uint8), levels, folded), code)
    return folded


def read_range(code: bytes, levels: NDArray[np.int64], frames: int) -> NDArray[np.uint16]:
    """Shaped (frames, channels). Moves `levels` on."""
    folded = np.empty((frames, len(levels)), np.uint16)
    _check(_read_range(np.frombuffer(bytearray(code), np.uint8), levels, _TABLE, folded), code)
    return folded


def _check(used_bytes: int, code: bytes) -> None:
    if used_bytes != len(code):
        raise ValueError(f"{len(code)} bytes of a payload are not the code of its frames")


@njit(inline="always")
def _byte(code: NDArray[np.uint8], position: int) -> int:
    return np.int64(code[position]) if position < len(code) else 0  # type: ignore[return-value]


@njit("int64(uint8[::1], int64[::1], uint16[:, ::1])", cache=True, nogil=True)
def _read_rice(code: NDArray[np.uint8], levels: NDArray[np.int64], out: NDArray[np.uint16]) -> int:
    """Returns how many bytes the code took, or -1."""
    position = bits = count = 0
    for channel in range(out.shape[0]):
        level = levels[channel]
        for frame in range(out.shape[1]):
            while count < 48:
                bits = (bits & ((1 << count) - 1)) << 8 | _byte(code, position)
                position += 1
                count += 8
            shift = 0
            while level >> shift >= 32:
                shift += 1
            zeros = 0
            while zeros + shift < 32 and not bits >> (count - 1 - zeros) & 1:
                zeros += 1
            if zeros + shift < 32:
                count -= zeros + 1 + shift
                folded = zeros << shift | bits >> count & ((1 << shift) - 1)
            else:
                count -= zeros + 16
                folded = bits >> count & 0xFFFF
            if folded > 0xFFFF:
                return -1
            out[channel, frame] = folded
            level += folded - (level >> 4)
        levels[channel] = level
    return position - count // 8


@njit("int64(uint8[::1], int64[::1], int64[::1], uint16[:, ::1])", cache=True, nogil=True)
def _read_range(
    code: NDArray[np.uint8], levels: NDArray[np.int64], table: NDArray[np.int64], out: NDArray[np.uint16]
) -> int:
    """Returns how many bytes the code took, or -1."""
    # How far the code lies above the interval's low end. Whole bytes give it two fraction bits.
    excess = _byte(code, 0) << 24 | _byte(code, 1) << 16 | _byte(code, 2) << 8 | _byte(code, 3)
    position = 4
    width = 0x3FFFFFFF
    for frame in range(out.shape[0]):
        for channel in range(out.shape[1]):
            level = levels[channel]
            context, shift = level >> 4, 0
            while context >= 64 and shift < _MAX_SHIFT:
                context >>= 1
                shift += 1
            if shift:
                context = 60 + (min(context, 63) >> 3)
            first = table[context]
            width >>= 12
            symbol = 0
            while symbol < _ESCAPE and 4 * width * table[first + symbol + 1] <= excess:
                symbol += 1
            excess -= 4 * width * table[first + symbol]
            width *= table[first + symbol + 1] - table[first + symbol]
            # Uniform bits follow: a symbol's low bits at once, or an escape's two bytes in later steps.
            escaped = symbol == _ESCAPE
            folded = 0 if escaped else symbol
            for step in range(3 if escaped else 1):
                uniform_bits = 8 if step else 0 if escaped else shift
                width >>= uniform_bits
                value = excess // (4 * width)
                if value >> uniform_bits:
                    return -1
                excess -= 4 * width * value
                folded = folded << uniform_bits | value
                while width < _MIN_WIDTH:
                    excess = excess << 8 | _byte(code, position)
                    position += 1
                    width <<= 8
            out[frame, channel] = folded
            levels[channel] = level - (level >> 5) + (folded << 3)
    return position - 3
