"""Starts the node. Ctrl-C, which mpremote sends, leads to the prompt."""

import micropython

from drivers.board import Board
from firmware.node import Node

micropython.alloc_emergency_exception_buf(128)
node = Node(Board())
node.run()
