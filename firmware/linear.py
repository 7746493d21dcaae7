"""Linear values for on-node processing, from a front end that delivers logarithmic codes."""

from array import array

import micropython
from micropython import const

from drivers.ring import Block
from firmware.pipeline import Stage, Tap

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr16

    from firmware.pipeline import Pipeline

_CYCLES_PER_SAMPLE = const(70)


@micropython.viper
def expand(codes: ptr16, counts: ptr16, table: ptr16, length: int) -> int:
    for at in range(length):
        counts[at] = table[codes[at]]
    return length


class Expander(Stage):
    def __init__(self, codes: Tap) -> None:
        info = dict(codes.info)
        self._table = array("h", info.pop("expand"))
        info.pop("max_error", None)
        self.output = Tap(codes.name, info, codes.max_frames)
        self._block = Block(codes.channels, codes.max_frames)

    def write(self, block: Block) -> None:
        linear = self._block
        linear.first_index, linear.frames, linear.gap_cause = block.first_index, block.frames, block.gap_cause
        if not block.gap_cause:
            expand(block.samples, linear.samples, self._table, block.frames * block.channels)
        self.output.write(linear)

    def finish(self) -> None:
        self.output.finish()


def linear_tap(pipeline: "Pipeline") -> Tap:
    """The main signal in linear counts. Codes are expanded once, however many stages ask."""
    codes = pipeline.signal
    if "expand" not in codes.info:
        return codes
    for stage in codes.stages:
        if isinstance(stage, Expander):
            return stage.output
    expander = Expander(codes)
    codes.stages.append(expander)
    pipeline.costs["expansion"] = _CYCLES_PER_SAMPLE * codes.channels * codes.rate_hz
    return expander.output
