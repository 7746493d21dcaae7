import numpy as np
import pytest

from host_tools.recording.offline import capture
from host_tools.simulator.node import SimulatedNode
from host_tools.simulator.signals import ArraySignal
from tests.support.replays import indices, node_for, replay, tone, white

THRESHOLD = {"kind": "threshold"}


def pulses(starts, height=300, frames=5000, width=5, deviation=5):
    samples = white(deviation, frames)[:, 0] + 1000
    for start in starts:
        samples[start : start + width] += height
    return samples


def crossings(samples, gaps=(), **values):
    return indices(replay(samples, 1000, gaps=gaps, detect=THRESHOLD | values), "threshold").tolist()


def test_a_pulse_gives_one_event_at_its_first_sample_on_its_channel():
    samples = np.column_stack([pulses([]), pulses([1000, 2500], -300, width=30)])
    events = replay(samples, 1000, described={"step": 0.5}, detect=THRESHOLD).events
    assert [(event.sample_index, event.channel) for event in events] == [(1000, "S1"), (2500, "S1")]
    assert events[0].fields["amplitude_uv"] == pytest.approx(-150, abs=10)


@pytest.mark.parametrize(
    ("polarity", "found"), [("positive", [1000]), ("negative", [2000]), ("both", [1000, 2000])]
)
@pytest.mark.parametrize("step", [1.0, -1.0])
def test_polarity_is_that_of_the_voltage(polarity, found, step):
    samples = step * (pulses([1000]) + pulses([2000], -300, deviation=0))
    detect = THRESHOLD | {"polarity": polarity, "level_uv": 100}
    assert (
        indices(replay(samples, 1000, described={"step": step}, detect=detect), "threshold").tolist() == found
    )


def test_the_dead_time_passes_before_the_next_event():
    assert crossings(pulses([1000, 1020, 1060]), dead_ms=50) == [1000, 1060]


def test_the_level_follows_a_background_that_rises():
    samples = np.concatenate([white(5, 5000), white(40, 25_000, seed=1)])[:, 0]
    samples[28_000] += 400
    assert [index for index in crossings(samples, adapt_s=2) if index > 20_000] == [28_000]


def test_frequent_events_do_not_raise_the_level():
    starts = list(range(1000, 9900, 100))
    assert crossings(pulses(starts, 60, 10_000, width=3, deviation=4), threshold=6) == starts


def test_it_uses_the_filters_notch():
    samples = pulses([3000]) + tone(200, 50, 1000, 5)
    result = replay(samples, 1000, filter={"notch_hz": 50}, detect=THRESHOLD | {"level_uv": 220})
    assert indices(result, "threshold").tolist() == [3000]


def test_clipped_and_missing_samples_and_the_steps_after_them_are_no_crossings():
    samples = pulses([1000, 4500])
    samples[2000:2100] = 32767
    samples[3100:] += 200
    assert crossings(samples, gaps=[(3000, 100)], level_uv=100) == [1000, 4500]


def test_blanked_spans_hide_crossings_and_can_be_cut_short():
    with node_for(pulses([1000, 2000, 3000, 4000]), 1000, detect=THRESHOLD) as node:
        part = node.firmware.parts["detect"]

        def blank(recording):
            part.detector.blank(990, 20)
            part.detector.blank(2**30 + 2900, 2000)
            part.detector.unblank(3500)

        part.started = blank
        assert indices(capture(node), "threshold").tolist() == [2000, 4000]


def test_more_spans_than_there_is_room_for_blank_more_and_never_less():
    starts = list(range(1000, 4000, 50))
    with node_for(pulses([*starts, 4500]), 1000, detect=THRESHOLD) as node:
        part = node.firmware.parts["detect"]
        part.started = lambda recording: [part.detector.blank(start - 1, 8) for start in starts]
        assert indices(capture(node), "threshold").tolist() == [4500]


@pytest.mark.parametrize(
    ("sections", "within_frames"), [({}, 3), ({"filter": {"bipolar": [[2, 1], [3, 0]], "notch_hz": 50}}, 4)]
)
def test_the_interrupt_finds_what_the_main_loop_finds_and_at_once(sections, within_frames):
    microvolts = np.zeros((6000, 4))
    microvolts[[3000, 3001, 4501, 4502], 3] = 800
    settings = {
        "front_end": {"channels": 4, "rate_hz": 5000},
        "detect": THRESHOLD | {"threshold": 10},
    } | sections
    with SimulatedNode(settings, source=ArraySignal(microvolts, 5000)) as node:
        in_main_loop = capture(node).events
    with SimulatedNode(settings, source=ArraySignal(microvolts, 5000)) as node:
        part, calls = node.firmware.parts["detect"], []

        def attach(pipeline, attach=part.attach):
            attach(pipeline)
            part.detector.watch(
                lambda position, _: calls.append((position, pipeline.front_end.position())), 400
            )

        part.attach = attach
        in_interrupt = capture(node).events
    found = [event.sample_index for event in in_main_loop]
    assert len(found) == 2
    assert [(e.sample_index, e.channel) for e in in_interrupt] == [
        (e.sample_index, e.channel) for e in in_main_loop
    ]
    assert [position for position, _ in calls] == found
    assert all(0 < now - position <= within_frames for position, now in calls)
