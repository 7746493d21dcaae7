"""A simulated node with its radios on, and transports to it that run on the node's virtual time."""

import contextlib
import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from host_tools.link.connection import Connection
from host_tools.model import Block, RecordingInfo, StreamInfo
from host_tools.recording.receiver import Receiver
from host_tools.simulator.air import air_of
from host_tools.simulator.node import SimulatedNode
from host_tools.simulator.serve import install_key, serve
from host_tools.transport import Transport
from host_tools.transports.tcp import TcpTransport

WIFI = {"ssid": "laboratory", "password": "correct horse"}


class Noise:
    """A source in which no stretch looks like another, so that a misplaced sample shows."""

    def __init__(self, duration_s, channels=4, rate_hz=250):
        shape = round(duration_s * rate_hz), channels
        self.samples = np.random.default_rng(channels).integers(-2000, 2000, shape, dtype=np.int16)
        described = {"labels": [f"e{number}" for number in range(channels)], "unit": "uV", "step": 1.0}
        self.info = RecordingInfo((StreamInfo.from_wire(described | {"rate": [rate_hz, 1]}),))
        self.duration_s = duration_s

    def items(self):
        yield Block(0, 0, self.samples)


def keyed_node(settings, source=None, **options):
    node = SimulatedNode({"codec": {"name": "raw"}} | settings, source=source or Noise(600), **options)
    install_key(node)
    return node


@contextlib.contextmanager
def served(node, speed=None, faults=None):
    """Runs the node on a thread, against the wall clock, and gives its address."""
    ready, stop = queue.Queue(), threading.Event()
    with node, ThreadPoolExecutor(1) as pool:
        serving = pool.submit(serve, node, "127.0.0.1", 0, speed, faults, ready.put, stop)
        try:
            yield ready.get(timeout=60)
        finally:
            stop.set()
            serving.result()


def tcp_address(node):
    return air_of(node.hardware).addresses["tcp", 7420]


class NodeTimeTransport(Transport):
    """Makes another transport's reads run the node."""

    def __init__(self, node, transport):
        self.node, self.inner = node, transport
        self.address, self.bytes_per_second = transport.address, transport.bytes_per_second
        self.open, self.write, self.close = transport.open, transport.write, transport.close

    def read(self, timeout_s):
        deadline_s = self.now_s() + timeout_s
        while True:
            self.node.step()
            if (data := self.inner.read(0)) or self.now_s() >= deadline_s:
                return data

    def now_s(self):
        return self.node.hardware.clock.true_s

    def wait(self, duration_s):
        self.node.run_for(duration_s)


def over_tcp(node):
    return NodeTimeTransport(node, TcpTransport(*tcp_address(node)))


def over_uart(node):
    class FarEnd(Transport):
        address = "the UART"
        bytes_per_second = node.firmware.settings["uart"]["baud"] / 10

        def uart(self):
            return node.hardware.devices["uart", 0 if node.hardware.port == "rp2" else 1]

        def read(self, timeout_s):
            return self.uart().outgoing.take()

        def write(self, data):
            self.uart().incoming.put(data)

    return NodeTimeTransport(node, FarEnd())


def started(transport, **options):
    connection = Connection(transport, **options)
    connection.open()
    receiver = Receiver(connection, offline=True)
    receiver.start()
    return connection, receiver


def poll_for(receiver, duration_s):
    """What arrives in that time, or until the recording ends."""
    items, end_s = [], receiver.now_s() + duration_s
    while not receiver.finished and receiver.now_s() < end_s:
        items += receiver.poll()
    return items


def samples_in(items, source):
    """The blocks at their own indices, in an array of the source's shape."""
    samples = np.zeros_like(source.samples)
    for block in (item for item in items if isinstance(item, Block)):
        samples[block.first_index : block.first_index + block.frames] = block.samples
    return samples
