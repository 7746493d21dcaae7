"""Scanning, with the serial ports and BLE mocked and the network confined to loopback."""

import json
from types import SimpleNamespace

import pytest

from host_tools.link import scan
from host_tools.simulator.air import air_of
from host_tools.transports import ble, discovery
from tests.support.bumble_air import BumbleAir
from tests.support.radios import WIFI, keyed_node, served

RAT = {"node": {"name": "rat-1"}}


@pytest.fixture(autouse=True)
def _no_real_surroundings(monkeypatch):
    monkeypatch.setattr(scan.list_ports, "comports", list)
    monkeypatch.setattr(discovery.ifaddr, "get_adapters", list)


def test_a_wifi_node_answers_with_its_name_and_port(cli):
    node = keyed_node(RAT | {"wifi": WIFI | {"port": 9000}})
    with served(node):
        host, port = air_of(node.hardware).addresses["udp", 7420]
        result = cli("scan", "--ask", f"{host}:{port}", "--duration", 2, "--json")
    assert json.loads(result.stdout)["nodes"] == [
        {"name": "rat-1", "address": "tcp://127.0.0.1:9000", "detail": ""}
    ]


def test_every_ipv4_network_but_loopback_is_asked(monkeypatch):
    addresses = [("127.0.0.1", 8, True), ("192.0.2.7", 24, True), (("::1", 0, 0), 128, False)]
    adapter = SimpleNamespace(
        ips=[SimpleNamespace(ip=ip, network_prefix=bits, is_IPv4=is_v4) for ip, bits, is_v4 in addresses]
    )
    monkeypatch.setattr(discovery.ifaddr, "get_adapters", lambda: [adapter])
    assert discovery.broadcast_targets() == [("192.0.2.255", 7420)]


def test_a_ble_node_is_found_by_its_advertisement(cli, monkeypatch):
    with keyed_node(RAT | {"ble": {}}) as node, BumbleAir(node, monkeypatch):
        assert cli("scan", "--only", "ble").stdout.split()[:2] == ["rat-1", "ble://rat-1"]


def test_ble_nodes_of_one_name_get_their_addresses_and_no_name_steers_the_terminal(monkeypatch):
    advertised = [("rat", "AA", -50), ("rat", "BB", -60), ("\x1b[2J", "CC", -70)]
    monkeypatch.setattr(ble, "advertised_nodes", lambda _: advertised)
    found = [(node.name, node.address) for node in scan.on_ble(1).nodes]
    assert found == [("rat", "ble://AA"), ("rat", "ble://BB"), ("?[2J", "ble://CC")]


def test_only_a_boards_port_is_asked_unless_all_are_wanted(cli, monkeypatch):
    ports = [
        SimpleNamespace(device=name, vid=vid)
        for name, vid in (("pico", 0x2E8A), ("bridge", 0x10C4), ("S0", None))
    ]
    monkeypatch.setattr(scan.list_ports, "comports", lambda: ports)
    with keyed_node(RAT) as pico, keyed_node({"node": {"name": "rat-2"}}, board="esp32") as esp32:
        monkeypatch.setattr(
            scan, "transport_for", lambda name: {"pico": pico, "bridge": esp32}[name].transport()
        )
        result = cli("scan", "--only", "serial")
        assert result.stdout.startswith("rat-1  pico  pico-w, firmware")
        assert "Not asked: bridge." in result.stderr
        found = json.loads(cli("scan", "--only", "serial", "--all-ports", "--json").stdout)["nodes"]
        assert [node["name"] for node in found] == ["rat-1", "rat-2"]


def test_a_computer_without_bluetooth_still_scans_the_rest(cli, monkeypatch):
    async def discover(*_, **__):
        raise FileNotFoundError

    monkeypatch.setattr("bleak.BleakScanner.discover", discover)
    result = cli("scan", "--duration", 0.1)
    assert (result.exit_code, result.stdout) == (0, "No node was found.\n")
    assert "Bluetooth service is not running" in result.stderr
