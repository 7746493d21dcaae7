"""What chains of DMA channels need beyond `rp2.DMA`."""

from array import array

from micropython import const
from uctypes import addressof

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# Indices into `DMA.registers`. Writing one of these sets an address and starts the channel.
WRITE_TRIGGER = const(11)
READ_TRIGGER = const(15)


def register_address(channel: "Any", index: int) -> int:
    return addressof(channel.registers) + 4 * index


def aligned_table(entries: int) -> "tuple[memoryview, int]":
    """A power of two of 32-bit words, placed so that DMA can wrap in it, and its `ring_size`."""
    ring_size = 2
    while 1 << ring_size < 4 * entries:
        ring_size += 1
    words = array("I", range(2 * entries))
    first = -addressof(words) % (4 * entries) // 4
    return memoryview(words)[first : first + entries], ring_size


def halt(channels: "list[Any]") -> None:
    """Stop channels that start each other: all are disabled before any is aborted."""
    for channel in channels:
        channel.ctrl = channel.pack_ctrl(enable=0, chain_to=channel.channel, ring_size=0, ring_sel=0)
    for channel in channels:
        channel.active(0)
