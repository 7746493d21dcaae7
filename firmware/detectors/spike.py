"""The `spike` detector: feeds its kernels whole groups, and sends spikes, counts and the decoder's output."""

from array import array

from micropython import const

from drivers.board import load
from drivers.ring import Block, int16_buffer
from firmware.detectors import spike_peaks as peaks
from firmware.detectors import spike_scan as scan
from firmware.detectors.detector import Detector
from firmware.filters.steps import int32_array, repeat_frame
from protocols import packets

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.pipeline import Pipeline

# Cycles of the RP2040: (viper, assembly), and then for either.
_SAMPLE_CYCLES = (330, 27)
_TAP_CYCLES = (110, 11)
_SMOOTHING_CYCLES = (600, 40)
_CHANNEL_GROUP_CYCLES = (1500, 190)
_GROUP_CYCLES = const(2500)
_SLICE_CYCLES = const(25_000)
_SPIKE_CYCLES = const(8000)
_SNIPPET_FRAME_CYCLES = const(250)
_PACKET_CYCLES = const(40_000)
# The budget allows for every channel firing this fast.
_EXPECTED_FIRING_HZ = const(30)

_VERSION = const(1)
_NO_LEVEL = const(0x1FFFFFF)


def create(pipeline: "Pipeline", tables: "dict[str, Any]") -> "Spike":
    return Spike(pipeline, tables)


