"""Sorts each channel's spikes into units.

A random sample of a channel's waveforms is projected on its first principal components. k-means cuts that
into too many clusters, and any two are joined again unless there is a valley in the density between them.
Each cluster's median waveform is a template, and every spike then goes to the nearest one that fits.
"""

import math
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.vq import kmeans, vq

from host_tools.files.event_table import EventTable, Row
from host_tools.report.channels import TIME_BINS

SAMPLED_WAVEFORMS = 1000
REFRACTORY_S = 0.003
_COMPONENTS = 3
_MAX_CLUSTERS = 8
_SMALLEST_UNIT = 10
# A spike fits a template if it is no further from it than this many times the cluster's median.
_FIT_LIMIT = 2.0

Floats = NDArray[np.floating]


@dataclass
class Unit:
    """A unit with an empty template holds the spikes that fit no other."""

    template: Floats = field(default_factory=lambda: np.zeros(0))
    snr: float = math.nan
    limit: float = 0.0
    spikes: int = 0
    too_close: int = 0
    last_s: float = -math.inf
    raster: NDArray[np.int32] = field(default_factory=lambda: np.zeros(TIME_BINS, np.int32))

    def add(self, onset_s: float, duration_s: float) -> None:
        self.spikes += 1
        self.too_close += onset_s - self.last_s < REFRACTORY_S
        self.last_s = onset_s
        self.raster[min(max(0, int(onset_s / duration_s * TIME_BINS)), TIME_BINS - 1)] += 1


class SortedChannel:
    def __init__(self) -> None:
        self.spikes = 0
        self.units: list[Unit] = []
        self.unsorted = Unit()
        # The sample: its waveforms, their first principal components, and their units (-1 for none).
        self.waveforms: list[Floats] = []
        self.scores: Floats = np.zeros((0, _COMPONENTS))
        self.assignments = np.zeros(0, int)
        self._random = np.random.default_rng(0)

    def sample(self, waveform: Floats | None) -> None:
        self.spikes += 1
        if waveform is None or (self.waveforms and len(waveform) != len(self.waveforms[0])):
            return
        if len(self.waveforms) < SAMPLED_WAVEFORMS:
            self.waveforms.append(waveform)
        elif (place := self._random.integers(self.spikes)) < SAMPLED_WAVEFORMS:
            self.waveforms[place] = waveform

    def find_units(self) -> None:
        if len(self.waveforms) < _SMALLEST_UNIT or len(self.waveforms[0]) < _COMPONENTS:
            return
        waveforms = np.array(self.waveforms, float)
        centred = waveforms - waveforms.mean(axis=0)
        self.scores = centred @ np.linalg.svd(centred, full_matrices=False)[2][:_COMPONENTS].T
        for members in clusters(self.scores):
            template = np.median(waveforms[members], axis=0)
            distances = np.linalg.norm(waveforms[members] - template, axis=1)
            limit = _FIT_LIMIT * np.median(distances)
            deviation = np.sqrt(np.mean(distances[distances <= limit] ** 2) / len(template))
            snr = np.ptp(template) / (2 * deviation) if deviation else math.nan
            self.units.append(Unit(template, float(snr), float(limit)))
        self.units.sort(key=lambda unit: -np.ptp(unit.template))
        self.assignments = self.match(waveforms)

    def match(self, waveforms: Floats) -> NDArray[np.int_]:
        """The number of each waveform's unit, or -1."""
        if not self.units:
            return np.full(len(waveforms), -1)
        distances = np.stack([np.linalg.norm(waveforms - unit.template, axis=1) for unit in self.units])
        nearest = distances.argmin(axis=0)
        return np.where(
            distances.min(axis=0) <= np.array([u.limit for u in self.units])[nearest], nearest, -1
        )

    def count(self, rows: list[Row], duration_s: float) -> None:
        length = len(self.waveforms[0]) if self.waveforms else 0
        usable = [n for n, row in enumerate(rows) if row.waveform is not None and len(row.waveform) == length]
        numbers = np.full(len(rows), -1)
        if usable:
            numbers[usable] = self.match(np.array([rows[n].waveform for n in usable], float))
        for row, number in zip(rows, numbers, strict=True):
            (self.units[number] if number >= 0 else self.unsorted).add(row.onset_s, duration_s)


def clusters(points: Floats) -> list[NDArray[np.int_]]:
    """The indices of each cluster's points."""
    count = min(_MAX_CLUSTERS, max(1, len(points) // _SMALLEST_UNIT))
    labels, _ = vq(points, kmeans(points, count, iter=5, seed=0)[0])
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    # Stray points are no unit, and must not bridge two units.
    groups = [group for group in groups if len(group) >= _SMALLEST_UNIT // 2]
    while True:
        centres = [np.median(points[group], axis=0) for group in groups]
        pairs = sorted(
            combinations(range(len(groups)), 2), key=lambda p: math.dist(centres[p[0]], centres[p[1]])
        )
        joinable = (pair for pair in pairs if not _has_valley(*(points[groups[index]] for index in pair)))
        if (pair := next(joinable, None)) is None:
            return [group for group in groups if len(group) >= _SMALLEST_UNIT]
        groups[pair[0]] = np.concatenate([groups[pair[0]], groups.pop(pair[1])])


def _has_valley(first: Floats, second: Floats) -> bool:
    """Whether the points thin out, by half and beyond chance, on the way from one centre to the other."""
    start, end = np.median(first, axis=0), np.median(second, axis=0)
    axis = end - start
    places = (np.concatenate([first, second]) - start) @ axis / (axis @ axis or 1)
    counts = (np.abs(places[:, None] - np.linspace(0, 1, 9)) <= 0.2).sum(axis=0)
    peak, valley = min(counts[:2].max(), counts[-2:].max()), counts[2:-2].min()
    return bool(valley < peak / 2 and peak - valley > 2.8 * math.sqrt(peak + valley))


def sort_spikes(table: EventTable, duration_s: float) -> dict[str, SortedChannel]:
    """By label. The table is gone through twice: for the templates, and to match every spike."""
    channels: dict[str, SortedChannel] = {}
    for row in table.rows(["spike"]):
        label = row.channel or "no channel"
        if label not in channels:
            channels[label] = SortedChannel()
        channels[label].sample(row.waveform)
    for channel in channels.values():
        channel.find_units()
    for batch in table.batches(["spike"]):
        by_label: dict[str, list[Row]] = {label: [] for label in channels}
        for row in batch:
            by_label[row.channel or "no channel"].append(row)
        for label, rows in by_label.items():
            channels[label].count(rows, duration_s)
    return channels
