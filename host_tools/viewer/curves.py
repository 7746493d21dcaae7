"""From stored samples to what is drawn: a few points for each pixel, and a spectrum."""

import math

import numpy as np
from numpy.typing import NDArray

from host_tools.files.units import microvolt_factors
from host_tools.viewer.store import Span, Track

Floats = NDArray[np.float64]


def _frame_at(track: Track, time_s: float) -> int:
    return min(
        max(round((time_s + track.stream.delay_s) * track.stream.rate_hz), track.first_frame), track.frames
    )


def _microvolts_per_count(track: Track) -> Floats:
    return np.array(track.stream.steps) * microvolt_factors(track.stream)


def envelope(
    track: Track, start_s: float, end_s: float, columns: int, gaps: list[Span]
) -> tuple[Floats, Floats]:
    """Times, and microvolts about each channel's middle, shaped (channels, points) and NaN in gaps.

    Where a column holds several samples, it gets their lowest and highest, so that no spike vanishes.
    """
    step = max(1, math.ceil((end_s - start_s) * track.stream.rate_hz / columns))
    step = step if step > 2 else 1
    # Columns lie on a fixed grid, or the picture would shimmer as it moves.
    first = -(-_frame_at(track, start_s) // step) * step
    count = max(0, (_frame_at(track, end_s) - first) // step)
    samples = track.read(first, first + count * step)
    frames = first + step * np.arange(count)
    if step > 1:
        grouped = samples.reshape(count, step, track.stream.channels)
        samples = np.stack([grouped.min(axis=1), grouped.max(axis=1)], axis=1)
        # Low to high, then high to low, halves the length of line to draw.
        odd = (first // step + 1) % 2
        samples[odd::2] = samples[odd::2, ::-1]
        samples, frames = samples.reshape(2 * count, track.stream.channels), frames.repeat(2)
    present = np.ones(len(frames), bool)
    for gap in gaps:
        present &= (frames + step <= _frame_at(track, gap.onset_s)) | (frames >= _frame_at(track, gap.end_s))
    middle = samples[present].mean(axis=0) if present.any() else 0
    microvolts = (samples - middle) * _microvolts_per_count(track)
    microvolts[~present] = np.nan
    return frames / track.stream.rate_hz - track.stream.delay_s, microvolts.T


def spectrum(
    track: Track, channel: int, start_s: float, end_s: float, gaps: list[Span]
) -> tuple[Floats, Floats]:
    """Hz and µV/√Hz, of the longest stretch without a gap."""
    from scipy import signal

    edges = [start_s, *(time_s for gap in sorted(gaps) for time_s in gap[:2]), end_s]
    bounds = [_frame_at(track, min(max(time_s, start_s), end_s)) for time_s in edges]
    first, stop = max(zip(bounds[::2], bounds[1::2], strict=True), key=lambda pair: pair[1] - pair[0])
    if stop - first < 16:
        return np.zeros(0), np.zeros(0)
    segment = min(stop - first, max(256, round(track.stream.rate_hz)))
    counts = track.read(max(first, stop - 16 * segment), stop)[:, channel]
    frequencies_hz, density = signal.welch(counts.astype(np.float64), track.stream.rate_hz, nperseg=segment)
    return frequencies_hz[1:], np.sqrt(density[1:]).clip(1e-6) * abs(_microvolts_per_count(track)[channel])
