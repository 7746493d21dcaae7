"""Counts an encoder's cycles on the emulated RP2040."""

from importlib.util import find_spec

import numpy as np
from numpy.typing import NDArray

from host_tools.codecs.fitted import table_in
from host_tools.emulator.images import image_path
from host_tools.model import StreamInfo

# From one key payload to the next, unless that would take the emulator too long.
_DURATION_S = 2
_MAX_BLOCKS = 40


def is_available() -> bool:
    return bool(find_spec("rp2040py") and find_spec("littlefs")) and image_path("pico").exists()


class CycleCounter:
    def __init__(self) -> None:
        from host_tools.emulator.board import EmulatedBoard

        self._board = EmulatedBoard()

    def measure(self, stream: StreamInfo, blocks: list[NDArray[np.int16]], payloads: list[bytes]) -> float:
        """Cycles per sample for a key and the blocks after it, with the table that the replay had by then."""
        count = max(1, min(_MAX_BLOCKS, int(_DURATION_S * stream.rate_hz) // len(blocks[0])))
        first = max(0, len(blocks) * 2 // 3 - count)
        board = self._board
        board.soft_reset()
        arguments = (stream.codec, stream.channels, stream.rate_hz, stream.max_error, True)
        board.run(f"from protocols import codecs\nencoder = codecs.create{arguments}")
        if stream.codec == "fitted" and (
            table := next(filter(None, map(table_in, payloads[first::-1])), b"")
        ):
            board.put("table", table)
            board.run("encoder.load_table(table)")
        board.run(f"out = memoryview(bytearray(20 + encoder.max_bytes({len(blocks[0])})))")
        total = 0.0
        chosen = blocks[first : first + count]
        for block in chosen:
            board.put("samples", block)
            # A collection is not the encoder's doing.
            board.run("__import__('gc').collect()")
            total += board.cycles(f"encoder.encode(samples, {len(block)}, out, 20)")
        return total / sum(block.size for block in chosen)
