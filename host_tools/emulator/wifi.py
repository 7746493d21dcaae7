"""The network that an emulated Pico W joins. It is all inside this process, and opens no socket."""

from collections.abc import Callable
from typing import Any

from rp2040py.external.cyw43 import Cyw43439, nat, net

# Any password is accepted.
SSID = "RP2040PY-GUEST"
HOST_IP = "10.0.0.1"

_SEGMENT_BYTES = 536
_WINDOW_BYTES = 65535
_SEQUENCE_MASK = 0xFFFFFFFF
_RESEND_AFTER_NS = 200_000_000
_OUT_ONE_BIT = 0x6001


class AccessPoint:
    """Answers ARP and DHCP, and is the host's end of TCP connections."""

    def __init__(self, mcu: Any, on_news: Callable[[], None]) -> None:
        # Ports on which the node may call the host, and the connections that it has opened to them.
        self.listening: dict[int, list[TcpConnection]] = {}
        # The node has asked for an address.
        self.has_guest = False
        # While False, no TCP segment gets through, either way.
        self.in_range = True
        self._clock = mcu.clock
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
        self._pio = mcu.pio[1]
        self._pio.shortcut = self._shift_whole_word

    def connect(self, node_port: int) -> "TcpConnection":
        """Call a port on the node."""
        self._last_port += 1
        connection = self._add(self._last_port, node_port)
        connection.open()
        return connection

    def reset(self) -> None:
        """The node has left the network."""
        self.has_guest = False
        for connection in self._connections.values():
            connection.closed = True
        self._connections.clear()

    def handle_outbound_ethernet_frame(self, data: bytes) -> None:
        frame = net.parse_ethernet(data)
        if frame is None:
            return
        self._node_mac, self.has_guest = frame.src_mac, True
        for responder in self._responders:
            if reply := responder.maybe_handle(frame):
                self._bus.queue_rx_ethernet_frame(reply)
                return
        packet = net.parse_ipv4(frame.payload) if frame.ethertype == net.ETHERTYPE_IPV4 else None
        if packet and packet.proto == net.IP_PROTO_TCP and packet.dst_ip == nat.GATEWAY_IP:
            self._handle_segment(net.parse_tcp(packet.payload))

    def _shift_whole_word(self) -> None:
        """The driver's PIO program sends a bit in two instructions. Let 32 bits pass in one step.

        Otherwise the 224 kB of the radio's own firmware would take half a minute at every boot.
        """
        machine = self._pio.machines[0]
        if (
            machine.x >= 32
            and machine.output_shift_count == 32
            and self._pio.instructions[machine.pc] == _OUT_ONE_BIT
            and machine.next_due_fp <= self._pio.cycle_fp
            and not machine.tx_fifo.empty
        ):
            word = machine.tx_fifo.pull()
            machine.rp2040.dma.set_dreq(machine.dreq_tx)
            self._bus._shift_reg, self._bus._bits_in_word = word >> 1, 31
            self._bus._on_clock_rising(word & 1)
            machine.x -= 32
            machine.next_due_fp += 64 * machine.div_fp

    def _handle_segment(self, segment: Any) -> None:
        if not self.in_range:
            return
        connection = self._connections.get((segment.dst_port, segment.src_port))
        if connection is None and segment.flags == net.TCP_SYN and segment.dst_port in self.listening:
            connection = self._add(segment.dst_port, segment.src_port)
            self.listening[segment.dst_port].append(connection)
        if connection is not None:
            connection.handle(segment)
            self._on_news()

    def _add(self, host_port: int, node_port: int) -> "TcpConnection":
        def send(sequence: int, acknowledged: int, flags: int, payload: bytes) -> None:
            if not self.in_range:
                return
            addresses = nat.GATEWAY_IP, nat.GUEST_IP
            segment = net.pack_tcp(
                *addresses, host_port, node_port, sequence, acknowledged, flags, _WINDOW_BYTES, payload,
                mss=1460 if flags & net.TCP_SYN else None,
            )  # fmt: skip
            packet = net.pack_ipv4(*addresses, net.IP_PROTO_TCP, segment)
            self._bus.queue_rx_ethernet_frame(
                net.pack_ethernet(self._node_mac, nat.GATEWAY_MAC, net.ETHERTYPE_IPV4, packet)
            )

        connection = self._connections[host_port, node_port] = TcpConnection(send, self._clock)
        return connection


class TcpConnection:
    def __init__(self, send: Callable[[int, int, int, bytes], None], clock: Any) -> None:
        self.received = bytearray()
        self.established = False
        self.closed = False
        self._send = send
        # Everything that the node has not acknowledged, and how much of it has been sent.
        self._outgoing = bytearray()
        self._in_flight = 0
        # The SYN takes sequence number 0.
        self._acknowledged = 1
        self._window = 0
        self._expected = 0
        # By sequence number. A computer keeps these too, so that one resent segment repairs a loss.
        self._ahead: dict[int, bytes] = {}
        self._resend_alarm = clock.create_alarm(self._resend)

    def open(self) -> None:
        self._send(0, 0, net.TCP_SYN, b"")

    def write(self, data: bytes) -> None:
        self._outgoing += data
        self._send_outgoing()

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            self._reply(net.TCP_RST)

    def handle(self, segment: Any) -> None:
        if segment.flags & net.TCP_RST:
            self.closed = True
        if self.closed:
            if not segment.flags & net.TCP_RST:
                self._send(segment.ack, 0, net.TCP_RST, b"")
            return
        if segment.flags & net.TCP_ACK:
            count = max(0, segment.ack - self._acknowledged)
            del self._outgoing[:count]
            self._in_flight = max(0, self._in_flight - count)
            self._acknowledged += count
            self._window = segment.window
        if segment.flags & net.TCP_SYN:
            self._expected = segment.seq + 1 & _SEQUENCE_MASK
            self.established = True
            if segment.flags & net.TCP_ACK:
                self._reply()
            else:
                self._send(0, self._expected, net.TCP_SYN | net.TCP_ACK, b"")
        elif segment.payload:
            if segment.seq - self._expected & _SEQUENCE_MASK < _WINDOW_BYTES:
                self._ahead[segment.seq] = segment.payload
            while payload := self._ahead.pop(self._expected, b""):
                self.received += payload
                self._expected = self._expected + len(payload) & _SEQUENCE_MASK
            self._reply()
        if segment.flags & net.TCP_FIN:
            self.close()
        self._send_outgoing()

    def _reply(self, flags: int = 0, payload: bytes = b"") -> None:
        self._send(self._acknowledged + self._in_flight, self._expected, net.TCP_ACK | flags, payload)

    def _send_outgoing(self) -> None:
        while not self.closed and self._in_flight < min(len(self._outgoing), self._window):
            payload = bytes(
                self._outgoing[self._in_flight : min(self._in_flight + _SEGMENT_BYTES, self._window)]
            )
            self._reply(net.TCP_PSH, payload)
            self._in_flight += len(payload)
            self._resend_alarm.schedule(_RESEND_AFTER_NS)

    def _resend(self) -> None:
        """lwIP drops what arrives before `accept`, or while its pool is empty."""
        self._in_flight = 0
        self._send_outgoing()
