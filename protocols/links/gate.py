"""The node's half of the handshake, and the check of every later packet. See docs/security.md."""

import os
import struct
from hashlib import sha256

from protocols import packets
from protocols.links import wire


class Hmac:
    """HMAC-SHA256, for a key of at most 64 bytes. Stock MicroPython has none."""

    def __init__(self, key: bytes) -> None:
        # One operation on long integers, where a loop over the bytes would take a millisecond.
        padded = int.from_bytes(key, "little")
        self._inner = (padded ^ int.from_bytes(b"\x36" * 64, "little")).to_bytes(64, "little")
        self._outer = (padded ^ int.from_bytes(b"\x5c" * 64, "little")).to_bytes(64, "little")

    def of(self, message: "bytes | memoryview") -> bytes:
        inner = sha256(self._inner)
        inner.update(message)
        return sha256(self._outer + inner.digest()).digest()


def _same(first: bytes, second: bytes) -> bool:
    # `==` stops at the first byte that differs, and its timing would say which that was.
    return not int.from_bytes(first, "little") ^ int.from_bytes(second, "little")


class Gate:
    """Guards one link. Without the key, nothing that arrives changes its state: a UART is open to all."""

    def __init__(self, key: "Hmac | None", name: bytes) -> None:
        self.is_open = False
        self._key = key
        self._name = name
        self._nonce = os.urandom(wire.NONCE_BYTES)
        self._accepted_proof = b""
        self._session_key: Hmac | None = None
        self._counter = 0

    def answer(self, packet: packets.Packet) -> "bytes | None":
        """The reply to a HANDSHAKE packet, or None if it is malformed."""
        payload, key = packet.payload, self._key
        host_nonce = payload[: wire.NONCE_BYTES]
        transcript = host_nonce + self._nonce + self._name
        if packet.stream == wire.HELLO and len(payload) == wire.NONCE_BYTES:
            if key is None:
                return _step(wire.NO_KEY, host_nonce + self._name)
            return _step(wire.CHALLENGE, host_nonce + self._nonce + key.of(b"node" + transcript) + self._name)
        if key is None or packet.stream != wire.PROOF or len(payload) != wire.NONCE_BYTES + wire.PROOF_BYTES:
            return None
        if _same(payload[wire.NONCE_BYTES :], key.of(b"host" + transcript)):
            self._session_key = Hmac(key.of(b"link" + transcript))
            self._counter = 0
            self._nonce = os.urandom(wire.NONCE_BYTES)
            self._accepted_proof = payload
            self.is_open = True
        # A proof comes twice if the welcome was lost. That must not wind the counter back.
        return _step(wire.WELCOME if payload == self._accepted_proof else wire.REFUSED, host_nonce)

    def admits(self, packet: packets.Packet) -> bool:
        """True if the packet is the owner's, unchanged and new. Its payload then loses the signature."""
        payload = packet.payload
        length = len(payload) - wire.SIGNATURE_BYTES
        if self._session_key is None or length < 0:
            return False
        counter = struct.unpack_from("<I", payload, length)[0]
        if counter <= self._counter:
            return False
        tag = self._session_key.of(memoryview(packet.wire)[: packets.HEADER_BYTES + length + 4])
        if not _same(tag[: wire.TAG_BYTES], payload[length + 4 :]):
            return False
        self._counter = counter
        packet.payload = payload[:length]
        return True


def _step(step: int, payload: bytes) -> bytes:
    return packets.build(packets.HANDSHAKE, payload, 0, 0, 0, step)
