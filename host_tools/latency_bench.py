"""Measures the time from a sample that crosses the threshold to the stimulus's first edge."""

import statistics
from bisect import bisect_right
from collections.abc import Callable
from typing import Any

import numpy as np

from host_tools import design
from host_tools.errors import InputError, NeurotapError
from host_tools.extras import require
from host_tools.flash.build import startup_files
from host_tools.link.connection import Connection
from host_tools.model import Event, Gap, Item
from host_tools.recording.receiver import Receiver
from host_tools.simulator.signals import Microvolts, Signal
from host_tools.stimulation import Stimulation
from host_tools.transports import transport_for

Progress = Callable[[float], None]

_STEP_UV, _LEVEL_UV = -2000.0, 500.0
_STEP_FRAMES = 4
_REST_S = 0.02
_ANSWER_TIMEOUT_S = 0.05
_TRIAL_TIMEOUT_S = 0.4
_BOARD_TIMEOUT_S = 60.0
_WIRING_KEYS = ("device", "amplitude_ua", "phase_us", "electrode_area_mm2")
_COLLECTING, _COLLECTED, _READY = 1, 2, 3
# Every fifth trial waits for a collection.
_TRIALS_PER_COLLECTION = 5
# Put before the main loop starts: a part that collects garbage four times a second, unless the node is
# still catching up after a collection of its own. It marks when, and when the loop is ready again.
_COLLECTOR = f"""
import gc, machine
from firmware.part import Part

class Collector(Part):
    due_ms = seen = 0

    def poll(self, now_ms):
        loop = node.parts["stim"]._loop
        if not loop:
            return
        if not loop._is_primed:
            self.seen = 0
        elif self.seen != loop.trains + 1:
            self.seen = loop.trains + 1
            machine.mem32[0x30000000] = {_READY}
        elif now_ms >= self.due_ms and not loop._sensing.is_behind():
            self.due_ms = now_ms + 250
            machine.mem32[0x30000000] = {_COLLECTING}
            gc.collect()
            machine.mem32[0x30000000] = {_COLLECTED}

node.ordered_parts.append(Collector())
"""


def _settings(given: design.Settings) -> design.Settings:
    device = given.get("stim", {}).get("device", "ttl")
    stim: dict[str, Any] = {"device": device, "controller": "responsive", "phase_us": 200, "train_s": 0.001}
    stim |= {"refractory_s": 0, "blank_ms": 1, "rate_hz": 100, "trains_per_episode": 1_000_000}
    if device != "ttl":
        stim |= {"amplitude_ua": 30, "electrode_area_mm2": 1}
    front_end: dict[str, Any] = {"channels": 16, "rate_hz": 5000}
    if device == "log-dbs":
        front_end = {"channels": 1}
    detect = {"kind": "threshold", "channels": [0], "polarity": "negative"}
    usual: design.Settings = {
        "front_end": front_end,
        "codec": {"name": "fast"},
        "detect": detect,
        "stim": stim,
    }
    settings = design.overlay(usual, given)
    if (settings["detect"].get("kind"), settings["stim"].get("controller")) != ("threshold", "responsive"):
        raise InputError("the latency is that of detect.kind = threshold with stim.controller = responsive")
    return settings


def _figures(latencies_us: list[float], items: list[Item], receiver: Receiver) -> dict[str, Any]:
    stream = receiver.info.streams[0]
    return {
        "trials": len(latencies_us),
        "median_us": round(statistics.median(latencies_us), 1),
        "worst_us": round(max(latencies_us), 1),
        "best_us": round(min(latencies_us), 1),
        "device": receiver.info.node["settings"]["stim"]["device"],
        "channels": stream.channels,
        "rate_hz": stream.rate_hz,
        "lost_frames": sum(item.frames for item in items if isinstance(item, Gap)),
    }


def _require_armed(stimulation: Stimulation) -> dict[str, Any]:
    status = stimulation.status()
    if status["state"] in ("disarmed", "fault"):
        raise NeurotapError(f"the node stopped stimulating during the trials ({status['reason']})")
    return status


class _Steps(Signal):
    """Silence, with a step down on the first channel at each of the frames in `firsts`."""

    def __init__(self) -> None:
        self.firsts: list[int] = []
        self._position = 0

    def rewind(self, rate_hz: float, channels: int) -> None:
        self.rate_hz, self.channels, self._position = rate_hz, channels, 0

    def read(self, frames: int) -> Microvolts:
        return np.zeros((frames, self.channels))

    def shape(self, microvolts: Microvolts, rate_hz: float) -> Microvolts:
        """The source is read far ahead, so the steps are added as the frames are sampled."""
        indices = self._position + np.arange(len(microvolts))
        self._position += len(microvolts)
        shaped = microvolts.copy()
        if self.firsts:
            shaped[(indices >= self.firsts[-1]) & (indices < self.firsts[-1] + _STEP_FRAMES), 0] += _STEP_UV
        return shaped


