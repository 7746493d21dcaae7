"""Cycles per sample of each research front end, on the emulated RP2040: python benchmarks/asics.py"""

from itertools import pairwise
from typing import Any

import numpy as np

from host_tools.emulator.chip import MARK_ADDRESS
from host_tools.emulator.front_end_probe import FrontEndProbe

# Settings, and enough frames for a few blocks.
CASES: list[tuple[dict[str, Any], int]] = [
    ({"chip": "sigma-delta"}, 3000),
    ({"chip": "sigma-delta", "mode": "fast-ripple"}, 600),
    ({"chip": "array32", "channels": 32}, 900),
    ({"chip": "array32", "channels": 32, "bus": "parallel"}, 900),
    ({"chip": "array32", "channels": 8}, 1000),
    ({"chip": "array32", "channels": 1}, 1000),
    ({"chip": "log-dbs", "channels": 8}, 2000),
    ({"chip": "analog", "channels": 3}, 5000),
]
# With the CPU asleep, all that is left is the interrupts.
SLEEP_S = 0.025
SLEEP = f"import machine, time\nfor _ in 0, 1:\n machine.mem32[{MARK_ADDRESS}] = 0\n time.sleep({SLEEP_S})"


def main() -> None:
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


if __name__ == "__main__":
    main()
