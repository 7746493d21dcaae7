"""The spike detector's streams: counts in bins, and a linear decoder's output for each bin."""

from micropython import const

from drivers.ring import Block, int16_buffer
from firmware.filters.steps import divided_rate
from firmware.pipeline import Tap

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.pipeline import Pipeline

# Of the RP2040, for each bin of each stream.
_BIN_CYCLES = const(20_000)


class Bins:
    """A bin counts the spikes whose peaks lie in its frames. One that lacks a frame is a gap."""

    def __init__(
        self, pipeline: "Pipeline", tables: "dict[str, Any]", labels: "list[str]", frames: int
    ) -> None:
        self._bin_frames, self._rate = frames, divided_rate(pipeline.raw, frames)
        self._pipeline = pipeline
        self._number = 0
        # A last bin that would reach beyond this index is not sent.
        self.end_index: int | None = None
        # Bins that lack frames: [first, last, cause].
        self._gaps: list[list[Any]] = []
        self._streams: list[tuple[Tap, Block]] = []
        self._counts = self._decoder = None
        cycles = 0.0
        if "decoder" in tables:
            from firmware.filters.fixed import Fir

            # Bin after bin, the counts are one signal, and a weighted sum ends at each bin's last channel.
            fir = self._decoder = Fir(tables["decoder"]["fir"], 1, len(labels), pipeline.board)
            fir.phase = len(labels) - 1
            fir.run(int16_buffer(len(labels)), len(labels))
            self._outputs = self._add_stream("decoder", tables["decoder"]["info"])
            cycles = (fir.cycles_per_sample * len(labels)) + _BIN_CYCLES // 4 * len(fir.outputs)
        if "counts" in tables["send"]:
            info = {"labels": [label + " spikes" for label in labels], "unit": "", "step": 1}
            self._counts = self._add_stream("counts", info)
        self.cycles_per_second = (cycles + _BIN_CYCLES * len(self._streams)) * self._rate[0] / self._rate[1]

    def _add_stream(self, name: str, info: "dict[str, Any]") -> memoryview:
        tap = Tap(name, dict(info, rate=self._rate, max_error=0), 1)
        self._pipeline.outputs = self._pipeline.outputs + [tap]
        self._streams.append((tap, Block(tap.channels, 1)))
        return self._streams[-1][1].samples

    def note_gap(self, block: Block) -> None:
        first, last = block.first_index, block.first_index + block.frames - 1
        self._gaps.append([first // self._bin_frames, last // self._bin_frames, block.gap_cause])

    def send(self, counts: memoryview) -> None:
        number, gaps = self._number, self._gaps
        if self.end_index is not None and (number + 1) * self._bin_frames > self.end_index:
            return
        self._number += 1
        while gaps and gaps[0][1] < number:
            gaps.pop(0)
        if self._counts is not None:
            self._counts[:] = counts
        if self._decoder is not None:
            self._decoder.run(counts, len(counts))
            for place, output in enumerate(self._decoder.outputs):
                self._outputs[place] = output[0]
        for tap, block in self._streams:
            block.first_index, block.frames = number, 1
            block.gap_cause = gaps[0][2] if gaps and gaps[0][0] <= number else None
            tap.write(block)

    def finish(self) -> None:
        for tap, _ in self._streams:
            tap.finish()
