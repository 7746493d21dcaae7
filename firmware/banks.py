"""Gives each bank of channels its own stream, for a front end that visits them in rotation."""

from drivers.ring import Block
from firmware.pipeline import Stage, Tap

TYPE_CHECKING = False
if TYPE_CHECKING:
    from firmware.pipeline import Pipeline


def attach(pipeline: "Pipeline") -> None:
    raw = pipeline.raw
    if raw.stages or pipeline.watcher:
        raise ValueError(
            "in calibration mode the channels change every 2 s, so nothing can be filtered or detected; "
            "leave those sections out, or set front_end.mode = stream"
        )
    banks = pipeline.front_end.banks
    pipeline.outputs = [Tap("bank%d" % number, info, raw.max_frames) for number, info in enumerate(banks)]
    for tap in pipeline.outputs:
        tap.share = 1 / len(banks)
    raw.stages.append(Rotation(pipeline.outputs, pipeline.front_end.bank_frames))


class Rotation(Stage):
    """The front end never lets samples run from one bank's turn into the next, but a gap may."""

    def __init__(self, taps: "list[Tap]", bank_frames: int) -> None:
        self._taps = taps
        self._bank_frames = bank_frames
        self._reached = [0] * len(taps)
        self._pause = Block(taps[0].channels, 0)
        self._pause.gap_cause = "untriggered"

    def write(self, block: Block) -> None:
        if not block.gap_cause:
            self._pass_on(block)
            return
        piece, end = Block(block.channels, 0), block.first_index + block.frames
        piece.first_index, piece.gap_cause = block.first_index, block.gap_cause
        while piece.first_index < end:
            piece.frames = min(
                end - piece.first_index, self._bank_frames - piece.first_index % self._bank_frames
            )
            self._pass_on(piece)
            piece.first_index += piece.frames

    def _pass_on(self, block: Block) -> None:
        active = block.first_index // self._bank_frames % len(self._taps)
        for bank, tap in enumerate(self._taps):
            # A resting bank's gap goes out in pieces, so that a file being written need not wait for it.
            if bank == active or block.first_index - self._reached[bank] > tap.rate_hz / 2:
                self._rest(bank, block.first_index)
        self._taps[active].write(block)
        self._reached[active] = block.first_index + block.frames

    def finish(self) -> None:
        end = max(self._reached)
        for bank, tap in enumerate(self._taps):
            self._rest(bank, end)
            tap.finish()

    def _rest(self, bank: int, until_index: int) -> None:
        pause = self._pause
        pause.first_index, pause.frames = self._reached[bank], until_index - self._reached[bank]
        if pause.frames:
            self._taps[bank].write(pause)
            self._reached[bank] = until_index
