"""What the compressing codecs share: key payloads, and the way back to raw samples.

A predictor turns samples into residuals, and a coder turns those into bytes. Both keep state from
block to block. A key payload spells that state out, rounded to a few bits per channel, so that a
decoder can start there.

`state` holds columns of one non-negative word per channel. The first three are the same for every
codec: the coder's level, the level's bit length, and the key's first frame in offset binary. A key
sends the columns from the second on.

Residuals wait in the room that was reserved for the payload, a little way in, and the coder writes
behind the place where it reads. So no codec needs a buffer of its own.
"""

# Viper cannot spell `-> None`, so a kernel with no result says `-> object`.
# mypy: disable-error-code="return"

from array import array

import micropython
from micropython import const

from protocols.codecs.raw import Encoder

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from viper import ptr8, ptr16, ptr32

# A payload's third byte. Its high half is the format's version.
_VERBATIM = const(0x10)
_CONTINUED = const(0x11)
_KEY = const(0x12)
_HEAD_BYTES = const(3)

_KEY_INTERVAL_S = const(2)
# At a key, this much of the block is searched for related channels.
_MIN_SURVEY_FRAMES = const(8)
_MAX_SURVEY_FRAMES = const(256)


def words(count: int) -> "array[int]":
    return array("i", bytes(4 * count))


@micropython.viper
def _round_state(state: ptr32, samples: ptr16, channels: int) -> object:
    for channel in range(channels):
        length = 0
        while state[channel] >> length:
            length += 1
        state[channel] = 3 << length >> 2
        state[channels + channel] = length
        state[2 * channels + channel] = samples[channel] ^ 0x8000


@micropython.viper
def _pack_column(state: ptr32, out: ptr8, position: int, first: int, stop: int) -> int:
    """Write the least value, a width, and each value's excess in that many bits."""
    least = 0xFFFF
    most = 0
    for index in range(first, stop):
        value = state[index]
        if value < least:
            least = value
        if value > most:
            most = value
    width = 0
    while (most - least) >> width:
        width += 1
    out[position] = least
    out[position + 1] = least >> 8
    out[position + 2] = width
    position += 3
    bits = 0
    count = 0
    for index in range(first, stop):
        bits |= (state[index] - least) << count
        count += width
        while count >= 8:
            out[position] = bits
            position += 1
            bits >>= 8
            count -= 8
    out[position] = bits
    return position + ((count + 7) >> 3)


@micropython.viper
def _fill(state: ptr32, first: int, stop: int, value: int) -> object:
    for index in range(first, stop):
        state[index] = value


class PredictiveEncoder(Encoder):
    # How far ahead of the coder's start the residuals wait, in 16-bit words.
    lead_words: int

    def __init__(self, channels: int, rate_hz: float, columns: int, level_per_count: int, step: int) -> None:
        super().__init__(channels)
        self.state = words(columns * channels)
        self.key_bytes = columns * (3 + 2 * channels)
        self._key_interval = int(_KEY_INTERVAL_S * rate_hz)
        self._frames_to_key = 0
        self._frames_to_large_key = 0
        self._frames_to_survey = 0
        self._frames = -1
        self._loud_level = 2048 * level_per_count
        self.fill_column(0, 16 * level_per_count // step)

    def survey(self, samples: "Any", frames: int) -> None:
        """Choose what each channel leans on, from the start of a key's block."""
        raise NotImplementedError

    def write_key(self, out: memoryview, position: int) -> int:
        """Set the predictor to its state after the key's first frame, and write what that takes."""
        raise NotImplementedError

    def key_sent(self, frames: int) -> None:
        """The key that was just written stays: it was not replaced by raw samples."""

    def write_frames(self, samples: "Any", first: int, frames: int, out: memoryview, position: int) -> int:
        """Code the frames from `first` on. Returns the end, or 0 if the code outgrew its room."""
        raise NotImplementedError

    def max_bytes(self, frames: int) -> int:
        if frames != self._frames:
            self._resize(frames)
        return self._room_bytes

    def _resize(self, frames: int) -> None:
        """Bytecode is slow enough to count even once per block, so these sizes are kept."""
        self._frames = frames
        self._raw_bytes = 2 * frames * self.channels
        self.lead_words = (self._raw_bytes >> 4) + 2 * self.channels + 8
        self._room_bytes = self.key_bytes + 2 * self.lead_words + self._raw_bytes + 8

    def fill_column(self, column: int, value: int) -> None:
        _fill(self.state, column * self.channels, (column + 1) * self.channels, value)

    def write_columns(self, stop: int, out: memoryview, position: int) -> int:
        channels = self.channels
        for column in range(1, stop):
            position = _pack_column(self.state, out, position, column * channels, (column + 1) * channels)
        return position

    def restart(self) -> None:
        self._frames_to_large_key = 0
        self._ask_for_key()

    def _ask_for_key(self) -> None:
        # Surveys keep their own pace, so that a node that is losing frames does not get busier still.
        self._frames_to_survey += self._frames_to_key
        self._frames_to_key = 0

    @micropython.native
    def encode(self, samples: "Any", frames: int, out: memoryview, offset: int) -> int:
        if frames != self._frames:
            self._resize(frames)
        start = offset + _HEAD_BYTES
        if frames > self._frames_to_key:
            kind = _KEY
            end = self._encode_key(samples, frames, out, start)
        else:
            kind = _CONTINUED
            end = self.write_frames(samples, 0, frames, out, start)
            if end == start or end - start > self._raw_bytes:
                end = 0
        if end:
            self._frames_to_key -= frames
        else:
            kind = _VERBATIM
            end = self._encode_verbatim(samples, frames, out, start)
        if self._frames_to_large_key > 0:
            self._frames_to_large_key -= frames
        out[offset] = frames & 0xFF
        out[offset + 1] = frames >> 8
        out[offset + 2] = kind
        return end

    def _encode_verbatim(self, samples: "Any", frames: int, out: memoryview, start: int) -> int:
        # The levels start high after this, or a loud signal could never leave raw payloads.
        self.fill_column(0, self._loud_level)
        self._ask_for_key()
        return self.copy(samples, frames, out, start)

    def _encode_key(self, samples: "Any", frames: int, out: memoryview, start: int) -> int:
        if frames >= _MIN_SURVEY_FRAMES and frames > self._frames_to_survey:
            self._frames_to_survey = self._key_interval
            self.survey(samples, min(frames, _MAX_SURVEY_FRAMES))
        _round_state(self.state, samples, self.channels)
        position = self.write_key(out, start)
        end = self.write_frames(samples, 1, frames, out, position)
        if not end:
            return 0
        if end - start > self._raw_bytes:
            # A short block cannot pay for a key by itself, but those after it will if the signal shrinks.
            shrinks = frames == 1 or end - position < self._raw_bytes - 2 * self.channels
            if not shrinks or self._frames_to_large_key > frames:
                return 0
            self._frames_to_large_key = self._key_interval
        self._frames_to_key = max(self._key_interval, frames)
        self._frames_to_survey = max(0, self._frames_to_survey) - self._key_interval
        self.key_sent(frames)
        return end
