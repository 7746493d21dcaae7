"""Packets to and from one node, over a transport that is opened again whenever it fails or falls silent."""

import base64
import math

from host_tools.errors import LinkError
from host_tools.link.authentication import AuthenticatedTransport, UnknownNodeError
from host_tools.transport import Transport
from protocols import packets
from protocols.packets import Packet

_RECONNECT_EVERY_S = 0.1
# A socket can stay open long after its peer is gone.
_HANG_UP_AFTER_S = 3.0
_CUT_OFF_AFTER_S = 0.6
# As base64 these fill a line of 64 bytes, which the node reads in one call.
_CONSOLE_LINE_BYTES = 45


class Line:
    def __init__(self, transport: Transport) -> None:
        self.transport = transport if transport.is_console else AuthenticatedTransport(transport)
        self.is_up = False
        self.reconnections = 0
        # When the node was last heard.
        self.heard_s = 0.0
        # Why the line is down, in words.
        self.trouble = ""
        self.parser = packets.Parser()
        self._reconnect_due_s = 0.0
        self._last_byte_s = math.inf
        self._busy_until_s = -math.inf
        self._answer_due_s = math.inf

    def open(self) -> None:
        transport = self.transport
        deadline_s = transport.now_s() + (0 if transport.is_console else transport.patience_s)
        while True:
            error = self._connect()
            if error is None:
                self.heard_s = transport.now_s()
                return
            # Anyone can call a host that listens, so one wrong caller is no reason to give up.
            is_final = isinstance(error, UnknownNodeError) and not transport.takes_calls
            if is_final or transport.now_s() >= deadline_s:
                self.close()
                raise LinkError(f"cannot reach {transport.address}: {self.trouble}") from error
            transport.wait(_RECONNECT_EVERY_S)

    def close(self) -> None:
        self.is_up = False
        self.transport.close()

    def travel_s(self, size_bytes: int) -> float:
        return size_bytes / self.transport.bytes_per_second

    def send(self, wire: bytes, expects_answer: bool = False) -> bool:
        """False if the line is down."""
        if not self.is_up:
            return False
        if self.transport.is_console:
            pieces = (wire[at : at + _CONSOLE_LINE_BYTES] for at in range(0, len(wire), _CONSOLE_LINE_BYTES))
            wire = b"".join(b"#\x1f" + base64.b64encode(piece).ljust(61, b".") + b"\n" for piece in pieces)
        planned_s = max(self._busy_until_s, self.transport.now_s()) + self.travel_s(len(wire))
        try:
            self.transport.write(wire)
        except OSError as error:
            self._go_down(error)
        # A write that took longer than planned has used up none of the node's time to answer.
        late_s = max(0.0, self.transport.now_s() - planned_s)
        self._busy_until_s = planned_s + late_s
        self._answer_due_s += late_s
        if expects_answer:
            self._answer_due_s = min(self._answer_due_s, self._busy_until_s + _HANG_UP_AFTER_S)
        return self.is_up

    def receive(self, timeout_s: float) -> list[Packet]:
        if not self.is_up:
            self._reconnect(timeout_s)
            return []
        try:
            data = self.transport.read(timeout_s)
        except OSError as error:
            self._go_down(error)
            return []
        now_s = self.transport.now_s()
        received = []
        if data:
            skipped_bytes, self._last_byte_s = self.parser.skipped_bytes, now_s
            received = self.parser.feed(data)
            # Part of a packet is a sign of life, which matters on a slow link. Noise is not.
            if received or skipped_bytes == self.parser.skipped_bytes:
                self.heard_s, self._answer_due_s = now_s, math.inf
        elif now_s - self._last_byte_s > _CUT_OFF_AFTER_S:
            # A packet that lost its end would swallow the next ones.
            received, self._last_byte_s = self.parser.flush(), math.inf
        if now_s > max(self._answer_due_s, self._busy_until_s) and not self.transport.is_console:
            self._go_down(TimeoutError("the node is silent"))
        return received

    def _connect(self) -> Exception | None:
        try:
            self.transport.open()
        except (OSError, UnknownNodeError) as error:
            self._go_down(error)
            return error
        self.parser = packets.Parser()
        self.is_up, self.trouble, self._answer_due_s = True, "", math.inf
        return None

    def _reconnect(self, timeout_s: float) -> None:
        wait_s = self._reconnect_due_s - self.transport.now_s()
        if wait_s > 0:
            self.transport.wait(min(max(timeout_s, 0.01), max(wait_s, 0.001)))
            return
        self.reconnections += self._connect() is None
        self._reconnect_due_s = self.transport.now_s() + _RECONNECT_EVERY_S

    def _go_down(self, error: Exception) -> None:
        self.is_up = False
        self.trouble = getattr(error, "strerror", None) or str(error) or "no answer in time"
