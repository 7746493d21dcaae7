"""Runs a signal through the steps of either engine, and carries its gaps across.

The filters never stop. Through a gap they are fed the last good frame, and the output frames that
show those moments are sent on as a gap with the same cause.
"""

from micropython import const

from drivers.board import load
from drivers.ring import Block, int16_buffer
from firmware.filters.steps import divided_rate, repeat_frame
from firmware.pipeline import Stage, Tap

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.filters.steps import Step
    from firmware.pipeline import Pipeline

_CYCLES_PER_BLOCK = const(35_000)
_CYCLES_PER_STEP = const(20_000)


class Chain(Stage):
    def __init__(self, pipeline: "Pipeline", source: Tap, design: "dict[str, Any]", engine: str) -> None:
        self._factor = 1
        self._lag_frames: int = design["lag_frames"]
        self._channels = channels = source.channels
        module = load("firmware.filters." + ("ulab_engine" if engine == "ulab" else "fixed"))
        self._steps: list[Step] = []
        self._max_input_frames = frames = source.max_frames
        rate_hz = source.rate_hz
        cycles = (_CYCLES_PER_BLOCK + _CYCLES_PER_STEP * len(design[engine])) * rate_hz / frames
        for table in design[engine]:
            step = module.create(table, channels, frames, pipeline.board)
            self._steps.append(step)
            cycles += step.cycles_per_sample * channels * rate_hz
            frames, rate_hz = step.max_frames, rate_hz / step.factor
            self._factor *= step.factor
        self.cycles_per_second = cycles
        info = dict(source.info, **design["info"])
        info["rate"] = divided_rate(source, self._factor)
        self.tap = Tap(design["name"], info, 0)
        self.tap.max_frames = pipeline.frames_per_block(self.tap)
        self._block = Block(channels, 0)
        self._held = int16_buffer(channels)
        self._next_index = 0
        # Output frames that will be missing: [first, end, cause], in order.
        self._gaps: list[list[Any]] = []
        source.stages.append(self)

    def write(self, block: Block) -> None:
        channels, frames = self._channels, block.frames
        if not block.gap_cause:
            self._held[:] = block.samples[(frames - 1) * channels : frames * channels]
            self._run(block.samples, frames)
            return
        self._note_gap(block.first_index, frames, block.gap_cause)
        # A gap's samples mean nothing to anyone, so their room is borrowed.
        most = min(frames, self._max_input_frames, len(block.samples) // channels)
        repeat_frame(self._held, block.samples, channels, most)
        for done in range(0, frames, most):
            self._run(block.samples, min(most, frames - done))

    def finish(self) -> None:
        if self._steps:
            last = self._steps[-1]
            self._send(last.output, last.flush())
        self.tap.finish()

    def _note_gap(self, first_index: int, frames: int, cause: str) -> None:
        nearest = first_index + self._lag_frames + self._factor // 2
        first, end = nearest // self._factor, (nearest + frames - 1) // self._factor + 1
        if self._gaps:
            first = max(first, self._gaps[-1][1])
        if first < end:
            self._gaps.append([first, end, cause])

    def _run(self, samples: memoryview, frames: int) -> None:
        for step in self._steps:
            frames = step.run(samples, frames)
            if not frames:
                return
            samples = step.output
        self._send(samples, frames)

    def _send(self, samples: memoryview, frames: int) -> None:
        block, gaps, channels = self._block, self._gaps, self._channels
        block.samples = samples
        while frames:
            index = block.first_index = self._next_index
            count = min(frames, self.tap.max_frames)
            block.gap_cause = None
            if gaps and gaps[0][0] <= index:
                block.gap_cause = gaps[0][2]
                count = min(count, gaps[0][1] - index)
                if index + count == gaps[0][1]:
                    gaps.pop(0)
            elif gaps:
                count = min(count, gaps[0][0] - index)
            block.frames = count
            self.tap.write(block)
            self._next_index += count
            frames -= count
            if frames:
                block.samples = block.samples[count * channels :]
