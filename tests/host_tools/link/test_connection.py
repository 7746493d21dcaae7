"""A recording through faults on every link, on the node's virtual time."""

import contextlib
import json
import random

import numpy as np
import pytest

from host_tools.errors import LinkError
from host_tools.link.connection import Connection, NodeRebootedError
from host_tools.model import Block, End, Gap
from host_tools.recording.offline import capture
from host_tools.recording.receiver import Receiver
from host_tools.simulator.air import air_of
from host_tools.simulator.faults import Faults, FaultyTransport
from protocols import packets
from tests.support.bumble_air import BumbleAir
from tests.support.radios import WIFI, Noise, keyed_node, over_tcp, over_uart, poll_for, samples_in, started
from tests.support.running import events_in

RADIOS = {"wifi": WIFI, "ble": {}, "uart": {"baud": 115200}}


@pytest.fixture
def link(request, monkeypatch):
    """Makes a node that plays a source, and a transport to it over the link that the test names."""
    closing = contextlib.ExitStack()

    def make(source=None, settings=None):
        kind = request.param
        section = {"tcp": "wifi"}.get(kind, kind)
        node = keyed_node(({section: RADIOS[section]} if kind != "usb" else {}) | (settings or {}), source)
        closing.enter_context(node)
        if kind == "ble":
            return node, closing.enter_context(BumbleAir(node, monkeypatch)).transport("neurotap")
        return node, {"tcp": over_tcp, "uart": over_uart, "usb": type(node).transport}[kind](node)

    with closing:
        yield make


def over(*kinds):
    return pytest.mark.parametrize("link", kinds or ("tcp", "ble", "uart", "usb"), indirect=True)


@over()
def test_bit_exact_through_loss_flipped_bits_and_100_disconnections(link):
    source = Noise(130, channels=2)
    _, transport = link(source, {"node": {"block_ms": 100}})
    faults = Faults(drop=0.05, corrupt=0.02, duplicate=0.02, stall=0.002, disconnect=0.04, seed=3)
    faulty = FaultyTransport(transport, faults)
    recorded = capture(faulty)
    assert not recorded.gaps
    assert np.array_equal(recorded.samples(), source.samples)
    assert faulty.weather.counts["disconnect"] >= 100
    assert min(faulty.weather.counts[name] for name in ("drop", "corrupt", "duplicate")) > 20


@over()
def test_an_outage_longer_than_the_buffer_is_one_gap_and_the_rest_is_in_place(link):
    source = Noise(45, channels=4)
    faulty = FaultyTransport(link(source)[1], Faults())
    _, receiver = started(faulty)
    items = poll_for(receiver, 3)
    faulty.weather.cut(30)
    items += poll_for(receiver, 100)
    (gap,) = [item for item in items if isinstance(item, Gap)]
    assert gap.cause == "link"
    assert 5 * 250 < gap.frames < 20 * 250
    expected = source.samples.copy()
    expected[gap.first_index : gap.first_index + gap.frames] = 0
    assert np.array_equal(samples_in(items, source), expected)
    assert sum(item.frames for item in items if isinstance(item, Block | Gap)) == len(expected)


@over()
def test_a_reboot_ends_the_recording_and_nothing_is_spliced_on(link):
    source = Noise(60)
    node, transport = link(source)
    _, receiver = started(transport)
    items = poll_for(receiver, 2)
    node.reboot()
    node.firmware.start_recording()
    items += poll_for(receiver, 20)
    assert items[-1].reason == "node-rebooted"
    blocks = np.concatenate([item.samples for item in items if isinstance(item, Block)])
    assert 0 < len(blocks) <= 3 * 250
    assert np.array_equal(blocks, source.samples[: len(blocks)])


@over("tcp")
def test_silence_is_reported_within_3_s_and_the_recording_resumes(link):
    source = Noise(20, channels=1)
    node, transport = link(source)
    connection, receiver = started(transport)
    items = poll_for(receiver, 2)
    air_of(node.hardware).in_range = False
    items += poll_for(receiver, 2.8)
    assert connection.link_state == "silent"
    items += poll_for(receiver, 7)
    air_of(node.hardware).in_range = True
    items += poll_for(receiver, 60)
    assert connection.reconnections == 1
    assert np.array_equal(samples_in(items, source), source.samples)


@over("tcp")
def test_a_node_that_stays_away_is_given_up_with_the_reason(link):
    faulty = FaultyTransport(link()[1], Faults())
    _, receiver = started(faulty, give_up_s=5)
    faulty.weather.cut(100)
    end = poll_for(receiver, 10)[-1]
    assert isinstance(end, End)
    assert end.reason == "link-lost"
    assert "out of reach" in end.error


def count_marks(node):
    marks = []
    node.sandbox.load("firmware.commands").Commands.command_mark = lambda *_: marks.append(1)
    return marks


@over("tcp", "usb")
def test_a_command_acts_once_however_often_it_is_sent(link):
    node, transport = link()
    marks = count_marks(node)
    faulty = FaultyTransport(transport, Faults(drop=0.15, duplicate=0.3, disconnect=0.05, seed=1))
    with Connection(faulty) as connection:
        for _ in range(60):
            connection.command("mark")
    assert len(marks) == 60
    assert faulty.weather.counts["drop"] > 10


@over("tcp", "usb")
def test_a_command_whose_reply_a_reboot_took_is_not_run_again(link):
    node, transport = link()
    with Connection(transport) as connection:
        connection.command("status")
        node.sandbox.load("firmware.commands").Commands.command_mark = lambda *_: node.sandbox.load(
            "machine"
        ).reset()
        with pytest.raises(NodeRebootedError, match="while it was asked to mark"):
            connection.command("mark")
        assert connection.command("status")["boot_id"] == node.firmware.boot_id


