"""A second host, a host that left, a reboot and a silence: who gets the recording, and who is told what."""

import numpy as np
import pytest

from host_tools.errors import InputError, LinkError
from host_tools.link.connection import Connection, NodeRebootedError
from host_tools.link.inbox import Inbox
from host_tools.recording.receiver import Receiver
from host_tools.simulator.air import air_of
from host_tools.simulator.faults import Faults, FaultyTransport
from protocols import packets
from tests.support.radios import WIFI, Noise, keyed_node, over_tcp, poll_for, samples_in, started
from tests.support.running import connected, rest_of

SOURCE = Noise(10)
BUTTON = 20


@pytest.fixture
def node():
    with keyed_node({"wifi": WIFI, "inputs": {"button_pin": BUTTON}}, SOURCE) as node:
        yield node


def press(node):
    for level in 0, 1:
        node.hardware.pin(BUTTON).drive(level)
        node.run_for(0.3)


def test_a_start_does_not_take_the_end_of_a_recording_from_its_host(node):
    with Connection(over_tcp(node)) as first:
        receiver = Receiver(first, duration_s=1, offline=True)
        receiver.start()
        node.run_for(1.5)
        with pytest.raises(InputError, match="another computer"):
            connected(node).start()
        with pytest.raises(InputError, match="another computer"):
            connected(node).configure({"node": {"block_ms": 1000}})
        assert np.array_equal(samples_in(rest_of(receiver), SOURCE)[:250], SOURCE.samples[:250])
        node.run_for(0.1)
        connected(node).start()


def test_a_host_whose_last_acknowledgement_was_lost_does_not_keep_the_node(node):
    with Connection(over_tcp(node)) as first:
        receiver = Receiver(first, duration_s=1, offline=True)
        receiver.start()
        node.run_for(1.5)
        write = first.transport.write
        first.transport.write = lambda wire: packets.Packet(wire).kind == packets.ACK or write(wire)
        rest_of(receiver)
        assert node.firmware.outbox.kept()
        first.transport.write = write
        for _ in range(15):
            first.poll(0.1)
        assert not node.firmware.outbox.kept()


def test_a_claim_does_not_come_back_when_the_ticks_wrap(node):
    started(node.transport())
    node.run_for(0.05)  # an acknowledgement that is still on its way would renew the claim
    node.firmware.server.receiver.heard_ms = (node.sandbox.load("time").ticks_ms() - 7 * 86_400_000) % 2**30
    with Connection(over_tcp(node)) as second:
        second.stop()
    assert node.firmware.recording is None


@pytest.mark.parametrize("presses", [1, 2])
def test_a_recording_from_the_button_is_not_wiped_before_a_host_has_had_it(node, presses):
    for _ in range(presses):
        press(node)
    connection = connected(node)
    with pytest.raises(InputError, match="--wait"):
        Receiver(connection, {"node": {"block_ms": 20}}).start()
    receiver = Receiver(connection, duration_s=1)
    assert receiver.join()
    assert np.array_equal(samples_in(rest_of(receiver), SOURCE)[:25], SOURCE.samples[:25])
    Receiver(connection).start()


def test_new_settings_replace_a_recording_whose_host_has_left_but_no_other(node, caplog):
    first, receiver = started(over_tcp(node))
    poll_for(receiver, 1)
    second = Receiver(connected(node), {"front_end": {"channels": 2}}, offline=True)
    with pytest.raises(InputError, match="another computer"):
        second.start()
    first.close()
    node.run_for(0.1)
    second.start()
    assert second.info.streams[0].channels == 2
    assert "its computer had left" in caplog.text


def test_a_host_whose_packets_went_to_another_is_told_so(node):
    press(node)
    with Connection(over_tcp(node)) as first:
        faulty = FaultyTransport(first.transport._transport, Faults())
        recording_id = first.command("join")["recording_id"]
        first.close()
        second = Receiver(connected(node))
        node.run_for(0.1)
        assert second.join()
        poll_for(second, 1)
    with Connection(faulty) as first:
        first.command("status")
        first._follow(recording_id)
        with pytest.raises(LinkError, match="no longer has"):
            for _ in range(100):
                first.poll(0.1)


def test_the_loss_of_more_packets_than_the_inbox_holds_is_noticed():
    assert Inbox(1, 1e5).missing_before(4500) == 4500


@pytest.mark.parametrize("has_polled", [False, True])
def test_nothing_is_stimulated_with_other_settings_after_a_reboot(node, has_polled):
    connection = connected(node)
    connection.configure({"stim": {"device": "ttl"}})
    node.reboot()
    for _ in range(15 * has_polled):
        connection.poll(0.1)
    with pytest.raises(NodeRebootedError, match="lost the settings"):
        connection.command("stim_arm")


def test_a_silent_node_is_reported_within_3_s_of_a_command(node):
    with Connection(over_tcp(node)) as connection:
        connection.command("status")
        node.run_for(5)
        reports, asked_s = [], connection.transport.now_s()
        connection.on_silence = lambda text: reports.append((connection.transport.now_s() - asked_s, text))
        connection.command("status")
        assert not reports
        air_of(node.hardware).in_range = False
        with pytest.raises(LinkError):
            connection.command("status")
    ((after_s, text),) = reports
    assert 2 < after_s < 3
    assert "is silent" in text


def test_a_host_that_was_suspended_tries_again_before_it_gives_up():
    source = Noise(12, channels=1)
    with keyed_node({"wifi": WIFI}, source) as node:
        faulty = FaultyTransport(over_tcp(node), Faults())
        _, receiver = started(faulty, give_up_s=5)
        items = poll_for(receiver, 1)
        faulty.weather.cut(0)
        node.run_for(9)
        items += rest_of(receiver)
    assert np.array_equal(samples_in(items, source), source.samples)


def test_a_stop_whose_reply_is_lost_for_good_spoils_no_recording_that_has_ended(node):
    _, receiver = started(node.transport())
    node.firmware.server.receiver.reply = lambda wire: None
    receiver.stop_or_abandon()
    end = rest_of(receiver)[-1]
    assert (end.reason, end.error) == ("stopped", None)


def test_a_mistake_in_the_settings_does_not_stop_a_recording_whose_host_is_away(node):
    first, receiver = started(over_tcp(node))
    poll_for(receiver, 1)
    first.close()
    node.run_for(0.1)
    with pytest.raises(InputError, match="chanels"):
        Receiver(connected(node), {"front_end": {"chanels": 2}}).start()
    assert node.firmware.recording is not None


def test_no_driver_is_loaded_under_a_recording(node):
    started(over_tcp(node))
    with pytest.raises(InputError, match="is recording"):
        connected(node).configure({"front_end": {"chip": "array32"}})
    assert "drivers.array32" not in node.sandbox.modules
