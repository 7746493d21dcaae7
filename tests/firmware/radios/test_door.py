"""Strangers and bad packets at a simulated node's own radios, while its owner records."""

import contextlib
import random
import socket

import numpy as np
import pytest

from host_tools.errors import InputError, LinkError
from host_tools.link import keys
from host_tools.link.authentication import AuthenticatedTransport
from host_tools.link.connection import Connection
from host_tools.recording.offline import capture
from host_tools.recording.receiver import Receiver
from protocols import packets
from protocols.links import wire
from tests.support.radios import (
    WIFI,
    Noise,
    keyed_node,
    over_tcp,
    over_uart,
    poll_for,
    samples_in,
    started,
    tcp_address,
)

SOURCE = Noise(12)
STOP = packets.build(packets.COMMAND, b'{"command":"stop"}', 5, 1)
HELLO = packets.build(packets.HANDSHAKE, bytes(16), stream=wire.HELLO)


@pytest.fixture
def node():
    with keyed_node({"wifi": WIFI, "uart": {}, "node": {"name": "rat-1"}}, SOURCE) as node:
        yield node


@pytest.fixture
def stranger(node):
    with contextlib.ExitStack() as sockets:
        yield lambda: sockets.enter_context(socket.create_connection(tcp_address(node)))


def assert_whole(receiver, items=()):
    items = [*items, *poll_for(receiver, 60)]
    assert items[-1].reason == "source-ended"
    assert np.array_equal(samples_in(items, SOURCE), SOURCE.samples)


def answers_to(caller):
    caller.settimeout(10)
    return packets.Parser().feed(caller.recv(65536))


def keep_writes(transport):
    writes, write = [], transport.write
    transport.write = lambda data: (writes.append(data), write(data))
    return writes


def test_nothing_but_the_name_is_served_before_the_handshake(node, stranger):
    connection, receiver = started(over_tcp(node))
    ack = packets.build(packets.ACK, b"\xff\xff", connection.recording_id)
    caller = stranger()
    caller.sendall(STOP + packets.build(packets.STATUS) + packets.build(packets.PROBE) + ack + HELLO)
    items = poll_for(receiver, 2)
    (answer,) = answers_to(caller)
    assert (answer.stream, answer.payload[64:]) == (wire.CHALLENGE, b"rat-1")
    assert connection.status["refused_packets"] == 4
    assert_whole(receiver, items)


def test_a_host_with_the_wrong_key_is_told_so_and_the_recording_goes_on(node):
    _, receiver = started(over_tcp(node))
    keys.key_for("rat-1", "simulator:rat-1", renew=True)
    with pytest.raises(LinkError, match="no key for the node rat-1"):
        Connection(over_tcp(node)).open()
    assert_whole(receiver)


def test_a_node_without_a_key_says_so(node):
    node.hardware.files[keys.NODE_FILE] = b'{"version": 1, "key": "00"}'
    with pytest.raises(LinkError, match="rat-1 has no key"):
        Connection(over_tcp(node)).open()


@pytest.mark.parametrize("over", [over_tcp, over_uart])
def test_a_replayed_and_a_changed_command_are_refused_and_the_recording_goes_on(node, over):
    transport = over(node)
    writes = keep_writes(transport)
    connection, receiver = started(transport)
    connection.stop()
    recorded_stop = next(each for each in writes if b'"stop"' in each)
    poll_for(receiver, 1)
    receiver = Receiver(connection, offline=True)
    receiver.start()

    transport.write(recorded_stop)
    honest_write, transport.write = transport.write, writes.append
    connection.send(packets.build(packets.COMMAND, b'{"command":"stay"}', 5, 1))
    transport.write = honest_write
    # With a counter that the node has not seen, and a CRC that is right again.
    held_back = packets.Packet(writes[-1])
    transport.write(packets.build(packets.COMMAND, held_back.payload.replace(b"stay", b"stop"), 5, 1))
    assert_whole(receiver)
    assert connection.status["refused_packets"] == 2


def test_a_whole_recorded_conversation_starts_nothing(node, stranger):
    transport = over_tcp(node)
    writes = keep_writes(transport)
    capture(transport, duration_s=0.5)
    caller = stranger()
    for each in writes:
        with contextlib.suppress(ConnectionError):
            caller.sendall(each)
        node.run_for(0.1)
        assert node.firmware.recording is None
    assert [packet.stream for packet in answers_to(caller)] == [wire.CHALLENGE, wire.REFUSED]


