from fractions import Fraction

import numpy as np
import pytest
from scipy import signal

from host_tools.model import RecordingInfo
from host_tools.recording import spike_packets
from host_tools.recording.offline import capture
from protocols import packets
from tests.support import accuracy
from tests.support.replays import indices, node_for, replay, tone, white

RATE = 20_000
SPIKE = {"kind": "spike"}


def with_spikes(*peaks_by_channel, height=-300, frames=10_000, rate=RATE):
    """Noise of 10 counts on a large slow wave, and spikes of 0.5 ms."""
    samples = white(10, frames, len(peaks_by_channel)) + 5000 + tone(2000, 8, rate, frames / rate)[:, None]
    half = rate // 4000
    for column, peaks in zip(samples.T, peaks_by_channel, strict=True):
        for peak in peaks:
            column[peak - half : peak + half + 1] += height * np.hanning(2 * half + 1) ** 2
    return samples


@pytest.mark.parametrize("rate", [10_000, 15_000, 20_000, 31_250, 40_000])
def test_an_event_is_at_the_spikes_peak_on_its_channel_up_to_the_very_end(rate):
    peaks = [3000, 3030, 7001, 9960]
    result = replay(with_spikes([], peaks, height=-600, rate=rate), rate, detect=SPIKE | {"threshold": 8})
    assert [(event.sample_index, event.channel) for event in result.events] == [
        (peak, "S1") for peak in peaks
    ]
    assert result.events[0].onset_s == Fraction(3000, rate)


@pytest.mark.parametrize(
    ("polarity", "found"), [("negative", [3000]), ("positive", [6000]), ("both", [3000, 6000])]
)
def test_either_polarity(polarity, found):
    samples = with_spikes([3000], height=-120) + with_spikes([6000], height=120) - with_spikes([])
    assert indices(replay(samples, RATE, detect=SPIKE | {"polarity": polarity}), "spike").tolist() == found


def test_within_the_dead_time_only_the_larger_counts():
    samples = with_spikes([3000, 6030]) + with_spikes([3030, 6000], height=-150) - with_spikes([])
    assert indices(replay(samples, RATE, detect=SPIKE | {"dead_ms": 2}), "spike").tolist() == [3000, 6030]
    assert len(replay(samples, RATE, detect=SPIKE).events) == 4


@pytest.mark.parametrize("deviation", [1.5, 20, 1500])
def test_the_noise_estimate_is_the_bands_deviation(deviation):
    samples = np.round(white(deviation, 40_000))
    band = signal.sosfiltfilt(signal.butter(5, (300, 6000), "bandpass", fs=RATE, output="sos"), samples[:, 0])
    with node_for(samples, RATE, detect=SPIKE) as node:
        capture(node)
        noise = node.firmware.parts["detect"].detector.states[14] / 2**14
    assert noise == pytest.approx(band.std(), rel=0.04)


def test_snippets_are_2_ms_of_the_zero_phase_band_and_replace_the_signal():
    samples = with_spikes([3000, 3012, 5007], [4001])
    band = signal.sosfiltfilt(
        signal.butter(5, (300, 6000), "bandpass", fs=RATE, output="sos"), samples, axis=0
    )
    result = replay(samples, RATE, described={"step": 0.5}, detect=SPIKE | {"send": "snippets"})
    assert [stream.name for stream in result.info.streams] == ["counts"]
    assert len(result.events) == 4
    for event in result.events:
        start = event.sample_index - event.fields["peak_frame"]
        wanted_uv = 0.5 * band[start : start + 40, int(event.channel[1])]
        assert np.abs(event.fields["waveform"] - wanted_uv).max() < 7
        assert event.fields["amplitude_uv"] == event.fields["waveform"][event.fields["peak_frame"]]


