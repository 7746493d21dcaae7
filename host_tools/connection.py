"""The conversation with one node: commands, status, clock probes, and a recording's packets in order."""

import base64
import json
import secrets
import struct
from collections.abc import Callable
from typing import Any, Self

from host_tools import design
from host_tools.authentication import AuthenticatedTransport
from host_tools.errors import InputError, LinkError, NeurotapError
from host_tools.transport import Transport
from protocols import packets
from protocols.packets import Packet

SILENCE_S = 2.5
_COMMAND_TIMEOUT_S = 15.0
_REPEAT_COMMAND_S = 1.0
_STATUS_EVERY_S = 1.0
_PROBE_EVERY_S = 0.5
_ACK_EVERY_S = 0.1
_ACK_EVERY_BYTES = 6144
_ASK_AGAIN_S = 0.25
_RECONNECT_EVERY_S = 0.2
_CONSOLE_LINE_BYTES = 93
_MAX_PACKETS_AHEAD = 4096


class NodeRebootedError(LinkError):
    """The node has restarted, so its recording cannot go on."""


class Connection:
    def __init__(self, transport: Transport, give_up_s: float = 60.0) -> None:
        self.transport = transport if transport.is_console else AuthenticatedTransport(transport)
        # How long a recording waits for a silent node.
        self.give_up_s = give_up_s
        self.status: dict[str, Any] = {}
        self.recording_id = 0
        self.reconnections = 0
        # Called with (host time sent, reply, host time received). No probes are sent without it.
        self.on_probe: Callable[[float, Packet, float], None] | None = None
        self._host_id = secrets.randbits(29) + 1
        self._command_number = 0
        self._reply: dict[str, Any] | None = None
        self._parser = packets.Parser()
        self._is_up = False
        self._boot_id: int | None = None
        self._heard_s = self._status_due_s = self._probe_due_s = self._reconnect_due_s = 0.0
        self._probes_sent_s: dict[int, float] = {}
        self._probe_number = 0
        self._follow(0)

    def __enter__(self) -> Self:
        self.open()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def link_state(self) -> str:
        if not self._is_up:
            return "reconnecting"
        return "silent" if self.transport.now_s() - self._heard_s > SILENCE_S else "connected"

    def open(self) -> None:
        try:
            self._connect()
        except OSError as error:
            raise LinkError(f"cannot reach {self.transport.address}: {error.strerror or error}") from error
        self._heard_s = self.transport.now_s()

    def close(self) -> None:
        self._is_up = False
        self.transport.close()

    def command(self, name: str, **arguments: Any) -> dict[str, Any]:
        """Run a wire command. It is repeated until answered, and the node acts on it once."""
        payload = json.dumps({"command": name} | arguments, separators=(",", ":")).encode()
        if len(payload) > packets.MAX_COMMAND_BYTES:
            raise InputError(
                f"the {name} command takes {len(payload)} bytes; the limit is {packets.MAX_COMMAND_BYTES}"
            )
        self._command_number = (self._command_number + 1) & packets.SEQUENCE_MASK
        wire = packets.build(packets.COMMAND, payload, self._host_id, self._command_number)
        self._reply = None
        started_s = repeat_s = self.transport.now_s()
        while self._reply is None:
            now_s = self.transport.now_s()
            if now_s - started_s > _COMMAND_TIMEOUT_S:
                raise LinkError(self._why_unanswered(name))
            if now_s >= repeat_s and self.send(wire):
                repeat_s = now_s + _REPEAT_COMMAND_S
            self._exchange(0.05)
        if "refused" in self._reply:
            raise InputError(self._reply["refused"])
        if "failed" in self._reply:
            raise NeurotapError(f"{self.transport.address}: {self._reply['failed']}")
        return self._reply["result"]

    def configure(self, settings: design.Settings) -> dict[str, Any]:
        """Lay `settings` over the node's installed ones until it restarts. Returns its description."""
        given, designed = design.for_node(self.command, settings)
        return self.command("configure", settings=given, tables=designed)

    def start(self, duration_s: float | None = None) -> None:
        self._follow(0)
        self._follow(self.command("start", duration_s=duration_s)["recording_id"])

    def join(self, duration_s: float | None = None) -> bool:
        """Receive the recording that the node began by itself, if there is one that no host has had."""
        self._follow(0)
        self._follow(self.command("join", duration_s=duration_s)["recording_id"])
        return self.recording_id != 0

    def stop(self) -> None:
        self.command("stop")

    def poll(self, timeout_s: float) -> list[Packet]:
        """The recording's next packets. Raises LinkError once no more can come."""
        self._exchange(0 if self._in_order else timeout_s)
        received, self._in_order = self._in_order, []
        if received or not self._is_following:
            return received
        if self.status.get("boot_id", self._boot_id) != self._boot_id:
            raise NodeRebootedError(f"{self.transport.address} restarted during the recording")
        if self._replaced:
            raise LinkError(f"{self.transport.address} has begun another recording")
        if self.transport.now_s() - self._heard_s > self.give_up_s:
            raise LinkError(f"{self.transport.address} has not answered for {self.give_up_s:g} s")
        return []

    def send(self, wire: bytes) -> bool:
        """Send a packet. False if the link is down."""
        if not self._is_up:
            return False
        if self.transport.is_console:
            pieces = (wire[at : at + _CONSOLE_LINE_BYTES] for at in range(0, len(wire), _CONSOLE_LINE_BYTES))
            wire = b"".join(b"#" + base64.b64encode(piece) + b"\n" for piece in pieces)
        try:
            self.transport.write(wire)
        except OSError:
            self.close()
        return self._is_up

    def _follow(self, recording_id: int) -> None:
        early = self._early if recording_id else []
        self.recording_id = recording_id
        self._is_following = recording_id != 0
        self._boot_id = self.status.get("boot_id")
        self._replaced = False
        # Packets that came hard behind the reply that named their recording.
        self._early: list[Packet] = []
        self._in_order: list[Packet] = []
        self._ahead: dict[int, Packet] = {}
        self._expected = 0
        self._unacknowledged_bytes = 0
        self._acknowledged_s = self._asked_s = 0.0
        self._asked_for = -1
        self._probes_sent_s.clear()
        self._probe_due_s = 0.0
        for packet in early:
            self._accept(packet)

    def _connect(self) -> None:
        self.transport.open()
        self._parser = packets.Parser()
        self._is_up = True
        self._status_due_s = 0.0

    def _exchange(self, timeout_s: float) -> None:
        transport = self.transport
        if not self._is_up:
            self._reconnect(timeout_s)
            return
        self._send_what_is_due(transport.now_s())
        try:
            data = transport.read(min(timeout_s, _ACK_EVERY_S)) if self._is_up else b""
        except OSError:
            self.close()
            return
        now_s = transport.now_s()
        for packet in self._parser.feed(data):
            self._heard_s = now_s
            self._dispatch(packet, now_s)
        if self._unacknowledged_bytes and not self._is_following:
            self._acknowledge(0)
        # A socket can stay open long after its peer is gone.
        if not transport.is_console and now_s - max(self._heard_s, self._reconnect_due_s) > 2 * SILENCE_S:
            self.close()

    def _reconnect(self, timeout_s: float) -> None:
        if self.transport.now_s() < self._reconnect_due_s:
            self.transport.wait(min(max(timeout_s, 0.01), _RECONNECT_EVERY_S))
            return
        try:
            self._connect()
            self.reconnections += 1
            if self._is_following:
                self._acknowledge(packets.RESEND_ALL)
        except OSError:
            self.close()
        self._reconnect_due_s = self.transport.now_s() + _RECONNECT_EVERY_S

    def _send_what_is_due(self, now_s: float) -> None:
        if now_s >= self._status_due_s:
            self._status_due_s = now_s + _STATUS_EVERY_S
            self.send(packets.build(packets.STATUS))
        if not self._is_following:
            return
        if self._ahead and (self._asked_for != self._expected or now_s - self._asked_s > _ASK_AGAIN_S):
            self._acknowledge(min(self._ahead) - self._expected)
        elif self._unacknowledged_bytes >= _ACK_EVERY_BYTES or (
            self._unacknowledged_bytes and now_s - self._acknowledged_s >= _ACK_EVERY_S
        ):
            self._acknowledge(0)
        if self.on_probe is not None and now_s >= self._probe_due_s:
            self._probe_due_s = now_s + _PROBE_EVERY_S
            self._probe_number = (self._probe_number + 1) & packets.SEQUENCE_MASK
            self._probes_sent_s.pop((self._probe_number - 64) & packets.SEQUENCE_MASK, None)
            self._probes_sent_s[self._probe_number] = self.transport.now_s()
            self.send(packets.build(packets.PROBE, b"", self.recording_id, self._probe_number))

    def _acknowledge(self, missing: int) -> None:
        self._unacknowledged_bytes, self._acknowledged_s = 0, self.transport.now_s()
        if missing:
            self._asked_for, self._asked_s = self._expected, self._acknowledged_s
        sequence = self._expected & packets.SEQUENCE_MASK
        self.send(packets.build(packets.ACK, struct.pack("<H", missing), self.recording_id, sequence))

    def _dispatch(self, packet: Packet, now_s: float) -> None:
        if packet.kind < packets.COMMAND:
            self._accept(packet)
        elif packet.kind == packets.REPLY:
            if (packet.recording_id, packet.sequence) == (self._host_id, self._command_number):
                self._reply = json.loads(packet.payload)
        elif packet.kind == packets.STATUS and packet.payload:
            self._note_status(json.loads(packet.payload))
        elif packet.kind == packets.PROBE and packet.recording_id == self.recording_id and packet.payload:
            sent_s = self._probes_sent_s.pop(packet.sequence, None)
            if sent_s is not None and self.on_probe is not None:
                self.on_probe(sent_s, packet, now_s)

    def _note_status(self, status: dict[str, Any]) -> None:
        self.status = status
        if not self._is_following:
            return
        if status["recording_id"] != self.recording_id:
            self._replaced = self._expected > 0
            return
        self._boot_id = status["boot_id"]
        # The status follows all that it counts as sent, so what has not arrived by now is lost.
        missing = (status["sent"] - self._expected) & packets.SEQUENCE_MASK
        if not self._ahead:
            self._acknowledge(missing if missing < _MAX_PACKETS_AHEAD else 0)

    def _accept(self, packet: Packet) -> None:
        if not self.recording_id:
            self._early = [*self._early[-_MAX_PACKETS_AHEAD:], packet]
            return
        ahead = (packet.sequence - self._expected) & packets.SEQUENCE_MASK
        if packet.recording_id != self.recording_id or ahead >= _MAX_PACKETS_AHEAD:
            return
        self._ahead[self._expected + ahead] = packet
        while self._expected in self._ahead:
            packet = self._ahead.pop(self._expected)
            self._in_order.append(packet)
            self._expected += 1
            self._unacknowledged_bytes += len(packet.wire)
            self._is_following = packet.kind != packets.END

    def _why_unanswered(self, name: str) -> str:
        version = self._parser.foreign_version
        if version is not None:
            return (
                f"{self.transport.address} speaks version {version} of the wire format, and this computer "
                f"version {packets.VERSION}; run `neurotap flash`, or update neurotap"
            )
        return (
            f"{self.transport.address} did not answer `{name}` within {_COMMAND_TIMEOUT_S:g} s; "
            "check that it is on, and that `neurotap flash` has installed the firmware"
        )
