"""The `mcf` and `mcs` codecs: the method of Dufort y Álvarez et al. (2018), with our own bit stream.

Channels form a tree, and a child may use its parent's present sample. Four predictors are blended
with weights that fall exponentially with their recent errors. The first two are the previous sample,
and that plus the parent's step. `mcf` adds linear and quadratic extrapolation. `mcs` adds two Speck
predictors, one on the channel alone and one with the parent too.

Samples are in offset binary here, and signed values are stored with a bias, so that every word is
non-negative and reads the same on a 64-bit MicroPython. The host decodes with these same kernels.
"""

# Viper cannot spell `-> None`, so a kernel with no result says `-> object`.
# mypy: disable-error-code="return"

import micropython
from micropython import const

from protocols.codecs.predictive import PredictiveEncoder, words

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from viper import ptr16, ptr32

# The state's columns. From `_COARSE` on, `mcs` has its Speck coefficients in sixteenths.
_FIRST_FRAME = const(2)
_PARENT = const(3)
_COARSE = const(4)
COEFFICIENTS = const(6)

# `memory` starts with the job.
CHANNELS = const(0)
ADAPTIVE = const(1)
MAX_ERROR = const(2)
DECODING = const(3)
_FRAME_COUNT = const(4)
JOB_WORDS = const(5)
# Then each channel has a record.
_HISTORY = const(0)  # 3 samples, newest first
_MEAN = const(3)  # times 64
_PARENT_RECORD = const(4)
_MEMBERS = const(5)  # 4 predictions
_ERRORS = const(9)  # 4 running sums
_WEIGHTS = const(13)  # 4
_INPUTS = const(17)  # 6
_SPECK = const(23)  # 5 for the inputs after the first, then 1 for the channel alone
_WEIGHT_SUM = const(29)
RECORD_WORDS = const(30)

_INPUT_BIAS = const(0x20000)
# Coefficients are in 256ths, from -8 to 8.
_SPECK_BIAS = const(2048)
_TREE_REACH = const(16)
_FRAMES_PER_WEIGHING = const(8)


@micropython.viper
def _choose_parent(samples: ptr16, state: ptr32, channel: int, frames: int, channels: int) -> object:
    """Of the channels before this one, take the one whose steps differ least from its own."""
    least = 0x3FFFFFFF
    present = state[_PARENT * channels + channel]
    stop = frames * channels
    for distance in range(1, (channel if channel < _TREE_REACH else _TREE_REACH) + 1):
        apart = (samples[channel] ^ 0x8000) - (samples[channel - distance] ^ 0x8000)
        total = 0
        index = channel + channels
        while index < stop and total < 2 * least:
            change = apart
            apart = (samples[index] ^ 0x8000) - (samples[index - distance] ^ 0x8000)
            total += change - apart if change > apart else apart - change
            index += channels
        if distance == present:
            total -= total >> 3  # a new parent would waste what Speck has learned
        if total < least:
            least = total
            state[_PARENT * channels + channel] = distance


@micropython.viper
def _round_coefficients(memory: ptr32, state: ptr32) -> object:
    channels = memory[CHANNELS]
    for channel in range(channels):
        for number in range(COEFFICIENTS):
            coefficient = memory[JOB_WORDS + channel * RECORD_WORDS + _SPECK + number]
            state[(_COARSE + number) * channels + channel] = (coefficient + 8) >> 4


@micropython.viper
def begin(memory: ptr32, state: ptr32) -> object:
    """Set every record from a key's columns."""
    channels = memory[CHANNELS]
    memory[_FRAME_COUNT] = 0
    for channel in range(channels):
        record = JOB_WORDS + channel * RECORD_WORDS
        sample = state[_FIRST_FRAME * channels + channel]
        for lag in range(3):
            memory[record + _HISTORY + lag] = sample
        memory[record + _MEAN] = sample << 6
        memory[record + _INPUTS] = _INPUT_BIAS
        memory[record + _PARENT_RECORD] = record - RECORD_WORDS * state[_PARENT * channels + channel]
        for member in range(4):
            memory[record + _ERRORS + member] = 0
        for number in range(COEFFICIENTS * memory[ADAPTIVE]):
            memory[record + _SPECK + number] = state[(_COARSE + number) * channels + channel] << 4


@micropython.viper
def _weigh(memory: ptr32) -> object:
    """A member's weight halves for every 1/16 to 1/32 that its error exceeds the least."""
    for channel in range(memory[CHANNELS]):
        errors = JOB_WORDS + channel * RECORD_WORDS + _ERRORS
        least = memory[errors]
        for member in range(errors + 1, errors + 4):
            if memory[member] < least:
                least = memory[member]
        shift = 0
        while (least + 16) >> shift >= 32:
            shift += 1
        total = 0
        for member in range(errors, errors + 4):
            halvings = (memory[member] - least) >> shift
            weight = 1024 >> halvings if halvings < 10 else 1
            memory[member + (_WEIGHTS - _ERRORS)] = weight
            total += weight
        memory[errors + (_WEIGHT_SUM - _ERRORS)] = total


