import pytest

from host_tools.errors import InputError
from host_tools.model import Block
from host_tools.recording.receiver import Receiver
from host_tools.simulator.node import SimulatedNode
from tests.support.radios import Noise, poll_for
from tests.support.running import SMALL, connected, events_in, recording, rest_of

PINS = [16, 17, 18, 19, 21, 22]
BUTTON = 20


def drive_at(node, pin, level, time_s):
    """`time_s` counts from sample 0."""
    clock = node.hardware.clock
    started_ns = node.firmware.recording.pipeline.front_end.started_ticks_us * 1000
    clock.call_at(started_ns + round(time_s * 1e9), lambda: node.hardware.pin(pin).drive(level))


def press(node):
    for level, duration_s in [(0, 0.004), (1, 0.004), (0, 0.1), (1, 0.004), (0, 0.004), (1, 0.1)]:
        node.hardware.pin(BUTTON).drive(level)
        node.run_for(duration_s)


@pytest.mark.parametrize(("board", "source"), [("pico", None), ("esp32", Noise(3, rate_hz=1000))])
def test_six_inputs_are_recorded_to_the_sample(board, source):
    settings = {"inputs": {"sync_pins": PINS}} | ({} if source else SMALL)
    with SimulatedNode(settings, board=board, source=source) as node:
        receiver = recording(node, 2)
        expected = []
        for line, pin in enumerate(PINS):
            for level, time_s in [(1, 0.50025 + 0.1 * line), (0, 1.20075 + 0.1 * line)]:
                drive_at(node, pin, level, time_s)
                expected.append(
                    (pytest.approx(time_s, abs=2e-6), int(time_s * 1000), f"sync{line + 1}", level)
                )
        events = events_in(rest_of(receiver), "sync")
    found = [
        (float(event.onset_s), event.sample_index, event.channel, event.kind == "sync-rise")
        for event in events
    ]
    assert found == sorted(expected, key=lambda edge: edge[1])


def test_an_input_that_is_high_from_the_start_says_so():
    with SimulatedNode(SMALL | {"inputs": {"sync_pins": [16], "sync_labels": ["camera"]}}) as node:
        node.hardware.pin(16).drive(1)
        (event,) = events_in(rest_of(recording(node, 0.1)), "sync")
    assert (event.sample_index, event.channel, event.kind) == (0, "camera", "sync-high")


def test_edges_past_the_limit_are_counted_and_cost_no_sample():
    with SimulatedNode(SMALL | {"inputs": {"sync_pins": [16]}}) as node:
        receiver = recording(node, 2)
        for edge in range(1000):
            drive_at(node, 16, 1 - edge % 2, 0.5 + edge / 5000)
        items = rest_of(receiver)
    lost = sum(event.fields["count"] for event in events_in(items, "events-lost"))
    assert lost > 0
    assert len(events_in(items, "sync")) + lost == 1000
    assert sum(item.frames for item in items if isinstance(item, Block)) == 2000


def test_seven_inputs_are_refused():
    with pytest.raises(InputError, match="6 GPIO numbers at most"):
        SimulatedNode({"inputs": {"sync_pins": [*PINS, 26]}})


def test_the_button_starts_and_stops_a_recording_that_a_host_joins_later():
    with SimulatedNode(SMALL | {"inputs": {"button_pin": BUTTON}}) as node:
        receiver = Receiver(connected(node))
        assert not receiver.join()
        press(node)
        node.run_for(1)
        assert receiver.join()
        items = poll_for(receiver, 1)
        press(node)
        items += rest_of(receiver)
        assert not Receiver(connected(node)).join()
    blocks = [item for item in items if isinstance(item, Block)]
    assert items[-1].reason == "button"
    assert blocks[0].first_index == 0
    assert 2100 < sum(block.frames for block in blocks) < 2600
    assert len(events_in(items, "button")) == 1


@pytest.mark.emulator
def test_a_real_picos_hard_interrupt_places_edges_beside_the_chips_conversions():
    from host_tools.emulator.node import EmulatedNode

    node = EmulatedNode(SMALL | {"inputs": {"sync_pins": [16]}, "node": {"block_ms": 20}})
    receiver = recording(node, 0.5)
    conversions_ns = node.models["front_end"].conversions_ns
    first = len(conversions_ns) + 30
    for level, frames in [(1, first + 0.4), (0, first + 20.7)]:
        node.call_at(conversions_ns[0] + round(frames * 1e6), lambda level=level: node.drive(16, level))
    events = events_in(rest_of(receiver), "sync")
    assert [(event.sample_index, event.kind == "sync-rise") for event in events] == [
        (first, 1),
        (first + 20, 0),
    ]
    assert float(events[0].onset_s) == pytest.approx((first + 0.4) / 1000, abs=5e-5)
