"""The shape of a ring that DMA can go round unaided."""

# A longer table than this lives in the ring's own memory, since the heap may have no piece for it.
_SHORT_TABLE_ENTRIES = 64


def table_words(entries: int) -> int:
    """The int16 words to leave in `SampleRing.spare` for a table of addresses, with its alignment."""
    return 4 * entries if entries > _SHORT_TABLE_ENTRIES else 0


def ring_shape(words: int, stride: int, chunk_frames: int) -> "tuple[int, int]":
    """(capacity, chunk) in frames, for this much memory. The chunk is the one asked for, or a smaller one.

    DMA wraps its table of chunk addresses only at a power of two, so that is the number of chunks.
    """

    def room_frames(chunks: int) -> int:
        return (words - table_words(chunks)) // stride

    if room_frames(8) < 8:
        raise ValueError("the ring holds fewer than 8 frames; use fewer channels")
    chunks = 8
    while (
        chunks < 1024
        and 2 * chunks <= room_frames(2 * chunks)
        and 10 * chunks * chunk_frames < 7 * room_frames(2 * chunks)
    ):
        chunks *= 2
    # Many chunks are for someone who has priced each interrupt, so there the ring shrinks instead.
    least_tenths = 10 if table_words(chunks) else 7
    if chunks > 8 and 10 * (room_frames(chunks) // chunks) < least_tenths * chunk_frames:
        chunks //= 2
    chunk_frames = min(chunk_frames, room_frames(chunks) // chunks)
    return chunks * chunk_frames, chunk_frames
