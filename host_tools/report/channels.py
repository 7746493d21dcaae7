"""What one pass over a stream tells about each channel: its course, its spectrum, and whether it is bad."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from host_tools.files.frames import FrameQueue
from host_tools.files.units import microvolt_factors, microvolts_per
from host_tools.model import Block, Gap, StreamInfo

TIME_BINS = 1000
FLAT_SHARE = 0.25
CLIPPED_SHARE = 0.001
MAINS_SHARE = 0.2
MAINS_UV = 20
QUIET_RATIO = 10
NOISY_RATIO = 5
_MAX_RUN_SAMPLES = 1 << 21
_MAINS_HZ = (50, 60)
_MAINS_PROMINENCE = 10


class Runs:
    """Regroups a stream's blocks into runs of a fixed length, which a gap cuts short."""

    def __init__(self, stream: StreamInfo, number: int) -> None:
        seconds = 2 if stream.rate_hz < 5000 else 1
        self.frames = max(64, min(round(seconds * stream.rate_hz), _MAX_RUN_SAMPLES // stream.channels))
        self._number = number
        self._queue = FrameQueue(stream)
        self._next_index = 0

    def add(self, item: Block | Gap) -> Iterator[Block]:
        if isinstance(item, Gap):
            yield from self.finish()
            self._next_index += item.frames
            return
        self._queue.put(item.samples)
        while self._queue.waiting >= self.frames:
            yield self._take(self.frames)

    def finish(self) -> Iterator[Block]:
        if self._queue.waiting:
            yield self._take(self._queue.waiting)

    def _take(self, frames: int) -> Block:
        self._next_index += frames
        return Block(self._number, self._next_index - frames, self._queue.take(frames))


class Verdict(NamedTuple):
    label: str
    problems: list[str]
    unit: str
    mean: float
    rms: float
    flat_share: float
    clipped_share: float
    mains_rms: float


class ChannelSurvey:
    """Voltages are in microvolts, and other values in their own units."""

    def __init__(self, stream: StreamInfo, run_frames: int, duration_s: float) -> None:
        self.stream = stream
        self.frames = 0
        self.is_voltage = np.array([microvolts_per(unit) is not None for unit in stream.units])
        self.steps = np.array(stream.steps) * microvolt_factors(stream)
        self.frequencies_hz = fft.rfftfreq(run_frames, 1 / stream.rate_hz)
        # A run from the middle of the recording.
        self.excerpt: Block | None = None
        self._total_frames = max(1, round(duration_s * stream.rate_hz))
        self.bin_frames = -(-self._total_frames // TIME_BINS)
        # The extremes of each stretch of `bin_frames`, in counts. NaN where there were no samples.
        self.lows = np.full((-(-self._total_frames // self.bin_frames), stream.channels), np.nan, np.float32)
        self.highs = self.lows.copy()
        self._run_frames = run_frames
        self._rails = np.array(stream.ranges).T[:, :, None]
        self._sums, self._squares, self._flat, self._clipped = np.zeros((4, stream.channels))
        self._power = np.zeros((stream.channels, len(self.frequencies_hz)))
        self._spectrum_frames = 0

    def add(self, run: Block) -> None:
        counts = np.ascontiguousarray(run.samples.T, np.float32)
        means = counts.mean(axis=1, dtype=float)
        centred = counts - means[:, None].astype(np.float32)
        self.frames += run.frames
        self._sums += means * run.frames
        self._squares += np.einsum("ij,ij->i", centred, centred)
        self._add_extremes(counts)
        self._add_course(run.first_index, counts)
        if 4 * run.frames >= min(self._run_frames, self._total_frames) and run.frames >= 16:
            self._add_spectrum(centred)
        is_early = run.first_index <= self._total_frames // 2
        if self.excerpt is None or run.frames >= self.excerpt.frames + (not is_early):
            self.excerpt = run

    @property
    def density(self) -> NDArray[np.float64] | None:
        """Power per hertz, shaped (channels, frequencies): the mean of the runs' periodograms."""
        return (
            self._power * self.steps[:, None] ** 2 / self._spectrum_frames if self._spectrum_frames else None
        )

    def verdicts(self) -> list[Verdict]:
        if not self.frames:
            return []
        stream = self.stream
        means = self._sums / self.frames * self.steps + np.array(stream.offsets) * microvolt_factors(stream)
        rms = np.sqrt(self._squares / self.frames) * np.abs(self.steps)
        flat, clipped = self._flat / self.frames, self._clipped / self.frames
        mains_hz, mains_rms, mains_stands_out = self._mains()
        is_flat = flat >= FLAT_SHARE
        living = self.is_voltage & ~is_flat
        usual_rms = np.median(rms[living]) if living.sum() >= 3 else np.nan
        is_humming = mains_stands_out & ((mains_rms**2 >= MAINS_SHARE * rms**2) | (mains_rms >= MAINS_UV))
        faults = {
            "flat": is_flat | (rms < usual_rms / QUIET_RATIO),
            "clipped": clipped >= CLIPPED_SHARE,
            f"mains ({mains_hz} Hz)": is_humming,
            "noisy": rms > NOISY_RATIO * usual_rms,
        }
        return [
            Verdict(
                label,
                [name for name, found in faults.items() if found[c] and self.is_voltage[c]],
                "µV" if self.is_voltage[c] else stream.units[c],
                *(float(values[c]) for values in (means, rms, flat, clipped, mains_rms)),
            )
            for c, label in enumerate(stream.labels)
        ]

    def _add_extremes(self, counts: NDArray[np.float32]) -> None:
        """An amplifier may clip inside the declared range. That shows as a plateau at the run's extreme."""
        low, high = counts.min(axis=1, keepdims=True), counts.max(axis=1, keepdims=True)
        span = high - low
        if counts.shape[1] >= 16:
            self._flat += (span[:, 0] <= 1) * counts.shape[1]
        for distance, at_rail in (
            (counts - low, low <= self._rails[0]),
            (high - counts, high >= self._rails[1]),
        ):
            at = np.count_nonzero(distance == 0, axis=1)
            near = np.count_nonzero(distance <= np.maximum(2, span / 100), axis=1) - at
            self._clipped += at * (at_rail[:, 0] | ((at >= 8) & (at > 2 * near) & (span[:, 0] > 100)))

    def _add_course(self, first_index: int, counts: NDArray[np.float32]) -> None:
        bins = np.minimum((first_index + np.arange(counts.shape[1])) // self.bin_frames, len(self.lows) - 1)
        touched, starts = np.unique(bins, return_index=True)
        self.lows[touched] = np.fmin(self.lows[touched], np.minimum.reduceat(counts, starts, axis=1).T)
        self.highs[touched] = np.fmax(self.highs[touched], np.maximum.reduceat(counts, starts, axis=1).T)

    def _add_spectrum(self, centred: NDArray[np.float32]) -> None:
        frames = centred.shape[1]
        window = np.hanning(frames).astype(np.float32)
        power = np.abs(fft.rfft(centred * window, self._run_frames)) ** 2
        self._power += power * (2 * frames / (self.stream.rate_hz * float(window @ window)))
        self._spectrum_frames += frames

    def _mains(self) -> tuple[int, NDArray[np.float64], NDArray[np.bool_]]:
        """The stronger mains frequency, each channel's RMS there above the floor, and if it is a peak."""
        density, resolution_hz = self.density, self.frequencies_hz[1]
        found = (0, np.full(self.stream.channels, np.nan), np.zeros(self.stream.channels, bool))
        width_hz = max(1.5, 2 * resolution_hz)
        for hz in _MAINS_HZ:
            if density is not None and hz + width_hz < self.stream.rate_hz / 2 and resolution_hz <= 2:
                away_hz = np.abs(self.frequencies_hz - hz)
                line = density[:, away_hz <= width_hz]
                background = np.median(density[:, (away_hz > width_hz) & (away_hz <= width_hz + 5)], axis=1)
                rms = np.sqrt(np.maximum(0, (line - background[:, None]).sum(axis=1) * resolution_hz))
                is_peak = line.max(axis=1) > _MAINS_PROMINENCE * background
                if not found[0] or rms @ is_peak > found[1] @ found[2]:
                    found = (hz, rms, is_peak)
        return found
