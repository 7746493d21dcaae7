"""Limits on what a file may claim, well above real use, so that a damaged header is refused at once."""

from pathlib import Path

from host_tools.errors import InputError

MAX_CHANNELS = 4096
MIN_RATE_HZ = 1e-4
MAX_RATE_HZ = 10_000_000
MAX_HEADER_BYTES = 4 << 20
MAX_RECORD_BYTES = 64 << 20
# Samples in one block that a reader yields or a writer fills.
CHUNK_SAMPLES = 1 << 19


def check_channels(path: Path, channels: int) -> None:
    if not 1 <= channels <= MAX_CHANNELS:
        raise InputError(f"{path} has {channels} channels; the limits are 1 and {MAX_CHANNELS}")


def check_rate(path: Path, rate_hz: float) -> None:
    if not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
        raise InputError(
            f"{path} has a sample rate of {rate_hz:g} Hz; the limits are {MIN_RATE_HZ} and {MAX_RATE_HZ:,} Hz"
        )


def chunk_frames(channels: int, rate_hz: float) -> int:
    """Frames per block: bounded in size, and short enough in time for streams to stay interleaved."""
    return max(1, min(CHUNK_SAMPLES // channels, round(10 * rate_hz)))
