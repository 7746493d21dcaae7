"""The conversation with one node: commands, status, clock probes, and a recording's packets in order."""

import json
import logging
import math
import secrets
import struct
from collections import deque
from collections.abc import Callable
from typing import Any, Self

from host_tools import design
from host_tools.errors import InputError, LinkError, NeurotapError
from host_tools.link.inbox import MAX_PACKETS_AHEAD, Inbox
from host_tools.link.line import Line
from host_tools.transport import Transport
from protocols import packets
from protocols.packets import Packet

SILENCE_S = 2.5
_COMMAND_TIMEOUT_S = 15.0
_REPEAT_COMMAND_S = 0.5
_STATUS_EVERY_S = 1.0
_SAVING_STATUS_EVERY_S = 2.0
_PROBE_EVERY_S = 0.5
_LONGEST_READ_S = 0.1
# On a slow link, status and probes are spaced out so that each takes a twentieth of it at most.
_STATUS_BYTES, _PROBE_BYTES, _SPACING = 400, 28, 20
# No node has this boot identifier, so a command that names it is answered with the right one.
_UNKNOWN_BOOT = 1 << 30
# These may go to a node that has restarted with other settings. Nothing that records or stimulates may.
_HARMLESS = ("describe", "status", "installed", "preview", "configure", "stop", "stim_status", "stim_disarm")


class NodeRebootedError(LinkError):
    """The node has restarted, so what it was doing cannot go on."""


