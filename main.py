"""Starts the node. Ctrl-C, which mpremote sends, leads to the prompt."""

import micropython

from firmware.memory import keep_compact

keep_compact()

from drivers.board import Board  # noqa: E402
from firmware.node import Node  # noqa: E402

micropython.alloc_emergency_exception_buf(128)
node = Node(Board())
node.run()
