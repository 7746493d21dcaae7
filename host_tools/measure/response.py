"""Gain, bandwidth and CMRR from sines of one amplitude: a sweep, steps, or a recording for each frequency."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage, signal

from host_tools.errors import InputError
from host_tools.measure import Curve, Measurement, Values, decibels
from host_tools.measure.traces import Trace

_SHORTEST_WINDOW = 64
_LOBE = np.arange(-3, 4)
# A window is used for tones of which it holds this many cycles; the shortest for faster ones too.
_CYCLES = (5, 11)
_PURITY = 0.8
_POINTS_PER_OCTAVE = 24
_SAMPLES_AT_ONCE = 1 << 20


def _tones_in(windows: Values, most_cycles: int) -> tuple[Values, Values]:
    """Cycles and amplitudes, for those of these windows that hold one steady tone."""
    length = windows.shape[1]
    windows = windows - windows.mean(axis=1, keepdims=True)
    power = signal.periodogram(windows, length, "hann", detrend=False)[1]
    peaks = np.argmax(power, axis=1)
    halves = windows.reshape(len(windows), 2, -1).std(axis=2)
    usable = (peaks >= _CYCLES[0]) & (peaks <= most_cycles) & (halves.min(axis=1) > 0.85 * halves.max(axis=1))
    power, bins = power[usable], peaks[usable, None] + _LOBE
    lobes = np.take_along_axis(power, bins, axis=1)
    tones = lobes.sum(axis=1)
    pure = tones > _PURITY * power.sum(axis=1)
    return (lobes * bins).sum(axis=1)[pure] / tones[pure], np.sqrt(2 * tones[pure])


def _track(trace: Trace) -> Iterator[tuple[Values, Values]]:
    """Frequencies and amplitudes. The schedule is unknown, so every window length is tried everywhere."""
    for stretch in trace.stretches:
        length = _SHORTEST_WINDOW
        while length <= len(stretch):
            windows = np.lib.stride_tricks.sliding_window_view(stretch, length)[:: length // 4]
            most_cycles = length // 2 - len(_LOBE) // 2 - 1 if length == _SHORTEST_WINDOW else _CYCLES[1]
            for batch in np.array_split(windows, min(len(windows), -(-windows.size // _SAMPLES_AT_ONCE))):
                cycles, amplitudes = _tones_in(batch * float(trace.step_uv), most_cycles)
                yield cycles * trace.rate_hz / length, amplitudes
            length *= 2


def _faint_tone(trace: Trace) -> tuple[Values, Values]:
    """One steady tone that is too weak to follow, from the spectrum of the whole recording."""
    frequencies, density = signal.welch(trace.microvolts, trace.rate_hz, nperseg=len(trace.counts) // 4)
    floor = ndimage.median_filter(density, 101, mode="mirror")
    prominent = (density - floor) * (density > 12 * floor)
    prominent[: _CYCLES[0]] = prominent[-len(_LOBE) :] = 0
    if not prominent.any():
        return np.zeros(0), np.zeros(0)
    lobe = np.argmax(prominent) + _LOBE
    amplitude = np.sqrt(2 * frequencies[1] * (density - floor)[lobe].sum())
    return np.array([np.average(frequencies[lobe], weights=density[lobe])]), np.array([amplitude])


def _gains(traces: Sequence[Trace], input_uv: float, remarks: list[str]) -> tuple[Values, Values]:
    """Rising frequencies, and the gain in dB at each."""
    found = []
    for trace in traces:
        points = np.concatenate(list(_track(trace)), axis=1)
        # Noise passes for a tone now and then, but not for a tenth of the time.
        if (_CYCLES[0] / points[0]).sum() < 0.1 * sum(map(len, trace.stretches)) / trace.rate_hz:
            points = np.array(_faint_tone(trace))
        if not points.size:
            raise InputError(
                "no tone stands out from the noise; hold each frequency for 12 cycles or more, and give one "
                "that is fainter than the noise a long recording of its own"
            )
        found.append(points)
        remarks += [remark for remark in trace.cautions() if "gaps" not in remark and remark not in remarks]
    frequencies, amplitudes = np.concatenate(found, axis=1)
    groups = np.rint(_POINTS_PER_OCTAVE * np.log2(frequencies)).astype(int)
    present, sizes = np.unique(groups, return_counts=True)
    medians = np.array([ndimage.median(values, groups, present) for values in (frequencies, amplitudes)])
    # A step from one frequency to the next leaves a few windows in between, or noise scatters some.
    neighbours = np.abs(present[:, None] - present) <= _POINTS_PER_OCTAVE // 3
    solid = sizes >= (neighbours * sizes).max(axis=1) / 4
    return medians[0, solid], decibels((medians[1, solid] / input_uv) ** 2)


def _corner_hz(frequencies: Values, gains_db: Values) -> float | None:
    """Where the gain last falls 3 dB below its peak, going along these points."""
    level_db = gains_db.max() - float(decibels(2))
    inside = np.flatnonzero(gains_db >= level_db)[-1]
    if inside + 1 == len(gains_db):
        return None
    pair = [inside + 1, inside]
    return float(np.exp(np.interp(level_db, gains_db[pair], np.log(frequencies[pair]))))


def measure_response(traces: Sequence[Trace], input_uv: float, declared_gain_db: float = 0) -> Measurement:
    """`declared_gain_db` is the gain that the recording's scale has taken out already."""
    remarks: list[str] = []
    frequencies, gains_db = _gains(traces, input_uv, remarks)
    gains_db += declared_gain_db
    low_hz, high_hz = _corner_hz(frequencies[::-1], gains_db[::-1]), _corner_hz(frequencies, gains_db)
    for corner_hz, name, end_hz in ((low_hz, "low", frequencies[0]), (high_hz, "high", frequencies[-1])):
        if corner_hz is None:
            remarks.append(f"the gain is not yet 3 dB down at {end_hz:.4g} Hz, the {name}est tone")
    figures = {
        "gain_db": float(gains_db.max()),
        "highpass_hz": low_hz,
        "lowpass_hz": high_hz,
        "bandwidth_hz": high_hz - low_hz if low_hz and high_hz else None,
        "points": np.column_stack([frequencies, gains_db]).tolist(),
    }
    return Measurement(
        figures, [Curve("Frequency (Hz)", "Gain (dB)", frequencies, gains_db, log_x=True)], remarks
    )


