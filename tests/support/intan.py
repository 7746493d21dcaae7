"""Simulated nodes with Intan chips."""

from host_tools.offline import capture
from host_tools.simulator.node import SimulatedNode


def intan_node(source=None, board=None, **front_end):
    return SimulatedNode({"front_end": front_end, "codec": {"name": "raw"}}, source=source, board=board)


def recorded(duration_s, source=None, board=None, **front_end):
    with intan_node(source, board, **front_end) as node:
        return capture(node, duration_s=duration_s)


def after_start(node, delay_s, action):
    """Do something to the hardware this long after sampling has begun."""
    clock = node.hardware.clock

    def wait():
        if node.firmware.recording is None:
            clock.call_at(clock.now_ns + 100_000, wait)
        else:
            clock.call_at(clock.now_ns + round(delay_s * 1e9), action)

    wait()
