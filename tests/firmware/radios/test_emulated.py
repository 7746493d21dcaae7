"""The radios on stock MicroPython, on the emulated RP2040."""

import select
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from host_tools import keys
from host_tools.files import open_reader
from host_tools.model import Block, Gap
from host_tools.offline import capture
from host_tools.transport import Transport

pytestmark = pytest.mark.emulator
SETTINGS = {"front_end": {"chip": "rhd2132", "channels": 4, "rate_hz": 1000}, "codec": {"name": "fast"}}


def emulated_node(settings, board):
    from host_tools.emulator.node import EmulatedNode

    key_file = {keys.NODE_FILE: keys.key_for("neurotap", "emulated").node_file()}
    return EmulatedNode(settings | SETTINGS, board=board, files=key_file)


def carry_calls(node, calls, port, is_done):
    """Runs the board, and carries the calls that it makes inside the emulator to a port on loopback."""
    deadline_s = time.monotonic() + 300
    while not is_done():
        assert time.monotonic() < deadline_s
        node.run_for(0.005)
        if not calls:
            continue
        call = calls.pop(0)
        try:
            with socket.create_connection(("127.0.0.1", port)) as real:
                while not call.closed:
                    node.run_for(0.005)
                    real.sendall(call.received)
                    call.received.clear()
                    if select.select([real], [], [], 0.001)[0]:
                        if not (data := real.recv(4096)):
                            break
                        call.write(data)
        except ConnectionError:
            pass  # `record` is not listening yet, or has finished
        call.close()


def test_a_pico_w_dials_out_through_lwip_to_record_and_every_sample_is_right(tmp_path):
    from host_tools.emulator.wifi import HOST_IP, SSID

    node = emulated_node({"wifi": {"ssid": SSID, "password": "anything", "receiver": HOST_IP}}, "pico-w")
    calls = node.access_point.listening[7420] = []
    assert node.run_until(lambda: calls, 10)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    path = tmp_path / "dialled.ntap"
    command = [sys.executable, "-m", "host_tools", "record", f"listen://127.0.0.1:{port}", "-o", path]
    with subprocess.Popen(
        [*command, "--duration", "1"], cwd=Path(__file__).parents[3], stdin=subprocess.DEVNULL
    ) as record:
        try:
            carry_calls(node, calls, port, lambda: record.poll() is not None)
        finally:
            record.kill()
    assert record.returncode == 0
    items = list(open_reader(path).items())
    assert not any(isinstance(item, Gap) for item in items)
    samples = np.concatenate([item.samples for item in items if isinstance(item, Block)])
    assert samples.std() > 1
    assert np.array_equal(samples, node.models["front_end"].expected()[:1000])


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

    node.run_for(3)
    recorded = capture(Modem(), duration_s=0.5)
    assert np.array_equal(recorded.samples(), node.models["front_end"].expected()[:500])
    assert (recorded.status["resent"], recorded.status["refused_packets"]) == (0, 0)
