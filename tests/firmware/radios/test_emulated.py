"""The radios on stock MicroPython, on the emulated RP2040."""

import select
import socket

import numpy as np
import pytest

from host_tools.files import open_reader
from host_tools.link import keys
from host_tools.model import Block, Gap
from host_tools.recording.offline import capture
from host_tools.transport import Transport
from host_tools.transports.tcp import ListeningTransport
from tests.support.radios import poll_for, started

pytestmark = pytest.mark.emulator
SETTINGS = {"front_end": {"chip": "rhd2132", "channels": 4, "rate_hz": 1000}, "codec": {"name": "fast"}}


def emulated_node(settings, board):
    from host_tools.emulator.node import EmulatedNode

    key_file = {keys.NODE_FILE: keys.key_for("neurotap", "emulated").node_file()}
    return EmulatedNode(settings | SETTINGS, board=board, files=key_file)


class BridgedListener(ListeningTransport):
    """Listens on loopback, and carries there the call that the board makes inside the emulator.

    It keeps the board's time, because the emulator may be far too slow for the wall clock's timeouts.
    """

    def __init__(self, node, calls):
        super().__init__("127.0.0.1", 0)
        self._node, self._calls = node, calls
        self.now_s, self.wait = lambda: node.now_s, node.run_for

    def open(self):
        assert self._node.run_until(lambda: self._calls, 10)
        self._call, self._bridge = self._calls.pop(), socket.create_connection(self._bound)
        super().open()

    def read(self, timeout_s):
        if select.select([self._bridge], [], [], 0)[0]:
            self._call.write(self._bridge.recv(65536))
        self._node.run_until(lambda: self._call.received, timeout_s)
        self._bridge.sendall(self._call.received)
        self._call.received.clear()
        return super().read(0)

    def close(self):
        super().close()
        self._bridge.close()


def test_a_pico_w_dials_out_through_lwip_to_record_and_every_sample_is_right(cli, monkeypatch, tmp_path):
    from host_tools.emulator.wifi import HOST_IP, SSID

    node = emulated_node({"wifi": {"ssid": SSID, "password": "anything", "receiver": HOST_IP}}, "pico-w")
    calls = node.access_point.listening[7420] = []
    monkeypatch.setattr(
        "host_tools.transports.tcp.ListeningTransport", lambda *_: BridgedListener(node, calls)
    )
    path = tmp_path / "dialled.ntap"
    result = cli("record", "listen://127.0.0.1:0", "-o", path, "--duration", 0.6)
    assert result.exit_code == 0, result.stderr
    items = list(open_reader(path).items())
    assert not any(isinstance(item, Gap) for item in items)
    samples = np.concatenate([item.samples for item in items if isinstance(item, Block)])
    assert samples.std() > 1
    assert np.array_equal(samples, node.models["front_end"].expected()[:600])


@pytest.mark.parametrize("block_ms", [20, 250], ids=["many small packets", "a few large ones"])
def test_an_outage_that_the_buffer_covers_does_not_make_lwip_hold_up_the_node(block_ms):
    from host_tools.emulator.wifi import SSID

    settings = {"wifi": {"ssid": SSID, "password": "anything"}, "node": {"block_ms": block_ms}}
    node = emulated_node(settings, "pico-w")
    assert node.run_until(lambda: node.access_point.has_guest, 10)
    connection, receiver = started(node.wifi_transport())
    items = poll_for(receiver, 0.3)
    node.access_point.in_range = False
    items += poll_for(receiver, 4)
    node.access_point.in_range = True
    items += poll_for(receiver, 2)
    assert connection.reconnections == 1
    assert not any(isinstance(item, Gap) for item in items)
    samples = np.concatenate([item.samples for item in items if isinstance(item, Block)])
    assert len(samples) > 5500
    assert np.array_equal(samples, node.models["front_end"].expected()[: len(samples)])


def test_a_pico_records_through_its_uart():
    node = emulated_node({"uart": {"baud": 230400}}, "pico")
    uart, received, unsent = node.mcu.uart[0], bytearray(), bytearray()
    uart.on_byte = received.append

    class Modem(Transport):
        now_s, wait = staticmethod(lambda: node.now_s), staticmethod(node.run_for)
        write = staticmethod(unsent.extend)

        def read(self, timeout_s):
            for byte in unsent[:8]:
                uart.feed_byte(byte)
            del unsent[:8]
            node.run_for(0.001)
            data = bytes(received)
            received.clear()
            return data

    node.run_for(1)
    recorded = capture(Modem(), duration_s=0.5)
    assert np.array_equal(recorded.samples(), node.models["front_end"].expected()[:500])
    assert (recorded.status["resent"], recorded.status["refused_packets"]) == (0, 0)