def measure_cmrr(
    differential: Sequence[Trace], differential_uv: float, common: Sequence[Trace], common_uv: float
) -> Measurement:
    remarks: list[str] = []
    known_hz, known_db = _gains(differential, differential_uv, remarks)
    frequencies, common_db = _gains(common, common_uv, remarks)
    covered = (frequencies > 0.97 * known_hz[0]) & (frequencies < 1.03 * known_hz[-1])
    if not covered.any():
        raise InputError(
            f"the differential tones are at {known_hz[0]:.4g} to {known_hz[-1]:.4g} Hz and the common-mode "
            f"ones at {frequencies[0]:.4g} to {frequencies[-1]:.4g} Hz; they must share a frequency"
        )
    frequencies = frequencies[covered]
    cmrr_db = np.interp(np.log(frequencies), np.log(known_hz), known_db) - common_db[covered]
    figures = {
        "lowest_cmrr_db": float(cmrr_db.min()),
        "lowest_at_hz": float(frequencies[cmrr_db.argmin()]),
        "highest_cmrr_db": float(cmrr_db.max()),
        "highest_at_hz": float(frequencies[cmrr_db.argmax()]),
        "points": np.column_stack([frequencies, cmrr_db]).tolist(),
    }
    return Measurement(
        figures, [Curve("Frequency (Hz)", "CMRR (dB)", frequencies, cmrr_db, log_x=True)], remarks
    )
