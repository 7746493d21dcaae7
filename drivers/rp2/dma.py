"""What chains of DMA channels need beyond `rp2.DMA`."""

from machine import mem32
from micropython import const
from uctypes import addressof

from drivers.ring import SampleRing, int16_buffer

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# Indices into `DMA.registers`. Writing a trigger sets an address and starts the channel.
WRITE_ADDRESS = const(1)
WRITE_TRIGGER = const(11)
READ_TRIGGER = const(15)


def register_address(channel: "Any", index: int) -> int:
    return addressof(channel.registers) + 4 * index


def aligned_table(ring: SampleRing, entries: int, first: int, step: int) -> "tuple[memoryview, int]":
    """A power of two of addresses, placed so that DMA can wrap in it, and its `ring_size`."""
    ring_size = 2
    while 1 << ring_size < 4 * entries:
        ring_size += 1
    memory = ring.spare
    start = -addressof(memory) % (4 * entries) // 2
    if start + 2 * entries <= len(memory):
        ring.spare = memory[start + 2 * entries :]
    else:
        memory = int16_buffer(4 * entries)
        start = -addressof(memory) % (4 * entries) // 2
    address = addressof(memory) + 2 * start
    for entry in range(entries):
        mem32[address + 4 * entry] = first + entry * step
    return memory[start : start + 2 * entries], ring_size


def halt(channels: "list[Any]") -> None:
    """Stop channels that start each other: all are disabled before any is aborted."""
    for channel in channels:
        channel.ctrl = channel.pack_ctrl(enable=0, chain_to=channel.channel, ring_size=0, ring_sel=0)
    for channel in channels:
        channel.active(0)
