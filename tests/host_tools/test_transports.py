import contextlib
import os
import socket

import numpy as np
import pytest
import serial

from host_tools.errors import InputError, LinkError
from host_tools.link.connection import Connection
from host_tools.recording.offline import capture
from host_tools.transports import discovery, host_and_port, transport_for
from tests.support.radios import Noise, keyed_node, served


@pytest.mark.parametrize(
    ("given", "shown", "is_console"),
    [
        ("tcp://Rat-1.local", "tcp://rat-1.local:7420", False),
        (" TCP://127.0.0.1:9/", "tcp://127.0.0.1:9", False),
        ("tcp://[::1]:9", "tcp://[::1]:9", False),
        ("ble://rat 1", "ble://rat 1", False),
        ("uart://COM3?baud=9600", "uart://COM3?baud=9600", False),
        ("COM3", "COM3", True),
        ("socket://127.0.0.1:9", "socket://127.0.0.1:9", True),
    ],
)
def test_addresses(given, shown, is_console):
    transport = transport_for(given)
    assert (transport.address, transport.is_console) == (shown, is_console)


@pytest.mark.parametrize(
    "address",
    [
        "",
        "tcp://",
        "tcp://a:b",
        "tcp://a:70000",
        "tcp://a..b",
        "tcp://a/b",
        "ble://",
        "uart://COM3",
        "ftp://a",
    ],
)
def test_a_bad_address_is_a_users_mistake(address):
    with pytest.raises(InputError):
        transport_for(address)


def test_a_serial_port_that_is_missing_is_explained(tmp_path):
    with pytest.raises(LinkError, match="no such port"):
        Connection(transport_for(str(tmp_path / "ttyACM0"))).open()


def test_rts_is_dropped_before_a_port_closes_so_that_no_esp32_is_reset(monkeypatch):
    port = serial.serial_for_url("loop://")
    monkeypatch.setattr(serial, "serial_for_url", lambda *_, **__: port)
    with contextlib.closing(transport_for("COM3")) as transport:
        transport.open()
        assert port.rts
    assert (port.rts, port.dtr, port.is_open) == (False, True, False)


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_serial_port_carries_every_byte_and_has_one_user():
    board, port = os.openpty()
    with contextlib.closing(transport_for(os.ttyname(port))) as transport:
        transport.open()
        with pytest.raises(OSError, match="another program"):
            transport_for(os.ttyname(port)).open()
        os.write(board, bytes(range(256)))
        received = b""
        while len(received) < 256:
            received += transport.read(10)
        assert received == bytes(range(256))
        transport.write(b"\n\x03")
        assert os.read(board, 2) == b"\n\x03"
        os.close(board)
        with pytest.raises(OSError):
            transport.read(10)
    os.close(port)


def test_a_radio_modem_on_a_serial_port_shakes_hands_and_records():
    source = Noise(5)
    with served(keyed_node({}, source)) as address:
        modem = transport_for(f"uart://{address.replace('tcp', 'socket')}?baud=921600")
        assert np.array_equal(capture(modem).samples(), source.samples)


def test_a_local_name_that_the_computer_cannot_resolve_is_asked_for(monkeypatch):
    look_up = socket.getaddrinfo

    def only_loopback(host, *rest):
        if host != "127.0.0.1":
            raise socket.gaierror(-2, "no such host")
        return look_up(host, *rest)

    monkeypatch.setattr(socket, "getaddrinfo", only_loopback)
    monkeypatch.setattr(discovery, "answering_nodes", lambda *_: [(b"Rat-1", "127.0.0.1", 0)])
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
        with contextlib.closing(transport_for(f"tcp://rat-1.local:{port}")) as transport:
            transport.open()
            server.accept()[0].close()
        with pytest.raises(socket.gaierror):
            transport_for(f"tcp://rat-2.local:{port}").open()


def test_a_listening_host_takes_the_newest_call_first_and_refuses_a_port_in_use():
    with contextlib.closing(transport_for("listen://127.0.0.1:0")) as transport:
        with pytest.raises(InputError, match="cannot listen"):
            transport_for(transport.address)
        target = host_and_port(transport.address.removeprefix("listen://"))
        with socket.create_connection(target) as older, socket.create_connection(target) as newer:
            for caller, word in (older, b"old"), (newer, b"new"):
                caller.sendall(word)
            for word in b"new", b"old":
                transport.open()
                assert transport.read(10) == word
