"""Goes through one node's recording and works out all that the report shows, in bounded memory."""

from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from host_tools.files import Reader
from host_tools.files.event_table import GAP_KIND, EventTable
from host_tools.files.export import items_with_progress
from host_tools.model import Block, Gap, Item
from host_tools.recording.tally import Tally
from host_tools.report.averages import Average, plan_averages
from host_tools.report.channels import ChannelSurvey, Runs
from host_tools.report.sorting import SortedChannel, sort_spikes
from host_tools.report.spike_search import LOWEST_RATE_HZ, SpikeSearch

# The shares of the work that are done after the first and the second pass.
_SURVEYED, _AVERAGED = 0.6, 0.9


class Part(NamedTuple):
    """One node's recording, and the file that it may share with others."""

    name: str
    reader: Reader
    path: Path
    whole: Reader


class RippleRate(NamedTuple):
    recording: str
    channel: str
    events: int
    minutes: float
    per_minute: float
    problems: list[str]


def named_parts(files: list[tuple[Path, Reader]]) -> list[Part]:
    parts = []
    names: Counter[str] = Counter()
    for path, whole in files:
        readers = getattr(whole, "parts", [])
        for reader in readers if len(readers) > 1 else [whole]:
            name = path.name if reader is whole else f"{path.name}: {reader.info.node.get('name')}"
            names[name] += 1
            parts.append(Part(name + (f" ({names[name]})" if names[name] > 1 else ""), reader, path, whole))
    return parts


class Study:
    def __init__(self, part: Part, on_progress: Callable[[float], None]) -> None:
        self.part = part
        self.info = info = part.reader.info
        self.tally = Tally(info)
        self.table = EventTable(info.streams)
        self._on_progress = on_progress
        self.surveys = [
            ChannelSurvey(stream, Runs(stream, number).frames, part.reader.duration_s)
            for number, stream in enumerate(info.streams)
        ]
        for run in self._runs(0, _SURVEYED, self._count):
            self.surveys[run.stream].add(run)
        self.table.finish()
        self.duration_s = max(self.tally.duration_s, self.table.end_s if not info.streams else 0) or 1e-9
        self.verdicts = [verdict for survey in self.surveys for verdict in survey.verdicts()]
        self.averages: list[Average] = []
        self.sorted_spikes: dict[str, SortedChannel] = {}
        # The rate of the waveforms' samples, and whether the report found the spikes itself.
        self.waveform_rate_hz = np.divide(*info.node["rate"]) if "rate" in info.node else None
        self.searched_for_spikes = False
        self._second_pass()
        on_progress(1)

    def close(self) -> None:
        self.table.close()

    @property
    def detect_settings(self) -> dict[str, Any]:
        return self.info.node.get("settings", {}).get("detect", {})

    @property
    def watched_labels(self) -> list[str]:
        """The channels of the node's spike detector."""
        return self.info.node.get("notes", {}).get("detect", {}).get("labels", [])

    def ripple_rates(self) -> list[RippleRate]:
        """For every channel that was watched, over the time in which the detector had samples."""
        counts = Counter(row.channel or "no channel" for row in self.table.rows(["fast-ripple"]))
        if not counts and self.detect_settings.get("kind") != "fast-ripple":
            return []
        streams = self.info.streams
        labels = streams[0].labels if streams else ()
        # Quiet channels are listed too, where it is sure that they were watched.
        if not self.detect_settings.get("channels") and set(counts) <= set(labels):
            counts = Counter(dict.fromkeys(labels, 0) | counts)
        # The detector ran on through what was lost on the link or never sent, and its events arrived.
        blind_s = sum(
            row.duration_s
            for row in self.table.rows([GAP_KIND])
            if row.fields.get("cause") not in ("link", "untriggered")
            and (len(streams) < 2 or row.fields.get("stream") == streams[0].name)
        )
        minutes = max(self.duration_s - blind_s, 1e-9) / 60
        problems = {verdict.label: verdict.problems for verdict in self.verdicts}
        return [
            RippleRate(self.part.name, label, count, minutes, count / minutes, problems.get(label, []))
            for label, count in counts.items()
        ]

    def findings(self) -> dict[str, Any]:
        return {
            "name": self.part.name,
            "duration_s": self.duration_s,
            "lost_frames": self.tally.lost_frames,
            "events": dict(self.tally.events),
            "bad_channels": {
                verdict.label: verdict.problems for verdict in self.verdicts if verdict.problems
            },
            "units": [
                {"channel": label, "spikes": unit.spikes, "snr": None if np.isnan(unit.snr) else unit.snr}
                for label, channel in self.sorted_spikes.items()
                for unit in channel.units
            ],
            "remarks": self.part.whole.remarks,
        }

    def _count(self, item: Item) -> None:
        self.tally.add(item)
        self.table.add(item)

    def _runs(self, start: float, end: float, on_item: Callable[[Item], None]) -> Iterator[Block]:
        """A pass over the recording, which takes the progress from `start` to `end`."""
        reader = self.part.reader
        share_per_s = (end - start) / (reader.duration_s or 1)
        runs = [Runs(stream, number) for number, stream in enumerate(self.info.streams)]
        for item in items_with_progress(
            reader, lambda seconds: self._on_progress(start + seconds * share_per_s)
        ):
            on_item(item)
            if isinstance(item, Block | Gap):
                yield from runs[item.stream].add(item)
        for rest in runs:
            yield from rest.finish()

    def _second_pass(self) -> None:
        """Averages need the events first, and spikes are looked for only if the recording brings none."""
        streams = self.info.streams
        voltages = [n for n, survey in enumerate(self.surveys) if survey.is_voltage.any() and survey.frames]
        main, fastest = (
            min(voltages, default=None),
            max(voltages, key=lambda n: streams[n].rate, default=None),
        )
        if main is not None:
            self.averages = plan_averages(self.table, streams[main], self.tally.frames[main])
        search = None
        if fastest is not None and streams[fastest].rate_hz >= LOWEST_RATE_HZ and not self.table.waveforms:
            search = SpikeSearch(streams[fastest])
            self.searched_for_spikes, self.waveform_rate_hz = True, streams[fastest].rate_hz
        found = EventTable(())
        for run in self._runs(_SURVEYED, _AVERAGED, lambda item: None) if self.averages or search else ():
            for average in self.averages if run.stream == main else ():
                average.add(run)
            for spike in search.spikes(run) if search and run.stream == fastest else ():
                found.add(spike)
        channels = sort_spikes(found if search else self.table, self.duration_s)
        found.close()
        labels = self.watched_labels or [label for stream in streams for label in stream.labels]
        order = {label: number for number, label in enumerate(labels)}
        self.sorted_spikes = dict(
            sorted(channels.items(), key=lambda pair: (order.get(pair[0], -1), pair[0]))
        )
