"""Input-referred noise from shorted inputs, and the efficiency factors that follow from it."""

import numpy as np
from scipy import constants, signal

from host_tools.errors import InputError
from host_tools.measure import Curve, Measurement
from host_tools.measure.traces import Trace

_PLOTTED_POINTS = 300


def efficiency(
    noise_uv: float, current_ua: float, bandwidth_hz: float, supply_v: float | None, kelvin: float = 300
) -> dict[str, float | None]:
    """NEF compares the noise with that of one bipolar transistor at the same current and bandwidth."""
    thermal_v = constants.k * kelvin / constants.e
    ideal_v = np.sqrt(np.pi * thermal_v * 4 * constants.k * kelvin * bandwidth_hz / (2e-6 * current_ua))
    nef = float(1e-6 * noise_uv / ideal_v)
    return {"nef": nef, "pef": nef**2 * supply_v if supply_v else None}


def measure_noise(
    trace: Trace, band_hz: tuple[float, float] | None = None, spot_hz: float | None = None, gain_db: float = 0
) -> Measurement:
    """`gain_db` is what the recording's own scale has not taken out. Without a band, all but DC counts."""
    microvolts = trace.microvolts / 10 ** (gain_db / 20)
    nyquist_hz, remarks = trace.rate_hz / 2, trace.cautions()
    frequencies, density = signal.welch(microvolts, trace.rate_hz, nperseg=len(microvolts) // 4)
    if band_hz is None:
        rms_uv = microvolts.std()
    else:
        check_band(band_hz, nyquist_hz)
        # Each bin counts by how much of it lies in the band.
        edges = np.append(frequencies, frequencies[-1] + frequencies[1]) - frequencies[1] / 2
        rms_uv = np.sqrt(density @ np.diff(np.clip(edges, *band_hz)))
        if 0 < band_hz[0] < 2 * frequencies[1]:
            remarks.append(f"it takes {8 / band_hz[0]:.3g} s to see noise down to {band_hz[0]:g} Hz")
    spot_hz = spot_hz or min(1000, trace.rate_hz / 10)
    near = np.abs(np.log2(frequencies[1:] / spot_hz)) <= 1 / 6
    if spot_hz > nyquist_hz or not near.any():
        raise InputError(
            f"the density at {spot_hz:g} Hz is not in this recording, which spans "
            f"{5 * frequencies[1]:.3g} to {nyquist_hz:g} Hz"
        )
    if trace.counts.std() < 0.5:
        remarks.append("its noise is under half a count, so this says more of the ADC than of the amplifier")
    figures = {
        "noise_uv_rms": float(rms_uv),
        "band_hz": list(band_hz or (0.0, nyquist_hz)),
        "density_nv_per_root_hz": float(1000 * np.sqrt(density[1:][near].mean())),
        "density_at_hz": spot_hz,
    }
    firsts = np.unique(np.geomspace(1, len(density) - 1, _PLOTTED_POINTS).astype(int))
    x, y = (
        np.add.reduceat(values, firsts) / np.diff(firsts, append=len(values))
        for values in (frequencies, density)
    )
    curve = Curve(
        "Frequency (Hz)", "Input noise (nV/√Hz)", x, 1000 * np.sqrt(y), log_x=True, log_y=bool(y.any())
    )
    return Measurement(figures, [curve], remarks)


def check_band(band_hz: tuple[float, float], nyquist_hz: float) -> None:
    if not 0 <= band_hz[0] < band_hz[1] <= nyquist_hz:
        raise InputError(
            f"the band is {band_hz[0]:g} to {band_hz[1]:g} Hz, but must rise, and end by {nyquist_hz:g} Hz, "
            "half the recording's rate"
        )
