"""The `seizure` detector: line length, amplitude and band power against their backgrounds.

Each feature is the mean of a magnitude over the last eight usable hops. A channel's score is the
weighted mean of the logarithms of the features over their backgrounds. All of it is in integers, so
that a board and a replay decide alike.
"""

# mypy: disable-error-code="return"
from array import array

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
_SAMPLE_CYCLES = const(420)
_CHANNEL_HOP_CYCLES = const(16_000)
_SLICE_CYCLES = const(45_000)

# Scores and logarithms are to the base 2, in 1/1024. This stands where there is none.
NO_SCORE = const(-0x100000)
_FEATURES = const(3)
_WINDOW_HOPS = const(8)

_CHANNELS = const(0)
_HOP = const(1)  # frames
_LEARN_HOPS = const(2)
_MEMORY_HOPS = const(3)
_CEILING = const(4)  # the most that a hop counts for, in 1/16 backgrounds
_WEIGHTS = const(5)  # one for each feature, in 1/256

# A channel's state. The first three have a word for each feature.
_SUMS = const(0)  # over the present hop
_TOTALS = const(3)  # over the window, of means with 4 fraction bits
_BACKGROUNDS = const(6)  # of the totals, with 7 more
_COUNT = const(9)  # usable samples in the present hop
_PREVIOUS = const(10)
_HOPS = const(11)  # the place in the window, plus _WINDOW_HOPS once it is full
_LEARNT_HOPS = const(12)
_FRESH = const(13)  # the last hop was usable, and the window is full
_WINDOW = const(14)
_STATE_WORDS = const(_WINDOW + _FEATURES * _WINDOW_HOPS)


@micropython.viper
def _add_up(
    states: ptr32, wide: ptr16, band: ptr16, usable: ptr8, start: int, end: int, channels: int
) -> object:
    for channel in range(channels):
        own = channel * _STATE_WORDS
        previous = states[own + _PREVIOUS]
        length = amplitude = power = count = 0
        at = start + channel
        while at < end:
            value = wide[at] << 16 >> 16
            if usable[at]:
                length += value - previous if value > previous else previous - value
                amplitude += value if value > 0 else 0 - value
                in_band = band[at] << 16 >> 16
                power += in_band if in_band > 0 else 0 - in_band
                count += 1
            previous = value
            at += channels
        states[own + _SUMS] += length
        states[own + _SUMS + 1] += amplitude
        states[own + _SUMS + 2] += power
        states[own + _COUNT] += count
        states[own + _PREVIOUS] = previous


@micropython.viper
def _logarithm(value: int) -> int:
    """Within 0.008, from a parabola over each octave. A quarter of a count is the least that counts."""
    if value < 0x1000:
        value = 0x1000
    octaves = 0
    while value >= 2048:
        value >>= 1
        octaves += 1
    value -= 1024
    return (octaves << 10) + value + (value * (1024 - value) * 355 >> 20)


