"""The network that an emulated Pico W joins. It is all inside this process, and opens no socket."""

from collections.abc import Callable
from typing import Any

from rp2040py.external.cyw43 import Cyw43439, nat, net

# Any password is accepted.
SSID = "RP2040PY-GUEST"
HOST_IP = "10.0.0.1"
NODE_IP = "10.0.0.2"

_SEGMENT_BYTES = 536
_WINDOW_BYTES = 65535
_SEQUENCE_MASK = 0xFFFFFFFF


class AccessPoint:
    """Answers ARP and DHCP, and is the host's end of TCP connections. Nothing is ever lost."""

    def __init__(self, mcu: Any, on_news: Callable[[], None]) -> None:
        # Ports on which the node may call the host, and the connections that it has opened to them.
        self.listening: dict[int, list[TcpConnection]] = {}
        self._on_news = on_news
        self._responders = nat.ArpResponder(), nat.DhcpServer()
        self._connections: dict[tuple[int, int], TcpConnection] = {}
        self._node_mac = b"\xff" * 6
        self._last_port = 49152
        radio: Any = Cyw43439()
        radio.attach(mcu)
        self._bus = radio.bus
        # In place of rp2040py's bridge, which would relay to whatever address the node names.
        self._bus.nat_bridge = self

    def connect(self, node_port: int) -> "TcpConnection":
        """Call a port on the node."""
        self._last_port += 1
        connection = self._add(self._last_port, node_port)
        connection.send_segment(net.TCP_SYN)
        return connection

    def reset(self) -> None:
        """The node has left the network."""
        for connection in self._connections.values():
            connection.closed = True
        self._connections.clear()

    def handle_outbound_ethernet_frame(self, data: bytes) -> None:
        frame = net.parse_ethernet(data)
        if frame is None:
            return
        self._node_mac = frame.src_mac
        for responder in self._responders:
            if reply := responder.maybe_handle(frame):
                self._bus.queue_rx_ethernet_frame(reply)
                return
        packet = net.parse_ipv4(frame.payload) if frame.ethertype == net.ETHERTYPE_IPV4 else None
        if packet and packet.proto == net.IP_PROTO_TCP and packet.dst_ip == nat.GATEWAY_IP:
            self._handle_segment(net.parse_tcp(packet.payload))

    def _handle_segment(self, segment: Any) -> None:
        connection = self._connections.get((segment.dst_port, segment.src_port))
        if connection is None and segment.flags == net.TCP_SYN and segment.dst_port in self.listening:
            connection = self._add(segment.dst_port, segment.src_port)
            self.listening[segment.dst_port].append(connection)
        if connection is not None:
            connection.handle(segment)
            self._on_news()

    def _add(self, host_port: int, node_port: int) -> "TcpConnection":
        def send(sequence: int, acknowledged: int, flags: int, payload: bytes) -> None:
            addresses = nat.GATEWAY_IP, nat.GUEST_IP
            segment = net.pack_tcp(
                *addresses, host_port, node_port, sequence, acknowledged, flags, _WINDOW_BYTES, payload,
                mss=1460 if flags & net.TCP_SYN else None,
            )  # fmt: skip
            packet = net.pack_ipv4(*addresses, net.IP_PROTO_TCP, segment)
            self._bus.queue_rx_ethernet_frame(
                net.pack_ethernet(self._node_mac, nat.GATEWAY_MAC, net.ETHERTYPE_IPV4, packet)
            )

        connection = self._connections[host_port, node_port] = TcpConnection(send)
        return connection


class TcpConnection:
    def __init__(self, send: Callable[[int, int, int, bytes], None]) -> None:
        self.received = bytearray()
        self.established = False
        self.closed = False
        self._send = send
        self._unsent = bytearray()
        self._sequence = 0
        self._window_end = 0
        self._expected = 0

    def write(self, data: bytes) -> None:
        self._unsent += data
        self._send_unsent()

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            self.send_segment(net.TCP_RST | net.TCP_ACK)

    def send_segment(self, flags: int, payload: bytes = b"") -> None:
        self._send(self._sequence, self._expected & _SEQUENCE_MASK, flags, payload)
        self._sequence += len(payload) + bool(flags & net.TCP_SYN)

    def handle(self, segment: Any) -> None:
        if self.closed:
            return
        if segment.flags & net.TCP_ACK:
            self._window_end = segment.ack + segment.window
        if segment.flags & net.TCP_SYN:
            self._expected = segment.seq + 1
            self.established = True
            self.send_segment(net.TCP_ACK if segment.flags & net.TCP_ACK else net.TCP_SYN | net.TCP_ACK)
        elif segment.payload:
            if segment.seq == self._expected & _SEQUENCE_MASK:
                self.received += segment.payload
                self._expected += len(segment.payload)
            self.send_segment(net.TCP_ACK)
        if segment.flags & net.TCP_RST:
            self.closed = True
        elif segment.flags & net.TCP_FIN:
            self.close()
        else:
            self._send_unsent()

    def _send_unsent(self) -> None:
        while (size := min(len(self._unsent), _SEGMENT_BYTES, self._window_end - self._sequence)) > 0:
            self.send_segment(net.TCP_ACK | net.TCP_PSH, bytes(self._unsent[:size]))
            del self._unsent[:size]
