"""SNDR, ENOB, SFDR and THD from the spectrum of one sine, which need not fit the record evenly."""

import numpy as np
from scipy import ndimage, signal

from host_tools.errors import InputError
from host_tools.measure import Curve, Measurement, Values, decibels
from host_tools.measure.noise import check_band
from host_tools.measure.traces import Trace

# This window leaks less than -150 dB beyond so many bins from a tone.
_WINDOW = ("kaiser", 20)
_LOBE_BINS = 8
_FLOOR_BINS = 201
_HARMONICS = range(2, 11)
_PLOTTED_POINTS = 8192


def _lobe(centre: float) -> slice:
    return slice(max(0, round(centre) - _LOBE_BINS), round(centre) + _LOBE_BINS + 1)


def _centre_of(power: Values, lobe: slice) -> float:
    return float(np.average(np.arange(len(power))[lobe], weights=power[lobe]))


def measure_tone(
    trace: Trace, band_hz: tuple[float, float] | None = None, full_scale_uv: float | None = None
) -> Measurement:
    """`full_scale_uv` is the amplitude of a 0 dBFS sine; by default, half the recording's range."""
    microvolts, remarks = trace.microvolts, trace.cautions()
    frequencies, power = signal.periodogram(microvolts, trace.rate_hz, _WINDOW)
    power *= frequencies[1]
    check_band(band_hz := band_hz or (0, trace.rate_hz / 2), trace.rate_hz / 2)
    in_band = (frequencies >= band_hz[0]) & (frequencies <= band_hz[1])
    peak = int(np.argmax(power * in_band))
    if not power[peak]:
        raise InputError("the signal is flat")
    if not 2 * _LOBE_BINS < peak < len(power) - _LOBE_BINS:
        raise InputError(
            f"the strongest tone, near {frequencies[peak]:.3g} Hz, is too near 0 or half the rate; record "
            f"{2 * _LOBE_BINS + 2} cycles at least, or leave a drift out with --band"
        )
    centre = _centre_of(power, _lobe(peak))
    # Each bin is taken once: by DC, the tone, a harmonic (which may have aliased), or the noise.
    free = in_band.copy()
    free[_lobe(0)] = free[_lobe(centre)] = False
    spurs, harmonic = free.copy(), np.zeros_like(free)
    for order in _HARMONICS:
        lobe = _lobe(abs((order * centre + len(microvolts) / 2) % len(microvolts) - len(microvolts) / 2))
        harmonic[lobe] |= free[lobe]
        free[lobe] = False
    if free.sum() < 2 * _LOBE_BINS:
        raise InputError("the band holds too little besides the tone; widen it, or record for longer")
    # The noise under a lobe is taken from the free bins beside it, because it need not be white.
    nearby, share = ndimage.uniform_filter1d([power * free, free], _FLOOR_BINS)
    floor = np.where(free, power, nearby / np.maximum(share, 1 / _FLOOR_BINS)).clip(0)
    noise, under_tone = floor[in_band].sum(), floor[_lobe(centre)].sum()
    tone = power[_lobe(centre)].sum() - under_tone
    if tone < 10 * under_tone:
        raise InputError("no tone stands out from the noise")
    distortion = max(0.0, (power - floor)[harmonic].sum())
    if distortion < floor[harmonic].sum():
        remarks.append(
            "its harmonics are below the noise, so THD is uncertain; a longer record would show them"
        )
    spur = int(np.argmax(power * spurs))
    full_scale_uv = full_scale_uv or abs(trace.step_uv) * (trace.limits[1] - trace.limits[0] + 1) / 2
    sndr_db = float(decibels(tone / max(noise + distortion, 1e-30)))
    figures = {
        "frequency_hz": centre * float(frequencies[1]),
        "amplitude_uv": float(np.sqrt(2 * tone)),
        "level_dbfs": float(decibels(2 * tone / full_scale_uv**2)),
        "snr_db": float(decibels(tone / max(noise, 1e-30))),
        "sndr_db": sndr_db,
        "enob": (sndr_db - 1.76) / 6.02,
        "sfdr_db": float(decibels(tone / (power * spurs)[_lobe(spur)].sum())),
        "thd_percent": float(100 * np.sqrt(distortion / tone)),
    }
    firsts = np.arange(0, len(power), -(-len(power) // _PLOTTED_POINTS))
    levels_dbfs = decibels(np.maximum.reduceat(power, firsts) / power[peak]) + figures["level_dbfs"]
    return Measurement(
        figures, [Curve("Frequency (Hz)", "Level (dBFS)", frequencies[firsts], levels_dbfs)], remarks
    )
