"""The node's GATT service and the bleak transport, with bumble between them."""

import asyncio
import contextlib

import numpy as np
import pytest

from host_tools.errors import InputError, LinkError
from host_tools.link.connection import Connection
from host_tools.recording.offline import capture
from protocols import packets
from tests.support.bumble_air import BumbleAir
from tests.support.radios import Noise, keyed_node, poll_for, samples_in, started

SOURCE = Noise(4, channels=8)
on_both_ports = pytest.mark.parametrize("board", ["pico-w", "esp32"])


@pytest.fixture
def air_around(monkeypatch):
    with contextlib.ExitStack() as closing:

        def make(board="pico-w", mtu=247, source=SOURCE):
            node = keyed_node({"ble": {}, "node": {"name": "rat-1"}}, source, board=board)
            return closing.enter_context(BumbleAir(closing.enter_context(node), monkeypatch, mtu))

        yield make


@on_both_ports
@pytest.mark.parametrize("mtu", [23, 24, 65, 185, 247, 512, 515, 1017])
def test_it_records_at_any_mtu_and_fills_its_notifications(air_around, board, mtu):
    air = air_around(board, mtu)
    recorded = capture(air.transport("rat-1"))
    assert np.array_equal(recorded.samples(), SOURCE.samples)
    assert recorded.status["resent"] == 0
    assert air.longest_notification == min(mtu - 3, 512)


def test_no_byte_is_cut_off_at_any_mtu_from_23_up(air_around):
    node = air_around().node
    radio, data = node.hardware.devices["ble"], memoryview(bytes(range(251)) * 4)
    radio.connection = 1
    for mtu in range(23, 1018):
        link = node.sandbox.load("protocols.links.ble").BleLink(radio, 1, 16, b"", 10_000)
        link.mtu = radio.mtu = mtu
        received = b""
        while len(received) < len(data):
            sent = len(received) + link.send(data[len(received) :])
            while radio.notifications:
                received += radio.notifications.popleft()[1]
            assert received == data[:sent]
            link.credited_bytes = sent


@on_both_ports
def test_it_follows_a_change_of_mtu(air_around, board):
    air = air_around(board, mtu=23)
    connection, receiver = started(air.transport("rat-1"))
    items = poll_for(receiver, 1.5)
    assert air.longest_notification == 20
    air.run(air.peer.request_mtu(185))
    items += poll_for(receiver, 30)
    assert (air.longest_notification, connection.command("status")["ble"]["mtu"]) == (182, 185)
    assert np.array_equal(samples_in(items, SOURCE), SOURCE.samples)


@pytest.mark.parametrize(("mtu", "window_bytes"), [(23, 960), (247, 4096)])
@on_both_ports
def test_credits_bound_the_stacks_queue_while_the_air_stalls(air_around, board, mtu, window_bytes):
    air = air_around(board, mtu)
    _, receiver = started(air.transport("rat-1"))
    air.notifications_per_interval = 0
    items = poll_for(receiver, 2)
    air.notifications_per_interval = 6
    items += poll_for(receiver, 30)
    assert np.array_equal(samples_in(items, SOURCE), SOURCE.samples)
    if board == "esp32":
        assert air.radio.refused_notifications > 0
    else:
        assert window_bytes / 2 < air.radio.most_queued_bytes <= window_bytes


@pytest.mark.parametrize("mtu", [23, 515])
def test_the_largest_command_arrives_the_first_time(air_around, mtu):
    air = air_around(mtu=mtu)
    with Connection(air.transport("rat-1")) as connection:
        connection.command("status")
        connection.command("status", padding="x" * (packets.MAX_COMMAND_BYTES - 40))
        assert air.node.firmware.server.sessions[-1].received_bytes < 1.1 * packets.MAX_COMMAND_BYTES


def test_a_stranger_who_keeps_taking_the_only_connection_does_not_lock_the_owner_out(air_around):
    air = air_around()
    stranger = air.run(air.new_device("F0:00:00:00:00:03"))
    connections = []

    async def keep_connecting():
        while True:
            connections.append(await stranger.connect(air.peripheral.random_address))
            while stranger.connections:
                await asyncio.sleep(0.05)

    air.start(keep_connecting())
    air.wait(1)
    assert len(connections) == 1
    assert np.array_equal(capture(air.transport("rat-1")).samples(), SOURCE.samples)


def test_a_name_that_nobody_advertises_is_reported(air_around):
    with pytest.raises(LinkError, match="no node of that name"):
        Connection(air_around().transport("rat-2")).open()


def test_more_than_ble_carries_is_refused_with_what_would_fit(air_around):
    with pytest.raises(InputError, match=r"ble carries 10000.*would fit"):
        capture(air_around(source=Noise(1, channels=32)).transport("rat-1"))


@pytest.mark.parametrize(
    ("name", "board", "message"), [("x" * 30, None, "allows 29"), ("x", "pico2", "no radio")]
)
def test_bad_settings_are_refused(name, board, message):
    with pytest.raises(InputError, match=message):
        keyed_node({"ble": {}, "node": {"name": name}}, board=board)
