"""The detectors of rhythms: fast-ripple, seizure and beta."""

import numpy as np
import pytest

from host_tools.recording.offline import capture
from tests.support import accuracy
from tests.support.replays import indices, node_for, replay, tone, white

RIPPLE, SEIZURE, BETA = ({"kind": kind} for kind in ("fast-ripple", "seizure", "beta"))


def with_bursts(rate, duration_s, frequency_hz, amplitude, *spans_s, channels=1):
    """Noise of 20 counts. The last channel has the bursts, each given by its start and its length."""
    samples = white(20, round(rate * duration_s), channels)
    for start_s, length_s in spans_s:
        burst = tone(amplitude, frequency_hz, rate, length_s)
        samples[round(start_s * rate) :, -1][: len(burst)] += burst
    return samples


def timeline(result):
    return [(event.kind, float(event.onset_s)) for event in result.events]


@pytest.mark.parametrize("bipolar", [False, True])
def test_ripples_added_to_real_background_are_found_and_sharp_transients_are_not(shared, bipolar):
    figures = accuracy.fast_ripples(shared / "data", bipolar, seed=5)
    assert figures["recall"] >= 0.9
    assert figures["transients_reported"] <= 0.1


@pytest.mark.parametrize("rate", [1250, 2000, 5203, 20_000])
def test_a_fast_ripple_is_reported_once_within_25_ms_at_any_rate(rate):
    samples = with_bursts(rate, 2, 350, 150, (1, 0.02), (1.5, 0.08), channels=2)
    result = replay(samples, rate, detect=RIPPLE | {"threshold": 6})
    assert [event.channel for event in result.events] == ["S1", "S1"]
    assert np.allclose([onset_s for _, onset_s in timeline(result)], [1.015, 1.515], atol=0.01)


def test_the_band_is_a_setting_and_so_is_the_least_duration():
    samples = (
        with_bursts(2000, 3, 120, 150, (1, 0.06))
        + with_bursts(2000, 3, 400, 150, (2, 0.02))
        - white(20, 6000)
    )

    def seconds(**values):
        return (
            indices(replay(samples, 2000, detect=RIPPLE | {"threshold": 6} | values), "fast-ripple") // 2000
        ).tolist()

    assert (seconds(), seconds(low_hz=80, high_hz=250), seconds(min_ms=30)) == ([2], [1], [])


def test_triggered_mode_sends_the_moments_around_each_event_and_marks_the_rest():
    samples = np.round(with_bursts(2000, 6, 350, 200, (1.5, 0.02), (4, 0.02), (4.3, 0.02), channels=2))
    detect = RIPPLE | {"threshold": 7, "send": "triggered", "before_s": 0.25, "after_s": 0.5}
    result = replay(samples, 2000, gaps=[(1000, 50), (3500, 10)], detect=detect)
    first, second, third = indices(result, "fast-ripple")
    sent = np.zeros(len(samples), bool)
    sent[first - 500 : first + 1001] = sent[second - 500 : third + 1001] = True
    sent[3500:3510] = False
    assert np.array_equal(result.samples(), samples * sent[:, None])
    assert [(gap.first_index, gap.frames) for gap in result.gaps if gap.cause != "untriggered"] == [
        (3500, 10)
    ]
    assert result.status["lost_frames"] == 10


def test_triggered_mode_gates_a_decimated_stream_at_the_right_time():
    samples = with_bursts(8000, 2, 350, 400, (1, 0.02))
    detect = RIPPLE | {"threshold": 7, "send": "triggered", "before_s": 0.05, "after_s": 0.02}
    gated = replay(samples, 8000, filter={"decimate": 4}, detect=detect).samples()[:, 0]
    whole = replay(samples, 8000, filter={"decimate": 4}).samples()[:, 0]
    first, last = np.flatnonzero(gated)[[0, -1]]
    assert last - first == pytest.approx(140, abs=2)
    assert np.array_equal(gated[first:last], whole[first:last])
    assert np.abs(np.delete(whole, np.s_[first:last])[20:]).max() < 80


def test_the_bonn_seizures_are_found(shared):
    figures = accuracy.bonn_seizures(shared / "data")
    assert (figures["seizures"], figures["quiet_segments"]) == (48, 100)
    assert figures["found_within_5_s"] >= 43
    assert figures["quiet_segments_with_an_onset"] <= 5


