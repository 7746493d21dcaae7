"""Designs the spike detector's tables: its linear-phase band, and its linear decoder."""

import json
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from host_tools.design.taps import Taps
from host_tools.design.watched import Watched, shared_or_each
from host_tools.errors import InputError

# The band follows a Butterworth filter of this order run forwards and backwards, as spike sorters use.
_ORDER = 5
_TAP_BITS = 13
_SNIPPET_S = 0.002
_BEFORE_PEAK_S = 0.0007
_LOWEST_RATE_HZ = 5000
_LONGEST_DEAD_MS = 10
MAX_DECODER_WEIGHTS = 384
# The decoder's output has room for every channel firing this fast, each in its worst direction.
_FASTEST_FIRING_HZ = 250


def design(watched: Watched) -> dict[str, Any]:
    values, rate_hz = watched.values, watched.rate_hz
    low_hz, high_hz, lag_periods = _band(watched)
    if not _LOWEST_RATE_HZ <= rate_hz <= 100_000:
        raise InputError(
            f"the spike detector takes rates from {_LOWEST_RATE_HZ} to 100000 Hz, not {rate_hz:g}"
        )
    if not 100 <= low_hz <= min(1000, rate_hz / 10):
        raise InputError(
            f"detect.low_hz is {low_hz:g}, but must be from 100 to {min(1000, rate_hz / 10):g} for spikes"
        )
    if high_hz:
        watched.check_band(low_hz, high_hz)
        if high_hz < 2000:
            raise InputError(
                f"detect.high_hz is {high_hz:g}, but must be at least 2000 for spikes, or 0 for none"
            )
    if not 0.4 <= values["dead_ms"] <= _LONGEST_DEAD_MS:
        raise InputError(
            f"detect.dead_ms is {values['dead_ms']:g}, but must be from 0.4 to {_LONGEST_DEAD_MS} for spikes"
        )
    dead = round(values["dead_ms"] * rate_hz / 1000)
    group_bits = int(math.log2(min(rate_hz / (4 * low_hz), 2 * dead + 2, 64)))
    smoothing = _smoothing(high_hz, rate_hz) if high_hz else []
    lag_groups = math.ceil(lag_periods * rate_hz / low_hz / 2**group_bits)
    bin_frames = round(values["bin_ms"] * rate_hz / 1000)
    sends = set(values["send"])
    # Without any stream, a recording would have no time axis and nothing to mark its gaps on.
    if not sends & {"signal", "decoder"}:
        sends.add("counts")
    tables = {
        "send": sorted(sends),
        "group_bits": group_bits,
        "lag_groups": lag_groups,
        "baseline": _baseline(low_hz, rate_hz, 2**group_bits, lag_groups, len(smoothing) // 2),
        "smoothing": smoothing,
        "dead": dead,
        "snippet": [
            round(span_s * rate_hz) * ("snippets" in sends) for span_s in (_BEFORE_PEAK_S, _SNIPPET_S)
        ],
        "threshold": round(16 * values["threshold"]),
        "learn_groups": round(values["learn_s"] * rate_hz) >> group_bits,
        "memory_groups": round(values["adapt_s"] * rate_hz) >> group_bits,
        "levels": watched.levels(scale=256),
        "polarity": watched.polarities(),
        "step_uv": shared_or_each(watched.steps_uv),
        "bin": bin_frames,
        "bin_rate": list((watched.stream.rate / bin_frames).as_integer_ratio()),
    }
    return tables | ({"decoder": _decoder(watched, bin_frames)} if "decoder" in sends else {})


def _band(watched: Watched) -> tuple[float, float, float]:
    """Its edges, and the high-pass's delay in periods of the lower one. No low-pass is 0 Hz."""
    stream, low_hz, high_hz = watched.stream, watched.values["low_hz"], watched.values["high_hz"]
    # An amplifier that is set to the spike band has done the work, and only its offset is left.
    is_band = (stream.highpass_hz or 0) >= 200 and (stream.lowpass_hz or math.inf) <= 12_500
    if high_hz is None:
        high_hz = 0 if is_band or stream.rate_hz < 12_500 else 6000
    if low_hz is None and is_band:
        return 150, high_hz, 0.3
    return 300 if low_hz is None else low_hz, high_hz, 1.15


def _lowpass_gain(frequencies_hz: NDArray[Any], corner_hz: float, rate_hz: float) -> NDArray[np.float64]:
    ratio = np.tan(np.pi * frequencies_hz / rate_hz) / np.tan(np.pi * corner_hz / rate_hz)
    return 1 / (1 + ratio ** (2 * _ORDER))


def _fit(responses: NDArray[Any], wanted: NDArray[Any], weights: NDArray[Any]) -> list[int]:
    """The taps, with a sum of exactly 1, whose responses (one column each) add up closest to `wanted`."""
    rows, targets = responses * weights[:, None], wanted * weights
    taps = np.linalg.lstsq(
        np.vstack([rows.real, rows.imag]), np.concatenate([targets, 0 * targets]), rcond=None
    )[0]
    return Taps.nearest(taps / taps.sum(), 1, _TAP_BITS).integers.tolist()


def _smoothing(high_hz: float, rate_hz: float) -> list[int]:
    # An edge near half the rate is a steep one, and needs more taps.
    half = max(round(rate_hz / high_hz), min(5, math.ceil(0.39 * rate_hz / (rate_hz / 2 - high_hz))))
    frequencies_hz = np.linspace(0, 0.499 * rate_hz, 400)
    responses = np.exp(-2j * np.pi * np.outer(frequencies_hz / rate_hz, np.arange(-half, half + 1)))
    return _fit(
        responses,
        _lowpass_gain(frequencies_hz, high_hz, rate_hz),
        1 / (1 + (3 * frequencies_hz / high_hz) ** 2),
    )


def _baseline(low_hz: float, rate_hz: float, group: int, lag_groups: int, smoothing_lag: int) -> list[int]:
    """The low-pass at the groups' rate. A triangle comes before it, and straight lines after it."""
    frequencies_hz = np.linspace(0, rate_hz / group / 2, 800)
    ages = np.arange(2 * lag_groups + 1 + bool(smoothing_lag)) * group - (lag_groups * group + smoothing_lag)
    triangles = (np.sinc(frequencies_hz * group / rate_hz) / np.sinc(frequencies_hz / rate_hz)) ** 4
    responses = triangles[:, None] * np.exp(-2j * np.pi * np.outer(frequencies_hz / rate_hz, ages))
    # Field potentials grow towards low frequencies, and so must the precision with which they cancel.
    weights = 1 + (0.7 * low_hz / (frequencies_hz + low_hz / 10)) ** 3
    return _fit(responses, _lowpass_gain(frequencies_hz, low_hz, rate_hz), weights)


def _decoder(watched: Watched, bin_frames: int) -> dict[str, Any]:
    values, channels = watched.values, len(watched.columns)
    weights, bias = _numbers(values["decoder_weights"]), _numbers(values["decoder_bias"])
    if weights.ndim != 3 or weights.shape[2] != channels or not weights.size:
        raise InputError(
            f"detect.decoder_weights must hold, for each output and each bin back in time, "
            f"{channels} numbers; `neurotap calibrate decoder` makes them"
        )
    if weights.size > MAX_DECODER_WEIGHTS or len(weights) > 32:
        raise InputError(
            f"detect.decoder_weights has {weights.size} numbers for {len(weights)} outputs; "
            f"the node takes {MAX_DECODER_WEIGHTS} for 32"
        )
    outputs = len(weights)
    labels = values["decoder_labels"] or [f"output {number}" for number in range(outputs)]
    if values["decoder_bias"] is None:
        bias = np.zeros(outputs)
    if bias.shape != (outputs,):
        raise InputError(f"detect.decoder_bias must be {outputs} numbers, one for each output")
    if (
        not all(isinstance(label, str) and label for label in labels)
        or not len(labels) == len(set(labels)) == outputs
    ):
        raise InputError(
            f"detect.decoder_labels is {json.dumps(labels)}, but must be {outputs} different names"
        )
    # The node lists counts bin after bin, so the newest sample is the last channel's.
    rows = weights[:, :, ::-1].reshape(outputs, -1)
    most_counts = 2 + _FASTEST_FIRING_HZ * bin_frames / watched.rate_hz
    steps = [float(f"{(np.abs(row).sum() or 1) * most_counts / 32767:.4g}") for row in rows]
    scaled = rows / np.array(steps)[:, None]
    # The shortest dead time lets a channel fire ten times as fast, which 32 bits must still hold.
    shift = min(12, int(math.log2(32767 / max(np.abs(scaled).max(), 1))))
    packed = [Taps(np.round(row * 2**shift).astype(np.int64), shift).packed for row in scaled]
    return {
        "fir": ["fir", channels, shift, *packed],
        "info": {"labels": labels, "unit": "", "step": steps, "offset": bias.tolist(), "max_error": 0},
    }


def _numbers(given: Any) -> NDArray[np.float64]:
    try:
        return np.array(given, dtype=np.float64) if "null" not in json.dumps(given) else np.zeros(0)
    except (TypeError, ValueError):
        return np.zeros(0)