@micropython.viper
def _end_hop(table: ptr32, states: ptr32, ratios: ptr32, scores: ptr32) -> object:
    for channel in range(table[_CHANNELS]):
        own = channel * _STATE_WORDS
        count, hops = states[own + _COUNT], states[own + _HOPS]
        # A hop counts if most of it was usable, and the channel is not dead flat.
        counts = 2 * count >= table[_HOP] and states[own + _SUMS] > 0
        if counts:
            hops = hops + 1 if hops + 1 < 2 * _WINDOW_HOPS else _WINDOW_HOPS
        states[own + _COUNT] = 0
        states[own + _HOPS] = hops
        states[own + _FRESH] = int(counts and hops >= _WINDOW_HOPS)
        known = counts and states[own + _LEARNT_HOPS] >= table[_LEARN_HOPS]
        score = 0
        for feature in range(_FEATURES):
            at = own + feature
            if counts:
                place = own + _WINDOW + feature * _WINDOW_HOPS + (hops & _WINDOW_HOPS - 1)
                total = states[at + _SUMS]
                mean = (total // count << 4) + (total % count << 4) // count
                most = ((states[at + _BACKGROUNDS] >> 10) + 16) * table[_CEILING] >> 4
                if known and mean > most:
                    mean = most
                states[at + _TOTALS] += mean - states[place]
                states[place] = mean
            states[at + _SUMS] = 0
            ratio = int(_logarithm(states[at + _TOTALS] << 7)) - int(_logarithm(states[at + _BACKGROUNDS]))
            ratios[channel * _FEATURES + feature] = ratio
            score += ratio * table[_WEIGHTS + feature]
        scores[channel] = score >> 8 if known else NO_SCORE


@micropython.viper
def _learn(table: ptr32, states: ptr32) -> object:
    """A known background takes in no more than twice itself, so that artifacts hardly raise it."""
    for channel in range(table[_CHANNELS]):
        own = channel * _STATE_WORDS
        if states[own + _FRESH]:
            hops = states[own + _LEARNT_HOPS]
            known = hops >= table[_LEARN_HOPS]
            if hops < table[_MEMORY_HOPS]:
                hops += 1
            states[own + _LEARNT_HOPS] = hops
            for at in range(own, own + _FEATURES):
                background = states[at + _BACKGROUNDS]
                change = (states[at + _TOTALS] << 7) - background
                if known and change > background + 0x1000:
                    change = background + 0x1000
                states[at + _BACKGROUNDS] = background + (change + (hops >> 1)) // hops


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
        self._table = array(
            "i",
            [channels, tables["hop"], tables["learn_hops"], tables["memory_hops"], tables["ceiling"]]
            + tables["weights"],
        )
        self._states = int32_array(channels * _STATE_WORDS)
        # After each hop: every channel's score, and its three features' logarithms.
        self.scores, self.ratios = int32_array(channels), int32_array(channels * _FEATURES)
        self._frames_done = 0
        # For how many hops the score has argued for the other state.
        self._run_hops = 0
        self._onset_index = self._onset_channel = 0
        per_sample = self._band.cycles_per_sample + _SAMPLE_CYCLES + _CHANNEL_HOP_CYCLES / tables["hop"]
        self.add_cost(feed.cycles_per_frame + channels * per_sample / feed.factor, _SLICE_CYCLES)

    def examine(self, block: Block, offset: int, frames: int, masked: int) -> None:
        made = self._feed.run(block.samples, offset, frames, block.channels, masked)
        if made:
            self._band.run(self._feed.output, made)
            self._add_frames(made)

    def _add_frames(self, frames: int) -> None:
        feed, channels, hop = self._feed, self.channels, self._table[_HOP]
        done = 0
        while done < frames:
            end = min(frames, done + hop - self._frames_done % hop)
            _add_up(
                self._states,
                feed.output,
                self._band.output,
                feed.usable,
                done * channels,
                end * channels,
                channels,
            )
            self._frames_done += end - done
            done = end
            if self._frames_done % hop == 0:
                _end_hop(self._table, self._states, self.ratios, self.scores)
                if self.judge(feed.last_index(self._frames_done - 1)):
                    _learn(self._table, self._states)

    def judge(self, index: int) -> bool:
        """Decide at the end of a hop, and say whether it was background. `calibrate` stands in for this."""
        scores = sorted(self.scores)
        score = scores[-self._tables["min_channels"]]
        if score != NO_SCORE:
            self._decide(index, score, scores[-1])
        if self.active and index - self._onset_index >= self._tables["longest"]:
            # Nothing has been learnt for all this time, so it may be the background that has changed.
            self._end(index, "too-long")
            for channel in range(self.channels):
                self._states[channel * _STATE_WORDS + _LEARNT_HOPS] = 0
        return not (self.active or self._run_hops)

    def _decide(self, index: int, score: int, best_score: int) -> None:
        tables = self._tables
        argues = score < tables["offset_score"] if self.active else score > tables["onset_score"]
        self._run_hops = self._run_hops + 1 if argues else 0
        if self.active:
            if self._run_hops >= _WINDOW_HOPS:
                self._end(index, "quiet")
        elif self._run_hops >= tables["onset_hops"]:
            self.active, self._run_hops = True, 0
            self._onset_index, self._onset_channel = index, list(self.scores).index(best_score)
            self.report("seizure", index, self._onset_channel, ratio=round(2 ** (score / 1024), 2))

    def _end(self, index: int, reason: str) -> None:
        self.active, self._run_hops = False, 0
        length_s = round((index - self._onset_index) / self._source.rate_hz, 2)
        self.report("seizure-end", index, self._onset_channel, length_s=length_s, reason=reason)
