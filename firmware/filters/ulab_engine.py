"""The `ulab` engine: the same filters in floating point, for MicroPython that was built with ulab."""

from micropython import const
from ulab import numpy as np
from ulab import scipy

from firmware.filters.steps import History, Step, unpack_taps

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.board import Board

# Estimates, since no emulated board has ulab: cycles for a multiplication and an addition, with
# and without a floating-point unit, and for a call into ulab.
_PRODUCT_CYCLES = (40, 220)
_CALL_CYCLES = const(3000)
# Where 1 + a1 + a2 is smaller than this, single precision needs a second pass.
_NARROW = 0.002


def create(table: "list[Any]", channels: int, max_frames: int, board: "Board") -> Step:
    step: Any
    if table[0] == "iir":
        step = Sections(table[1], channels, max_frames)
    elif table[0] == "decimate":
        step = Decimator(table[1], table[2], table[3], channels, max_frames)
    else:
        step = FastConvolution(_taps(table[1], table[2]), channels, max_frames)
    product_cycles = _PRODUCT_CYCLES[board.name in ("pico", "pico-w")]
    step.cycles_per_sample = step.products * product_cycles + step.calls * _CALL_CYCLES
    return step


def _taps(shift: int, packed: str) -> "Any":
    return np.array(list(unpack_taps(packed)), dtype=np.float) / (1 << shift)


def _view(samples: memoryview) -> "Any":
    return np.frombuffer(samples, dtype=np.int16)


def _counts(values: "Any") -> "Any":
    # The conversion rounds, but would wrap.
    return np.array(np.clip(values, -32768, 32767), dtype=np.int16)


def _polynomial(weights: "Any", values: "Any") -> "Any":
    """A second-order polynomial in the delay, applied to all but the first two values.

    It is given by its weights for the second difference, the first difference and the value, one
    step ago. Differences of neighbours are exact, so nothing cancels.
    """
    slopes = values[1:] - values[:-1]
    return (slopes[1:] - slopes[:-1]) * weights[0] + slopes[:-1] * weights[1] + values[1:-1] * weights[2]


class _Section:
    """One channel's second-order section: a share of the input, and a filtered rest that is smooth.

    Near 0 Hz, single precision rounds both the coefficients and the recursion too coarsely. So the
    exact equation's error is worked out for the first result, filtered in its turn, and added.
    """

    def __init__(self, numerator: "list[float]", denominator: "list[float]") -> None:
        self._direct, self._denominator = numerator[0], denominator
        self._rest = [weight - numerator[0] * other for weight, other in zip(numerator, denominator)]
        a2 = 1 - denominator[1]
        self._poles = [[1.0, 0.0, 0.0, 1.0, denominator[2] - (1 + a2), a2]]
        self._inputs, self._outputs = np.zeros(2), np.zeros(2)
        self._state, self._error_state = np.zeros((1, 2)), np.zeros((1, 2))

    def run(self, values: "Any") -> "Any":
        inputs = np.concatenate((self._inputs, values))
        self._inputs = inputs[-2:].copy()
        drive, direct = _polynomial(self._rest, inputs), values * self._direct
        values, self._state = scipy.signal.sosfilt(self._poles, drive, zi=self._state)
        if self._denominator[2] > _NARROW:
            return direct + values
        outputs = np.concatenate((self._outputs, values))
        self._outputs = outputs[-2:].copy()
        error = drive - _polynomial(self._denominator, outputs)
        correction, self._error_state = scipy.signal.sosfilt(self._poles, error, zi=self._error_state)
        return direct + (values + correction)


