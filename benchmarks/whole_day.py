"""Records a simulated day across every counter's wrap, and checks the count and the memory.

python -m benchmarks.whole_day [HOURS]
"""

import resource
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from host_tools.link.connection import Connection
from host_tools.model import Block, End, Item, RecordingInfo, StreamInfo
from host_tools.recording.outputs import Outputs
from host_tools.recording.receiver import Receiver
from host_tools.simulator.node import SimulatedNode

RATE_HZ = 100
CLOCK_PPM = 40
TICKS_MS_PERIOD_US = 1000 << 30


def counts(first_index: int, frames: int) -> NDArray[np.int16]:
    return (np.arange(first_index, first_index + frames)[:, None] * [1, 7] % 30011).astype(np.int16)


class Ramps:
    info = RecordingInfo(
        (StreamInfo.from_wire({"rate": [RATE_HZ, 1], "labels": ["a", "b"], "unit": "uV", "step": 1.0}),)
    )

    def items(self) -> Iterator[Item]:
        return (Block(0, first, counts(first, 1000)) for first in range(0, 1 << 40, 1000))


def main(hours: float, folder: Path) -> None:
    # `ticks_ms` and the ring's counters wrap after an hour, `ticks_us` every 18 minutes.
    node = SimulatedNode(source=Ramps(), clock_ppm=CLOCK_PPM, start_us=TICKS_MS_PERIOD_US - 3600 * 10**6)
    node.longest_idle_ns = 100_000_000
    outputs = Outputs([folder / "day.ntap", folder / "day.edf"], [""], force=False, live=True)
    frames = 0
    peaks_mb: dict[int, float] = {}
    with Connection(node.transport()) as connection:
        receiver = Receiver(connection, None, hours * 3600)
        receiver.start()
        ring = node.firmware.front_end.ring
        ring.written, ring.taken = ((n - 3600 * RATE_HZ) % (1 << 30) for n in (ring.written, ring.taken))
        outputs.open_logs()
        outputs.open_writers(0, receiver.info)
        receiver.on_packet = outputs.append
        while not receiver.finished:
            for item in receiver.poll():
                outputs.write(0, item)
                if isinstance(item, End):
                    end = item
                elif isinstance(item, Block) and np.array_equal(item.samples, counts(frames, item.frames)):
                    frames += item.frames
                    peaks_mb[frames // (3600 * RATE_HZ)] = resource.getrusage(0).ru_maxrss / 1024
                else:
                    sys.exit(f"wrong after {frames} frames: {item}")
        outputs.close()
    wanted, packets = round(hours * 3600 * RATE_HZ), node.firmware.outbox.acknowledged
    print(f"{frames} of {wanted} frames, all right, in {packets} packets")
    print(f"clock: {((end.clock_ratio or 1) - 1) * 1e6:.1f} ppm fitted, {CLOCK_PPM} true")
    print("peak MB of node and host, by hour:", *(f"{peak_mb:.1f}" for peak_mb in peaks_mb.values()))
    sys.exit(frames != wanted or bool(outputs.failures))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(float(sys.argv[1]) if sys.argv[1:] else 24, Path(temporary))
