import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from drivers.rp2.ring_shape import ring_shape, table_words
from host_tools.simulator import node_module

rings = node_module("drivers.ring")


@given(
    steps=st.lists(
        st.tuples(st.sampled_from(["write", "write", "miss", "read"]), st.integers(1, 30)), max_size=80
    ),
    block_frames=st.integers(1, 40),
    start=st.sampled_from([0, 2**30 - 50]),
)
def test_blocks_and_gaps_cover_every_frame_once_and_blocks_are_true(steps, block_frames, start):
    """Each frame holds its own index. Every eleventh is bad."""

    class Screened(rings.SampleRing):
        def screen(self, first_frame, frames):
            is_bad = np.array(self.samples[first_frame : first_frame + frames]) % 11 == 0
            return -1 if is_bad[0] else int(np.append(is_bad, True).argmax())

    ring, block = Screened(rings.int16_buffer(24), 1, 1), rings.Block(1, block_frames)
    ring.written = ring.taken = start
    made, missed, causes = 0, set(), []

    def read(drain):
        was_lapped = ring.backlog() >= ring.capacity_frames
        if not ring.read(block, drain):
            return False
        indices = list(range(len(causes), len(causes) + block.frames))
        if block.gap_cause is None:
            assert list(block.samples[: block.frames]) == indices and not missed & set(indices)
            assert all(index % 11 for index in indices)
        assert block.gap_cause != "overrun" or was_lapped
        assert block.gap_cause != "bad-data" or indices[0] % 11 == 0
        causes.extend([block.gap_cause] * block.frames)
        return True

    for action, count in steps:
        if action == "miss":
            ring.miss(count, "missed-tick")
            missed |= set(range(made, made + count))
            made += count
        for _ in range(count if action == "write" else 0):
            ring.samples[ring.write_frame] = made
            ring.commit(1)
            made += 1
        for _ in range(count if action == "read" else 0):
            read(False)
    while read(True):
        pass
    assert len(causes) == made


@given(room_frames=st.integers(8, 40_000), wanted_frames=st.integers(1, 4000))
def test_a_dma_ring_has_a_power_of_two_of_chunks_no_longer_than_asked(room_frames, wanted_frames):
    capacity, chunk = ring_shape(18 * room_frames, 18, wanted_frames)
    chunks, rest = divmod(capacity, chunk)
    assert not rest and chunks >= 8 and chunks.bit_count() == 1 and 1 <= chunk <= wanted_frames
    room_frames -= -(-table_words(chunks) // 18)
    assert min(0.4 * room_frames, 1023) < capacity <= room_frames
