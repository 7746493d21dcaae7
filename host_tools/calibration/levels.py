"""Spike levels from each channel's noise: the median magnitude in the spike band, over 0.6745."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from host_tools.calibration.trial import Trial
from host_tools.design import checked, detect, spikes
from host_tools.design.reference import AVERAGE, Reference
from host_tools.design.watched import Watched
from host_tools.errors import InputError
from host_tools.files import Reader
from host_tools.model import Block, Gap, StreamInfo
from host_tools.simulator import node_module

_PIECE_S = 0.5
# The filter's start and end, and what clipping disturbs, are left out.
_MARGIN_S = 0.02
# Enough for a median within a quarter of a percent.
_ENOUGH_SAMPLES = 400_000
_LEAST_S = 0.1


def fit(trial: Trial, without: tuple[str, ...] = ()) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings, and what to tell the user. Channels in `without` are watched only if named."""
    settings = node_module("firmware.settings").resolve(checked(trial.replay_settings))
    values, streams = detect.with_defaults(settings["detect"]), trial.reader.info.streams
    if not streams:
        raise InputError("the recording holds no signal")
    # array32's Calibration mode records its banks in turn, each as a stream.
    banks = [number for number, stream in enumerate(streams) if stream.name.startswith("bank")] or [0]
    noise_uv: dict[str, float] = {}
    for number in banks:
        noise_uv |= _noise_uv(trial, number, values, settings)
    labels = tuple(noise_uv)
    if values["channels"] is None:
        chosen = [label for label in labels if label not in without]
    else:
        chosen = [labels[column] for column in detect.columns_of(values["channels"], labels)]
    dead = [label for label in chosen if not noise_uv[label]]
    if len(dead) == len(chosen):
        raise InputError(f"no channel has {_LEAST_S:g} s of signal that is neither flat, clipped nor missing")
    fitted = {
        "channels": chosen,
        "level_uv": [float(f"{values['threshold'] * noise_uv[c]:.4g}") for c in chosen],
    }
    report = {
        "noise_uv": {label: round(noise_uv[label], 3) for label in chosen},
        "remarks": [
            f"{label} has too little signal; the node will find its level by itself" for label in dead
        ],
    }
    return fitted, report


def _noise_uv(
    trial: Trial, number: int, values: dict[str, Any], settings: dict[str, Any]
) -> dict[str, float]:
    recorded = trial.reader.info.streams[number]
    columns = list(range(recorded.channels))
    if trial.replay_settings.get("front_end", {}).get("channels") is not None:
        choose = node_module("drivers.front_end").chosen_channels
        try:
            columns = choose(settings["front_end"]["channels"], recorded.channels, "the recording")
        except ValueError as error:
            raise InputError(str(error)) from error
    source = replace(StreamInfo.from_wire(recorded.to_wire(columns)), name=recorded.name)
    reference = Reference.of(settings.get("filter"), source)
    heard = reference.stream if reference else source
    watched = Watched(values, heard, list(range(heard.channels)), None)
    low_hz, high_hz, _ = spikes.band(watched)
    edges, kind = ((low_hz, high_hz), "bandpass") if high_hz else (low_hz, "highpass")
    sections = signal.butter(spikes.ORDER, edges, kind, fs=source.rate_hz, output="sos")
    mixing = _mixing(source, reference)
    margin, (lowest, highest) = round(_MARGIN_S * source.rate_hz), np.array(source.ranges).T
    stride = max(1, int(trial.reader.duration_s * source.rate_hz / _ENOUGH_SAMPLES))
    magnitudes = [np.zeros((0, heard.channels), np.float32)]
    for piece in _pieces(trial.reader, number, round(_PIECE_S * source.rate_hz)):
        if len(piece) > 3 * margin:
            counts = piece[:, columns]
            clipped = ((counts <= lowest) | (counts >= highest)) @ (np.abs(mixing) >= 0.5)
            band = np.abs(signal.sosfiltfilt(sections, counts @ mixing, axis=0))
            band[ndimage.maximum_filter1d(clipped, 2 * margin, axis=0)] = np.nan
            magnitudes.append(band[margin:-margin:stride].astype(np.float32))
    noise_uv = {}
    for label, column, step_uv in zip(
        heard.labels, np.concatenate(magnitudes).T, watched.steps_uv, strict=True
    ):
        usable = column[np.isfinite(column)]
        deviation = (
            float(np.median(usable)) / 0.6745 if len(usable) * stride >= _LEAST_S * source.rate_hz else 0
        )
        # As on the node, the noise is never taken for less than half a count.
        noise_uv[label] = max(deviation, 0.5) * abs(step_uv) if deviation > 0.01 else 0
    return noise_uv


def _mixing(source: StreamInfo, reference: Reference | None) -> NDArray[np.float64]:
    """The matrix that takes the source's counts to those that the detector hears."""
    if reference is None:
        return np.eye(source.channels)
    mixing = np.zeros((source.channels, len(reference.pairs)))
    for output, (plus, minus) in enumerate(reference.pairs):
        mixing[plus, output] = 1
        if minus == AVERAGE:
            mixing[:, output] -= 1 / source.channels
        else:
            mixing[minus, output] = -1
    return mixing * np.array(source.steps)[:, None] / reference.step


def _pieces(reader: Reader, stream: int, frames: int) -> Iterator[NDArray[np.int16]]:
    """Unbroken runs of at least this many frames, and what is left before each gap."""
    blocks: list[NDArray[np.int16]] = []
    count = 0
    for item in reader.items():
        if isinstance(item, Block | Gap) and item.stream == stream:
            if isinstance(item, Block):
                blocks.append(item.samples)
                count += item.frames
            if blocks and (count >= frames or isinstance(item, Gap)):
                yield np.concatenate(blocks)
                blocks, count = [], 0
    if blocks:
        yield np.concatenate(blocks)