class Sections(Step):
    """Each section is its numerator's three weights, then its denominator's (see `_polynomial`)."""

    def __init__(self, sections: "list[list[float]]", channels: int, max_frames: int) -> None:
        super().__init__(channels, max_frames)
        self._sections = [[_Section(each[:3], each[3:]) for each in sections] for _ in range(channels)]
        self._passes_offset = all(each[2] for each in sections)
        self._first: list[int] | None = None
        passes = sum(2 if each[5] <= _NARROW else 1 for each in sections)
        self.products, self.calls = 3 + 12 * passes, (6 + 18 * passes) / max_frames

    def run(self, samples: memoryview, frames: int) -> int:
        channels = self.channels
        if self._first is None:
            self._first = list(samples[:channels])
        source, target, end = _view(samples), _view(self.output), frames * channels
        for channel in range(channels):
            # The filters start at rest, so they are given the change since the first frame.
            first = float(self._first[channel])
            values = np.array(source[channel:end:channels], dtype=np.float) - first
            for section in self._sections[channel]:
                values = section.run(values)
            target[channel:end:channels] = _counts(values + first if self._passes_offset else values)
        return frames


class Decimator(Step):
    """The fixed engine's stages, folded into one set of taps: a frame comes out of a single `dot`."""

    def __init__(
        self, cic_factors: "list[int]", factor: int, fir: "list[Any]", channels: int, max_frames: int
    ) -> None:
        taps = _taps(fir[0], fir[1])
        for cic_factor in reversed(cic_factors):
            spread = np.zeros((len(taps) - 1) * cic_factor + 1)
            spread[::cic_factor] = taps
            taps = spread
            for _ in range(4):
                taps = np.convolve(taps, np.ones(cic_factor) / cic_factor)
            factor *= cic_factor
        super().__init__(channels, -(-max_frames // factor))
        self.factor = factor
        self._taps = taps.reshape((1, len(taps)))
        self._count = len(taps)
        self._history = History(channels, self._count - 1, max_frames)
        self._phase = 0
        self.products, self.calls = self._count / factor, 6 / (factor * channels)

    def run(self, samples: memoryview, frames: int) -> int:
        channels, count = self.channels, self._count
        start = self._history.append(samples, frames)
        kept, target = self._history.samples, _view(self.output)
        written = 0
        for frame in range(self._phase, frames, self.factor):
            end = start + (frame + 1) * channels
            window = _view(kept[end - count * channels : end]).reshape((count, channels))
            target[written : written + channels] = _counts(np.dot(self._taps, window).flatten())
            written += channels
        self._phase = (self._phase - frames) % self.factor
        return written // channels


class FastConvolution(Step):
    """A long filter by overlap-save. Its segments start at fixed frames, whatever the blocks are."""

    def __init__(self, taps: "Any", channels: int, max_frames: int) -> None:
        self._overlap = len(taps) - 1
        size = 2
        while size < 2 * len(taps):
            size *= 2
        self._size = size
        super().__init__(channels, max_frames + size - self._overlap)
        self._history = History(channels, size, max_frames)
        self._response = np.fft.fft(np.concatenate((taps[::-1], np.zeros(size - len(taps)))))
        self._waiting_frames = 0
        self._end = 0
        self.products, self.calls = 100, 10 / (size - self._overlap)

    def run(self, samples: memoryview, frames: int) -> int:
        self._end = self._history.append(samples, frames) + frames * self.channels
        self._waiting_frames += frames
        segment, made = self._size - self._overlap, 0
        while self._waiting_frames >= segment:
            made += self._convolve(segment, made)
        return made

    def flush(self) -> int:
        return self._convolve(self._waiting_frames, 0) if self._waiting_frames else 0

    def _convolve(self, frames: int, to_frame: int) -> int:
        channels, length = self.channels, self._overlap + frames
        start = self._end - (self._waiting_frames + self._overlap) * channels
        source, target = _view(self._history.samples), _view(self.output)
        for channel in range(channels):
            values = np.zeros(self._size)
            values[:length] = source[start + channel : start + length * channels : channels]
            values = _filtered(np.fft.fft(values), self._response)[self._overlap : length]
            target[to_frame * channels + channel : (to_frame + frames) * channels : channels] = _counts(
                values
            )
        self._waiting_frames -= frames
        return frames


def _filtered(spectrum: "Any", response: "Any") -> "Any":
    if not isinstance(spectrum, tuple):
        return np.real(np.fft.ifft(spectrum * response))
    # Builds without complex numbers, and all before 6.5.3, give real and imaginary parts apart.
    (a, b), (c, d) = spectrum, response
    return np.fft.ifft(a * c - b * d, a * d + b * c)[0]
