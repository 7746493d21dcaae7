"""A linear decoder from binned spike counts to recorded behaviour, by ridge regression."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from host_tools.calibration import levels
from host_tools.calibration.trial import Trial
from host_tools.design.reference import column_of
from host_tools.design.spikes import MAX_DECODER_WEIGHTS
from host_tools.errors import InputError
from host_tools.files import Reader
from host_tools.model import Block, Gap, RecordingInfo, StreamInfo

_PENALTIES = np.logspace(-4, 1, 11)
_LEAST_BINS = 50


def fit(
    trial: Trial, targets: Reader, labels: tuple[str, ...], history_bins: int | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """`labels` are the channels of `targets` to decode; none means all."""
    known = tuple(label for stream in targets.info.streams for label in stream.labels)
    if not known:
        raise InputError("the file of targets holds no signal")
    labels = tuple(dict.fromkeys(known[column_of("--decode", label, known)] for label in labels or known))
    fitted, report, stream, counts = _counts(trial, labels)
    most_bins = MAX_DECODER_WEIGHTS // (len(labels) * stream.channels)
    history_bins = history_bins or max(1, min(4, most_bins))
    if history_bins > most_bins:
        raise InputError(
            f"{len(labels)} outputs from {history_bins} bins of {stream.channels} channels need more than "
            f"the node's {MAX_DECODER_WEIGHTS} weights; lower one of the three"
        )
    wanted = np.column_stack([_binned(targets, label, stream.rate_hz, len(counts)) for label in labels])
    padded = np.vstack([np.full((history_bins, stream.channels), np.nan), counts])
    features = np.hstack([padded[history_bins - age :][: len(counts)] for age in range(history_bins)])
    usable = np.isfinite(features).all(axis=1) & np.isfinite(wanted).all(axis=1)
    features, wanted = features[usable], wanted[usable]
    if len(features) < _LEAST_BINS:
        raise InputError(
            f"only {len(features)} bins have both counts and targets; a decoder needs {_LEAST_BINS}"
        )
    if not features.std(axis=0).any():
        raise InputError("no spikes were found to decode; try a lower detect.threshold or another polarity")
    if not wanted.std(axis=0).all():
        raise InputError(f"{labels[int(wanted.std(axis=0).argmin())]} never changes, so it cannot be decoded")

    # The first three fifths fit, the fourth chooses the penalty, and the last is kept for the report.
    fitting, choosing = len(features) * 3 // 5, len(features) * 4 // 5

    def error(penalty: float) -> float:
        weights, bias = _ridge(features[:fitting], wanted[:fitting], penalty)
        misses = features[fitting:choosing] @ weights + bias - wanted[fitting:choosing]
        return float(np.mean((misses / wanted.std(axis=0)) ** 2))

    penalty = min(_PENALTIES, key=error)
    weights, bias = _ridge(features[:choosing], wanted[:choosing], penalty)
    misses = features[choosing:] @ weights + bias - wanted[choosing:]
    explained = 1 - np.mean(misses**2, axis=0) / wanted.var(axis=0)
    weights, bias = _ridge(features, wanted, penalty)
    rounded = np.vectorize(lambda value: float(f"{value:.4g}"))
    fitted |= {
        "decoder_labels": list(labels),
        "decoder_weights": rounded(weights.T.reshape(len(labels), history_bins, -1)).tolist(),
        "decoder_bias": rounded(bias).tolist(),
    }
    report["variance_explained_in_the_last_fifth"] = dict(
        zip(labels, explained.round(3).tolist(), strict=True)
    )
    return fitted, report


def _counts(
    trial: Trial, targets: tuple[str, ...]
) -> tuple[dict[str, Any], dict[str, Any], StreamInfo, NDArray[np.float64]]:
    """The recording's own counts, or else those of a replay with levels that are fitted first."""
    info = trial.reader.info
    for number, stream in enumerate(info.streams):
        if stream.name == "counts":
            return {}, {"remarks": []}, stream, _values(trial.reader.items(), number, stream)
    fitted, report = levels.fit(trial, targets)
    described: list[RecordingInfo] = []
    counting = trial.with_detect(fitted | {"send": "counts"})
    items = list(counting.replay(lambda _, info: described.append(info)))
    return fitted, report, described[0].streams[0], _values(items, 0, described[0].streams[0])


def _values(items: Any, number: int, stream: StreamInfo) -> NDArray[np.float64]:
    pieces = [
        stream.scaled(item.samples)
        if isinstance(item, Block)
        else np.full((item.frames, stream.channels), np.nan)
        for item in items
        if isinstance(item, Block | Gap) and item.stream == number
    ]
    return np.concatenate([np.zeros((0, stream.channels)), *pieces])


def _binned(reader: Reader, label: str, bins_hz: float, bins: int) -> NDArray[np.float64]:
    """A channel's mean in each bin. One that is slower than the bins is interpolated."""
    number, stream = next((n, s) for n, s in enumerate(reader.info.streams) if label in s.labels)
    column = stream.labels.index(label)
    if stream.rate_hz < bins_hz:
        values = _values(reader.items(), number, stream)[:, column]
        times_s = np.arange(len(values)) / stream.rate_hz - stream.delay_s
        return np.interp((np.arange(bins) + 0.5) / bins_hz, times_s, values, np.nan, np.nan)
    sums, frames = np.zeros(bins), np.zeros(bins)
    for item in reader.items():
        if isinstance(item, Block) and item.stream == number:
            times_s = (item.first_index + np.arange(item.frames)) / stream.rate_hz - stream.delay_s
            places = np.floor(times_s * bins_hz + 1e-9).astype(int)
            inside = (places >= 0) & (places < bins)
            np.add.at(sums, places[inside], item.samples[inside, column])
            np.add.at(frames, places[inside], 1)
    return sums / np.where(frames, frames, np.nan) * stream.steps[column] + stream.offsets[column]


def _ridge(features: NDArray[Any], wanted: NDArray[Any], penalty: float) -> tuple[NDArray[Any], NDArray[Any]]:
    centred = features - features.mean(axis=0)
    gram = centred.T @ centred
    gram += (penalty * np.trace(gram) / len(gram) or 1) * np.eye(len(gram))
    weights = np.linalg.solve(gram, centred.T @ (wanted - wanted.mean(axis=0)))
    return weights, wanted.mean(axis=0) - features.mean(axis=0) @ weights
