"""A front end by itself on the emulator, with its chip's model on the pins and no node around it."""

import importlib
from typing import Any

import numpy as np

from host_tools.emulator.board import EmulatedBoard
from host_tools.emulator.chip import MARK_ADDRESS
from host_tools.simulator import node_module
from host_tools.simulator.analog import AnalogInput
from host_tools.simulator.signals import Background

_ON_BOARD = f"""
import gc
from array import array
from machine import mem32
from drivers.board import Board
from drivers.ring import Block, int16_buffer
from firmware import settings, wiring

board = Board()
memory, kept = int16_buffer(board.ring_bytes // 2), int16_buffer(30000)


def create(given):
    return wiring.front_end_for(board, settings.resolve(dict(front_end=given))["front_end"])


def record(front_end, frames, before_stop):
    channels, gaps, events, done = len(front_end.info["labels"]), [], [], 0
    numerator, denominator = front_end.info["rate"]
    block = Block(channels, min(3072 // channels, frames, numerator // denominator // 4))
    front_end.report = lambda kind, position=None, **fields: events.append((kind, position))
    front_end.collect_garbage = gc.collect
    front_end.start(memory, block.max_frames)
    while done < frames:
        mem32[{MARK_ADDRESS}] = 1
        filled = front_end.read(block, False)
        mem32[{MARK_ADDRESS}] = 2 + (block.frames if filled else 0)
        if not filled:
            board.idle()
            continue
        count = min(block.frames, frames - done) * channels
        if block.gap_cause:
            gaps.append((done, block.frames, block.gap_cause))
        elif done * channels + count <= len(kept):
            kept[done * channels : done * channels + count] = block.samples[:count]
        done += block.frames
    before_stop()
    front_end.stop()
    return channels, gaps, events
"""


class _WiredBoard(EmulatedBoard):
    analog: AnalogInput


class FrontEndProbe:
    def __init__(self, settings: dict[str, Any]) -> None:
        self._settings = settings
        self.board = _WiredBoard("pico", modules={"probe": _ON_BOARD})
        self.board.analog = AnalogInput(Background())
        rules = node_module("firmware.settings")
        pins = importlib.import_module(
            f"{__package__}.pins.{rules.CHIPS[settings['chip']].partition('.')[2]}"
        )
        self.chip = pins.attach(self.board, rules.resolve({"front_end": settings}))

    def record(self, frames: int, before_start: str = "", before_stop: str = "pass") -> tuple[Any, Any, Any]:
        """Counts with zeros in the gaps, gaps as (index, frames, cause), and events as (kind, index)."""
        board = self.board
        board.run(f"import probe\nfront_end = probe.create({self._settings})\n{before_start}")
        board.run(f"def before_stop():\n exec({before_stop!r}, globals())")
        channels, gaps, events = board.evaluate(f"probe.record(front_end, {frames}, before_stop)")
        samples = np.frombuffer(board.get("probe.kept"), np.int16)[: frames * channels]
        samples = samples[: len(samples) // channels * channels].reshape(-1, channels)
        expand = board.evaluate("front_end.info.get('expand')")
        samples = np.array(expand, np.int16)[samples] if expand else samples.copy()
        for first, length, _ in gaps:
            samples[first : first + length] = 0
        return samples, gaps, events
