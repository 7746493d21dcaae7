"""Serves the hosts on every link: commands, status, and the recording to the one that receives it."""

import json
import struct

from micropython import const

from drivers.ticks import ticks_diff, ticks_ms
from firmware.commands import Commands
from firmware.errors import explain
from firmware.session import Session
from protocols import packets

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.node import Node
    from firmware.radios.door import Door
    from protocols.links import Link

_REMEMBERED_HOSTS = const(4)
# A receiver that is silent for this long has lost its claim on the recording.
_CLAIM_MS = const(3000)


class Server:
    def __init__(self, node: "Node") -> None:
        # Cables, and radio links whose host has shown the key. Replaced, never changed in place.
        self.sessions: list[Session] = []
        self.receiver: Session | None = None
        # Made by the first radio.
        self.door: Door | None = None
        self._node = node
        self._commands = Commands(node)
        # (host id, command number, reply) for each host's last command, so that a repeat acts once.
        self._answered: list[tuple[int, int, bytes]] = []

    def add(self, cable: "Link") -> None:
        self.sessions = self.sessions + [Session(cable, ticks_ms())]

    def check_not_taken(self, session: "Session | None") -> None:
        """A recording is its receiver's until the last packet has arrived."""
        receiver, node = self.receiver, self._node
        if receiver is None or receiver is session or not (node.recording or node.outbox.kept()):
            return
        if 0 <= ticks_diff(ticks_ms(), receiver.heard_ms) < _CLAIM_MS:
            raise ValueError("another computer is recording from this node, over " + receiver.link.name)

    def serve(self, now_ms: int) -> bool:
        """True if any bytes moved."""
        if self.door is not None:
            self.door.serve(now_ms)
        busy = False
        for session in self.sessions:
            try:
                received = session.receive(now_ms)
                if received is not None:
                    busy = True
                    for packet in received:
                        session.heard_ms = now_ms
                        self._handle(packet, session)
                busy = session.send(self._node.outbox if session is self.receiver else None) or busy
            except OSError:
                if not session.is_permanent:
                    self.drop(session)
        return busy

    def close(self) -> None:
        for session in self.sessions:
            session.link.close()
        if self.door is not None:
            self.door.close()

    def drop(self, session: Session) -> None:
        self.sessions = [each for each in self.sessions if each is not session]
        if self.receiver is session:
            self.receiver = None
        session.link.close()

    def _handle(self, packet: packets.Packet, session: Session) -> None:
        node = self._node
        if packet.kind == packets.COMMAND:
            self._answer(packet, session)
        elif packet.kind == packets.STATUS:
            session.reply(packets.build(packets.STATUS, json.dumps(node.status()).encode()))
        elif packet.kind == packets.PROBE:
            session.reply(node.answer_probe(packet.sequence))
        elif packet.recording_id != node.outbox.recording_id:
            return
        elif packet.kind == packets.ACK and len(packet.payload) == 2:
            self._identify(session, packet.index)
            # Knowing the recording's identifier is what lets a host resume on a new connection.
            missing = (
                struct.unpack("<H", packet.payload)[0] if self.receiver is session else packets.RESEND_ALL
            )
            self.receiver = session
            node.outbox.acknowledge(packet.sequence, missing)
        elif (
            packet.kind == packets.CODEC_TABLE
            and node.recording
            and packet.stream < len(node.recording.streams)
        ):
            try:
                node.recording.streams[packet.stream].encoder.load_table(packet.payload)
            except ValueError:
                pass  # the encoder keeps the table that it has

    def _identify(self, session: Session, host_id: int) -> None:
        """A host that is back on a new connection has left its old one, whatever the network thinks."""
        if session.host_id != host_id:
            session.host_id = host_id
            for other in self.sessions:
                if other is not session and host_id and other.host_id == host_id and not other.is_permanent:
                    self.drop(other)

    def _answer(self, packet: packets.Packet, session: Session) -> None:
        host_id, number = packet.recording_id, packet.sequence
        self._identify(session, host_id)
        if packet.index and packet.index != self._node.boot_id:
            # It may have been obeyed before the reboot, which left no record of that.
            session.reply(
                packets.build(packets.REPLY, b'{"boot_id":%d}' % self._node.boot_id, host_id, number)
            )
            return
        for entry in self._answered:
            if entry[0] == host_id:
                if entry[1] == number:
                    session.reply(entry[2])
                if (entry[1] - number) & packets.SEQUENCE_MASK < 0x8000:
                    return
                self._answered.remove(entry)
                break
        if self._node.recording is not None:
            self._node.recording.empty_ring()
        wire = packets.build(
            packets.REPLY, json.dumps(self._run(packet.payload, session)).encode(), host_id, number
        )
        self._answered.append((host_id, number, wire))
        del self._answered[:-_REMEMBERED_HOSTS]
        session.reply(wire)

    def _run(self, payload: bytes, session: Session) -> "dict[str, Any]":
        try:
            return {"result": self._commands.run(json.loads(payload), session)}
        except ValueError as error:
            return {"refused": explain(error)}
        except Exception as error:
            self._node.alarm("exception")
            return {"failed": explain(error)}
