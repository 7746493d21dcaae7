"""Starts the node. Ctrl-C, which mpremote sends, leads to the prompt."""

import micropython

from firmware import memory

memory.prepare_to_load()

from drivers.board import Board  # noqa: E402
from firmware.node import Node  # noqa: E402

micropython.alloc_emergency_exception_buf(128)
node = Node(Board())
node.run()