def test_the_scalp_seizure_is_found_and_nothing_before_it(shared):
    figures = accuracy.scalp_seizure(shared / "data")
    assert 0 < figures["onsets_s"][0] - figures["label_s"] < 30


@pytest.mark.parametrize("rate", [100, 256, 1000])
def test_a_long_seizure_is_not_learnt_and_has_one_onset_and_one_offset(rate):
    result = replay(
        with_bursts(rate, 200, 6, 200, (30, 150), channels=2), rate, detect=SEIZURE | {"adapt_s": 20}
    )
    (onset, onset_s), (offset, offset_s) = timeline(result)
    assert (onset, offset, result.events[0].channel) == ("seizure", "seizure-end", "S1")
    assert 31 < onset_s < 33.5
    assert 182 < offset_s < 185


def test_a_background_that_has_risen_for_good_is_learnt_in_the_end():
    samples = with_bursts(200, 120, 6, 200, (30, 90))
    events = replay(samples, 200, detect=SEIZURE | {"longest_s": 30}).events
    assert [(event.kind, event.fields.get("reason")) for event in events] == [
        ("seizure", None),
        ("seizure-end", "too-long"),
    ]


def test_a_flat_start_an_artifact_clipping_and_a_gap_are_no_seizure():
    samples = with_bursts(200, 90, 6, 200, (80, 10))
    samples[:3000] = 0
    samples[8000:10_000] = np.where(np.arange(2000) % 50 < 25, 32767, -32768)[:, None]
    samples[13_000:] += 5000
    samples[14_500:14_504] += 2000
    assert [
        (kind, int(at_s) // 5)
        for kind, at_s in timeline(replay(samples, 200, gaps=[(12_000, 1000)], detect=SEIZURE))
    ] == [("seizure", 16)]


def test_a_seizure_does_not_end_while_it_is_blanked():
    with node_for(with_bursts(200, 60, 6, 200, (20, 10)), 200, detect=SEIZURE) as node:
        part = node.firmware.parts["detect"]
        part.started = lambda recording: part.detector.blank(28 * 200, 20 * 200)
        assert 50 < timeline(capture(node))[1][1] < 53


def test_the_beta_envelope_follows_the_hilbert_envelope_after_its_declared_delay(shared):
    assert min(accuracy.beta_correlations(shared / "data")) >= 0.9


@pytest.mark.parametrize("rate", [160, 1000, 5000])
def test_a_beta_burst_has_its_amplitude_its_time_and_its_length(rate):
    samples = with_bursts(rate, 6, 21, 1000, (3, 1))
    detect = BETA | {"send": ["signal", "envelope"], "level_uv": 250}
    result = replay(samples, rate, described={"step": 0.5}, detect=detect)
    stream, envelope_uv = result.info.streams[1], result.microvolts(1)[:, 0]
    times_s = np.arange(len(envelope_uv)) / stream.rate_hz - stream.delay_s
    assert envelope_uv[(times_s > 3.2) & (times_s < 3.8)].mean() == pytest.approx(500, rel=0.03)
    assert times_s @ envelope_uv**2 / np.sum(envelope_uv**2) == pytest.approx(3.5, abs=0.005)
    assert [event.kind for event in result.events] == ["beta", "beta-end"]
    assert result.events[1].fields["length_s"] == pytest.approx(1, abs=0.05)


def test_beta_sees_through_blanked_pulses_but_not_through_a_long_blank():
    samples = with_bursts(2000, 3, 20, 300, (0, 3))
    starts = np.arange(1000, 4000, 15)
    samples[starts] = 20_000
    with node_for(samples, 2000, block_ms=50, detect=BETA | {"send": "envelope"}) as node:
        part, amplitudes = node.firmware.parts["detect"], {}
        spans = [*((int(start), 3) for start in starts), (4500, 400)]

        def poll(now_ms):
            while spans and spans[0][0] < part.detector.index + 300:
                part.detector.blank(*spans.pop(0))
            amplitudes[part.detector.index] = part.detector.amplitude

        part.poll = poll
        result = capture(node)
    assert (amplitudes[3000], amplitudes[4800], amplitudes[5900]) == (
        pytest.approx(300, rel=0.06),
        None,
        pytest.approx(300, rel=0.06),
    )
    assert {gap.cause for gap in result.gaps} == {"blanked"}
