"""The `replay` front end: a stored recording's own integers, paced by a timer."""

from machine import Timer

from drivers.front_end import FrontEnd, chosen_channels
from drivers.ring import SampleRing
from drivers.ticks import ticks_diff, ticks_us

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.board import Board

KEYS: "dict[str, tuple]" = {}


def create(board: "Board", settings: "dict[str, Any]") -> "Replay":
    if board.replay_source is None:
        raise ValueError("front_end.chip is replay, but there is no source file to play")
    return Replay(board.replay_source, settings, -1 if board.port == "rp2" else 0)


class Replay(FrontEnd):
    """Plays a source with `channels`, `describe(chosen)`, `rewind(chosen)` and `read_into(samples)`.

    `read_into` returns (frames, gap cause or None), and no frames at the end.
    """

    def __init__(self, source: "Any", settings: "dict[str, Any]", timer_id: int) -> None:
        self._source, self._timer_id = source, timer_id
        self._chosen = chosen_channels(settings["channels"], source.channels, "the source")
        self.info = source.describe(self._chosen)
        numerator, denominator = self.info["rate"]
        wanted_hz = settings["rate_hz"]
        if wanted_hz is not None and abs(wanted_hz * denominator / numerator - 1) > 1e-4:
            raise ValueError(
                "front_end.rate_hz is %g, but replay keeps the source's %g Hz; "
                "use filter.decimate or name a chip" % (wanted_hz, numerator / denominator)
            )
        self._timer: Any = None
        self._played_frames = 0
        self._elapsed_us = 0

    def start(self, memory: memoryview, chunk_frames: int) -> None:
        self.ring = SampleRing(memory, len(self._chosen), chunk_frames)
        self._source.rewind(self._chosen)
        self.started_ticks_us = self._played_ticks_us = ticks_us()
        numerator, denominator = self.info["rate"]
        period_us = -(-chunk_frames * denominator * 1_000_000 // numerator)
        self._timer = Timer(self._timer_id)
        self._timer.init(period=period_us, tick_hz=1_000_000, callback=self._play)

    def stop(self) -> None:
        if self._timer is not None:
            self._timer.deinit()
            self._timer = None
            self._play(None)

    def position(self) -> int:
        return self.ring.written + self._due_frames(ticks_us())

    def _due_frames(self, now_us: int) -> int:
        numerator, denominator = self.info["rate"]
        elapsed_us = self._elapsed_us + ticks_diff(now_us, self._played_ticks_us)
        return max(0, elapsed_us * numerator // (denominator * 1_000_000) - self._played_frames)

    def _play(self, _timer: "Any") -> None:
        """Soft interrupt: write every frame that is due."""
        ring = self.ring
        now_us = ticks_us()
        due = self._due_frames(now_us)
        self._elapsed_us += ticks_diff(now_us, self._played_ticks_us)
        self._played_ticks_us = now_us
        while due and not self.finished:
            room = min(due, ring.chunk_frames, ring.capacity_frames - ring.write_frame)
            first = ring.write_frame * ring.stride
            frames, gap_cause = self._source.read_into(ring.samples[first : first + room * ring.stride])
            if not frames:
                self.finished = True
            elif gap_cause:
                ring.miss(frames, gap_cause)
            else:
                ring.commit(frames)
            self._played_frames += frames
            due -= frames