@over("usb")
def test_settings_that_a_reboot_took_are_not_silently_missing_from_a_recording(link):
    node, transport = link()
    with Connection(transport) as connection:
        connection.configure({"front_end": {"channels": 2}})
        node.reboot()
        with pytest.raises(NodeRebootedError, match="lost the settings"):
            connection.start()
    assert node.firmware.recording is None


@over("tcp")
def test_a_host_back_on_a_new_connection_may_stop_its_own_recording(link):
    node, transport = link()
    connection, _ = started(transport)
    # The old socket stays open, as when a network drops out without a word.
    old_socket, transport.inner._socket = transport.inner._socket, None
    with old_socket:
        connection.stop()
        assert node.firmware.recording is None
        assert [session.link.name for session in node.firmware.server.sessions] == ["usb", "tcp"]


@over("tcp")
def test_a_host_that_paused_for_a_minute_is_served_again(link):
    node, transport = link()
    with Connection(transport) as connection:
        connection.command("status")
        node.run_for(60)
        assert len(node.firmware.server.sessions) == 1
        assert connection.command("status")["state"] == "idle"


@over("tcp")
def test_a_recording_that_another_host_replaced_ends_with_an_error(link):
    node, transport = link()
    connection, _ = started(transport)
    # On an open socket, the whole recording may reach this host after all, and then nothing is wrong.
    transport.close()
    node.run_for(4)
    started(over_tcp(node))
    with pytest.raises(LinkError, match="another recording"):
        for _ in range(100):
            connection.poll(0.1)


@over("usb")
def test_packets_that_no_node_would_send_do_not_end_a_recording(link):
    source = Noise(3)
    node, transport = link(source)
    _, receiver = started(transport)
    items = poll_for(receiver, 1)
    for payload in b"", b"\xff", b"[]", b"[" * 2000, json.dumps({"boot_id": "x"}).encode():
        node.hardware.console.output += packets.build(packets.STATUS, payload)
    node.hardware.console.output += packets.build(packets.DATA, bytes(30000))[:100]
    items += poll_for(receiver, 30)
    assert items[-1].reason == "source-ended"
    assert np.array_equal(samples_in(items, source), source.samples)


@over("tcp")
def test_a_node_that_saves_its_battery_is_spoken_to_in_bursts(link):
    _, transport = link(Noise(60, channels=1), {"power": {"battery_save": True}})
    with Connection(transport) as connection:
        receiver = Receiver(connection)
        receiver.start()
        poll_for(receiver, 5)
        times_s, write = [], transport.write
        transport.write = lambda data: (times_s.append(transport.now_s()), write(data))
        probes = len(receiver._probes)
        for _ in range(200):
            receiver.poll()
            assert connection.link_state == "connected"
    pauses_s = np.diff(times_s)
    assert pauses_s[pauses_s > 1.5].sum() > 0.85 * pauses_s.sum()
    assert len(receiver._probes) - probes >= pauses_s.sum() // 2


@over("uart", "usb")
@pytest.mark.parametrize("seed", range(2))
def test_outages_overruns_and_floods_of_events_up_to_the_end_are_all_accounted_for(link, seed):
    source, chance = Noise(40, channels=8), random.Random(seed)
    node, transport = link(source)
    faulty = FaultyTransport(transport, Faults(drop=0.05, duplicate=0.05, seed=seed))
    _, receiver = started(faulty)
    pipeline, items, emitted = node.firmware.recording.pipeline, [], 0
    while node.firmware.recording is not None:
        is_ending = pipeline.next_index > 25 * 250
        for _ in range(400 if is_ending else chance.choice((0, 3, 150))):
            pipeline.emit("flood", pipeline.next_index, number=emitted)
            emitted += 1
        if is_ending or chance.random() < 0.2:
            faulty.weather.cut(chance.uniform(3, 15))
        if chance.random() < 0.1 and not is_ending:
            node.hardware.clock.advance(5_000_000_000)
        items += poll_for(receiver, 1)
    assert node.firmware.outbox.fill() > 0.95
    items += poll_for(receiver, 100)
    assert items[-1].reason == "source-ended"
    expected, position = source.samples.copy(), 0
    for item in (item for item in items if isinstance(item, Block | Gap)):
        assert item.first_index == position
        position += item.frames
        if isinstance(item, Gap):
            assert item.cause in ("link", "overrun")
            expected[item.first_index : position] = 0
    assert position == len(expected)
    assert np.array_equal(samples_in(items, source), expected)
    numbers = [event.fields["number"] for event in events_in(items, "flood")]
    assert numbers == sorted(set(numbers))
    assert len(numbers) + sum(event.fields["count"] for event in events_in(items, "events-lost")) == emitted


@over("usb")
def test_a_long_packet_is_sent_behind_an_acknowledgement_of_all_that_has_come(link):
    node, transport = link(settings={"node": {"block_ms": 10}, "front_end": {"channels": 1}})
    outbox = node.firmware.outbox
    with Connection(transport) as connection:
        connection.start(None)
        arrived = 0
        for _ in range(100):
            arrived += len(connection.poll(0.01))
            if arrived >= outbox.acknowledged + 3:
                break
        node.run_for(0.01)
        assert outbox.acknowledged < arrived
        connection.send(packets.build(packets.CODEC_TABLE, bytes(1000)))
        node.run_for(0.01)
        assert outbox.acknowledged == arrived
