"""What the Intan front ends cost, and how well they measure impedances: `python -m benchmarks.intan`."""

import numpy as np

from host_tools.emulator.node import EmulatedNode
from host_tools.impedance import measure_impedances
from host_tools.link.connection import Connection
from host_tools.simulator.intan.impedance import Electrode
from host_tools.simulator.node import SimulatedNode

CASES = (
    {"channels": 32},
    {"channels": 64},
    {"channels": [5, 3, 1, 30]},
    {"chip": "rhd2164"},
    {"chip": "rhs2116"},
)

# The bus is stopped, and its ring is filled by hand, so that no interrupt is counted twice.
PREPARE = """
import array, gc, micropython, uctypes
from drivers.board import Board, load
from drivers.ring import Block, int16_buffer
from firmware import settings
given = settings.resolve({"front_end": %r})["front_end"]
memory = int16_buffer(18432)
gc.collect()
free = gc.mem_free()
front_end = load(settings.CHIPS[given["chip"]]).create(Board(), given)
front_end.start(memory, 96)
gc.collect()
heap_bytes = free - gc.mem_free()
front_end.stop()
ring, dma = front_end.ring, front_end.bus._receiver
for word in range(len(ring.samples)):
    ring.samples[word] = 0x80
channels = len(front_end.channels)
block = Block(channels, min(3072 // channels, ring.capacity_frames // 2))
ring.written = ring.taken = ring.write_frame = 0
def read():
    ring.written += block.max_frames
    front_end.read(block, False)
# The closed DMA channel's register is replaced by a word that says that one chunk has come.
address = array.array("I", [dma._base + 2 * ring.stride * ring.chunk_frames])
dma._state[7] = uctypes.addressof(address)
def interrupt(is_due):
    dma._state[5], dma._state[4] = 0, 1 << 29
    micropython.heap_lock()
    if is_due:
        dma._on_chunk(None)
    micropython.heap_unlock()
"""


def print_costs() -> None:
    print("front end | heap, bytes | read, cycles a sample | idle read | interrupt | with an empty watcher")
    for case in CASES:
        board = EmulatedNode({"front_end": case}, files={"main.py": b""})
        board.run(PREPARE % (case | {"rate_hz": 250}))
        reading = board.cycles("read()", 10) / board.evaluate("len(block.samples)")
        idle = board.cycles("front_end.read(block, False)", 10)
        harness = board.cycles("interrupt(False)", 10)
        plain = board.cycles("interrupt(True)", 10) - harness
        board.run("ring.watcher = lambda samples, offset, frames, stride, position: None")
        watched = board.cycles("interrupt(True)", 10) - harness
        print(
            case,
            board.evaluate("heap_bytes"),
            f"{reading:.1f} | {idle:.0f} | {plain:.0f} | {watched:.0f}",
            sep=" | ",
        )


def print_impedance_errors() -> None:
    """Resistors and mostly capacitive electrodes, each from 10 kΩ to 2 MΩ."""
    print("board | chip | Hz | worst magnitude error, % | worst phase error, degrees")
    cases = [("pico", "rhd2132", hz) for hz in (20, 1000, 4000)] + [
        ("pico", "rhs2116", 1000),
        ("esp32", "rhd2132", 100),
    ]
    for board, chip, hz in cases:
        sizes = np.geomspace(10e3, 2e6, 8)
        electrodes = [Electrode(ohms, 1e-3, 1e-3) for ohms in sizes]
        electrodes += [Electrode(0.3 * ohms, 20 * ohms, 1 / (2 * np.pi * hz * 0.94 * ohms)) for ohms in sizes]
        node = SimulatedNode({"front_end": {"chip": chip, "channels": 16}}, board=board)
        with node, Connection(node.transport()) as connection:
            node.models["front_end"].chips[0].electrodes.update(enumerate(electrodes))
            results = measure_impedances(connection.command, hz)
        measured = np.array(
            [each.magnitude_ohm * np.exp(1j * np.radians(each.phase_deg)) for each in results]
        )
        ratios = measured / [electrode.impedance(results[0].frequency_hz) for electrode in electrodes]
        errors = 100 * np.abs(np.abs(ratios) - 1).max(), np.abs(np.angle(ratios, deg=True)).max()
        print(board, chip, hz, *(f"{error:.1f}" for error in errors), sep=" | ")


if __name__ == "__main__":
    print_costs()
    print_impedance_errors()
