"""The resend buffer: a recording's packets, kept in order until the host acknowledges them.

Packets are built in place, each in one piece, and nothing that entered is ever dropped. When there
is no room, the writer is told, and reports a gap later. The host therefore sees an unbroken
sequence in which every loss is spelled out.
"""

from micropython import const

from protocols.packets import (
    HEADER_BYTES,
    OVERHEAD_BYTES,
    RESEND_ALL,
    SEQUENCE_MASK,
    append_crc,
    write_header,
)

# Longer runs save little per byte, and keep the main loop away from the ring for longer.
_MAX_RUN_BYTES = const(4096)
# Room for a recording's end. Spare room may lie in two pieces, but one smaller than this does not count.
END_RESERVE_BYTES = const(1024)


class Outbox:
    def __init__(self, size_bytes: int = 0) -> None:
        self.buffer = memoryview(bytearray(size_bytes))
        # While set, new packets wait, so that the radio can sleep.
        self.is_held = False
        # May be replaced by a quicker one.
        self.append_crc = append_crc
        self.begin(0)

    def allocate(self, size_bytes: int) -> None:
        self.begin(0)
        self.buffer = memoryview(bytearray(size_bytes))

    def release(self) -> None:
        """Give the buffer back to the heap, unless a host has yet to get some of it."""
        if not self._starts:
            self.buffer = memoryview(bytearray(0))

    def fill(self) -> float:
        return self.used_bytes / max(1, len(self.buffer))

    def begin(self, recording_id: int) -> None:
        """Forget the last recording."""
        self.recording_id = recording_id
        self.acknowledged = 0
        self.resent = 0
        self.used_bytes = 0
        # Where each kept packet starts and ends, oldest first. The cursors below count along this list.
        self._starts: list[int] = []
        self._ends: list[int] = []
        self._reserved = 0
        self._next = 0
        self._resend_next = 0
        self._resend_stop = 0

    def kept(self) -> int:
        """Packets that the host has not acknowledged."""
        return len(self._starts)

    def sent(self) -> int:
        """The sequence number of the first packet that was not sent yet."""
        return (self.acknowledged + self._next) & SEQUENCE_MASK

    def reserve(self, payload_bytes: int, spare_bytes: int = 0) -> int:
        """Where in `buffer` to write a payload, or -1 unless `spare_bytes` would stay free after it."""
        needed = payload_bytes + OVERHEAD_BYTES
        # The free room is from `start` to `limit`, and `before` bytes at the buffer's start.
        start, limit, before = 0, len(self.buffer), 0
        if self._starts:
            oldest, start = self._starts[0], self._ends[-1]
            if start <= oldest:
                limit = oldest
            elif start + needed > limit:
                start, limit = 0, oldest
            elif oldest >= END_RESERVE_BYTES:
                before = oldest
        after = limit - start - needed
        if after < 0 or before + (after if after >= END_RESERVE_BYTES else 0) < spare_bytes:
            return -1
        self._reserved = start
        return start + HEADER_BYTES

    def commit(self, kind: int, stream: int, index: int, payload_end: int) -> None:
        """Make a packet of what was written since `reserve`."""
        start = self._reserved
        sequence = (self.acknowledged + len(self._starts)) & SEQUENCE_MASK
        length = payload_end - start - HEADER_BYTES
        write_header(self.buffer, start, length, kind, stream, self.recording_id, sequence, index)
        self.append_crc(self.buffer, start, payload_end)
        self._starts.append(start)
        self._ends.append(payload_end + 4)
        self.used_bytes += length + OVERHEAD_BYTES

    def put(
        self, kind: int, stream: int, index: int, payload: "bytes | memoryview", spare_bytes: int = 0
    ) -> bool:
        offset = self.reserve(len(payload), spare_bytes)
        if offset < 0:
            return False
        self.buffer[offset : offset + len(payload)] = payload
        self.commit(kind, stream, index, offset + len(payload))
        return True

    def acknowledge(self, sequence: int, missing: int) -> None:
        """The host has everything before `sequence`, and lacks the `missing` packets from there on."""
        count = (sequence - self.acknowledged) & SEQUENCE_MASK
        if count > len(self._starts):
            return  # overtaken by a later acknowledgement
        for _ in range(count):
            self.used_bytes -= self._ends.pop(0) - self._starts.pop(0)
        self.acknowledged += count
        self._next = max(0, self._next - count)
        self._resend_next = max(0, self._resend_next - count)
        self._resend_stop = max(0, self._resend_stop - count)
        if missing == RESEND_ALL:
            self.resent += self._next
            self._next = self._resend_stop = 0
        elif missing:
            self._resend_next = 0
            self._resend_stop = min(missing, self._next)

    def take(self) -> "memoryview | None":
        """The next bytes to send: one packet that was asked for again, or a run of new ones."""
        if self._resend_next < self._resend_stop:
            position = self._resend_next
            self._resend_next += 1
            self.resent += 1
            return self.buffer[self._starts[position] : self._ends[position]]
        return None if self._next == len(self._starts) or self.is_held else self._take_run()

    def _take_run(self) -> memoryview:
        starts = self._starts
        start = end = starts[self._next]
        while self._next < len(starts) and starts[self._next] == end and end - start < _MAX_RUN_BYTES:
            end = self._ends[self._next]
            self._next += 1
        return self.buffer[start:end]
