"""Fits the seizure detector's weights, threshold, duration and channels to one subject's annotations.

One replay collects the firmware's own features, with the background learning wherever no seizure is
annotated. Settings are searched on those. A running detector's background also depends on what it
detects, so the best settings and the given ones are then replayed in earnest at a few thresholds.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from host_tools.calibration.trial import Trial
from host_tools.design.detect import SEIZURE_HOP_S, with_defaults
from host_tools.errors import InputError
from host_tools.model import Event
from host_tools.simulator import node_module

_THRESHOLDS = np.geomspace(1.3, 8, 40)
_WEIGHTS = [(1, 1, 1), *(each for each in product(range(5), repeat=3) if sum(each) == 4)]
_THRESHOLD_STEPS = (1.4, 1.18, 1, 0.85)
_HOPS = (6, 4, 10, 2, 16)
# A detection this close to an annotated seizure is neither a false one nor background.
_MARGIN_S = 5
# False alarms within this time count as one.
_ALARM_S = 10
# A missed seizure costs 1.
_FALSE_ALARM_COST = 0.5
_LATENCY_COST_PER_S = 0.02
_MOST_LATENCY_COST = 0.6

Spans = list[tuple[float, float]]


@dataclass
class _Features:
    labels: list[str]
    times_s: NDArray[np.float64]
    # The logarithm to base 2 of each feature over its background: (hops, channels, 3).
    ratios: NDArray[np.float32]


def fit(trial: Trial, label: str) -> tuple[dict[str, Any], dict[str, Any]]:
    seizures = _annotated(trial, label)
    given = with_defaults(trial.settings["detect"])
    found = _search(_features(trial, seizures), seizures)
    given = {key: given[key] for key in found}
    candidates = [given] + [
        values | {"threshold": threshold}
        for values, step in product((found, given), _THRESHOLD_STEPS)
        if 1.2 <= (threshold := round(values["threshold"] * step, 2)) <= 30 and (values is found or step != 1)
    ]
    outcomes = [_outcome(trial.with_detect(values), seizures) for values in candidates]
    best = int(np.argmin([outcome.pop("cost") for outcome in outcomes]))
    remarks = ["these figures come from the recording that was fitted; check them on another"]
    if not best:
        remarks.append("nothing did better than the settings that were given, so they are kept")
    report = {"seizures": len(seizures), "before": outcomes[0], "after": outcomes[best], "remarks": remarks}
    return candidates[best], report


def _annotated(trial: Trial, label: str) -> Spans:
    """Annotations that contain the label. One without a duration lasts until the next that says "end"."""
    events = sorted(
        (item for item in trial.reader.items() if isinstance(item, Event)), key=lambda e: e.onset_s
    )
    texts = [str(event.fields.get("text", event.kind)) for event in events]
    spans: Spans = []
    start_s = None
    for event, text in zip(events, texts, strict=True):
        onset_s = float(event.onset_s)
        if label.lower() not in text.lower():
            continue
        if event.duration_s:
            spans.append((onset_s, onset_s + float(event.duration_s)))
        elif not any(word in text.lower() for word in ("end", "offset", "stop")):
            start_s = onset_s if start_s is None else start_s
        elif start_s is not None:
            spans.append((start_s, onset_s))
            start_s = None
    if start_s is not None:
        raise InputError(f"the seizure at {start_s:g} s has neither a duration nor an annotation for its end")
    if not spans:
        others = ", ".join(map(repr, list(dict.fromkeys(texts))[:8]))
        raise InputError(
            f"no annotation contains {label!r}; "
            + (f"the recording has {others}; choose with --label" if others else "the recording has none")
        )
    return spans


def _near(times_s: Any, seizures: Spans) -> NDArray[np.bool_]:
    starts_s, ends_s = np.array(seizures).T
    times_s = np.asarray(times_s)[..., None]
    return ((times_s >= starts_s - _MARGIN_S) & (times_s <= ends_s + _MARGIN_S)).any(axis=-1)


def _features(trial: Trial, seizures: Spans) -> _Features:
    rate_hz, no_score = (
        trial.reader.info.streams[0].rate_hz,
        node_module("firmware.detectors.seizure").NO_SCORE,
    )
    labels, times_s, hops = [], [], []

    def listen(detector: Any, _: Any) -> None:
        def judge(index: int) -> bool:
            known = np.array(detector.scores) != no_score
            times_s.append(index / rate_hz)
            hops.append(np.where(known[:, None], np.reshape(detector.ratios, (-1, 3)) / 1024, -99))
            return not _near(index / rate_hz, seizures)

        labels.extend(detector.labels)
        detector.judge = judge

    for _ in trial.with_detect({"threshold": 4}).replay(listen):
        pass
    features = _Features(labels, np.array(times_s), np.array(hops, np.float32).reshape(-1, len(labels), 3))
    known, near = (features.ratios > -99).any(axis=(1, 2)), _near(features.times_s, seizures)
    if not (known & near).any() or not (known & ~near).any():
        raise InputError("the recording needs at least 20 s of background before an annotated seizure")
    return features


def _search(features: _Features, seizures: Spans) -> dict[str, Any]:
    times_s = features.times_s
    near = _near(times_s, seizures)
    inside = [
        np.flatnonzero((times_s >= start_s - _MARGIN_S) & (times_s <= end_s)) for start_s, end_s in seizures
    ]
    rises = np.percentile(features.ratios[near].mean(axis=2), 75, axis=0)
    everything, responsive = (
        np.arange(len(rises)),
        np.flatnonzero(rises >= min(rises.max(), 0.7 * rises.max())),
    )
    levels = np.log2(_THRESHOLDS)
    best: tuple[float, dict[str, Any]] = np.inf, {}
    for channels, weights in product(
        (everything, responsive)[: 1 + (len(responsive) < len(rises))], _WEIGHTS
    ):
        ranked = np.sort(features.ratios[:, channels] @ (np.array(weights) / sum(weights)), axis=1)
        for count, hops in product(sorted({1, min(2, len(channels)), -(-len(channels) // 3)}), _HOPS):
            lasting = ndimage.minimum_filter1d(ranked[:, -count], hops, origin=(hops - 1) // 2)
            starts = np.arange(0, len(lasting), round(_ALARM_S / SEIZURE_HOP_S))
            alarms = np.maximum.reduceat(np.where(near, -np.inf, lasting), starts)
            costs = _FALSE_ALARM_COST * (alarms[:, None] > levels).sum(axis=0)
            for places, (start_s, _) in zip(inside, seizures, strict=True):
                first = np.searchsorted(np.maximum.accumulate(lasting[places]), levels, "right")
                costs = costs + _latency_cost(np.append(times_s[places] - start_s, np.inf)[first])
            # A threshold is as good as its neighbours, which keeps it away from the noise's very edge.
            costs = ndimage.uniform_filter1d(costs, 7, mode="nearest")
            if costs.min() < best[0] - 1e-9:
                best = costs.min(), {
                    "channels": [features.labels[channel] for channel in channels],
                    "weights": list(weights),
                    "threshold": round(float(_THRESHOLDS[costs.argmin()]), 2),
                    "min_ms": round(1000 * hops * SEIZURE_HOP_S),
                    "min_channels": count,
                }  # fmt: skip
    return best[1]


def _latency_cost(latencies_s: NDArray[Any]) -> NDArray[Any]:
    return np.where(
        np.isinf(latencies_s), 1, np.clip(_LATENCY_COST_PER_S * latencies_s, 0, _MOST_LATENCY_COST)
    )


def _outcome(trial: Trial, seizures: Spans) -> dict[str, Any]:
    onsets_s = [
        float(item.onset_s) for item in trial.replay() if isinstance(item, Event) and item.kind == "seizure"
    ]
    latencies_s = np.array(
        [
            min((at_s - start_s for at_s in onsets_s if start_s - _MARGIN_S <= at_s <= end_s), default=np.inf)
            for start_s, end_s in seizures
        ]
    )
    found_s, false_alarms = latencies_s[np.isfinite(latencies_s)], int((~_near(onsets_s, seizures)).sum())
    return {
        "found": len(found_s),
        "median_latency_s": round(float(np.median(found_s)), 2) if len(found_s) else None,
        "false_alarms": false_alarms,
        "cost": _latency_cost(latencies_s).sum() + _FALSE_ALARM_COST * false_alarms,
    }
