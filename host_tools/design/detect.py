"""Designs the `detect` section: checks it against the stream, and makes the detector's tables."""

import json
import math
from typing import Any

import numpy as np

from host_tools.design import spikes
from host_tools.design.filter import source_key
from host_tools.design.reference import Reference, column_of
from host_tools.design.sections import Section, butterworth, notches
from host_tools.design.taps import MAX_TAPS, Taps
from host_tools.design.watched import Watched, shared_or_each
from host_tools.errors import InputError
from host_tools.model import StreamInfo

_TRIGGER = {"send": "signal", "before_s": 0.2, "after_s": 2}
# The keys that each kind takes besides `kind` and `channels`. None is off, or follows from the rest.
DEFAULTS: dict[str, dict[str, Any]] = {
    "threshold": {
        "low_hz": None, "high_hz": None, "threshold": 5, "level_uv": None, "polarity": "both",
        "dead_ms": 10, "learn_s": 0.5, "adapt_s": 10, **_TRIGGER,
    },
    "spike": {
        "low_hz": None, "high_hz": None, "threshold": 5, "level_uv": None, "polarity": "negative",
        "dead_ms": 0.5, "learn_s": 0.05, "adapt_s": 10, "send": "signal", "bin_ms": 50,
        "decoder_labels": None, "decoder_weights": None, "decoder_bias": None,
    },
    "fast-ripple": {
        "low_hz": 250, "high_hz": 500, "threshold": 4, "level_uv": None, "min_ms": None,
        "dead_ms": 30, "learn_s": 0.4, "adapt_s": 10, **_TRIGGER,
    },
    "seizure": {
        "low_hz": 3, "high_hz": 20, "threshold": 2.5, "weights": [1, 1, 1], "min_ms": 1500,
        "min_channels": 1, "longest_s": 600, "learn_s": 10, "adapt_s": 120, **_TRIGGER,
    },
    "beta": {
        "low_hz": 13, "high_hz": 30, "threshold": 0.65, "level_uv": None, "min_ms": 100,
        "learn_s": 2, "adapt_s": 60, **_TRIGGER,
    },
}  # fmt: skip
_SENDS = {
    "spike": ("signal", "snippets", "times", "counts", "decoder"),
    "beta": ("signal", "triggered", "envelope"),
}

# Of Gaussian noise: its deviation over the mean of its magnitude without the outliers, and over
# its mean deviation.
_DEVIATIONS_PER_MAGNITUDE = 1.275
_DEVIATIONS_PER_MEAN_DEVIATION = 1.253
# Holes up to this long are bridged for the slow detectors, so that they see through stimulation pulses.
_BRIDGE_S = 0.008
SEIZURE_HOP_S = 0.25
_SEIZURE_WINDOW_S = 2
# A seizure ends when the logarithm of its ratio has been below this share of the onset's for a window.
_OFFSET_SHARE = 0.7
# A hop counts for no more than this many thresholds, so that half a second of artifact fills no window.
_CEILING_PER_THRESHOLD = 2.4


def design(settings: dict[str, dict[str, Any]], stream: StreamInfo) -> dict[str, Any]:
    values = with_defaults(settings["detect"])
    reference = Reference.of(settings.get("filter"), stream)
    heard = reference.stream if reference else stream
    columns = columns_of(values["channels"], heard.labels)
    watched = Watched(values, heard, columns, settings.get("filter"))
    tables = {"source": source_key(stream), "send": values["send"]}
    if reference:
        tables["reference"] = reference.only(columns).table()
    elif columns != list(range(stream.channels)):
        tables["columns"] = columns
    if "triggered" in values["send"]:
        tables["trigger"] = [values["before_s"], values["after_s"]]
    designer = {
        "threshold": _threshold,
        "spike": spikes.design,
        "fast-ripple": _fast_ripple,
        "seizure": _seizure,
        "beta": _beta,
    }[values["kind"]]
    return tables | designer(watched)


