"""Puts one recording's packets in order, and decides what to acknowledge and what to ask for again."""

import contextlib
import json
import math

from protocols import packets
from protocols.packets import Packet

MAX_PACKETS_AHEAD = 4096
# An acknowledgement costs the node a millisecond or two, so they are as rare as its buffer allows.
_ACK_EVERY_S = 0.1
_USUAL_ACK_BYTES = 4096
_EVENT_RESERVE_BYTES = 4096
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
        self._largest_bytes = self._resend_bytes = 0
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
        if packet.kind == packets.DESCRIPTION:
            with contextlib.suppress(ValueError, LookupError, TypeError, ArithmeticError):
                self._resend_bytes = int(json.loads(packet.payload)["predicted"]["resend_bytes"])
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
        spare_bytes = self._resend_bytes - 2 * self._largest_bytes - _EVENT_RESERVE_BYTES
        data_bytes = self._resend_bytes - _EVENT_RESERVE_BYTES
        least_bytes = min(_USUAL_ACK_BYTES, data_bytes // 4) if data_bytes >= 4 else _USUAL_ACK_BYTES
        enough_bytes = max(least_bytes, min(spare_bytes // 3, self._resend_bytes // 4))
        return 0 if waiting_bytes >= enough_bytes or (waiting_bytes and is_due) else None

    def missing_before(self, sent_sequence: int) -> int | None:
        """The same, given that all before `sent_sequence` would be here by now unless it was lost."""
        missing = (sent_sequence - self.expected) & packets.SEQUENCE_MASK
        return None if self._ahead else missing if missing < 0x8000 else 0

    def note_acknowledged(self, missing: int, now_s: float) -> None:
        self._unacknowledged_bytes, self._acknowledged_s = 0, now_s
        if missing:
            self._asked_for, self._asked_s = self.expected, now_s

    def _distance_to(self, sequence: int) -> int | None:
        """None for a packet that has been here already."""
        distance = (sequence - self.expected) & packets.SEQUENCE_MASK
        return distance if distance < MAX_PACKETS_AHEAD else None
