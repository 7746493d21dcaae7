import json

import numpy as np
import pytest

from host_tools.errors import InputError
from host_tools.link.connection import Connection
from host_tools.recording.offline import capture
from host_tools.simulator.air import air_of
from host_tools.simulator.faults import Faults, FaultyTransport
from host_tools.transports import transport_for
from tests.support.radios import WIFI, NodeTimeTransport, Noise, keyed_node, over_tcp

on_both_ports = pytest.mark.parametrize("board", ["pico-w", "esp32"])


def wifi_status(node, after_s):
    node.run_for(after_s)
    return node.firmware.status()["wifi"]


@on_both_ports
def test_it_joins_under_its_name_and_rejoins_by_itself(board):
    with keyed_node({"wifi": WIFI, "node": {"name": "rat-1"}}, board=board) as node:
        air = air_of(node.hardware)
        air.networks = {}
        assert wifi_status(node, 20) == {"address": None, "joins": 0}
        air.networks = {WIFI["ssid"]: WIFI["password"]}
        assert wifi_status(node, 2) == {"address": "127.0.0.1", "joins": 1}
        assert (air.hostname, air.power_saving, air.access_point) == ("rat-1", False, None)
        air.in_range = False
        assert wifi_status(node, 40)["address"] is None
        air.in_range = True
        assert wifi_status(node, 2) == {"address": "127.0.0.1", "joins": 2}


@pytest.mark.parametrize(("board", "wpa2"), [("pico-w", 0x400004), ("esp32", 3)])
def test_an_access_point_uses_wpa2_and_the_nodes_name(board, wpa2):
    settings = {"wifi": {"mode": "access-point", "password": "12345678"}, "node": {"name": "rat-1"}}
    with keyed_node(settings, Noise(1), board=board) as node:
        assert air_of(node.hardware).access_point == {"ssid": "rat-1", "key": "12345678", "security": wpa2}
        assert len(capture(over_tcp(node)).samples()) == 250


@on_both_ports
def test_it_calls_a_receiver_that_comes_late_and_calls_again_after_every_cut(board, monkeypatch):
    # The node stands still while the transport waits for its call.
    monkeypatch.setattr("host_tools.transports.tcp._CONNECT_TIMEOUT_S", 0.005)
    listening = transport_for("listen://127.0.0.1:0")
    listening.close()
    source = Noise(20)
    settings = {"wifi": WIFI | {"receiver": listening.address.removeprefix("listen://")}}
    with keyed_node(settings, source, board=board) as node:
        node.run_for(3)
        faulty = FaultyTransport(NodeTimeTransport(node, listening), Faults(disconnect=0.05, drop=0.05))
        assert np.array_equal(capture(faulty).samples(), source.samples)
        assert faulty.weather.counts["disconnect"] >= 5


def test_the_credentials_and_the_key_reach_no_host():
    with keyed_node({"wifi": WIFI}, Noise(1)) as node:
        with Connection(over_tcp(node)) as connection:
            shown = json.dumps([connection.command(name) for name in ("describe", "installed", "status")])
        shown += repr([packet.wire for packet in capture(over_tcp(node)).packets])
        assert "wifi" in shown
        for secret in *WIFI.values(), json.loads(node.hardware.files["neurotap.key"])["key"]:
            assert secret not in shown


def test_other_settings_leave_the_radio_and_its_name_alone():
    with keyed_node({"wifi": WIFI, "node": {"name": "rat-1"}}, Noise(1)) as node:
        recorded = capture(over_tcp(node), {"node": {"name": "session 7"}})
        assert recorded.status["wifi"]["joins"] == 1
        assert air_of(node.hardware).hostname == "rat-1"


@pytest.mark.parametrize(
    ("settings", "board", "message"),
    [
        ({"wifi": WIFI}, "pico", "has no radio"),
        ({"wifi": {"password": "12345678"}}, None, "wifi.ssid"),
        ({"wifi": {"ssid": "é" * 17}}, None, "32 bytes"),
        ({"wifi": WIFI | {"password": "2short"}}, None, "8 to 63"),
        ({"wifi": {"mode": "access-point"}}, None, "8 to 63"),
        ({"wifi": WIFI | {"receiver": "laptop:http"}}, None, "HOST:PORT"),
        ({"wifi": WIFI | {"receiver": "laptop:70000"}}, None, "HOST:PORT"),
        ({"wifi": WIFI | {"country": "germany"}}, None, "two capital letters"),
        ({"wifi": WIFI, "node": {"name": "rat 1"}}, None, "letters, digits"),
    ],
)
def test_bad_settings_are_refused(settings, board, message):
    with pytest.raises(InputError, match=message) as refusal:
        keyed_node(settings, board=board)
    assert "2short" not in str(refusal.value)
