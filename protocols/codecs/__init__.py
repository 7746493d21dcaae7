"""Codecs: each turns a block of int16 frames into the payload of one data packet.

Every payload starts with its frame count, as a little-endian uint16. docs/codecs.md has the rest.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from protocols.codecs.raw import Encoder

NAMES = ("raw", "fast", "mcf", "mcs", "fitted")
# What `codec.name` becomes when it is not set: the first that the CPU can afford.
PREFERRED = ("fitted", "fast")

# name: cycles per sample on the RP2040 as (viper, viper with max_error, thumb, thumb with max_error)
_CYCLES = {
    "raw": (19, 19, 19, 19),
    "fast": (490, 1160, 49, 175),
    "mcf": (1900, 2100, 1900, 1750),
    "mcs": (3750, 3950, 3750, 3600),
    "fitted": (2450, 2600, 215, 235),
}


def cycles_per_sample(name: str, max_error: int, thumb: bool) -> int:
    return _CYCLES[name][2 * thumb + (max_error > 0)]


def expected_bits_per_sample(name: str, max_error: int) -> float:
    """For a signal with a few µV of noise at 0.2 µV per count. The real figure depends on the signal."""
    if name == "raw":
        return 16
    bits = 6.5 if name == "fast" else 6.0
    # Each doubling of the quantiser's step saves a bit.
    while max_error and bits > 2:
        max_error >>= 1
        bits -= 1
    return bits


def kernel(name: str, thumb: bool) -> "Any":
    """One of two twins that take the same arguments and give the same result."""
    module = "protocols.codecs.%s_%s" % (name, "thumb" if thumb else "viper")
    return __import__(module, None, None, ("",)).run


def create(name: str, channels: int, rate_hz: float, max_error: int, thumb: bool) -> "Encoder":
    """Only the chosen codec's modules are imported, because code costs heap."""
    if name == "raw":
        if max_error:
            raise ValueError(
                "codec.max_error is %d, but the raw codec is always exact; use 0, or another codec.name"
                % max_error
            )
        from protocols.codecs.raw import Encoder

        return Encoder(channels)
    if name in ("mcf", "mcs"):
        from protocols.codecs.blend import BlendEncoder

        return BlendEncoder(channels, rate_hz, max_error, thumb, name == "mcs")
    if name == "fast" and not max_error:
        from protocols.codecs.fast import FastEncoder

        return FastEncoder(channels, rate_hz, thumb)
    from protocols.codecs.fitted import FittedEncoder

    # With an error bound, `fast` is `fitted` without the host's tables.
    return FittedEncoder(channels, rate_hz, max_error, thumb, name == "fitted")