class Spike(Detector):
    def __init__(self, pipeline: "Pipeline", tables: "dict[str, Any]") -> None:
        super().__init__(pipeline, tables)
        sends, stride = tables["send"], self._source.channels
        size = self._size = 1 << tables["group_bits"]
        table = self._table = self._make_table(tables)
        snippet = table[peaks.SNIPPET]
        self._record_words = peaks.RECORD_WORDS + snippet
        self._sends_records = "signal" in sends or "times" in sends or "snippets" in sends
        # A group is short enough for two spikes on each channel at most.
        self._found = int16_buffer((2 + 2 * self._record_words) * self.channels + peaks.FULL_WORDS)
        self.states = self._make_states(tables)
        kernel = load("firmware.detectors.spike_scan_thumb") if pipeline.board.runs_thumb else scan
        self._ring = int16_buffer(table[peaks.RING_GROUPS] * size * stride)
        self._parts = (kernel.scan_group, table, self._ring, self.states, self._found, self._blanks.mask)
        # Whole groups are much the quickest. Others are put together here.
        pipeline.block_frames = pipeline.block_frames // size * size or pipeline.block_frames
        self._partial = int16_buffer(size * stride)
        self._partial_frames = 0
        self._partial_is_blanked = False
        # The scanned group ends at this index plus the table's clock.
        self._packet_index = 0
        table[peaks.CLOCK] = -table[peaks.SCAN_LAG] * size - len(tables["smoothing"]) // 2
        self._drain_groups = (tables["dead"] - table[peaks.CLOCK]) // size + 2
        # At the end of each bin, its counts and the records so far are sent.
        self._bin_frames = table[peaks.BIN_END] = tables["bin"]
        self._bins = None
        if "counts" in sends or "decoder" in sends:
            self._bins = load("firmware.detectors.spike_bins").Bins(pipeline, tables, self.labels)
        pipeline.notes["detect"] = {"labels": self.labels, "step_uv": tables["step_uv"]}
        self._add_costs(tables)

    def _make_table(self, tables: "dict[str, Any]") -> array:
        size, (before, length) = self._size, tables["snippet"]
        baseline, smoothing = tables["baseline"], tables["smoothing"]
        # The scan waits for the knots that a snippet's end needs, and the ring keeps its start.
        after_groups = -(-max(0, length - before - tables["dead"]) // size)
        scan_lag = tables["lag_groups"] + 1 + after_groups
        ring_groups = scan_lag + 1 + (-(-(tables["dead"] + before) // size) if length else 0)
        knots = scan.FILTERS + len(baseline) + len(smoothing) + 2
        epoch = peaks.EPOCH_GROUPS
        table = array("i", [0] * scan.TAPS + baseline + smoothing)
        for place, value in (
            (scan.STRIDE, self._source.channels),
            (scan.CHANNELS, self.channels),
            (scan.GROUP_BITS, tables["group_bits"]),
            (scan.STATE_WORDS, knots + ring_groups),
            (scan.QUIET_GROUPS, len(baseline) + after_groups + 2 + -(-before // size)),
            (scan.BASELINE_TAPS, len(baseline)),
            (scan.SMOOTHING_TAPS, len(smoothing)),
            (peaks.UNTIL_EPOCH, epoch),
            (peaks.RING_GROUPS, ring_groups),
            (peaks.KNOT_LAG, tables["lag_groups"]),
            (peaks.SCAN_LAG, scan_lag),
            (peaks.KNOTS, knots),
            (peaks.DEAD, tables["dead"]),
            (peaks.BEFORE_PEAK, before),
            (peaks.SNIPPET, length),
            (peaks.THRESHOLD, tables["threshold"]),
            (peaks.LEARN_EPOCHS, max(2, tables["learn_groups"] // epoch)),
            (peaks.MEMORY_EPOCHS, max(2, tables["memory_groups"] // epoch)),
        ):
            table[place] = value
        return table

    def _make_states(self, tables: "dict[str, Any]") -> array:
        words = self._table[scan.STATE_WORDS]
        states = int32_array(words * self.channels)
        levels, polarities = self.for_each(tables["levels"]), self.for_each(tables["polarity"])
        for channel in range(self.channels):
            own, (lowest, highest) = channel * words, self._ranges[channel]
            states[own + scan.COLUMN] = self._columns[channel]
            states[own + scan.LOWEST] = lowest + 1
            states[own + scan.SPAN] = max(0, highest - lowest - 2)
            states[own + scan.QUIET] = self._table[scan.QUIET_GROUPS]
            states[own + scan.CAP] = levels[channel] or 0x7FFFFF
            states[own + scan.LEVEL] = levels[channel] or _NO_LEVEL
            states[own + peaks.POLARITY] = polarities[channel]
            states[own + peaks.EPOCHS] = -1 if levels[channel] else 0
        return states

    def _add_costs(self, tables: "dict[str, Any]") -> None:
        thumb, rate_hz = self._pipeline.board.has_thumb, self._source.rate_hz
        per_sample = _SAMPLE_CYCLES[thumb]
        if tables["smoothing"]:
            per_sample += _SMOOTHING_CYCLES[thumb] + len(tables["smoothing"]) * _TAP_CYCLES[thumb]
        per_group = _CHANNEL_GROUP_CYCLES[thumb] + len(tables["baseline"]) * _TAP_CYCLES[thumb]
        spikes_hz = self.channels * _EXPECTED_FIRING_HZ
        record_bytes = 2 * self._record_words if self._sends_records else 0
        packets_hz = rate_hz / self._bin_frames + spikes_hz * record_bytes / (2 * peaks.FULL_WORDS)
        self._pipeline.bytes_per_second += spikes_hz * record_bytes + packets_hz * packets.OVERHEAD_BYTES
        self._cycles_per_second += packets_hz * _PACKET_CYCLES
        self._cycles_per_second += spikes_hz * (
            _SPIKE_CYCLES + self._table[peaks.SNIPPET] * _SNIPPET_FRAME_CYCLES
        )
        if self._bins is not None:
            self._cycles_per_second += self._bins.cycles_per_second
        per_frame = self.channels * per_sample + (self.channels * per_group + _GROUP_CYCLES) / self._size
        self.add_cost(per_frame, _SLICE_CYCLES)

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
        peaks.silence(self._table, self.states)
        while frames:
            count = min(frames, self._bin_frames)
            self._table[peaks.CLOCK] += count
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
        self._run(self._partial, 0, 1, peaks.BLANKED if self._partial_is_blanked else -1)
        self._partial_frames, self._partial_is_blanked = 0, False

    def _run(self, samples: memoryview, offset: int, groups: int, first: int) -> None:
        done = peaks.run_groups(self._parts, samples, offset, groups, first)
        while done < groups:
            self._send_what_is_due()
            groups -= done
            offset += done * len(self._partial)
            if first >= 0:
                first += done * self._size
            done = peaks.run_groups(self._parts, samples, offset, groups, first)

    def _send_what_is_due(self) -> None:
        # A bin is complete when its last possible peak has outlived the dead time.
        while self._table[peaks.CLOCK] >= self._bin_frames + self._table[peaks.DEAD]:
            self._end_bin()
        if self._table[peaks.USED] >= peaks.FULL_WORDS:
            self._send_records()

    def _end_bin(self) -> None:
        table, found, channels = self._table, self._found, self.channels
        self._send_records()
        self._packet_index += self._bin_frames
        table[peaks.CLOCK] -= self._bin_frames
        if self._bins is not None:
            self._bins.send(found[:channels])
        peaks.next_bin(found, channels)

    def _send_records(self) -> None:
        table = self._table
        if table[peaks.USED] and self._sends_records:
            start = 2 * self.channels
            payload = bytes((_VERSION, table[peaks.SNIPPET], table[peaks.BEFORE_PEAK], 0))
            payload += bytes(self._found[start : start + table[peaks.USED]])
            count = table[peaks.USED] // self._record_words
            self._pipeline.send_events(packets.SPIKES, self._packet_index, payload, count)
        table[peaks.USED] = 0

    def finish(self) -> None:
        """Pushes the last samples through the filters' delay, by repeating the very last."""
        stride, have = self._source.channels, self._partial_frames
        if self._bins is not None:
            self._bins.end_index = self.index
        if have:
            last = self._partial[(have - 1) * stride :]
        else:
            last = self._ring[self._table[scan.NEWEST] + (self._size - 1) * stride :]
        for _ in range(self._drain_groups):
            repeat_frame(last, self._partial[have * stride :], stride, self._size - have)
            last, have = self._partial[-stride:], 0
            self._run_partial()
        self._send_what_is_due()
        self._send_records()
        if self._bins is not None:
            self._bins.finish()
