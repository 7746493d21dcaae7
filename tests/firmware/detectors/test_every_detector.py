import numpy as np
import pytest

from host_tools.errors import InputError
from host_tools.recording.offline import capture
from host_tools.simulator.node import SimulatedNode
from host_tools.simulator.signals import ArraySignal
from tests.support.replays import node_for, replay, tone, white

# Rate, seconds, and the frequency and length of the bursts.
SIGNALS = {
    "threshold": (1000, 3, 40, 0.05),
    "spike": (20_000, 0.4, 1500, 0.001),
    "fast-ripple": (4000, 2, 350, 0.03),
    "seizure": (500, 36, 7, 4),
    "beta": (2000, 6, 20, 0.4),
}
SENDS = {"spike": ["snippets", "counts"], "beta": ["triggered", "envelope"]}


def eventful(kind):
    rate, duration_s, frequency_hz, length_s = SIGNALS[kind]
    samples, burst = white(30, round(rate * duration_s), 3), tone(500, frequency_hz, rate, length_s)
    for share, channel in ((0.45, 2), (0.452, 1), (0.8, 0)):
        samples[round(share * len(samples)) :, channel][: len(burst)] += burst
    return samples, rate


@pytest.mark.parametrize("kind", SIGNALS)
def test_the_block_size_changes_no_event_and_no_sample(kind):
    samples, rate = eventful(kind)
    frames, results = len(samples), []
    samples[frames * 7 // 10, 1] = 32767
    for block_frames in (7, 50, rate):
        gaps = [(frames // 3, 1), (frames * 2 // 3, 61)]
        detect = {"kind": kind, "send": SENDS.get(kind, "triggered")}
        with node_for(samples, rate, gaps=gaps, block_ms=1000 * block_frames / rate, detect=detect) as node:
            part = node.firmware.parts["detect"]
            part.started = lambda _, part=part: part.detector.blank(frames * 3 // 5, 33)
            results.append(capture(node))
    assert results[0].events
    for result in results[1:]:
        assert result.events == results[0].events
        for stream in range(len(result.info.streams)):
            assert np.array_equal(result.samples(stream), results[0].samples(stream))


@pytest.mark.parametrize("kind", ["threshold", "spike", "fast-ripple"])
def test_a_replay_of_a_live_recording_gives_its_events(kind):
    microvolts, rate = eventful(kind)
    settings = {"front_end": {"channels": 3, "rate_hz": rate}, "detect": {"kind": kind}}
    with SimulatedNode(settings, source=ArraySignal(microvolts, rate)) as node:
        live = capture(node)
    stream = live.info.streams[0]
    described = {"step": stream.steps[0], "labels": stream.labels}
    assert live.events
    assert (
        replay(live.samples(), stream.rate, described=described, detect={"kind": kind}).events == live.events
    )


@pytest.mark.parametrize("kind", SIGNALS)
def test_a_reference_cancels_what_is_common_and_only_named_channels_are_watched(kind):
    samples, rate = eventful(kind)
    common = np.roll(samples[:, 2:], len(samples) // 6) * 3
    pairs = {"bipolar": [[0, 1], [2, 0]]}
    plain, disturbed = (
        replay(np.round(samples) + each, rate, filter=pairs, detect={"kind": kind, "channels": ["S2-S0"]})
        for each in (0, np.round(common))
    )
    assert {event.channel for event in plain.events} == {"S2-S0"}
    assert disturbed.events == plain.events


@pytest.mark.parametrize("kind", SIGNALS)
def test_silence_rails_and_a_single_frame_give_no_event(kind):
    rate, duration_s = SIGNALS[kind][:2]
    samples = np.zeros((round(rate * duration_s), 3))
    samples[:, 1] = 32767
    samples[:, 2] = np.where(np.arange(len(samples)) % 40 < 20, 32767, -32768)
    assert not replay(samples, rate, detect={"kind": kind}).events
    assert not replay(samples[:1], rate, detect={"kind": kind}).events


@pytest.mark.parametrize(
    ("rate", "values", "message"),
    [
        (1000, {}, "detect.kind must be set"),
        (1000, {"kind": "fast-ripple"}, "at most 480 for a signal at 1000 Hz"),
        (1000, {"kind": "spike"}, "rates from 5000"),
        (1000, {"kind": "beta", "dead_ms": 3}, "means nothing to the beta detector"),
        (1000, {"kind": "beta", "low_hz": 40}, "between 0 and detect.high_hz"),
        (1000, {"kind": "beta", "low_hz": 0.5}, "must be from 1.2"),
        (1000, {"kind": "beta", "send": "snippets"}, "signal, triggered, envelope"),
        (1000, {"kind": "beta", "channels": ["S00"]}, "did you mean S0"),
        (1000, {"kind": "beta", "channels": 2}, "must be a list"),
        (1000, {"kind": "threshold", "level_uv": -50}, "detect.polarity gives the sign"),
        (1000, {"kind": "threshold", "level_uv": 1e6}, "reaches from 1 to 32766"),
        (1000, {"kind": "seizure", "weights": [0, 0, 0]}, "3 numbers"),
        (1000, {"kind": "seizure", "min_channels": 3}, "2 are watched"),
        (1000, {"kind": "seizure", "after_s": 21}, "from 0.01 to 20"),
        (20_000, {"kind": "spike", "send": "decoder"}, "neurotap calibrate --decode"),
        (20_000, {"kind": "spike", "send": "decoder", "decoder_weights": [[[1, "a"]]]}, "2 numbers"),
    ],
)
def test_settings_that_cannot_work_are_refused(rate, values, message):
    with pytest.raises(InputError, match=message):
        node_for(np.zeros((10, 2)), rate, detect=values)


def test_a_board_refuses_more_moments_before_a_trigger_than_it_can_keep():
    settings = {
        "front_end": {"channels": 16, "rate_hz": 2000},
        "detect": {"kind": "fast-ripple", "send": "triggered", "before_s": 5},
    }
    with pytest.raises(InputError, match=r"has room for 0\.\d+ s"):
        SimulatedNode(settings, board="pico")


@pytest.mark.parametrize(
    "settings",
    [
        {"front_end": {"channels": 16, "rate_hz": 8000}, "filter": {"decimate": 8, "notch_hz": 50}},
        {"front_end": {"channels": 16, "rate_hz": 2000}, "detect": {"kind": "fast-ripple"}},
        {"front_end": {"channels": 16, "rate_hz": 20_000}, "detect": {"kind": "spike", "send": "snippets"}},
        {"front_end": {"chip": "array32", "channels": 32}, "detect": {"kind": "spike", "send": "counts"}},
    ],
)
def test_the_budget_admits_the_loads_that_a_pico_carries(settings):
    with SimulatedNode(settings, board="pico") as node:
        assert 0.2 < node.firmware.describe()["predicted"]["cpu_load"] <= 0.97
