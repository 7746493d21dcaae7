"""Simulated nodes with Intan chips."""

from unittest import mock

from host_tools.recording.offline import capture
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


_BARE_FRONT_END = """
import machine, time
from drivers.board import Board, load
from drivers.ring import Block, int16_buffer
from firmware import settings
given = settings.resolve(%r)
board = Board()
front_end = load(settings.CHIPS[given["front_end"]["chip"]]).create(board, given["front_end"])
events = []
front_end.report = lambda kind, position=None, **fields: events.append((kind, position))
memory = int16_buffer(%d)
"""


def bare_board(settings, ring_words=8192):
    """An emulated Pico at the prompt, with the chips on its pins and `front_end` made but not started."""
    from host_tools.emulator.node import EmulatedNode

    # Nothing is encoded or sent here, so the whole node's CPU budget does not apply.
    with mock.patch("host_tools.emulator.node.installed_files", return_value={}):
        board = EmulatedNode(settings, files={"main.py": b""})
    board.run(_BARE_FRONT_END % (settings, ring_words))
    return board