# Viper spends dozens of cycles on each turn of a loop, so the sums below are written out.
@micropython.viper
def _speck_members(memory: ptr32, record: int) -> object:
    """The coefficients sum to one, so that of the first input, the previous sample, need not be kept."""
    parent = memory[record + _PARENT_RECORD]
    previous = memory[record]
    # Each input is taken from its channel's mean, and then from the first input.
    base = previous + (memory[parent + _MEAN] >> 6) - (memory[record + _MEAN] >> 6)
    value = memory[record + 1] - previous
    memory[record + (_INPUTS + 1)] = value + _INPUT_BIAS
    alone = 128 + value * (memory[record + (_SPECK + 5)] - _SPECK_BIAS)
    total = 128 + value * (memory[record + _SPECK] - _SPECK_BIAS)
    value = memory[record + 2] - previous
    memory[record + (_INPUTS + 2)] = value + _INPUT_BIAS
    total += value * (memory[record + (_SPECK + 1)] - _SPECK_BIAS)
    value = memory[parent] - base
    memory[record + (_INPUTS + 3)] = value + _INPUT_BIAS
    total += value * (memory[record + (_SPECK + 2)] - _SPECK_BIAS)
    value = memory[parent + 1] - base
    memory[record + (_INPUTS + 4)] = value + _INPUT_BIAS
    total += value * (memory[record + (_SPECK + 3)] - _SPECK_BIAS)
    value = memory[parent + 2] - base
    memory[record + (_INPUTS + 5)] = value + _INPUT_BIAS
    total += value * (memory[record + (_SPECK + 4)] - _SPECK_BIAS)
    alone = previous + (alone >> 8)
    total = previous + (total >> 8)
    memory[record + (_MEMBERS + 2)] = 0 if alone < 0 else 0xFFFF if alone > 0xFFFF else alone
    memory[record + (_MEMBERS + 3)] = 0 if total < 0 else 0xFFFF if total > 0xFFFF else total


@micropython.viper
def _train_speck(memory: ptr32) -> object:
    """After too low a prediction, a 256th moves from the smallest input to the largest; and the reverse."""
    for channel in range(memory[CHANNELS]):
        record = JOB_WORDS + channel * RECORD_WORDS
        sample = memory[record]
        inputs = record + _INPUTS
        error = sample - memory[record + (_MEMBERS + 2)]
        slope = memory[inputs + 1] - memory[inputs]
        if error != 0 and slope != 0:
            moved = memory[record + (_SPECK + 5)] + (1 if error ^ slope >= 0 else -1)
            if moved >> 12 == 0:
                memory[record + (_SPECK + 5)] = moved
        error = sample - memory[record + (_MEMBERS + 3)]
        largest = inputs
        smallest = inputs
        for index in range(inputs + 1, inputs + 6):
            if memory[index] > memory[largest]:
                largest = index
            elif memory[index] < memory[smallest]:
                smallest = index
        if error != 0 and largest != smallest:
            gains = (largest if error > 0 else smallest) + (_SPECK - _INPUTS - 1)
            loses = (smallest if error > 0 else largest) + (_SPECK - _INPUTS - 1)
            if gains >= record + _SPECK and memory[gains] < 4095:
                memory[gains] += 1
            if loses >= record + _SPECK and memory[loses] > 0:
                memory[loses] -= 1


@micropython.viper
def _score(memory: ptr32) -> object:
    for channel in range(memory[CHANNELS]):
        record = JOB_WORDS + channel * RECORD_WORDS
        sample = memory[record]
        for index in range(record + _ERRORS, record + (_ERRORS + 4)):
            error = sample - memory[index - (_ERRORS - _MEMBERS)]
            total = memory[index]
            memory[index] = total - (total >> 5) + (error if error > 0 else 0 - error)


