"""Finds WiFi nodes by a UDP question, which each answers with its name and port."""

import contextlib
import ipaddress
import socket
import time
from collections.abc import Iterator, Sequence

import ifaddr

from protocols import packets
from protocols.links import wire

# WiFi does not retry a broadcast, and a node that saves power misses some.
_ASK_EVERY_S = 0.4


def broadcast_targets() -> list[tuple[str, int]]:
    """The broadcast address of every IPv4 network that this computer is on."""
    networks = {
        ipaddress.ip_network(f"{address.ip}/{address.network_prefix}", strict=False)
        for adapter in ifaddr.get_adapters()
        for address in adapter.ips
        if address.is_IPv4
    }
    return sorted((str(each.broadcast_address), wire.TCP_PORT) for each in networks if not each.is_loopback)


def answering_nodes(
    targets: Sequence[tuple[str, int]], duration_s: float
) -> Iterator[tuple[bytes, str, int]]:
    """The name, address and TCP port of each node as it answers. Anyone can claim any name."""
    question = packets.build(packets.HANDSHAKE, bytes(wire.WHO_BYTES), stream=wire.WHO)
    seen = set()
    with socket.socket(type=socket.SOCK_DGRAM) as asker:
        asker.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        ask_at_s = time.monotonic()
        deadline_s = ask_at_s + duration_s
        while (now_s := time.monotonic()) < deadline_s:
            if now_s >= ask_at_s:
                ask_at_s = now_s + _ASK_EVERY_S
                for target in targets:
                    with contextlib.suppress(OSError):  # one network that is down must not hide the others
                        asker.sendto(question, target)
            asker.settimeout(min(ask_at_s, deadline_s) - now_s)
            try:
                answer, (host, _) = asker.recvfrom(256)
            except OSError:
                continue
            for packet in packets.Parser().feed(answer):
                node = packet.payload[2:], host, int.from_bytes(packet.payload[:2], "little")
                if (packet.kind, packet.stream) == (packets.HANDSHAKE, wire.NAME) and node not in seen:
                    seen.add(node)
                    yield node