def with_defaults(given: dict[str, Any]) -> dict[str, Any]:
    kind = given.get("kind")
    if kind is None:
        raise InputError(f"detect.kind must be set, to one of {', '.join(DEFAULTS)}")
    values: dict[str, Any] = {"kind": kind, "channels": None} | DEFAULTS[kind]
    for key, value in given.items():
        if value is not None:
            if key not in values:
                raise InputError(
                    f"detect.{key} means nothing to the {kind} detector, "
                    f"which takes {', '.join(list(values)[1:])}"
                )
            values[key] = value
    allowed, send = _SENDS.get(kind, ("signal", "triggered")), values["send"]
    sends = values["send"] = send if isinstance(send, list) else [send]
    if not sends or any(each not in allowed for each in sends) or {"signal", "triggered"} <= set(sends):
        raise InputError(
            f"detect.send is {json.dumps(send)}, but the {kind} detector takes one or a list of "
            f"{', '.join(allowed)}" + (" (signal or triggered, not both)" if "triggered" in allowed else "")
        )
    values["adapt_s"] = max(values["adapt_s"], values["learn_s"])
    return values


def columns_of(channels: Any, labels: tuple[str, ...]) -> list[int]:
    if channels is None:
        return list(range(len(labels)))
    if isinstance(channels, str):
        channels = [channels]
    if not isinstance(channels, list) or not channels:
        raise InputError(
            f"detect.channels is {json.dumps(channels)}, but must be a list of labels or numbers, "
            f'such as [0] or ["{labels[0]}"]'
        )
    columns = [column_of("detect.channels", channel, labels) for channel in channels]
    if len(set(columns)) < len(columns):
        raise InputError("detect.channels names a channel twice")
    return columns


def _feed(
    watched: Watched,
    factor: int,
    sections: list[Section],
    *,
    baseline_hz: float,
    bridge_s: float,
    settle_s: float,
) -> dict[str, Any]:
    """For `firmware.detectors.feed`."""
    rate_hz = watched.rate_hz / factor
    if factor > 0x7FFF:
        raise InputError(f"detect.high_hz is too low for a signal at {watched.rate_hz:g} Hz")
    return {
        "factor": factor,
        "bridge": int(bridge_s * watched.rate_hz),
        "settle": math.ceil(settle_s * rate_hz),
        "leak": min(max(1, round(2**14 * 2 * math.pi * baseline_hz / rate_hz)), 2**13),
        "steady": int(watched.values["kind"] == "threshold"),
        "sections": [section.fixed() for section in sections],
    }


def _notches(watched: Watched, rate_hz: float, low_hz: float, high_hz: float) -> list[Section]:
    """Those of the `filter` section's notches that matter to this band."""
    sections = notches(watched.filter, rate_hz) if watched.filter else []
    return [section for section in sections if low_hz / 2 <= section.corner_hz <= 1.6 * high_hz]


def _background(watched: Watched, rate_hz: float, mean_weight: float, deviation_weight: float) -> list[int]:
    """For `firmware.detectors.background`."""
    learn, memory = (watched.values[key] * rate_hz for key in ("learn_s", "adapt_s"))
    # More than 4096 epochs of memory would round each epoch's share away.
    epoch = min(max(round(learn / 8), math.ceil(memory / 4096), 2), 1024)
    learn_epochs = max(2, round(learn / epoch))
    memory_epochs = max(learn_epochs, round(memory / epoch))
    return [epoch, learn_epochs, memory_epochs, round(64 * mean_weight), round(64 * deviation_weight)]


def _threshold(watched: Watched) -> dict[str, Any]:
    values, rate_hz, shared = watched.values, watched.rate_hz, watched.filter or {}
    low_hz = shared.get("highpass_hz") if values["low_hz"] is None else values["low_hz"]
    high_hz = shared.get("lowpass_hz") if values["high_hz"] is None else values["high_hz"]
    sections = _notches(watched, rate_hz, low_hz or 0, high_hz or rate_hz)
    if low_hz and high_hz:
        watched.check_band(low_hz, high_hz)
    if low_hz:
        sections += butterworth("detect.low_hz", low_hz, rate_hz, 2, highpass=True)
    if high_hz:
        sections += butterworth("detect.high_hz", high_hz, rate_hz, 2, highpass=False)
    settle_s = 1 / high_hz if high_hz else 0
    return {
        "feed": _feed(watched, 1, sections, baseline_hz=min(0.2, low_hz or 1), bridge_s=0, settle_s=settle_s),
        "background": _background(watched, rate_hz, values["threshold"] * _DEVIATIONS_PER_MAGNITUDE, 0),
        "levels": watched.levels(),
        "polarity": watched.polarities(),
        "dead": max(1, round(values["dead_ms"] * rate_hz / 1000) - 1),
        "step_uv": shared_or_each(watched.steps_uv),
    }


