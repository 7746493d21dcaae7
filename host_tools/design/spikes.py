"""Designs the spike detector's tables: its linear-phase band, and its linear decoder."""

import json
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from host_tools.design.taps import Taps
from host_tools.design.watched import Watched, shared_or_each
from host_tools.errors import InputError
from host_tools.recording import spike_packets
from protocols.packets import OVERHEAD_BYTES

# The band follows a Butterworth filter of this order run forwards and backwards, as spike sorters use.
ORDER = 5
_TAP_BITS = 13
_SNIPPET_S = 0.002
_BEFORE_PEAK_S = 0.0007
# As in the firmware's kernels.
_EPOCH_GROUPS = 32
_RECORD_WORDS = 4
# The budget allows for every channel firing this fast.
_EXPECTED_FIRING_HZ = 30
MAX_DECODER_WEIGHTS = 384
# The decoder's output has room for every channel firing this fast, each in its worst direction.
_FASTEST_FIRING_HZ = 250


def design(watched: Watched) -> dict[str, Any]:
    values, rate_hz = watched.values, watched.rate_hz
    low_hz, high_hz, lag_periods = band(watched)
    sends = set(values["send"])
    # Without any stream, a recording would have no time axis and nothing to mark its gaps on.
    if not sends & {"signal", "decoder"}:
        sends.add("counts")
    dead, bin_frames = round(values["dead_ms"] * rate_hz / 1000), round(values["bin_ms"] * rate_hz / 1000)
    group_bits = int(math.log2(min(rate_hz / (4 * low_hz), 2 * dead + 2, 64)))
    group = 1 << group_bits
    smoothing = _smoothing(high_hz, rate_hz) if high_hz else []
    knot_lag = math.ceil(lag_periods * rate_hz / low_hz / group)
    baseline = _baseline(low_hz, rate_hz, group, knot_lag, len(smoothing) // 2)
    before, snippet = (round(s * rate_hz) if "snippets" in sends else 0 for s in (_BEFORE_PEAK_S, _SNIPPET_S))
    # The scan waits for the knots that a snippet's end needs, and the ring keeps a snippet's start.
    after_groups = math.ceil(max(0, snippet - before - dead) / group)
    scan_lag = knot_lag + 1 + after_groups
    ring_groups = scan_lag + 1 + (math.ceil((dead + before) / group) if snippet else 0)
    quiet_groups = len(baseline) + after_groups + 2 + math.ceil(before / group)
    learn, memory = (
        max(2, int(values[key] * rate_hz / group / _EPOCH_GROUPS)) for key in ("learn_s", "adapt_s")
    )
    # In the order of `firmware.detectors.checks`.
    shape = [
        group_bits, quiet_groups, bin_frames, ring_groups, knot_lag, scan_lag,
        dead, before, snippet, round(16 * values["threshold"]), learn, memory,
    ]  # fmt: skip
    sends_records = bool(sends & {"signal", "times", "snippets"})
    tables = {
        "send": sorted(sends),
        "shape": shape,
        "taps": [baseline, smoothing],
        "header": [spike_packets.VERSION, snippet, before, 0] if sends_records else [],
        "levels": watched.levels(scale=256),
        "polarity": watched.polarities(),
        "step_uv": shared_or_each(watched.steps_uv),
    }
    tables |= _costs(watched, group, len(baseline), len(smoothing), snippet, sends_records)
    return tables | ({"decoder": _decoder(watched, bin_frames)} if "decoder" in sends else {})


def _check(watched: Watched, low_hz: float, high_hz: float) -> None:
    rate_hz, dead_ms = watched.rate_hz, watched.values["dead_ms"]
    if not 5000 <= rate_hz <= 100_000:
        raise InputError(f"the spike detector takes rates from 5000 to 100000 Hz, not {rate_hz:g}")
    highest_hz = min(1000, rate_hz / 10)
    if not 100 <= low_hz <= highest_hz:
        raise InputError(f"detect.low_hz is {low_hz:g}, but must be from 100 to {highest_hz:g} for spikes")
    if high_hz:
        if high_hz < 2000:
            raise InputError(
                f"detect.high_hz is {high_hz:g}, but must be 2000 or more for spikes, or 0 for none"
            )
        watched.check_band(low_hz, high_hz)
    if not 0.4 <= dead_ms <= 10:
        raise InputError(f"detect.dead_ms is {dead_ms:g}, but must be from 0.4 to 10 for spikes")


def _costs(
    watched: Watched, group: int, baseline_taps: int, smoothing_taps: int, snippet: int, sends_records: bool
) -> dict[str, Any]:
    """Cycles of the RP2040 in viper and in assembly, fitted to `python -m benchmarks.signal_costs spike`."""
    channels, rate_hz = len(watched.columns), watched.rate_hz
    spikes_hz = channels * _EXPECTED_FIRING_HZ
    record_bytes = spikes_hz * 2 * (_RECORD_WORDS + snippet) * sends_records
    packets_hz = 1000 / watched.values["bin_ms"] + record_bytes / 1024
    cycles = []
    for sample, smoothing, tap, channel_group in ((290, 1400, 110, 2200), (28, 22, 11, 200)):
        per_sample = sample + (smoothing + smoothing_taps * tap if smoothing_taps else 0)
        per_group = channels * (channel_group + baseline_taps * tap) + 2400
        cycles.append(
            round(
                rate_hz * (channels * per_sample + per_group / group)
                + spikes_hz * (13_000 + 300 * snippet)
                + packets_hz * 45_000
                + record_bytes * 100
            )
        )
    return {
        "cycles_per_second": cycles,
        "bytes_per_second": round(record_bytes + packets_hz * OVERHEAD_BYTES),
    }


def band(watched: Watched) -> tuple[float, float, float]:
    """Its edges, and the high-pass's delay in periods of the lower one. No low-pass is 0 Hz."""
    stream, low_hz, high_hz = watched.stream, watched.values["low_hz"], watched.values["high_hz"]
    # An amplifier that is set to the spike band has done the work, and only its offset is left.
    is_band = (stream.highpass_hz or 0) >= 200 and (stream.lowpass_hz or math.inf) <= 12_500
    if high_hz is None:
        high_hz = 0 if is_band or stream.rate_hz < 12_500 else 6000
    lag_periods = 0.3 if low_hz is None and is_band else 1.15
    if low_hz is None:
        low_hz = 150 if is_band else 300
    _check(watched, low_hz, high_hz)
    return low_hz, high_hz, lag_periods


def _lowpass_gain(frequencies_hz: NDArray[Any], corner_hz: float, rate_hz: float) -> NDArray[np.float64]:
    ratio = np.tan(np.pi * frequencies_hz / rate_hz) / np.tan(np.pi * corner_hz / rate_hz)
    return 1 / (1 + ratio ** (2 * ORDER))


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
            f"{channels} numbers; `neurotap calibrate --decode` makes them"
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
        "info": {"labels": labels, "unit": "", "step": steps, "offset": bias.tolist()},
    }


def _numbers(given: Any) -> NDArray[np.float64]:
    try:
        return np.array(given, dtype=np.float64) if "null" not in json.dumps(given) else np.zeros(0)
    except (TypeError, ValueError):
        return np.zeros(0)
