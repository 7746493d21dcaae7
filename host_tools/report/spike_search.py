"""Finds spikes in a wide-band signal, for recordings that bring no waveforms of their own."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from scipy import signal

from host_tools.files.units import microvolt_factors
from host_tools.model import Block, Event, StreamInfo

LOWEST_RATE_HZ = 10_000
BAND_HZ = (300, 4500)
THRESHOLD_DEVIATIONS = 5
_BEFORE_S, _AFTER_S = 0.0007, 0.0013
# The filter's edge effects have died away by then.
_MARGIN_S = 0.01
_MEDIAN_PER_DEVIATION = 0.6745


class SpikeSearch:
    def __init__(self, stream: StreamInfo) -> None:
        self._stream = stream
        self._filter = signal.butter(2, BAND_HZ, "bandpass", fs=stream.rate_hz, output="sos")
        self._steps_uv = np.array(stream.steps) * microvolt_factors(stream)
        self._before, self._after, self._margin = (
            round(seconds * stream.rate_hz) for seconds in (_BEFORE_S, _AFTER_S, _MARGIN_S)
        )
        self._tail = Block(0, 0, np.zeros((0, stream.channels), np.int16))

    def spikes(self, run: Block) -> Iterator[Event]:
        """Those of a run. The ones near its end come with the next run."""
        margin, tail = self._margin, self._tail
        if tail.first_index + tail.frames == run.first_index:
            run = Block(run.stream, tail.first_index, np.concatenate([tail.samples, run.samples]))
        if run.frames < 4 * margin:
            self._tail = run
            return
        self._tail = Block(run.stream, run.first_index + run.frames - 2 * margin, run.samples[-2 * margin :])
        for counts, step_uv, label in zip(run.samples.T, self._steps_uv, self._stream.labels, strict=True):
            filtered = signal.sosfiltfilt(self._filter, counts.astype(float))
            size = np.abs(filtered)
            threshold = THRESHOLD_DEVIATIONS * max(0.5, np.median(size) / _MEDIAN_PER_DEVIATION)
            # A spike with two lobes of about one size is always aligned on its trough.
            size[filtered < -threshold] *= 3
            peaks, _ = signal.find_peaks(size, threshold, distance=self._before + self._after)
            for peak in peaks[(peaks >= margin) & (peaks < run.frames - margin)].tolist():
                waveform = filtered[peak - self._before : peak + self._after] * step_uv
                onset_s = (run.first_index + peak) / self._stream.rate - Fraction(self._stream.delay_s)
                yield Event("spike", onset_s, channel=label, fields={"waveform": waveform})
