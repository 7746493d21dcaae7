"""The `spike` detector: feeds its kernels whole groups, and sends spikes, counts and the decoder's output."""

from array import array

from micropython import const

from drivers.board import load
from drivers.ring import Block, int16_buffer
from firmware.detectors.detector import Detector
from firmware.detectors.spike_peaks import run_groups, silence, take_bin
from firmware.filters.steps import int32_array, repeat_frame
from protocols import packets

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.pipeline import Pipeline

# Of the RP2040. The design has the rest of the cost.
_BLOCK_CYCLES = const(8000)

# Places in the table and in a state, from `spike_scan` and `spike_peaks`.
_NEWEST = const(1)
_STATE_WORDS = const(9)
_CLOCK = const(18)
_BIN_END = const(19)
_USED = const(20)
_RING_GROUPS = const(22)
_DEAD = const(26)
_SNIPPET = const(28)
_COLUMN = const(0)
_LOWEST = const(1)
_SPAN = const(2)
_CAP = const(5)
_LEVEL = const(6)
_POLARITY = const(12)
_EPOCHS = const(13)
_FILTERS = const(18)

_EPOCH_GROUPS = const(32)
_RECORD_WORDS = const(4)
_FULL_WORDS = const(512)
_BLANKED = const(-2)
_NO_LEVEL = const(0x1FFFFFF)


def create(pipeline: "Pipeline", tables: "dict[str, Any]") -> "Spike":
    return Spike(pipeline, tables)


