import random

import pytest

from host_tools.simulator.node import SimulatedNode
from protocols import packets

SPARE_BYTES, END_BYTES = 4096, 1024


@pytest.fixture
def outbox():
    return SimulatedNode().sandbox.load("protocols.outbox").Outbox(9216)


def put(outbox, payload_bytes, spare_bytes=0):
    return outbox.put(packets.DATA, 0, 0, bytes(payload_bytes), spare_bytes)


def test_a_small_buffer_takes_data_while_what_it_keeps_lies_in_its_middle(outbox):
    for _ in range(10):
        assert put(outbox, 500)
    outbox.acknowledge(7, 0)
    assert put(outbox, 1000, SPARE_BYTES)


def test_no_packet_overwrites_another_and_the_end_always_has_room(outbox):
    draw = random.Random(0)
    kept, refused = [], 0
    for _ in range(5000):
        spare_bytes = draw.choice([SPARE_BYTES, END_BYTES])
        payload = draw.randbytes(draw.randrange(1500))
        if outbox.put(packets.DATA, 0, 0, payload, spare_bytes):
            kept.append(payload)
            assert outbox.used_bytes + spare_bytes <= len(outbox.buffer)
        else:
            refused += 1
        assert outbox.reserve(END_BYTES - packets.OVERHEAD_BYTES) >= 0
        if kept and draw.random() < 0.25:
            outbox.acknowledge(outbox.acknowledged, packets.RESEND_ALL)
            sent = b"".join(iter(outbox.take, None))
            assert [packet.payload for packet in packets.Parser().feed(sent)] == kept
            count = draw.randint(1, len(kept))
            outbox.acknowledge(outbox.acknowledged + count, 0)
            del kept[:count]
    assert 100 < refused < 2500
