import numpy as np
import pytest

from host_tools.codecs import create_decoder
from host_tools.simulator.node import SimulatedNode
from protocols import packets

# A Pico's closed loop on the RHS2116, whose longest pause leaves nine blocks unacknowledged.
CHANNELS, RATE_HZ, BLOCK_FRAMES, RESEND_BYTES = 16, 5000, 80, 17408
PAUSE_BLOCKS = 9


@pytest.mark.parametrize("blocks_before", range(1, 19))
def test_a_pause_loses_nothing_wherever_the_resend_buffer_wraps(blocks_before):
    load = SimulatedNode().sandbox.load
    outbox = load("protocols.outbox").Outbox(RESEND_BYTES)
    encoder = load("protocols.codecs").create("fast", CHANNELS, RATE_HZ, 0, False)
    stream = load("firmware.stream").Stream(0, {}, encoder, outbox, BLOCK_FRAMES)
    block = load("drivers.ring").Block(CHANNELS, BLOCK_FRAMES)
    shape = blocks_before + PAUSE_BLOCKS - 1, BLOCK_FRAMES, CHANNELS
    signal = np.random.default_rng(0).normal(0, 12, shape).astype(np.int16)
    parser, received = packets.Parser(), []
    for number, samples in enumerate(signal):
        np.asarray(block.samples)[:] = samples.ravel()
        block.first_index, block.frames = number * BLOCK_FRAMES, BLOCK_FRAMES
        stream.write(block)
        while wire := outbox.take():
            received += parser.feed(bytes(wire))
        if number < blocks_before:
            # One stays in flight, since an empty buffer starts again from its beginning.
            outbox.acknowledge(outbox.sent() - 1, 0)
    assert stream.lost_frames == 0
    decoder = create_decoder("fast", CHANNELS, 0)
    decoded = np.concatenate([decoder.decode(packet.payload) for packet in received])
    assert np.array_equal(decoded, signal.reshape(-1, CHANNELS))
