"""The `seizure` detector: line length, amplitude and band power against their backgrounds."""

# mypy: disable-error-code="return"
from array import array
from math import exp, log

import micropython
from micropython import const

from drivers.ring import Block
from firmware.detectors.detector import Detector
from firmware.detectors.feed import Feed
from firmware.filters.fixed import Sections
from firmware.filters.steps import int32_array

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from viper import ptr8, ptr16, ptr32

    from firmware.pipeline import Pipeline

# Cycles of the RP2040.
_SAMPLE_CYCLES = const(170)
_CHANNEL_HOP_CYCLES = const(45_000)
_SLICE_CYCLES = const(30_000)

FEATURES = const(3)
WINDOW_HOPS = const(8)
# A channel's sums over a hop: the three features, the usable samples, and the last sample.
_COUNT = const(3)
_PREVIOUS = const(4)
_SUM_WORDS = const(5)
# A seizure is over when its score has been below this share of the onset's, for a whole window.
_OFFSET_SHARE = 0.7
# The background learns no more than this many times itself, so that artifacts hardly raise it.
_LEARNT_RATIO = 2
_LEAST_COUNTS = 0.25


@micropython.viper
def _add_up(
    sums: ptr32, wide: ptr16, band: ptr16, usable: ptr8, start: int, end: int, channels: int
) -> object:
    for channel in range(channels):
        own = channel * _SUM_WORDS
        previous = sums[own + _PREVIOUS]
        at = start + channel
        while at < end:
            value = wide[at] << 16 >> 16
            if usable[at]:
                sums[own] += value - previous if value > previous else previous - value
                sums[own + 1] += value if value > 0 else 0 - value
                in_band = band[at] << 16 >> 16
                sums[own + 2] += in_band if in_band > 0 else 0 - in_band
                sums[own + _COUNT] += 1
            previous = value
            at += channels
        sums[own + _PREVIOUS] = previous


class Channel:
    """One channel's features over the last usable hops, and their backgrounds."""

    def __init__(self, learn_hops: int, memory_hops: int) -> None:
        self._learn_hops, self._memory_hops = learn_hops, memory_hops
        self._window = array("f", bytes(4 * FEATURES * WINDOW_HOPS))
        self._hops = self._learnt_hops = 0
        self._means = self._backgrounds = [0.0] * FEATURES

    def take(self, features: "list[float]") -> "list[float] | None":
        """Add a hop. Returns the logarithm of each feature over its background, once that is known."""
        window, place = self._window, self._hops % WINDOW_HOPS
        self._hops += 1
        means = self._means = []
        for feature in range(FEATURES):
            start = feature * WINDOW_HOPS
            window[start + place] = features[feature]
            means.append(max(sum(window[start : start + WINDOW_HOPS]) / WINDOW_HOPS, _LEAST_COUNTS))
        if self._learnt_hops < self._learn_hops:
            return None
        return [log(mean / background) for mean, background in zip(means, self._backgrounds)]

    def learn(self) -> None:
        """The window that ends with the last hop is background."""
        if self._hops < WINDOW_HOPS:
            return
        known = self._learnt_hops >= self._learn_hops
        hops = self._learnt_hops = min(self._learnt_hops + 1, self._memory_hops)
        self._backgrounds = [
            background + ((min(mean, _LEARNT_RATIO * background) if known else mean) - background) / hops
            for mean, background in zip(self._means, self._backgrounds)
        ]

    def forget(self) -> None:
        self._learnt_hops = 0


def create(pipeline: "Pipeline", tables: "dict[str, Any]") -> "Seizure":
    return Seizure(pipeline, tables)


class Seizure(Detector):
    def __init__(self, pipeline: "Pipeline", tables: "dict[str, Any]") -> None:
        super().__init__(pipeline, tables)
        self._tables = tables
        board, channels = pipeline.board, self.channels
        feed = self._feed = Feed(tables["feed"], self._columns, self._ranges, self._blanks.mask, board)
        self._slice_frames = feed.max_input_frames
        self._band = Sections(tables["band"], channels, feed.max_frames, board)
        self._sums = int32_array(channels * _SUM_WORDS)
        self.watched = [Channel(tables["learn_hops"], tables["memory_hops"]) for _ in range(channels)]
        self._frames_done = 0
        # For how many hops the score has argued for the other state.
        self._run_hops = 0
        self._onset_index = self._onset_channel = 0
        per_sample = self._band.cycles_per_sample + _SAMPLE_CYCLES + _CHANNEL_HOP_CYCLES / tables["hop"]
        self.add_cost(feed.cycles_per_frame + channels * per_sample / feed.factor, _SLICE_CYCLES)

    def examine(self, block: Block, offset: int, frames: int, masked: int) -> None:
        feed, channels, hop = self._feed, self.channels, self._tables["hop"]
        made = feed.run(block.samples, offset, frames, block.channels, masked)
        if made:
            self._band.run(feed.output, made)
        done = 0
        while done < made:
            count = min(made - done, hop - self._frames_done % hop)
            end = (done + count) * channels
            _add_up(self._sums, feed.output, self._band.output, feed.usable, done * channels, end, channels)
            done += count
            self._frames_done += count
            if self._frames_done % hop == 0:
                features = [self._features(channel, hop) for channel in range(channels)]
                self.judge(feed.last_index(self._frames_done - 1), features)

    def _features(self, channel: int, hop: int) -> "list[float] | None":
        """The hop's means. None if most of it was unusable, or if the channel is dead flat."""
        sums, own = self._sums, channel * _SUM_WORDS
        count = sums[own + _COUNT]
        features = None
        if 2 * count >= hop and sums[own]:
            features = [total / count for total in sums[own : own + FEATURES]]
        for at in range(own, own + _PREVIOUS):
            sums[at] = 0
        return features

    def judge(self, index: int, features: "list[list[float] | None]") -> None:
        """Decide at the end of a hop. `neurotap calibrate` listens here."""
        tables, weights = self._tables, self._tables["weights"]
        scores = []
        for number, channel in enumerate(self.watched):
            hop = features[number]
            ratios = hop and channel.take(hop)
            if ratios:
                scores.append(
                    (weights[0] * ratios[0] + weights[1] * ratios[1] + weights[2] * ratios[2], number)
                )
        if len(scores) >= tables["min_channels"]:
            scores.sort()
            self._decide(index, scores[-tables["min_channels"]][0], scores[-1][1])
        if self.active and index - self._onset_index >= tables["longest"]:
            # Nothing has been learnt for all this time, so it may be the background that has changed.
            self._end(index, "too-long")
            for channel in self.watched:
                channel.forget()
        if not (self.active or self._run_hops):
            for channel, hop in zip(self.watched, features):
                if hop:
                    channel.learn()

    def _decide(self, index: int, score: float, leader: int) -> None:
        onset_score = self._tables["onset_score"]
        argues = score < _OFFSET_SHARE * onset_score if self.active else score > onset_score
        self._run_hops = self._run_hops + 1 if argues else 0
        if self.active:
            if self._run_hops >= WINDOW_HOPS:
                self._end(index, "quiet")
        elif self._run_hops >= self._tables["onset_hops"]:
            self.active, self._run_hops = True, 0
            self._onset_index, self._onset_channel = index, leader
            self.report("seizure", index, leader, ratio=round(exp(score), 2))

    def _end(self, index: int, reason: str) -> None:
        self.active, self._run_hops = False, 0
        length_s = round((index - self._onset_index) / self._source.rate_hz, 2)
        self.report("seizure-end", index, self._onset_channel, length_s=length_s, reason=reason)
