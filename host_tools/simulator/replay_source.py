"""A stored recording, as the `replay` front end takes it."""

from typing import Any

import numpy as np

from host_tools.model import Gap
from host_tools.simulator.signals import FrameSource


class ReplaySource:
    def __init__(self, reader: Any) -> None:
        self._reader = reader
        self._source = FrameSource(reader)
        self.channels = self._source.stream.channels
        self._chosen: list[int] = []

    def describe(self, chosen: list[int]) -> dict[str, Any]:
        return self._source.stream.to_wire(chosen)

    def rewind(self, chosen: list[int]) -> None:
        self._source, self._chosen = FrameSource(self._reader), chosen

    def read_into(self, samples: memoryview) -> tuple[int, str | None]:
        frames = np.frombuffer(samples, np.int16).reshape(-1, len(self._chosen))
        piece = self._source.take(len(frames))
        if piece is None:
            return 0, None
        if isinstance(piece, Gap):
            return piece.frames, piece.cause
        frames[: piece.frames] = piece.samples[:, self._chosen]
        return piece.frames, None
