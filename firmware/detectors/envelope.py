"""A band's envelope: the magnitude of two linear-phase filters that are a quarter turn apart."""

# mypy: disable-error-code="return"
import micropython
from micropython import const

from drivers.ring import Block
from firmware.detectors.background import Background
from firmware.detectors.detector import Detector
from firmware.detectors.feed import Feed
from firmware.filters.fixed import Fir

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from viper import ptr16

    from firmware.pipeline import Pipeline

# Of the RP2040, for each value of the envelope.
_MAGNITUDE_CYCLES = const(170)


@micropython.viper
def _magnitude(real: ptr16, imaginary: ptr16, count: int) -> object:
    """Overwrites `real`. The larger of two straight lines stays within 1.3 % of the circle."""
    for at in range(count):
        large, small = real[at] << 16 >> 16, imaginary[at] << 16 >> 16
        if large < 0:
            large = 0 - large
        if small < 0:
            small = 0 - small
        if small > large:
            large, small = small, large
        flat, steep = 254 * large + 50 * small, 215 * large + 144 * small
        large = (flat if flat > steep else steep) + 128 >> 8
        real[at] = large if large < 32767 else 32767


class EnvelopeDetector(Detector):
    def __init__(self, pipeline: "Pipeline", tables: "dict[str, Any]", keep_frames: int = 0) -> None:
        super().__init__(pipeline, tables)
        board = pipeline.board
        feed = self._feed = Feed(tables["feed"], self._columns, self._ranges, self._blanks.mask, board)
        self._slice_frames = feed.max_input_frames
        fir = self._fir = Fir(tables["band"], self.channels, feed.max_frames, board, keep_frames)
        levels = self.for_each(tables["levels"])
        self._background = Background(tables["background"], levels, fir.max_frames, fir.factor, False)
        self._marks = bytearray(len(fir.output))
        # How many of the envelope's frames came before those in hand.
        self._frames_done = 0

    def add_envelope_cost(self, cycles_per_value: int, cycles_per_slice: int) -> None:
        feed, fir = self._feed, self._fir
        per_frame = self._background.cycles_per_frame + self.channels * (_MAGNITUDE_CYCLES + cycles_per_value)
        per_fed_frame = self.channels * fir.cycles_per_sample + per_frame / fir.factor
        self.add_cost(feed.cycles_per_frame + per_fed_frame / feed.factor, cycles_per_slice)

    def examine(self, block: Block, offset: int, frames: int, masked: int) -> None:
        feed, fir = self._feed, self._fir
        fed = feed.run(block.samples, offset, frames, block.channels, masked)
        first_fed = fir.phase
        made = fed and fir.run(feed.output, fed)
        if made:
            _magnitude(fir.outputs[0], fir.outputs[1], made * self.channels)
            self.judge(fir.output, made, first_fed)
            self._frames_done += made

    def judge(self, envelope: memoryview, frames: int, first_fed: int) -> None:
        """The envelope's first frame goes with the feed's frame `first_fed`."""
        raise NotImplementedError

    def index_of_mark(self, at: int) -> int:
        return self._feed.last_index((self._frames_done + at // self.channels) * self._fir.factor)