class Connection:
    def __init__(self, transport: Transport, give_up_s: float = 60.0) -> None:
        self._line = Line(transport)
        self.transport = self._line.transport
        # How long a recording waits for a silent node.
        self.give_up_s = give_up_s
        self.status: dict[str, Any] = {}
        # Called with (host time sent, reply, host time received). No probes are sent without it.
        self.on_probe: Callable[[float, Packet, float], None] | None = None
        # Told in words, once, when a node that should speak has been silent for SILENCE_S.
        self.on_silence: Callable[[str], None] = logging.getLogger("neurotap").warning
        self._silence_noticed_s = math.inf
        self._host_id = secrets.randbits(29) + 1
        self._command_number = 0
        self._reply: dict[str, Any] | None = None
        self._boot_id = _UNKNOWN_BOOT
        self._configured_boot_id: int | None = None
        self._status_due_s = self._probe_due_s = -math.inf
        self._probes_sent_s: dict[int, float] = {}
        self._probe_number = 0
        # Packets that came before the reply that names their recording.
        self._early: deque[Packet] = deque(maxlen=MAX_PACKETS_AHEAD)
        self._follow(0)

    def __enter__(self) -> Self:
        self.open()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def recording_id(self) -> int:
        return self._inbox.recording_id

    @property
    def reconnections(self) -> int:
        return self._line.reconnections

    @property
    def link_state(self) -> str:
        if not self._line.is_up:
            return "reconnecting"
        return "silent" if self.transport.now_s() - self._line.heard_s > SILENCE_S else "connected"

    def open(self) -> None:
        self._line.open()
        self._status_due_s = -math.inf

    def close(self) -> None:
        self._line.close()

    def command(self, name: str, **arguments: Any) -> dict[str, Any]:
        """Run a wire command. It is repeated until answered, and the node acts on it once."""
        payload = json.dumps({"command": name} | arguments, separators=(",", ":")).encode()
        if len(payload) > packets.MAX_COMMAND_BYTES:
            raise InputError(
                f"the {name} command takes {len(payload)} bytes; the limit is {packets.MAX_COMMAND_BYTES}"
            )
        for _ in range(3):
            self._check_still_configured(name)
            meant_for = self._boot_id
            reply, copies = self._ask(name, payload)
            if "boot_id" not in reply:
                break
            # The node has not acted, because the command was meant for an earlier boot.
            self._boot_id = reply["boot_id"]
            if copies > 1 and meant_for != _UNKNOWN_BOOT:
                raise NodeRebootedError(f"{self.transport.address} restarted while it was asked to {name}")
        if "refused" in reply:
            raise InputError(reply["refused"])
        if "result" not in reply:
            raise NeurotapError(f"{self.transport.address}: {reply.get('failed', 'it keeps restarting')}")
        return reply["result"]

    def configure(self, settings: design.Settings) -> dict[str, Any]:
        """Lay `settings` over the node's installed ones until it restarts. Returns its description."""
        given, designed = design.for_node(self.command, settings)
        description = self.command("configure", settings=given, tables=designed)
        self._configured_boot_id = description["boot_id"]
        return description

    def start(self, duration_s: float | None = None) -> None:
        self._begin("start", duration_s)

    def join(self, duration_s: float | None = None) -> bool:
        """Receive the recording that the node began by itself, if there is one that no host has had."""
        self._begin("join", duration_s)
        return self.recording_id != 0

    def stop(self) -> None:
        self.command("stop")

    def poll(self, timeout_s: float) -> list[Packet]:
        """The recording's next packets. Raises LinkError once no more can come."""
        self._exchange(0 if self._inbox.has_packets() else timeout_s)
        received = self._inbox.take()
        if received or not self._is_following():
            return received
        address, line = self.transport.address, self._line
        if self._boot_id != self._recording_boot_id:
            raise NodeRebootedError(f"{address} restarted during the recording")
        if self._why_gone:
            raise LinkError(f"{address} {self._why_gone}")
        self._watch_silence(line.heard_s)
        # From when it was noticed, so that a host that was itself held up still tries to reconnect.
        if self.transport.now_s() - self._silence_noticed_s > self.give_up_s - SILENCE_S:
            trouble = line.trouble and f" ({line.trouble})"
            raise LinkError(f"{address} has not answered for {self.give_up_s:g} s{trouble}")
        return []

    def send(self, wire: bytes) -> bool:
        """Send a packet. False if the link is down."""
        # The node reads a long one slowly, and meanwhile hears no acknowledgement that would free its buffer.
        self._acknowledge(self._inbox.missing_if_due(math.inf))
        return self._line.send(wire)

    def _ask(self, name: str, payload: bytes) -> tuple[dict[str, Any], int]:
        """The reply to a command, and how many copies of the command were sent."""
        self._command_number = (self._command_number + 1) & packets.SEQUENCE_MASK
        wire = packets.build(packets.COMMAND, payload, self._host_id, self._command_number, self._boot_id)
        travel_s = self._line.travel_s(len(wire) + 2048)
        self._reply, copies = None, 0
        started_s = repeat_s = self.transport.now_s()
        arrived_s = started_s + self._line.travel_s(len(wire) + _PROBE_BYTES)
        while self._reply is None:
            now_s = self.transport.now_s()
            if now_s - started_s > _COMMAND_TIMEOUT_S + 3 * travel_s:
                raise LinkError(self._why_unanswered(name, now_s - started_s))
            if not self._line.is_up:
                repeat_s = now_s
            elif now_s >= repeat_s:
                self._line.send(wire, expects_answer=True)
                copies += 1
                repeat_s = self.transport.now_s() + _REPEAT_COMMAND_S + travel_s
            self._exchange(0.05)
            self._watch_silence(max(self._line.heard_s, arrived_s))
        return self._reply, copies

    def _watch_silence(self, since_s: float) -> None:
        now_s = self.transport.now_s()
        if now_s - since_s > SILENCE_S and self._silence_noticed_s == math.inf:
            self._silence_noticed_s = now_s
            self.on_silence(f"{self.transport.address} is silent; still trying")

    def _check_still_configured(self, name: str) -> None:
        if name not in _HARMLESS and self._configured_boot_id not in (None, self._boot_id):
            self._configured_boot_id = None
            raise NodeRebootedError(
                f"{self.transport.address} restarted, and has lost the settings just given"
            )

    def _begin(self, name: str, duration_s: float | None) -> None:
        self._follow(0)
        self._follow(self.command(name, duration_s=duration_s)["recording_id"])

    def _follow(self, recording_id: int) -> None:
        self._inbox = Inbox(recording_id, self.transport.bytes_per_second)
        self._recording_boot_id = self._boot_id
        # Why the rest of the recording can no longer come.
        self._why_gone = ""
        self._probes_sent_s.clear()
        if recording_id:
            self._probe_due_s = self._status_due_s = -math.inf
        self._arrived_s = self._overdue_s = math.inf
        self._usual_pause_s = 0.1
        while self._early:
            self._inbox.accept(self._early.popleft())

    def _is_following(self) -> bool:
        return self.recording_id != 0 and not self._inbox.has_ended

    def _exchange(self, timeout_s: float) -> None:
        line = self._line
        was_up = line.is_up
        if was_up:
            self._ask_what_is_due(self.transport.now_s())
            was_up = line.is_up
        received = line.receive(min(timeout_s, _LONGEST_READ_S))
        now_s = self.transport.now_s()
        if line.heard_s > self._silence_noticed_s:
            self._silence_noticed_s = math.inf
        for packet in received:
            self._dispatch(packet, now_s)
        if line.is_up and not was_up:
            self._status_due_s = -math.inf
            self._acknowledge(packets.RESEND_ALL if self._is_following() else None)
        else:
            self._acknowledge(self._inbox.missing_if_due(now_s))

    def _ask_what_is_due(self, now_s: float) -> None:
        line = self._line
        # A node that saves its battery sends in batches, and its radio sleeps unless it is spoken to.
        is_saving = bool(self.status.get("battery_save"))
        every_s = _SAVING_STATUS_EVERY_S if is_saving else _STATUS_EVERY_S
        wants_status = now_s >= self._status_due_s or (now_s >= self._overdue_s and not is_saving)
        is_timing = self.on_probe is not None and self._is_following() and (wants_status or not is_saving)
        # A probe is also the cheapest way to hear from a node that has nothing to say.
        if now_s >= self._probe_due_s and (is_timing or now_s - line.heard_s > every_s + 0.2):
            self._probe_due_s = now_s + max(_PROBE_EVERY_S, _SPACING * line.travel_s(_PROBE_BYTES))
            self._probe_number = (self._probe_number + 1) & packets.SEQUENCE_MASK
            self._probes_sent_s.pop((self._probe_number - 64) & packets.SEQUENCE_MASK, None)
            self._probes_sent_s[self._probe_number] = self.transport.now_s()
            probe = packets.build(packets.PROBE, b"", self.recording_id, self._probe_number)
            line.send(probe, expects_answer=True)
        if wants_status:
            self._status_due_s = now_s + max(every_s, _SPACING * line.travel_s(_STATUS_BYTES))
            self._overdue_s = math.inf
            line.send(packets.build(packets.STATUS), expects_answer=True)

    def _acknowledge(self, missing: int | None) -> None:
        if missing is not None:
            self._inbox.note_acknowledged(missing, self.transport.now_s())
            sequence, payload = self._inbox.expected & packets.SEQUENCE_MASK, struct.pack("<H", missing)
            self._line.send(packets.build(packets.ACK, payload, self.recording_id, sequence, self._host_id))

    def _dispatch(self, packet: Packet, now_s: float) -> None:
        if packet.kind < packets.COMMAND:
            if self.recording_id:
                self._inbox.accept(packet)
                self._note_arrival(now_s)
            else:
                self._early.append(packet)
        elif packet.kind == packets.REPLY:
            if (packet.recording_id, packet.sequence) == (self._host_id, self._command_number):
                self._reply = _json_object(packet) or self._reply
        elif packet.kind == packets.STATUS:
            self._note_status(_json_object(packet))
        elif packet.kind == packets.PROBE and packet.recording_id == self.recording_id and packet.payload:
            sent_s = self._probes_sent_s.pop(packet.sequence, None)
            if sent_s is not None and self.on_probe is not None:
                self.on_probe(sent_s, packet, now_s)

    def _note_arrival(self, now_s: float) -> None:
        """Nothing shows the loss of the latest packet but a status, so an unusual pause calls for one."""
        if now_s > self._arrived_s:
            self._usual_pause_s += (min(now_s - self._arrived_s, 1.0) - self._usual_pause_s) / 8
        self._arrived_s = now_s
        self._overdue_s = now_s + 0.05 + 3 * self._usual_pause_s + self._line.travel_s(2048)

    def _note_status(self, status: dict[str, Any]) -> None:
        counts = "boot_id", "recording_id", "sent", "acknowledged"
        if not all(isinstance(status.get(name), int) for name in counts):
            return
        self.status, self._boot_id = status, status["boot_id"]
        is_empty = status.get("state") != "recording" and status.get("buffer_fill") == 0
        if status["recording_id"] != self.recording_id:
            self._why_gone = "has begun another recording"
        elif is_empty or status["acknowledged"] > self._inbox.expected:
            self._why_gone = "no longer has the rest of the recording"
        elif self.recording_id:
            self._why_gone = ""
            # The status follows all that it counts as sent. After the end, this frees the node's buffer.
            self._acknowledge(self._inbox.missing_before(status["sent"]))

    def _why_unanswered(self, name: str, waited_s: float) -> str:
        version = self._line.parser.foreign_version
        if version is not None:
            return (
                f"{self.transport.address} speaks version {version} of the wire format, and this computer "
                f"version {packets.VERSION}; run `neurotap flash`, or update neurotap"
            )
        advice = (
            self._line.trouble or "check that it is on, and that `neurotap flash` has installed the firmware"
        )
        return f"{self.transport.address} did not answer `{name}` within {waited_s:.0f} s; {advice}"


def _json_object(packet: Packet) -> dict[str, Any]:
    """Empty for anything else: on a shared radio channel, a right CRC says little about the sender."""
    try:
        value = json.loads(packet.payload)
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}
