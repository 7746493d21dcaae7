"""What chains of DMA channels need beyond `rp2.DMA`."""

from array import array

from micropython import const
from uctypes import addressof

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# Indices into `DMA.registers`. Writing a trigger sets an address and starts the channel.
WRITE_ADDRESS = const(1)
WRITE_TRIGGER = const(11)
READ_TRIGGER = const(15)

# The room that is kept for tables, and the part of it that is free.
_room: "list[Any]" = [memoryview(array("I"))] * 2


def keep_room_for_tables(words: int) -> None:
    """Take it now, while the heap has large pieces, and free the tables in it. No DMA may be running."""
    if len(_room[0]) < words:
        _room[0] = memoryview(array("I", range(words)))
    _room[1] = _room[0]


def register_address(channel: "Any", index: int) -> int:
    return addressof(channel.registers) + 4 * index


def aligned_table(entries: int) -> "tuple[memoryview, int]":
    """A power of two of 32-bit words, placed so that DMA can wrap in it, and its `ring_size`."""
    ring_size = 2
    while 1 << ring_size < 4 * entries:
        ring_size += 1
    words = _room[1]
    first = -addressof(words) % (4 * entries) // 4
    if first + entries <= len(words):
        _room[1] = words[first + entries :]
    else:
        words = memoryview(array("I", range(2 * entries)))
        first = -addressof(words) % (4 * entries) // 4
    return words[first : first + entries], ring_size


def halt(channels: "list[Any]") -> None:
    """Stop channels that start each other: all are disabled before any is aborted."""
    for channel in channels:
        channel.ctrl = channel.pack_ctrl(enable=0, chain_to=channel.channel, ring_size=0, ring_sel=0)
    for channel in channels:
        channel.active(0)
