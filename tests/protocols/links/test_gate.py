"""The node's gate, against the standard library's HMAC and the bytes in docs/security.md."""

import hmac
import random
import struct

import pytest

from host_tools.link.authentication import signed
from protocols import packets
from protocols.links import wire
from protocols.links.gate import Gate, Hmac
from tests.support.unix_port import run_micropython

KEY = bytes(range(32))
HOST_NONCE = b"H" * 16
COMMAND = packets.build(packets.COMMAND, b'{"command": "stop"}', 7, 1)


def step(gate, number, payload):
    answer = gate.answer(packets.Packet(packets.build(packets.HANDSHAKE, payload, stream=number)))
    return answer and packets.Packet(answer)


def shake_hands(gate, key=KEY):
    """The proof that was sent, the answer to it, and the session's key."""
    transcript = HOST_NONCE + step(gate, wire.HELLO, HOST_NONCE).payload[16:32] + b"rat-1"
    proof = HOST_NONCE + hmac.digest(key, b"host" + transcript, "sha256")
    return proof, step(gate, wire.PROOF, proof).stream, hmac.digest(key, b"link" + transcript, "sha256")


def admits(gate, packet_bytes):
    return gate.admits(packets.Packet(packet_bytes))


@pytest.fixture
def gate():
    return Gate(Hmac(KEY), b"rat-1")


def test_hmac_agrees_with_the_standard_library():
    generator = random.Random(1)
    for size in range(200):
        key, message = generator.randbytes(size % 65), generator.randbytes(size)
        assert Hmac(key).of(message) == hmac.digest(key, message, "sha256")


@pytest.mark.unix_port
def test_hmac_is_the_same_on_micropython():
    # A key of pad bytes makes the long integer short, which is where `to_bytes` might differ.
    keys = [KEY, b"\x36" * 64, b"\xff" * 32]
    script = f"from protocols.links.gate import Hmac\nfor key in {keys}: print(Hmac(key).of(b'abc').hex())"
    assert run_micropython(script).split() == [hmac.digest(key, b"abc", "sha256").hex() for key in keys]


def test_the_challenge_proves_the_nodes_key_and_name(gate):
    payload = step(gate, wire.HELLO, HOST_NONCE).payload
    assert (payload[:16], payload[64:]) == (HOST_NONCE, b"rat-1")
    assert payload[32:64] == hmac.digest(KEY, b"node" + payload[:32] + b"rat-1", "sha256")
    assert not gate.is_open


def test_a_signature_has_the_documented_bytes():
    sent = signed(COMMAND, 5, KEY)
    assert sent[20:-24] == packets.Packet(COMMAND).payload
    assert sent[-24:-20] == struct.pack("<I", 5)
    assert sent[-20:-4] == hmac.digest(KEY, sent[:-20], "sha256")[:16]


def test_the_owners_packet_comes_out_as_it_went_in(gate):
    _, answer, session_key = shake_hands(gate)
    packet = packets.Packet(signed(COMMAND, 1, session_key))
    assert answer == wire.WELCOME
    assert gate.admits(packet)
    assert packet.payload == packets.Packet(COMMAND).payload


def test_a_wrong_key_is_refused(gate):
    _, answer, session_key = shake_hands(gate, bytes(32))
    assert answer == wire.REFUSED
    assert not gate.is_open
    assert not admits(gate, signed(COMMAND, 1, session_key))


def test_the_nodes_own_proof_is_no_use_to_a_host(gate):
    challenge = step(gate, wire.HELLO, HOST_NONCE).payload
    assert step(gate, wire.PROOF, HOST_NONCE + challenge[32:64]).stream == wire.REFUSED


def test_a_counter_must_rise_but_may_skip(gate):
    session_key = shake_hands(gate)[2]
    admitted = [admits(gate, signed(COMMAND, counter, session_key)) for counter in (0, 1, 1, 9, 8, 10)]
    assert admitted == [False, True, False, True, False, True]


def test_no_bit_of_a_packet_can_change(gate):
    sent = signed(COMMAND, 1, shake_hands(gate)[2])
    for bit in range(8 * (len(sent) - 4)):
        changed = bytearray(sent)
        changed[bit // 8] ^= 1 << bit % 8
        assert not admits(gate, bytes(changed))
    assert admits(gate, sent)


def test_a_repeated_proof_is_welcomed_but_does_not_wind_the_counter_back(gate):
    proof, _, session_key = shake_hands(gate)
    assert admits(gate, signed(COMMAND, 1, session_key))
    assert step(gate, wire.PROOF, proof).stream == wire.WELCOME
    assert not admits(gate, signed(COMMAND, 1, session_key))


def test_a_recorded_conversation_is_no_use_later(gate):
    proof, _, session_key = shake_hands(gate)
    shake_hands(gate)
    for later in gate, Gate(Hmac(KEY), b"rat-1"):
        step(later, wire.HELLO, HOST_NONCE)
        assert step(later, wire.PROOF, proof).stream == wire.REFUSED
        assert not admits(later, signed(COMMAND, 1, session_key))


def test_a_strangers_handshake_on_a_shared_link_leaves_the_owner_in(gate):
    session_key = shake_hands(gate)[2]
    shake_hands(gate, bytes(32))
    assert admits(gate, signed(COMMAND, 1, session_key))


def test_malformed_steps_get_no_answer(gate):
    for number, size in (wire.HELLO, 0), (wire.HELLO, 17), (wire.PROOF, 16), (wire.WELCOME, 16), (99, 48):
        assert step(gate, number, bytes(size)) is None


def test_a_node_without_a_key_lets_nobody_in():
    gate = Gate(None, b"rat-1")
    assert step(gate, wire.HELLO, HOST_NONCE).stream == wire.NO_KEY
    assert step(gate, wire.PROOF, bytes(48)) is None
    assert not admits(gate, signed(COMMAND, 1, b""))
