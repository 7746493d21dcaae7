"""The filters and detectors on the emulated RP2040, fed straight from memory, with no front end or link."""

import json
from fractions import Fraction

import numpy as np

from host_tools import design
from tests.support.recordings import stream_info

_PROBE = """
import gc, json
from array import array
from drivers.board import Board, load
from drivers.front_end import FrontEnd
from drivers.ring import Block
from firmware import memory, settings
from firmware.pipeline import Pipeline
from protocols.outbox import Outbox

class Sink:
    def __init__(self):
        self.pieces = []
    def write(self, block):
        if keeps:
            self.pieces.append(bytes(block.samples[: block.frames * block.channels]))
    def finish(self):
        pass

def build(text, thumb, keep, block_ms):
    global pipeline, block, sinks, parts, keeps
    pipeline = block = sinks = parts = None
    gc.collect()
    given, tables, info = json.loads(text)
    board, front_end, keeps = Board(), FrontEnd(), keep
    board.runs_thumb = board.has_thumb = thumb
    front_end.info = info
    pipeline = Pipeline(board, front_end, block_ms, outbox)
    outbox.begin(1)
    parts = {}
    for section, module in settings.PARTS:
        if section in given:
            parts[section] = load(module).create(None, given[section], tables[section])
            parts[section].attach(pipeline)
    sinks = [Sink() for _ in pipeline.outputs]
    for tap, sink in zip(pipeline.outputs, sinks):
        tap.stages.append(sink)
    block = Block(pipeline.raw.channels, pipeline.block_frames)

def take(data):
    samples = array("h", data)
    block.samples[: len(samples)] = samples
    block.first_index, block.frames = pipeline.next_index, len(samples) // block.channels
    pipeline.next_index += block.frames

outbox = Outbox(8192)
"""


class EmulatedStages:
    def __init__(self):
        from host_tools.emulator.board import EmulatedBoard

        self.board = EmulatedBoard("pico", modules={"probe": _PROBE})
        self.board.run("import gc, probe")

    def build(self, sections, channels, rate, thumb=True, keep=True, block_ms=250, **described):
        from host_tools.simulator import node_module

        info = stream_info(channels, Fraction(rate), step=1.0, **described).to_wire()
        given = design.checked(sections)
        resolved = node_module("firmware.settings").resolve(given)
        text = json.dumps([{name: resolved[name] for name in given}, design.tables(given, info), info])
        self.board.put("text", text.encode())
        self.board.run(f"probe.build(text, {thumb}, {keep}, {block_ms}); del text")
        self.packets = b""

    def feed(self, samples):
        """Returns the cycles that each block took, and its frames."""
        board, spent = self.board, []
        frames = board.evaluate("probe.pipeline.block_frames")
        for first in range(0, len(samples), frames):
            block = np.ascontiguousarray(samples[first : first + frames], np.int16)
            board.put("data", block)
            board.run("probe.take(data); del data; gc.collect(); probe.memory.skip_small_holes()")
            spent.append((board.cycles("probe.pipeline.raw.write(probe.block)"), len(block)))
            self._take_packets()
        return spent

    def finish(self):
        """Each stream's counts, flat."""
        self.board.run("probe.pipeline.raw.finish()")
        self._take_packets()
        return [
            np.frombuffer(self.board.get(f"b''.join(probe.sinks[{number}].pieces)"), np.int16)
            for number in range(self.board.evaluate("len(probe.sinks)"))
        ]

    def predicted_cycles_per_second(self):
        return self.board.evaluate("sum(probe.pipeline.costs.values())")

    def _take_packets(self):
        if self.board.evaluate("probe.outbox.used_bytes"):
            self.packets += self.board.get("probe.outbox.buffer[: probe.outbox.used_bytes]")
            self.board.run("probe.outbox.begin(1)")
