"""The shape of a ring that DMA can go round unaided."""


def ring_shape(room_frames: int, chunk_frames: int) -> "tuple[int, int]":
    """(capacity, chunk) in frames. The chunk is the one asked for, or a smaller one.

    DMA wraps its table of chunk addresses only at a power of two, so that is the number of chunks.
    """
    if room_frames < 8:
        raise ValueError("the ring holds fewer than 8 frames; use fewer channels")
    chunks = 8
    while chunks < 1024 and 2 * chunks <= room_frames and 10 * chunks * chunk_frames < 7 * room_frames:
        chunks *= 2
    # A chunk of 2 frames that shrank to 1 would double the interrupts, so the ring shrinks instead.
    if chunks > 8 and 10 * (room_frames // chunks) < 7 * chunk_frames:
        chunks //= 2
    chunk_frames = min(chunk_frames, room_frames // chunks)
    return chunks * chunk_frames, chunk_frames