class Spike(Detector):
    def __init__(self, pipeline: "Pipeline", tables: "dict[str, Any]") -> None:
        super().__init__(pipeline, tables)
        stride, size = self._source.channels, 1 << tables["shape"][0]
        self._size = size
        self._table = self._make_table(tables)
        self._record_words = _RECORD_WORDS + self._table[_SNIPPET]
        self._sends_records = bool(tables["header"])
        # A group is short enough for two spikes on each channel at most.
        found = bytearray(2 * ((2 + 2 * self._record_words) * self.channels + 2 + _FULL_WORDS))
        self._payload = memoryview(found)[4 * self.channels :]
        self._payload[: len(tables["header"])] = bytes(tables["header"])
        self._counts = int16_buffer(self.channels)
        self._ring = int16_buffer(self._table[_RING_GROUPS] * size * stride)
        self.states = self._make_states(tables)
        scan = load("firmware.detectors.spike_scan" + ("_thumb" if pipeline.board.runs_thumb else ""))
        self._parts = (scan.scan_group, self._table, self._ring, self.states, found, self._blanks.mask)
        # Whole groups are much the quickest. Others are put together here.
        pipeline.block_frames = pipeline.block_frames // size * size or pipeline.block_frames
        self._partial = int16_buffer(size * stride)
        self._partial_frames = 0
        self._partial_is_blanked = False
        # The table's clock counts from the start of the present bin.
        self._bin_index = 0
        self._drain_groups = (self._table[_DEAD] - self._table[_CLOCK]) // size + 2
        self._cycles_per_second += tables["cycles_per_second"][pipeline.board.has_thumb]
        self._bins = None
        if "counts" in tables["send"] or "decoder" in tables:
            bins = load("firmware.detectors.spike_bins")
            self._bins = bins.Bins(pipeline, tables, self.labels, self._table[_BIN_END])
            self._cycles_per_second += self._bins.cycles_per_second
        self.add_cost(0, _BLOCK_CYCLES)
        pipeline.bytes_per_second += tables["bytes_per_second"]
        pipeline.notes["detect"] = {"labels": self.labels, "step_uv": tables["step_uv"]}

    def _make_table(self, tables: "dict[str, Any]") -> array:
        """In the order of `spike_scan` and `spike_peaks`. The zeros are theirs to fill."""
        shape, (baseline, smoothing) = tables["shape"], tables["taps"]
        bits, quiet_groups, bin_frames, ring_groups, knot_lag, scan_lag = shape[:6]
        knots = _FILTERS + len(baseline) + len(smoothing) + 2
        clock = -(scan_lag << bits) - len(smoothing) // 2
        table = [0] * 6 + [self._source.channels, self.channels, bits, knots + ring_groups, quiet_groups]
        table += [len(baseline), len(smoothing)] + [0] * 5
        table += [clock, bin_frames, 0, _EPOCH_GROUPS, ring_groups, knot_lag, scan_lag, knots]
        return array("i", table + shape[6:] + baseline + smoothing)

    def _make_states(self, tables: "dict[str, Any]") -> array:
        words = self._table[_STATE_WORDS]
        states = int32_array(words * self.channels)
        levels, polarities = self.for_each(tables["levels"]), self.for_each(tables["polarity"])
        for channel in range(self.channels):
            own, (lowest, highest) = channel * words, self._ranges[channel]
            states[own + _COLUMN] = self._columns[channel]
            states[own + _LOWEST] = lowest + 1
            states[own + _SPAN] = max(0, highest - lowest - 2)
            states[own + _CAP] = levels[channel] or 0x7FFFFF
            states[own + _LEVEL] = levels[channel] or _NO_LEVEL
            states[own + _POLARITY] = polarities[channel]
            states[own + _EPOCHS] = -1 if levels[channel] else 0
        silence(self._table, states)
        return states

    def write(self, block: Block) -> None:
        frames = block.frames
        if block.gap_cause:
            self._skip(block)
        elif self._partial_frames or frames % self._size or self._blanks.pending():
            super().write(block)
        else:
            self._run(block.samples, 0, frames // self._size, -1)
            self.index += frames

    def _skip(self, gap: Block) -> None:
        """Groups start afresh after a gap, as the front end's blocks do."""
        if self._bins is not None:
            self._bins.note_gap(gap)
        self._pass_over(self._partial_frames + gap.frames)
        self._partial_frames, self._partial_is_blanked = 0, False
        self.index += gap.frames

    def _pass_over(self, frames: int) -> None:
        silence(self._table, self.states)
        while frames:
            count = min(frames, self._table[_BIN_END])
            self._table[_CLOCK] += count
            frames -= count
            self._send_what_is_due()

    def examine(self, block: Block, offset: int, frames: int, masked: int) -> None:
        size, stride = self._size, block.channels
        done = 0
        if self._partial_frames:
            done = self._add_partial(block, offset, 0, min(frames, size - self._partial_frames), masked)
        groups = (frames - done) // size
        self._run(block.samples, offset + done * stride, groups, done if masked else -1)
        done += groups * size
        if done < frames:
            self._add_partial(block, offset, done, frames - done, masked)

    def _add_partial(self, block: Block, offset: int, first: int, frames: int, masked: int) -> int:
        start, count = offset + first * block.channels, frames * block.channels
        place = self._partial_frames * block.channels
        self._partial[place : place + count] = block.samples[start : start + count]
        if masked and any(self._blanks.mask[first : first + frames]):
            self._partial_is_blanked = True
        self._partial_frames += frames
        if self._partial_frames == self._size:
            self._run_partial()
        return frames

    def _run_partial(self) -> None:
        self._run(self._partial, 0, 1, _BLANKED if self._partial_is_blanked else -1)
        self._partial_frames, self._partial_is_blanked = 0, False

    def _run(self, samples: memoryview, offset: int, groups: int, first: int) -> None:
        done = run_groups(self._parts, samples, offset, groups, first)
        while done < groups:
            self._send_what_is_due()
            groups -= done
            offset += done * len(self._partial)
            if first >= 0:
                first += done * self._size
            done = run_groups(self._parts, samples, offset, groups, first)

    def _send_what_is_due(self) -> None:
        # A bin is complete when its last possible peak has outlived the dead time.
        while self._table[_CLOCK] >= self._table[_BIN_END] + self._table[_DEAD]:
            self._end_bin()
        if self._table[_USED] >= _FULL_WORDS:
            self._send_records()

    def _end_bin(self) -> None:
        self._send_records()
        self._bin_index += self._table[_BIN_END]
        self._table[_CLOCK] -= self._table[_BIN_END]
        take_bin(self._parts[4], self._counts, self.channels)
        if self._bins is not None:
            self._bins.send(self._counts)

    def _send_records(self) -> None:
        words = self._table[_USED]
        self._table[_USED] = 0
        if words and self._sends_records:
            payload = self._payload[: 4 + 2 * words]
            self._pipeline.send_events(packets.SPIKES, self._bin_index, payload, words // self._record_words)

    def finish(self) -> None:
        """Pushes the last samples through the filters' delay, by repeating the very last."""
        stride, have = self._source.channels, self._partial_frames
        if self._bins is not None:
            self._bins.end_index = self.index
        if have:
            last = self._partial[(have - 1) * stride :]
        else:
            last = self._ring[self._table[_NEWEST] + (self._size - 1) * stride :]
        for _ in range(self._drain_groups):
            repeat_frame(last, self._partial[have * stride :], stride, self._size - have)
            last, have = self._partial[-stride:], 0
            self._run_partial()
        self._send_what_is_due()
        self._send_records()
        if self._bins is not None:
            self._bins.finish()
