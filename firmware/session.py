"""One host on one link: packets in, and replies and the recording out, never interleaved."""

from micropython import const

from drivers.ticks import ticks_add, ticks_diff
from protocols import packets

TYPE_CHECKING = False
if TYPE_CHECKING:
    from protocols.links import Link
    from protocols.outbox import Outbox

_MAX_QUEUED_REPLIES = const(4)
_CUT_OFF_AFTER_MS = const(500)


class Session:
    def __init__(self, link: "Link", now_ms: int) -> None:
        self.link = link
        self.is_permanent = link.is_cable or link.is_permanent
        # When the host last sent a packet that was obeyed.
        self.heard_ms = now_ms
        self.host_id = 0
        self.received_bytes = 0
        self._parser = packets.Parser(packets.MAX_COMMAND_BYTES)
        self._give_up_ms: int | None = None
        self._replies: list[bytes] = []
        self._unsent: memoryview | None = None

    def receive(self, now_ms: int) -> "list[packets.Packet] | None":
        """The packets that became whole, or None if no byte arrived."""
        data = self.link.receive()
        give_up_ms = self._give_up_ms
        if data:
            self.received_bytes += len(data)
            try:
                received = self._parse(data)
            except MemoryError:
                received = []  # as if these bytes were lost: a long packet must not end the recording
            # A packet that was cut off would swallow the small ones behind it. Where no new connection
            # can clear that, bytes buy its parser only the time they take at half of the link's speed.
            wait_ms = _CUT_OFF_AFTER_MS
            if give_up_ms is not None and self.is_permanent:
                earned_ms = 1 + 2000 * len(data) // min(self.link.bytes_per_second, 4000)
                wait_ms = min(wait_ms, ticks_diff(give_up_ms, now_ms) + earned_ms)
            self._give_up_ms = None if received else ticks_add(now_ms, wait_ms)
            return received
        if give_up_ms is not None and ticks_diff(now_ms, give_up_ms) > 0:
            self._give_up_ms = None
            return self._parser.flush()
        return None

    def _parse(self, data: bytes) -> "list[packets.Packet]":
        return self._parser.feed(data)

    def reply(self, wire: bytes) -> None:
        # A host that asks faster than it reads will ask again.
        if len(self._replies) < _MAX_QUEUED_REPLIES:
            self._replies.append(wire)

    def send(self, outbox: "Outbox | None") -> bool:
        """Send what the link takes now, replies first. True if it took anything."""
        progressed = False
        # Replies must not take the recording's turn, but the rest of an earlier run does.
        may_take = self._unsent is None
        # Bounded, so that a long backlog on a fast link cannot keep the main loop from the ring.
        for _ in range(8):
            data = self._unsent
            if data is None:
                if self._replies:
                    data = memoryview(self._replies.pop(0))
                elif outbox is not None and may_take:
                    data, may_take = outbox.take(), False
                if data is None:
                    break
            sent = self.link.send(data)
            self._unsent = data[sent:] if sent < len(data) else None
            if not sent:
                break
            progressed = True
        return progressed