def bench_emulator(given: design.Settings, trials: int, on_progress: Progress) -> dict[str, Any]:
    """Both moments are read at the pins. Only an overrun, which is counted, excuses a missing stimulus."""
    require("rp2040py", "emulator")
    from host_tools.emulator.node import EmulatedNode

    settings = design.overlay({"detect": {"level_uv": _LEVEL_UV, "dead_ms": 2}}, _settings(given))
    main = startup_files()["main.py"].replace(b"node.run()", _COLLECTOR.encode() + b"node.run()")
    steps = _Steps()
    node = EmulatedNode(settings, source=steps, files={"main.py": main})
    node.analog.shapers.append(steps.shape)
    chip, phases = node.models["front_end"], node.models["stim"].phases
    if not hasattr(chip, "conversions_ns"):
        raise InputError("the emulator can time conversions only for the Intan chips")
    random = np.random.default_rng(0)
    edges_ns: list[float] = []
    items: list[Item] = []
    with Connection(node.transport()) as connection:
        receiver, stimulation = Receiver(connection, offline=True), Stimulation(connection.command)
        receiver.start()
        stimulation.arm()

        def stream_until(done: Callable[[], object], timeout_s: float = _TRIAL_TIMEOUT_S) -> bool:
            give_up_s = node.now_s + timeout_s
            while not node.run_until(done, 0.002):
                items.extend(receiver.poll(0))
                if node.now_s > give_up_s:
                    return False
            return True

        def trial(after_ns: float) -> bool:
            if not stream_until(lambda: any(m[0] == _READY and m[2] > after_ns for m in node.marks[-3:])):
                return False
            # Trials back to back would take more than the node's CPU.
            stream_until(lambda: False, _REST_S)
            phases.clear()
            is_aimed = len(edges_ns) % _TRIALS_PER_COLLECTION == 1
            if is_aimed and not stream_until(lambda: node.marks[-1][0] == _COLLECTING):
                return False
            # Later by a random time, so that crossings meet the main loop and the interrupts in every phase.
            steps.firsts.append(len(chip.conversions_ns) + int(random.integers(4, 30)))
            if not stream_until(lambda: phases, _ANSWER_TIMEOUT_S):
                steps.firsts.pop()
                return False
            edges_ns.append(min(each[0].start_ns for each in phases.values()))
            return True

        overruns, since_ns = 0, 0.0
        while len(edges_ns) < trials:
            if trial(since_ns):
                since_ns = edges_ns[-1]
                on_progress(len(edges_ns))
                continue
            status = stimulation.status()
            overruns += 1
            if status["reason"] != "overrun" or overruns > trials:
                raise NeurotapError(
                    f"trial {len(edges_ns) + 1} got no stimulus ({status['reason'] or status['state']})"
                )
            since_ns = node.now_ns
            stimulation.clear()
            stimulation.arm()
        receiver.stop()
        while not receiver.finished:
            items += receiver.poll()
    if chip.violations:
        raise NeurotapError(f"the node broke the chip's rules: {chip.violations[0]}")
    converted_ns = [chip.conversions_ns[first] for first in steps.firsts]
    marks_ns = [time_ns for _, _, time_ns in node.marks]
    collecting = [node.marks[bisect_right(marks_ns, time) - 1][0] == _COLLECTING for time in converted_ns]
    latencies_us = [(edge - converted) / 1000 for edge, converted in zip(edges_ns, converted_ns, strict=True)]
    return _figures(latencies_us, items, receiver) | {
        "trials_during_gc": sum(collecting),
        "worst_by_node_clock_us": max(_own_latencies_us(items)),
        "overrun_faults": overruns,
        "emulated": True,
    }


def _own_latencies_us(items: list[Item]) -> list[float]:
    return [
        item.fields["latency_us"] for item in items if isinstance(item, Event) and item.kind == "stim-start"
    ]


def bench_board(address: str, given: design.Settings, trials: int, on_progress: Progress) -> dict[str, Any]:
    """In sham mode, since something may be wired to the board: noise crosses, and the node times itself."""
    items: list[Item] = []
    with Connection(transport_for(address)) as connection:
        installed = connection.command("installed")["settings"].get("stim", {})
        wired = {key: installed[key] for key in _WIRING_KEYS if key in installed}
        settings = _settings(design.overlay({"stim": wired, "detect": {"threshold": 2.5}}, given))
        settings["stim"]["sham"] = True
        receiver, stimulation = Receiver(connection, settings, offline=True), Stimulation(connection.command)
        receiver.start()
        try:
            stimulation.arm()
            give_up_s = connection.transport.now_s() + _BOARD_TIMEOUT_S
            while len(latencies_us := _own_latencies_us(items)) < trials:
                if connection.transport.now_s() > give_up_s:
                    raise NeurotapError(f"only {len(latencies_us)} crossings came; lower detect.threshold")
                _require_armed(stimulation)
                connection.command("status", heap=True)  # which collects garbage
                items += receiver.poll(0.02)
                on_progress(len(latencies_us))
        finally:
            receiver.stop()
            connection.configure({})
    return _figures(latencies_us, items, receiver) | {"emulated": False}
