"""The research front ends on the emulated RP2040.

python benchmarks/asics.py                cycles per sample of each front end alone
python benchmarks/asics.py node [pico-w]  load and losses of the whole node, streaming over USB
"""

import sys
from itertools import pairwise
from typing import Any

import numpy as np

from host_tools.emulator.chip import MARK_ADDRESS
from host_tools.emulator.front_end_probe import FrontEndProbe
from host_tools.emulator.node import EmulatedNode
from host_tools.errors import InputError
from host_tools.recording.offline import capture
from host_tools.simulator.signals import ArraySignal

# Settings, and enough frames for a few blocks.
CASES: list[tuple[dict[str, Any], int]] = [
    ({"chip": "sigma-delta"}, 3000),
    ({"chip": "sigma-delta", "mode": "fast-ripple"}, 600),
    ({"chip": "array32", "channels": 32}, 900),
    ({"chip": "array32", "channels": 28, "bus": "parallel"}, 900),
    ({"chip": "array32", "channels": 8}, 1000),
    ({"chip": "array32", "channels": 1}, 1000),
    ({"chip": "log-dbs", "channels": 8}, 2000),
    ({"chip": "analog", "channels": 3}, 5000),
]
DECODE = {"chip": "array32", "channels": 32}
# Settings, and seconds to record.
NODES: dict[str, tuple[dict[str, Any], float]] = {
    "array32, Decode, counts": ({"front_end": DECODE, "detect": {"kind": "spike", "send": "counts"}}, 3.9),
    "array32, Decode, times": ({"front_end": DECODE, "detect": {"kind": "spike", "send": "times"}}, 3.9),
    "array32, Decode, snippets": (
        {"front_end": DECODE, "detect": {"kind": "spike", "send": "snippets"}},
        3.9,
    ),
    "array32, Stream8": ({"front_end": {"chip": "array32"}}, 2.9),
    "array32, Stream8, parallel": ({"front_end": {"chip": "array32", "bus": "parallel"}}, 2.9),
    "array32, Calibration": ({"front_end": {"chip": "array32", "mode": "calibration"}}, 2.9),
    "log-dbs": ({"front_end": {"chip": "log-dbs"}}, 0.9),
    "sigma-delta": ({"front_end": {"chip": "sigma-delta"}}, 0.9),
    "analog, 3 channels": ({"front_end": {"chip": "analog", "channels": 3}}, 1.9),
}
# With the CPU asleep, all that is left is the interrupts.
SLEEP_S = 0.025
SLEEP = f"import machine, time\nfor _ in 0, 1:\n machine.mem32[{MARK_ADDRESS}] = 0\n time.sleep({SLEEP_S})"


def front_ends_alone() -> None:
    print("| Settings | Measured | Declared | CPU |\n|---|---|---|---|")
    for settings, frames in CASES:
        probe = FrontEndProbe(settings)
        samples, _, _ = probe.record(frames, before_stop=SLEEP)
        *reads, asleep, awake = probe.board.marks
        blocks = [(after[1] - before[1], after[0] - 2) for before, after in pairwise(reads) if after[0] > 2]
        cycles, read_frames = np.sum(blocks[1:], axis=0)
        declared, (numerator, denominator) = probe.board.evaluate(
            "(front_end.cycles_per_sample, front_end.info['rate'])"
        )
        rate_hz = numerator / denominator
        per_frame = cycles / read_frames + (awake[1] - asleep[1]) / (SLEEP_S * rate_hz)
        name = ", ".join(f"{key}={value}" for key, value in settings.items())
        load = per_frame * rate_hz / 125e6
        print(f"| {name} | {per_frame / samples.shape[1]:.0f} | {declared} | {load:.0%} |")


def spikes(duration_s: float) -> ArraySignal:
    """10 µV of noise, and 20 spikes a second on each of 32 channels."""
    random, frames = np.random.default_rng(0), round(duration_s * 31_250)
    microvolts = 10 * random.standard_normal((frames, 32))
    for channel in range(32):
        for first in random.integers(0, frames - 16, round(20 * duration_s)):
            microvolts[first : first + 16, channel] -= 150 * np.hanning(16)
    return ArraySignal(microvolts, 31_250)


def whole_node(board: str = "pico") -> None:
    print("| Node | Codec | Run, s | CPU | Predicted | Overruns | Spikes |\n|---|---|---|---|---|---|---|")
    for name, (settings, duration_s) in NODES.items():
        try:
            node = EmulatedNode(settings, board=board, source=spikes(duration_s + 0.5))
        except InputError as refusal:
            print(f"| {name} | refused: {refusal} |")
            continue
        node.models["front_end"].by_words = settings["front_end"]["chip"] == "array32"
        recorded = capture(node, duration_s=duration_s)
        codec = recorded.info.streams[0].codec if recorded.info.streams else ""
        load, predicted = recorded.status["recording_cpu_load"], recorded.info.node["predicted"]["cpu_load"]
        found = sum(event.kind == "spike" for event in recorded.events) or ""
        cells = (
            name,
            codec,
            duration_s,
            f"{load:.0%}",
            f"{predicted:.0%}",
            recorded.status["overruns"],
            found,
        )
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    whole_node(*sys.argv[2:]) if sys.argv[1:2] == ["node"] else front_ends_alone()
