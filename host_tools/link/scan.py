"""Looks for nodes on serial ports, BLE and the local network."""

import contextlib
import functools
import json
import secrets
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from serial.tools import list_ports

from host_tools.errors import LinkError, NeurotapError
from host_tools.link.authentication import printable_name
from host_tools.link.line import Line
from host_tools.transports import ble, discovery, join_address, transport_for
from protocols import packets

# Raspberry Pi and Espressif. Opening any other port might reset an instrument that is in use.
_BOARD_VENDORS = (0x2E8A, 0x303A)
_ASK_EVERY_S = 0.5


@dataclass(frozen=True, order=True)
class FoundNode:
    name: str
    # What `record` takes.
    address: str
    detail: str = ""


@dataclass
class Findings:
    nodes: list[FoundNode] = field(default_factory=list)
    # Where the search could not look, and why.
    remarks: list[str] = field(default_factory=list)


def together(searches: Sequence[Callable[[], Findings]]) -> Findings:
    with ThreadPoolExecutor(max(1, len(searches))) as pool:
        results = list(pool.map(lambda search: search(), searches))
    return Findings(
        sorted(node for each in results for node in each.nodes),
        [remark for each in results for remark in each.remarks],
    )


def on_serial_ports(duration_s: float, all_ports: bool) -> Findings:
    ports = [port for port in list_ports.comports() if port.vid is not None]
    asked = [port.device for port in ports if all_ports or port.vid in _BOARD_VENDORS]
    findings = together([functools.partial(_on_port, device, duration_s) for device in asked])
    if others := [port.device for port in ports if port.device not in asked]:
        findings.remarks.append(f"Not asked: {', '.join(others)}. If one is an ESP32, add --all-ports.")
    return findings


def on_ble(duration_s: float) -> Findings:
    try:
        advertised = ble.advertised_nodes(duration_s)
    except (OSError, NeurotapError) as error:
        return Findings(remarks=[f"BLE was not searched: {getattr(error, 'strerror', None) or error}"])
    findings = Findings()
    names = [name for name, _, _ in advertised]
    for name, address, rssi_dbm in advertised:
        is_telling = name and name.isprintable() and names.count(name) == 1
        target = f"ble://{name if is_telling else address}"
        findings.nodes.append(FoundNode(printable_name(name.encode()), target, f"{rssi_dbm} dBm"))
    return findings


def on_network(duration_s: float, targets: Sequence[tuple[str, int]] | None = None) -> Findings:
    """`targets` are asked in place of every local network."""
    answers = discovery.answering_nodes(targets or discovery.broadcast_targets(), duration_s)
    return Findings(
        [FoundNode(printable_name(name), "tcp://" + join_address(host, port)) for name, host, port in answers]
    )


def _on_port(device: str, duration_s: float) -> Findings:
    line = Line(transport_for(device))
    try:
        line.open()
    except LinkError as error:
        return Findings(remarks=[f"{device} was not asked: {line.trouble or error}"])
    host_id = secrets.randbits(29) + 1
    question = packets.build(packets.COMMAND, b'{"command":"describe"}', host_id)
    ask_at_s = line.transport.now_s()
    deadline_s = ask_at_s + duration_s
    with contextlib.closing(line):
        while (now_s := line.transport.now_s()) < deadline_s:
            if now_s >= ask_at_s:
                ask_at_s = now_s + _ASK_EVERY_S
                line.send(question)
            for packet in line.receive(0.05):
                if (packet.kind, packet.recording_id) == (packets.REPLY, host_id):
                    node = json.loads(packet.payload).get("result", {})
                    detail = f"{node.get('board')}, firmware {node.get('firmware')}"
                    return Findings(
                        [FoundNode(printable_name(node.get("name", "").encode()), device, detail)]
                    )
    return Findings(remarks=[f"{device} did not answer. `neurotap flash` installs the firmware."])
