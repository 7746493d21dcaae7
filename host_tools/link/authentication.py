"""The host's half of the handshake, and the signature on all it sends. docs/security.md has the bytes."""

import errno
import hmac
import secrets
import struct

from host_tools.errors import NeurotapError
from host_tools.link import keys
from host_tools.transport import Transport
from protocols import packets
from protocols.links import wire

_STEP_TIMEOUT_S = 1.5
_REPEAT_AFTER_S = 0.25
# A step and its answer, with room for the node's name.
_STEP_BYTES = 200


class UnknownNodeError(NeurotapError):
    """The node that answered holds none of this computer's keys."""


def printable_name(name: bytes) -> str:
    """A name that anyone may have sent, made safe for a terminal."""
    return "".join(each if each.isprintable() else "?" for each in name[:64].decode(errors="replace"))


def signed(packet_bytes: bytes, counter: int, session_key: bytes) -> bytes:
    """The packet with a counter and a tag behind its payload."""
    packet = packets.Packet(packet_bytes)
    header = packet.recording_id, packet.sequence, packet.index, packet.stream
    payload = packet.payload + struct.pack("<I", counter)
    # The tag covers the header as it is sent, and the length there counts the tag.
    covered = packets.build(packet.kind, payload + bytes(wire.TAG_BYTES), *header)[: -wire.TAG_BYTES - 4]
    tag = hmac.digest(session_key, covered, "sha256")[: wire.TAG_BYTES]
    return packets.build(packet.kind, payload + tag, *header)


class AuthenticatedTransport(Transport):
    """A radio transport on which `open` shakes hands and `write`, given one packet, signs it."""

    def __init__(self, transport: Transport) -> None:
        self.address = transport.address
        self.bytes_per_second = transport.bytes_per_second
        self.patience_s = transport.patience_s
        self.takes_calls = transport.takes_calls
        # Once known, no other will do: a recording must not resume on another of the user's nodes.
        self.key: keys.NodeKey | None = None
        self._transport = transport
        self._session_key: bytes | None = None
        self._counter = 0
        self._parser = packets.Parser()

    def open(self) -> None:
        self._session_key = None
        self._transport.open()
        self._parser = packets.Parser(_STEP_BYTES)
        nonce = secrets.token_bytes(wire.NONCE_BYTES)
        step, answer = self._exchange(wire.HELLO, nonce, (wire.CHALLENGE, wire.NO_KEY))
        if step == wire.NO_KEY:
            raise UnknownNodeError(f"the node {printable_name(answer)} has no key; flash it again")
        node_nonce, answer = answer[: wire.NONCE_BYTES], answer[wire.NONCE_BYTES :]
        node_proof, name = answer[: wire.PROOF_BYTES], answer[wire.PROOF_BYTES :]
        transcript = nonce + node_nonce + name
        key = self._key_that_gives(node_proof, transcript, printable_name(name))
        proof = hmac.digest(key.secret, b"host" + transcript, "sha256")
        if self._exchange(wire.PROOF, nonce + proof, (wire.WELCOME, wire.REFUSED))[0] == wire.REFUSED:
            # The node has shown that the key is right, so its challenge was out of date.
            raise ConnectionRefusedError(errno.EACCES, "the node refused the handshake")
        self.key = key
        self._session_key = hmac.digest(key.secret, b"link" + transcript, "sha256")
        self._counter = 0

    def read(self, timeout_s: float) -> bytes:
        self._check_open()
        return self._transport.read(timeout_s)

    def write(self, data: bytes) -> None:
        self._counter += 1
        self._transport.write(signed(data, self._counter, self._check_open()))

    def close(self) -> None:
        self._session_key = None
        self._transport.close()

    def now_s(self) -> float:
        return self._transport.now_s()

    def wait(self, duration_s: float) -> None:
        self._transport.wait(duration_s)

    def _check_open(self) -> bytes:
        if self._session_key is None or self._counter >= 1 << 32:
            raise OSError(errno.ENOTCONN, "not connected")
        return self._session_key

    def _key_that_gives(self, node_proof: bytes, transcript: bytes, name: str) -> keys.NodeKey:
        for key in [self.key] if self.key else keys.registered():
            if hmac.compare_digest(node_proof, hmac.digest(key.secret, b"node" + transcript, "sha256")):
                return key
        if self.key:
            raise UnknownNodeError(f"another node, called {name}, now answers there")
        raise UnknownNodeError(
            f"this computer has no key for the node {name}. Run `neurotap key export`"
            " on the computer that flashed it and `neurotap key import` here, or flash it again"
        )

    def _exchange(self, step: int, payload: bytes, answers: tuple[int, int]) -> tuple[int, bytes]:
        """Repeat a step until it is answered. Returns the answer's step, and what follows its nonce."""
        travel_s = _STEP_BYTES / self.bytes_per_second
        repeat_at_s = self.now_s()
        deadline_s = repeat_at_s + _STEP_TIMEOUT_S + 4 * travel_s
        while (now_s := self.now_s()) < deadline_s:
            if now_s >= repeat_at_s:
                self._transport.write(packets.build(packets.HANDSHAKE, payload, stream=step))
                repeat_at_s = now_s + _REPEAT_AFTER_S + travel_s
            for packet in self._parser.feed(self._transport.read(max(0.001, repeat_at_s - now_s))):
                is_answer = packet.kind == packets.HANDSHAKE and packet.stream in answers
                if is_answer and packet.payload.startswith(payload[: wire.NONCE_BYTES]):
                    return packet.stream, packet.payload[wire.NONCE_BYTES :]
            if self._parser.foreign_version is not None:
                raise UnknownNodeError(
                    f"the node speaks protocol {self._parser.foreign_version}, and this"
                    f" neurotap speaks {packets.VERSION}; flash it again"
                )
        raise TimeoutError(errno.ETIMEDOUT, "no answer to the handshake")