def _envelope(
    watched: Watched, *, oversampling: float, values_per_hz: float, widening: float
) -> tuple[int, int, list[Taps]]:
    """The feed's factor, the envelope's further factor, and the band's two filters."""
    from scipy.signal import firwin
    from scipy.signal.windows import kaiser

    low_hz, high_hz = watched.values["low_hz"], watched.values["high_hz"]
    watched.check_band(low_hz, high_hz)
    width_hz = high_hz - low_hz
    # The edges are made about as steep as the band is narrow, or as its lower edge is low.
    edge_hz = min(width_hz, low_hz)
    if edge_hz < high_hz / 25:
        raise InputError(
            f"detect.low_hz is {low_hz:g}, but with detect.high_hz = {high_hz:g} it must be from "
            f"{high_hz / 25:g} to {high_hz * 24 / 25:g}"
        )
    duration_s = 4 / edge_hz
    factor = max(
        int(watched.rate_hz / (oversampling * high_hz) + 0.01),
        math.ceil(watched.rate_hz * duration_s / (MAX_TAPS - 2)),
    )
    rate_hz = watched.rate_hz / factor
    length = round(duration_s * rate_hz) | 1
    window = kaiser(length, 4.5)
    taps = 2 * firwin(length, width_hz / 2 + widening * edge_hz, window=("kaiser", 4.5), fs=rate_hz)
    taps = taps * np.exp(1j * np.pi * (low_hz + high_hz) / rate_hz * (np.arange(length) - length // 2))
    taps -= taps.sum() * window / window.sum()
    shift = min(Taps.nearest(part, 0, 18).shift for part in (taps.real, taps.imag))
    hop = max(1, int(rate_hz / (values_per_hz * width_hz) + 0.01))
    return factor, hop, [Taps.nearest(part, 0, shift) for part in (taps.real, taps.imag)]


def _envelope_tables(
    watched: Watched, factor: int, hop: int, band: list[Taps], *, bridge_s: float, memory_frames: int
) -> dict[str, Any]:
    values, rate_hz = watched.values, watched.rate_hz / factor
    sections = _notches(watched, rate_hz, values["low_hz"], values["high_hz"])
    baseline_hz, settle_s = values["low_hz"] / 50, memory_frames / rate_hz
    return {
        "feed": _feed(
            watched, factor, sections, baseline_hz=baseline_hz, bridge_s=bridge_s, settle_s=settle_s
        ),
        "band": ["fir", hop, band[0].shift, band[0].packed, band[1].packed],
        "background": _background(
            watched, rate_hz / hop, 1, values["threshold"] * _DEVIATIONS_PER_MEAN_DEVIATION
        ),
        "step_uv": shared_or_each([abs(step) for step in watched.steps_uv]),
    }


def _beta(watched: Watched) -> dict[str, Any]:
    values = watched.values
    factor, hop, band = _envelope(watched, oversampling=25, values_per_hz=50 / 17, widening=0)
    length, bridge_s = len(band[0].integers), min(_BRIDGE_S, 0.25 / values["high_hz"])
    tables = _envelope_tables(watched, factor, hop, band, bridge_s=bridge_s, memory_frames=length)
    rate = watched.stream.rate / (factor * hop)
    tables |= {"levels": watched.levels(), "shortest": max(1, round(values["min_ms"] * rate / 1000))}
    if "envelope" in values["send"]:
        # A fed frame is the mean of `factor` samples that start at its own index.
        lag_frames = length // 2 * factor - (factor - 1) / 2
        tables["envelope"] = {
            "unit": shared_or_each([watched.stream.units[column] for column in watched.columns]),
            "step": shared_or_each([abs(watched.stream.steps[column]) for column in watched.columns]),
            "delay_s": round(watched.stream.delay_s + lag_frames / watched.rate_hz, 7),
        }
    return tables


def _fast_ripple(watched: Watched) -> dict[str, Any]:
    values = watched.values
    factor, hop, band = _envelope(watched, oversampling=4, values_per_hz=4, widening=0.1)
    low_hz, high_hz, rate_hz = values["low_hz"], values["high_hz"], watched.rate_hz / factor
    # By default, longer than the filter rings, and more than two and a half cycles.
    shortest_s = max(1.75 / (high_hz - low_hz), 5.25 / (low_hz + high_hz))
    if values["min_ms"] is not None:
        shortest_s = values["min_ms"] / 1000
    shortest = max(1, round(shortest_s * rate_hz / hop))
    if shortest > 64:
        raise InputError(f"detect.min_ms must be at most {64_000 * hop / rate_hz:.0f} for this band")
    window = max(round(1.7 * shortest), round(3 / (high_hz - low_hz) * rate_hz / hop))
    span = window + window // 2
    signal_span = span * hop + len(band[0].integers) // 2
    # A sine of amplitude 1 at the band's top has this much slope energy in a hop.
    slope_energy = 2 * math.sin(math.pi * high_hz / rate_hz) ** 2 * hop
    dead = max(1, round(values["dead_ms"] * rate_hz / hop / 1000))
    memory_frames = len(band[0].integers) + span * hop
    return _envelope_tables(watched, factor, hop, band, bridge_s=0, memory_frames=memory_frames) | {
        "levels": watched.levels(scale=2),
        "shape": [window, shortest, span, dead, signal_span, round(16 * 1.85 * slope_energy)],
    }


def _seizure(watched: Watched) -> dict[str, Any]:
    values, weights = watched.values, watched.values["weights"]
    watched.check_band(values["low_hz"], values["high_hz"])
    if not (len(weights) == 3 and all(type(w) in (int, float) and w >= 0 for w in weights) and sum(weights)):
        raise InputError(
            f"detect.weights is {json.dumps(weights)}, but must be 3 numbers, for line length, amplitude "
            "and band power, none negative and not all 0"
        )
    if values["threshold"] <= 1:
        raise InputError(
            f"detect.threshold is {values['threshold']:g}, but for seizures it is a ratio above 1"
        )
    if values["min_channels"] > len(watched.columns):
        raise InputError(
            f"detect.min_channels is {values['min_channels']}, but {len(watched.columns)} are watched"
        )
    top_hz = max(40, values["high_hz"])
    factor = max(1, int(watched.rate_hz / (6.25 * top_hz)))
    rate_hz = watched.rate_hz / factor
    # Without mains hum and muscle, line length means the same at every rate.
    wide = butterworth("detect.high_hz", min(top_hz, 0.4 * rate_hz), rate_hz, 4, highpass=False)
    band = butterworth("detect.low_hz", values["low_hz"], rate_hz, 2, highpass=True)
    band += butterworth("detect.high_hz", values["high_hz"], rate_hz, 2, highpass=False)
    sections = _notches(watched, rate_hz, 0, top_hz) + wide
    learn_hops = max(1, round((values["learn_s"] - _SEIZURE_WINDOW_S) / SEIZURE_HOP_S))
    return {
        "feed": _feed(watched, factor, sections, baseline_hz=1, bridge_s=_BRIDGE_S, settle_s=0.1),
        "band": [section.fixed() for section in band],
        "hop": max(1, round(SEIZURE_HOP_S * rate_hz)),
        "weights": [round(256 * weight / sum(weights)) for weight in weights],
        "onset_score": round(1024 * math.log2(values["threshold"])),
        "offset_score": round(_OFFSET_SHARE * 1024 * math.log2(values["threshold"])),
        "ceiling": round(16 * _CEILING_PER_THRESHOLD * values["threshold"]),
        "onset_hops": max(1, round(values["min_ms"] / 1000 / SEIZURE_HOP_S)),
        "min_channels": values["min_channels"],
        "longest": round(values["longest_s"] * watched.rate_hz),
        "learn_hops": learn_hops,
        "memory_hops": max(learn_hops, round(values["adapt_s"] / SEIZURE_HOP_S)),
        "step_uv": 1,
    }