def test_strangers_neither_disturb_a_recording_nor_lock_the_owner_out(node, stranger):
    generator = random.Random(2)
    for _ in range(10):
        stranger()
    connection, receiver = started(over_tcp(node))
    items = []
    for _ in range(20):
        for rubbish in b"", generator.randbytes(5000), packets.SYNC * 2000, HELLO * 100, STOP[:9]:
            stranger().sendall(rubbish)
        items += poll_for(receiver, 0.3)
        assert len(node.firmware.server.door.strangers) <= 4  # the UART is one
    assert connection.reconnections == 0
    connection.transport.close()
    assert_whole(receiver, items)
    assert connection.reconnections == 1
    assert node.firmware.error is None


def test_a_stranger_who_only_holds_the_socket_is_hung_up_on(node, stranger):
    caller = stranger()
    node.run_for(9)
    caller.settimeout(10)
    assert caller.recv(1) == b""


def test_noise_and_cut_off_packets_on_a_uart_do_not_stall_the_owner(node):
    transport = over_uart(node)
    connection, receiver = started(transport)
    cut_off = packets.build(packets.COMMAND, bytes(8000))[:30]
    items = []
    for rubbish in HELLO, STOP, random.Random(1).randbytes(500), cut_off:
        transport.write(rubbish)
        items += poll_for(receiver, 1.5)
        assert node.firmware.outbox.kept() <= 2
    assert_whole(receiver, items)
    assert connection.reconnections == 0


def test_hellos_on_a_uart_do_not_crowd_the_recording_out():
    source = Noise(40, channels=1)
    with keyed_node({"uart": {"baud": 19200}}, source) as node:
        transport = over_uart(node)
        connection, receiver = started(transport)
        for _ in range(100):
            transport.write(HELLO)
            transport.wait(0.04)
            receiver.poll(0)
        assert connection.link_state == "connected"
        assert receiver.duration_s > node.firmware.recording.pipeline.next_index / 250 - 0.5


def test_a_packet_that_finds_no_memory_does_not_end_the_recording(node):
    transport = over_uart(node)
    _, receiver = started(transport)
    parser = node.firmware.server.receiver._parser

    def fail_once(data):
        del parser.feed
        raise MemoryError

    parser.feed = fail_once
    assert_whole(receiver)


def test_a_long_command_gets_through_a_connection_that_is_slower_than_planned(node):
    transport = over_tcp(node)
    write = transport.write

    def write_slowly(data):
        for start in range(0, len(data), 100):
            write(data[start : start + 100])
            transport.wait(0.1)

    transport.write = write_slowly
    with Connection(transport) as connection:
        assert connection.command("status", padding="x" * 4000)["state"] == "idle"
        assert connection.reconnections == 0


def test_a_fourth_owner_displaces_an_idle_one_but_never_the_receiver(node):
    connection, receiver = started(over_tcp(node))
    with contextlib.ExitStack() as others:
        for _ in range(5):
            other = others.enter_context(Connection(over_tcp(node)))
            with pytest.raises(InputError, match="another computer is recording"):
                other.stop()
        assert len(node.firmware.server.sessions) == 1 + 3
    assert_whole(receiver)
    assert connection.reconnections == 0


def test_requests_past_50_a_second_are_refused(node):
    transport = AuthenticatedTransport(over_tcp(node))
    transport.open()
    answered = []
    node.firmware.answer_probe = lambda number: answered.append(number) or b"."
    started_s = transport.now_s()
    for number in range(400):
        transport.write(packets.build(packets.PROBE, sequence=number))
        if number % 4 == 3:
            transport.wait(0.01)
    assert len(answered) == pytest.approx(50 + 50 * (transport.now_s() - started_s), abs=3)
    assert node.firmware.server.door.refused_packets == 400 - len(answered)
    transport.close()


def test_a_packet_past_the_size_limit_is_passed_over(node):
    transport = AuthenticatedTransport(over_tcp(node))
    transport.open()
    for size, answers in (packets.MAX_COMMAND_BYTES + 1, 0), (packets.MAX_COMMAND_BYTES, 1):
        transport.write(packets.build(packets.COMMAND, b'{"command":"stop"}'.ljust(size), 5, 1))
        assert len(packets.Parser().feed(transport.read(0.2))) == answers
    transport.close()


def test_no_radio_code_is_loaded_without_a_radio():
    with keyed_node({}, SOURCE) as node:
        node.reboot()
        capture(node, duration_s=0.5)
        loaded = [name for name in node.sandbox.modules if "radios" in name or "links." in name]
        assert loaded == ["protocols.links.usb"]
