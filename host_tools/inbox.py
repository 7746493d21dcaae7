"""Puts one recording's packets in order, and decides what to acknowledge and what to ask for again."""

import math

from protocols import packets
from protocols.packets import Packet

MAX_PACKETS_AHEAD = 4096
# Over a radio each acknowledgement costs the node an HMAC, so they are not sent for every packet.
_ACK_EVERY_S = 0.1
_ACK_EVERY_BYTES = 4096
_ASK_AGAIN_S = 0.2


class Inbox:
    def __init__(self, recording_id: int, bytes_per_second: float) -> None:
        self.recording_id = recording_id
        # The number of the first packet that is still to come. It does not wrap.
        self.expected = 0
        self.has_ended = False
        self._bytes_per_second = bytes_per_second
        self._in_order: list[Packet] = []
        self._ahead: dict[int, Packet] = {}
        self._largest_bytes = 0
        self._unacknowledged_bytes = 0
        self._acknowledged_s = self._asked_s = -math.inf
        self._asked_for = -1

    def has_packets(self) -> bool:
        return bool(self._in_order)

    def take(self) -> list[Packet]:
        taken, self._in_order = self._in_order, []
        return taken

    def accept(self, packet: Packet) -> None:
        ahead = self._distance_to(packet.sequence)
        if packet.recording_id != self.recording_id or ahead is None or self.has_ended:
            return
        self._largest_bytes = max(self._largest_bytes, len(packet.wire))
        self._ahead[self.expected + ahead] = packet
        while self.expected in self._ahead:
            packet = self._ahead.pop(self.expected)
            self._in_order.append(packet)
            self.expected += 1
            self._unacknowledged_bytes += len(packet.wire)
            self.has_ended = packet.kind == packets.END

    def missing_if_due(self, now_s: float) -> int | None:
        """How many packets to ask for in an acknowledgement, or None if none is due."""
        if self._ahead:
            # The packet that was asked for may have to wait for one that is under way.
            patience_s = _ASK_AGAIN_S + 2 * self._largest_bytes / self._bytes_per_second
            is_due = self._asked_for != self.expected or now_s - self._asked_s > patience_s
            return min(self._ahead) - self.expected if is_due else None
        every_s = max(_ACK_EVERY_S, 200 / self._bytes_per_second)
        is_due = self.has_ended or now_s - self._acknowledged_s >= every_s
        waiting_bytes = self._unacknowledged_bytes
        return 0 if waiting_bytes >= _ACK_EVERY_BYTES or (waiting_bytes and is_due) else None

    def missing_before(self, sent_sequence: int) -> int | None:
        """The same, given that all before `sent_sequence` would be here by now unless it was lost."""
        return None if self._ahead else self._distance_to(sent_sequence) or 0

    def note_acknowledged(self, missing: int, now_s: float) -> None:
        self._unacknowledged_bytes, self._acknowledged_s = 0, now_s
        if missing:
            self._asked_for, self._asked_s = self.expected, now_s

    def _distance_to(self, sequence: int) -> int | None:
        """None for a packet that has been here already."""
        distance = (sequence - self.expected) & packets.SEQUENCE_MASK
        return distance if distance < MAX_PACKETS_AHEAD else None