def test_counts_put_each_spike_in_the_bin_of_its_peak_and_the_decoder_weighs_them():
    peaks = [[1999, 2030, 2999, 8000], [3000, 3100, 3200, 9980]]
    weights = [[[1.5, -2], [0.25, 0]], [[0, 100], [0, -50]]]
    decoder = {"decoder_weights": weights, "decoder_bias": [10, -3], "decoder_labels": ["x", "y"]}
    result = replay(with_spikes(*peaks), RATE, detect=SPIKE | {"send": ["decoder", "counts"]} | decoder)
    counts = np.column_stack([np.bincount(np.array(each) // 1000, minlength=10) for each in peaks])
    assert not result.events
    assert np.array_equal(result.samples(1), counts)
    assert (result.info.streams[0].labels, result.info.streams[0].rate_hz) == (("x", "y"), 20)
    now, before = np.transpose(weights, (1, 2, 0))
    wanted = counts @ now + np.vstack([[0, 0], counts[:-1]]) @ before + [10, -3]
    assert np.abs(result.microvolts(0) - wanted).max() < 0.05


def test_clipped_missing_and_blanked_samples_give_no_spikes_and_a_gap_marks_its_bins():
    samples = with_spikes([2000, 5500, 7000, 9000])
    samples[3000:3050] = -32768
    samples[4200:] += 3000
    detect = SPIKE | {"send": ["times", "counts"]}
    with node_for(samples, RATE, gaps=[(3990, 210)], detect=detect) as node:
        part = node.firmware.parts["detect"]
        part.started = lambda recording: part.detector.blank(6995, 10)
        result = capture(node)
    assert indices(result, "spike").tolist() == [2000, 5500, 9000]
    assert [(gap.first_index, gap.frames, gap.cause) for gap in result.gaps] == [(3, 2, "overrun")]


def test_a_storm_of_crossings_loses_no_record():
    samples = np.tile(tone(1000, 1600, RATE, 0.2)[:, None], 16)
    result = replay(samples, RATE, detect=SPIKE | {"level_uv": 100, "send": "times"})
    assert len(result.events) >= result.samples().sum() > 16 * 290


def test_generated_units_are_found_with_precision_and_recall_over_95_percent():
    pytest.importorskip("spikeinterface")
    figures = accuracy.generated_spikes(seed=7, duration_s=3)
    assert min(figures["precision"], figures["recall"]) >= 0.95


@pytest.mark.parametrize("name", ["spikes-16ch.edf", "spikes-tetrode.edf"])
def test_real_spikes_agree_with_spikeinterface_at_the_same_levels(shared, name):
    pytest.importorskip("spikeinterface")
    figures = accuracy.spike_agreement(shared / "data" / name, calibrated=True)
    assert min(figures["of_theirs"], figures["of_ours"]) >= 0.95


INFO = RecordingInfo(
    (), node={"rate": [20_000, 1], "notes": {"detect": {"labels": ["a", "b"], "step_uv": [1, 0.5]}}}
)
# Two records with snippets of 2 frames: b at 1003 with a peak of -6, and a at 998 with -300.
VERSION_1 = bytes.fromhex("01020100  03000000 0100 faff 0200 faff  feffffff 0000 d4fe 0000 d4fe")


def decoded(payload):
    return spike_packets.decode(packets.Packet(packets.build(packets.SPIKES, payload, index=1000)), INFO)


def test_a_packet_of_version_1_is_still_read():
    assert [(e.sample_index, e.channel, e.fields) for e in decoded(VERSION_1)] == [
        (998, "a", {"amplitude_uv": -300, "peak_frame": 1, "waveform": [0, -300]}),
        (1003, "b", {"amplitude_uv": -3, "peak_frame": 1, "waveform": [1, -3]}),
    ]


@pytest.mark.parametrize(
    "payload",
    [b"", b"\x02" + VERSION_1[1:], VERSION_1[:-1], VERSION_1.replace(b"\x01\x00\xfa", b"\x02\x00\xfa")],
)
def test_a_malformed_packet_is_a_value_error(payload):
    with pytest.raises(ValueError):
        decoded(payload)