@micropython.viper
def _code_frame(memory: ptr32, samples: ptr16, residuals: ptr16, index: int, at: int, stride: int) -> object:
    max_error = memory[MAX_ERROR]
    step = 2 * max_error + 1
    for channel in range(memory[CHANNELS]):
        record = JOB_WORDS + channel * RECORD_WORDS
        parent = memory[record + _PARENT_RECORD]
        previous = memory[record]
        before = memory[record + 1]
        memory[record + _MEMBERS] = previous
        # A root is its own parent, and so repeats its own last step.
        value = previous + memory[parent] - memory[parent + 1]
        memory[record + (_MEMBERS + 1)] = 0 if value < 0 else 0xFFFF if value > 0xFFFF else value
        if memory[ADAPTIVE]:
            _speck_members(memory, record)
        else:
            value = 2 * previous - before
            memory[record + (_MEMBERS + 2)] = 0 if value < 0 else 0xFFFF if value > 0xFFFF else value
            value = 3 * (previous - before) + memory[record + 2]
            memory[record + (_MEMBERS + 3)] = 0 if value < 0 else 0xFFFF if value > 0xFFFF else value
        weights = memory[record + _WEIGHT_SUM]
        predicted = (
            memory[record + _WEIGHTS] * previous
            + memory[record + (_WEIGHTS + 1)] * memory[record + (_MEMBERS + 1)]
            + memory[record + (_WEIGHTS + 2)] * memory[record + (_MEMBERS + 2)]
            + memory[record + (_WEIGHTS + 3)] * memory[record + (_MEMBERS + 3)]
            + (weights >> 1)
        ) // weights
        if memory[DECODING]:
            residual = (residuals[at] >> 1) ^ (0 - (residuals[at] & 1))
        else:
            residual = (samples[index + channel] ^ 0x8000) - predicted
            if max_error:
                residual = (residual + max_error) // step
            residuals[at] = (residual << 1) ^ (0 - (residual >> 15 & 1))
        at += stride
        value = predicted + residual * step
        value = value & 0xFFFF if step == 1 else 0 if value < 0 else 0xFFFF if value > 0xFFFF else value
        if memory[DECODING]:
            samples[index + channel] = value ^ 0x8000
        memory[record + 2] = before
        memory[record + 1] = previous
        memory[record] = value
        memory[record + _MEAN] += value - (memory[record + _MEAN] >> 6)


@micropython.viper
def run(memory: ptr32, samples: ptr16, residuals: ptr16, first: int, frames: int, at: int) -> object:
    """Turn samples into folded residuals or, when decoding, back. They lie as the coder wants them."""
    channels = memory[CHANNELS]
    by_frame = memory[MAX_ERROR]
    for frame in range(first, frames):
        if memory[_FRAME_COUNT] == 0:
            _weigh(memory)
        memory[_FRAME_COUNT] = (memory[_FRAME_COUNT] + 1) & (_FRAMES_PER_WEIGHING - 1)
        _code_frame(memory, samples, residuals, frame * channels, at, 1 if by_frame else frames - first)
        at += channels if by_frame else 1
        _score(memory)
        if memory[ADAPTIVE]:
            _train_speck(memory)


class BlendEncoder(PredictiveEncoder):
    def __init__(self, channels: int, rate_hz: float, max_error: int, thumb: bool, adaptive: bool) -> None:
        self._columns = _COARSE + COEFFICIENTS * adaptive
        self._range_coder = None
        if max_error:
            from protocols.codecs.range_coder import LEVEL_PER_COUNT, RangeCoder

            self._range_coder = RangeCoder(channels, thumb)
        else:
            from protocols.codecs.rice import LEVEL_PER_COUNT, write

            self._write_rice = write
        super().__init__(channels, rate_hz, self._columns, LEVEL_PER_COUNT, 2 * max_error + 1)
        memory = self._memory = words(JOB_WORDS + channels * RECORD_WORDS)
        memory[CHANNELS], memory[ADAPTIVE], memory[MAX_ERROR] = channels, adaptive, max_error
        for channel in range(channels):
            self.state[_PARENT * channels + channel] = min(1, channel)
            # At first, the larger Speck predictor adds three quarters of the parent's step.
            for number, start in enumerate((0, 0, 192, -192, 0, 0)):
                memory[JOB_WORDS + channel * RECORD_WORDS + _SPECK + number] = _SPECK_BIAS + start

    def survey(self, samples: "Any", frames: int) -> None:
        for channel in range(1, self.channels):
            _choose_parent(samples, self.state, channel, min(frames, 32), self.channels)

    def write_key(self, out: memoryview, position: int) -> int:
        if self._memory[ADAPTIVE]:
            _round_coefficients(self._memory, self.state)
        begin(self._memory, self.state)
        return self.write_columns(self._columns, out, position)

    def write_frames(self, samples: "Any", first: int, frames: int, out: memoryview, position: int) -> int:
        if first == frames:
            return position
        at = (position >> 1) + self.lead_words
        run(self._memory, samples, out, first, frames, at)
        if self._range_coder:
            return self._range_coder.write(out, self.state, position, at, (frames - first) * self.channels)
        return self._write_rice(out, self.state, position, at, frames - first, self.channels)
