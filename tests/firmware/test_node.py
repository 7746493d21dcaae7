import json
from pathlib import Path

import numpy as np
import pytest

from host_tools.errors import InputError
from host_tools.model import Gap
from host_tools.recording.offline import capture
from host_tools.simulator.node import SimulatedNode
from tests.support.radios import Noise, poll_for, samples_in
from tests.support.running import SMALL, connected, recording, rest_of

RAW = {"codec": {"name": "raw"}}


def stored(settings, version=1):
    return json.dumps({"version": version, "settings": settings, "tables": {}}).encode()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b'{"version": 1, "sett', "cannot be used"),
        (b"\xff\xfe\0", "cannot be used"),
        (b"[]", "cannot be used"),
        (stored({}, version=9), "version 9"),
        (stored([1]), "table of sections"),
        (stored({"front_end": {"rate_hz": "fast"}}), "front_end.rate_hz"),
        (stored({"power": {"led_pin": 99}}), "pin"),
    ],
)
def test_a_broken_settings_file_leaves_a_node_that_explains_and_can_be_configured(content, cause):
    with SimulatedNode(files={"neurotap.json": content}) as node:
        connection = connected(node)
        status = connection.command("status")
        assert status["state"] == "fault"
        assert cause in status["error"]
        with pytest.raises(InputError, match=cause):
            connection.start()
        assert capture(node, SMALL, 0.1).samples().shape == (100, 2)


def test_a_settings_file_of_version_1_still_boots():
    content = (Path(__file__).parent / "samples" / "neurotap-v1.json").read_bytes()
    with SimulatedNode(files={"neurotap.json": content}) as node:
        stream = capture(node, duration_s=1).info.streams[0]
    assert (stream.labels, stream.rate_hz, stream.notch_hz) == (("Fz", "Cz"), 500, 50)


def test_an_exception_ends_the_recording_with_its_message_and_the_node_goes_on():
    source = Noise(5)
    with SimulatedNode(RAW, source=source) as node:
        receiver = recording(node)
        items = poll_for(receiver, 1)
        node.firmware.recording.streams[0].encoder.encode = lambda *_: 1 // 0
        items += rest_of(receiver)
        assert "ZeroDivisionError" in items[-1].error
        assert receiver.connection.command("status")["state"] == "fault"
        np.testing.assert_array_equal(samples_in(items, source)[:150], source.samples[:150])
        np.testing.assert_array_equal(capture(node).samples(), source.samples)


def test_refused_settings_leave_the_old_ones_in_use():
    with SimulatedNode(SMALL) as node:
        with pytest.raises(InputError, match=r"front_end\.labels"):
            connected(node).command("configure", settings={"front_end": {"labels": ["one"]}})
        assert capture(node, duration_s=0.1).samples().shape == (100, 2)


def test_settings_cannot_change_under_a_recording():
    with SimulatedNode(SMALL) as node, pytest.raises(InputError, match="is recording"):
        recording(node).connection.configure({"front_end": {"channels": 3}})


@pytest.mark.parametrize("duration_s", [0, -1, "long", 1e9, True])
def test_a_senseless_duration_is_refused(duration_s):
    with SimulatedNode(SMALL) as node, pytest.raises(InputError, match="duration_s"):
        connected(node).start(duration_s)


def test_the_earlier_of_duration_and_time_limit_ends_the_recording_to_the_sample():
    with SimulatedNode(SMALL | {"node": {"time_limit_s": 0.777}}) as node:
        limited = capture(node, duration_s=5)
        assert (len(limited.samples()), limited.end.reason) == (777, "time-limit")
        assert len(capture(node, duration_s=0.001).samples()) == 1


def test_an_overrun_is_counted_and_marked_and_the_rest_stays_in_place():
    source = Noise(8, channels=16, rate_hz=1000)
    with SimulatedNode(RAW, source=source) as node:
        receiver = recording(node)
        items = poll_for(receiver, 1)
        node.hardware.clock.advance(2_000_000_000)
        items += rest_of(receiver)
        assert receiver.connection.command("status")["overruns"] == 1
    (gap,) = (item for item in items if isinstance(item, Gap))
    assert gap.cause == "overrun"
    assert 1000 < gap.frames < 2300
    expected = source.samples.copy()
    expected[gap.first_index : gap.first_index + gap.frames] = 0
    np.testing.assert_array_equal(samples_in(items, source), expected)


def test_a_recording_across_every_wrap_has_the_exact_count_and_a_steady_clock():
    """Both tick counters wrap after 1 s, and the ring's and the packets' counters soon after."""
    source = Noise(30)
    with SimulatedNode(RAW, source=source, start_us=(1000 << 30) - 1_000_000, clock_ppm=200) as node:
        receiver = recording(node)
        ring = node.firmware.recording.pipeline.front_end.ring
        ring.written, ring.taken = ((count - 2000) % (1 << 30) for count in (ring.written, ring.taken))
        items = poll_for(receiver, 2)
        outbox, inbox = node.firmware.outbox, receiver.connection._inbox
        while outbox.kept():
            items += receiver.poll()
        outbox.acknowledged = inbox.expected = 0xFFF0
        items += rest_of(receiver)
    assert outbox.acknowledged > 0x10000
    assert ring.written < 10_000
    np.testing.assert_array_equal(samples_in(items, source), source.samples)
    assert items[-1].clock_ratio == pytest.approx(1.0002, abs=2e-5)


def test_two_jobs_on_one_pin_are_refused():
    with pytest.raises(InputError, match=r"inputs\.button_pin and power\.magnet_pin both use GPIO 20"):
        SimulatedNode({"inputs": {"button_pin": 20}, "power": {"magnet_pin": 20}})
    with pytest.raises(InputError, match=r"the front end and inputs\.sync_pins both use GPIO 2"):
        SimulatedNode({"inputs": {"sync_pins": [2]}})
    with pytest.raises(InputError, match=r"the radio and power\.led_pin both use GPIO 25"):
        SimulatedNode({"power": {"led_pin": 25}}, board="pico-w")
