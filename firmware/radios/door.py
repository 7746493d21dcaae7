"""Who gets in over a radio, and how much of the node's time and memory the others may take."""

import json
from binascii import unhexlify

from micropython import const

from drivers.ticks import ticks_add, ticks_diff
from firmware.radios import installed_name
from firmware.session import Session
from protocols import packets
from protocols.links import wire
from protocols.links.gate import Gate, Hmac

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.node import Node
    from protocols.links import Link

_KEY_FILE = "neurotap.key"
_MAX_NAME_BYTES = const(64)
# The Pico's lwIP has five connections, and one must be free to take the next call.
_MAX_CONNECTIONS = const(4)
_MAX_OWNERS = const(3)
_SILENCE_MS = const(8000)
_MAX_STRANGER_BYTES = const(1024)
_STRANGER_BYTES_PER_VISIT = const(160)
_TURNS_PER_VISIT = const(4)
# Requests are limited to 50 a second, after a burst of 50.
_MS_PER_REQUEST = const(20)
_BURST_MS = const(1000)
# An answer to a handshake has about a fifth of these bytes, which is the share of the link it may take.
_BYTES_PER_ANSWER = const(500)
_BURST_ANSWERS = const(4)


def door_of(node: "Node") -> "Door":
    if node.server.door is None:
        node.server.door = Door(node)
    return node.server.door


def _read_key() -> "Hmac | None":
    try:
        with open(_KEY_FILE) as file:
            stored = json.load(file)
        key = unhexlify(stored["key"])
        return Hmac(key) if stored["version"] == 1 and len(key) == 32 else None
    except (OSError, ValueError, KeyError, TypeError):
        return None  # nobody gets in, and a host that says hello is told why


class RadioSession(Session):
    """A session that passes on only what its gate admits."""

    def __init__(self, link: "Link", now_ms: int, gate: Gate, door: "Door") -> None:
        super().__init__(link, now_ms)
        self.gate = gate
        self.has_greeted = False
        self._door = door
        self._parser = packets.Parser(wire.NONCE_BYTES + wire.PROOF_BYTES)
        self._allowance_ms = _BURST_MS
        self._allowance_at_ms = self._answers_paid_ms = now_ms

    def receive(self, now_ms: int) -> "list[packets.Packet] | None":
        received = super().receive(now_ms)
        if received is None:
            return None
        admitted = []
        may_answer = True
        for packet in received:
            if packet.kind == packets.HANDSHAKE:
                # Each answer costs an HMAC or two, and an honest host waits for it.
                if may_answer:
                    self._answer(packet, now_ms)
                may_answer = False
            elif self.gate.admits(packet) and (packet.kind == packets.ACK or self._within_rate(now_ms)):
                admitted.append(packet)
            else:
                self._door.refused_packets += 1
        return admitted

    def _parse(self, data: bytes) -> "list[packets.Packet]":
        # Garbage can take 28 µs a byte to pass over, and a handshake is short.
        return self._parser.feed(data if self.gate.is_open else data[:_STRANGER_BYTES_PER_VISIT])

    def _answer(self, packet: packets.Packet, now_ms: int) -> None:
        # Anyone can send these to a UART, and their answers go ahead of the recording.
        cost_ms = 1000 * _BYTES_PER_ANSWER // self.link.bytes_per_second
        owed_ms = ticks_diff(self._answers_paid_ms, now_ms)
        if not 0 < owed_ms <= _BURST_ANSWERS * cost_ms:
            owed_ms = 0
        if owed_ms > (_BURST_ANSWERS - 1) * cost_ms:
            return
        self._answers_paid_ms = ticks_add(now_ms, owed_ms + cost_ms)
        was_open = self.gate.is_open
        answer = self.gate.answer(packet)
        if answer is not None:
            self.has_greeted = True
            self.reply(answer)
        if self.gate.is_open and not was_open:
            self.heard_ms = now_ms
            self._parser = packets.Parser(packets.MAX_COMMAND_BYTES + wire.SIGNATURE_BYTES)

    def _within_rate(self, now_ms: int) -> bool:
        elapsed_ms = abs(ticks_diff(now_ms, self._allowance_at_ms))
        self._allowance_ms = min(_BURST_MS, self._allowance_ms + elapsed_ms)
        self._allowance_at_ms = now_ms
        if self._allowance_ms < _MS_PER_REQUEST:
            return False
        self._allowance_ms -= _MS_PER_REQUEST
        return True


class Door:
    """Keeps strangers apart from the server's sessions until they have shown the key."""

    def __init__(self, node: "Node") -> None:
        # Each has `accept(now_ms)`, which returns a new link or None, and `close()`.
        self.listeners: list[Any] = []
        self.strangers: list[RadioSession] = []
        self.refused_packets = 0
        self._node = node
        self._key: Hmac | None = None
        self._name = installed_name(node).encode()[:_MAX_NAME_BYTES]
        self._turns = 0

    def serve(self, now_ms: int) -> None:
        # In turns, not by the clock: the busier the node is, the less time strangers get.
        self._turns += 1
        if self._turns < _TURNS_PER_VISIT:
            return
        self._turns = 0
        recording = self._node.recording
        if recording is not None:
            ring = recording.pipeline.front_end.ring
            if 2 * ring.backlog() > ring.capacity_frames:
                return
        for session in self._node.server.sessions:
            if _has_lapsed(session, now_ms):
                self._node.server.drop(session)
        for listener in self.listeners:
            link = listener.accept(now_ms)
            if link is not None:
                self._make_room(link)
                self._key = self._key or _read_key()
                self.strangers.append(RadioSession(link, now_ms, Gate(self._key, self._name), self))
        if self.strangers:
            self.strangers = [each for each in self.strangers if self._keeps_waiting(each, now_ms)]

    def close(self) -> None:
        for stranger in self.strangers:
            stranger.link.close()
        for listener in self.listeners[:]:
            listener.close()

    def _keeps_waiting(self, stranger: RadioSession, now_ms: int) -> bool:
        link = stranger.link
        try:
            stranger.receive(now_ms)
            stranger.send(None)
        except Exception:
            # Whatever a stranger causes, a MemoryError too, must not end the recording.
            stranger.received_bytes = _MAX_STRANGER_BYTES
        if stranger.gate.is_open:
            self._let_in(stranger, now_ms)
            return False
        if link.is_permanent or not (
            stranger.received_bytes >= _MAX_STRANGER_BYTES or _has_lapsed(stranger, now_ms)
        ):
            return True
        link.turn_away()
        return False

    def _let_in(self, owner: RadioSession, now_ms: int) -> None:
        server = self._node.server
        owners = _connections(server.sessions)
        if len(owners) >= _MAX_OWNERS and not owner.is_permanent:
            others = [each for each in owners if each is not server.receiver]
            server.drop(max(others, key=lambda each: ticks_diff(now_ms, each.heard_ms)))
        server.sessions = server.sessions + [owner]

    def _make_room(self, link: "Link") -> None:
        """A stranger displaces only strangers: first its own, then the silent, then the oldest."""
        waiting = _connections(self.strangers)
        if waiting and len(waiting) + len(_connections(self._node.server.sessions)) >= _MAX_CONNECTIONS:
            displaced = min(waiting, key=lambda each: (each.link.peer != link.peer, each.has_greeted))
            self.strangers.remove(displaced)
            displaced.link.close()


def _connections(sessions: "list[Any]") -> "list[Any]":
    return [each for each in sessions if not each.is_permanent]


def _has_lapsed(session: Session, now_ms: int) -> bool:
    return not session.is_permanent and ticks_diff(now_ms, session.heard_ms) > _SILENCE_MS
