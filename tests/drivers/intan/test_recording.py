"""Signals through the drivers and the word-level chip models."""

from fractions import Fraction

import edfio
import numpy as np
import pytest

from host_tools.errors import InputError
from host_tools.recording.offline import capture
from host_tools.simulator.signals import ArraySignal, Sine
from tests.support.intan import after_start, intan_node, recorded
from tests.support.running import connected, events_in, recording, rest_of
from tests.support.tones import phasors


@pytest.mark.parametrize(
    ("chip", "channels", "driven", "tolerance"),
    [
        ("rhd2132", 32, 5, 0.01),
        ("rhd2216", 32, 21, 0.01),
        ("rhd2164", 128, 99, 0.01),
        ("rhs2116", 16, 15, 0.01),
    ],
)
def test_a_sine_replayed_through_a_chip_reaches_the_edf(cli, tmp_path, chip, channels, driven, tolerance):
    times_s = np.arange(2000) / 1000
    signals = [
        edfio.EdfSignal(
            100 * np.sin(2 * np.pi * 10 * times_s) * (channel == driven),
            1000,
            label=f"s{channel}",
            physical_dimension="uV",
            physical_range=(-200, 200),
        )
        for channel in range(driven + 1)
    ]
    edfio.Edf(signals).write(tmp_path / "in.edf")
    settings = ["--set", f"front_end.chip={chip}", "--set", f"front_end.channels={channels}"]
    result = cli(
        "replay", tmp_path / "in.edf", "-o", tmp_path / "out.edf", *settings, "--set", "codec.name=raw"
    )
    assert result.exit_code == 0, result.output
    written = edfio.read_edf(tmp_path / "out.edf").signals
    assert [(each.sampling_frequency, each.physical_dimension) for each in written] == [
        (1000, "uV")
    ] * channels
    in_phase = np.array([2 * np.mean(each.data * np.sin(2 * np.pi * 10 * times_s)) for each in written])
    assert in_phase[driven] == pytest.approx(100, rel=tolerance)
    assert np.abs(np.delete(in_phase, driven)).max() < 0.5


@pytest.mark.parametrize(
    ("board", "chip", "channels", "rate_hz"),
    [
        ("pico", "rhd2132", [31, 0, 7], 1000),
        ("pico", "rhd2132", [9], 30000),
        ("pico2", "rhd2132", [40, 3, 63, 32], 2000),
        ("pico", "rhd2132", [33], 1000),
        ("pico", "rhd2164", [32, 0, 127, 64, 5, 70], 1000),
        ("pico", "rhs2116", [15, 2], 20000),
        ("esp32", "rhd2132", [31, 0, 40], 500),
        ("esp32-s3", "rhd2216", [4], 1000),
        ("esp32", "rhs2116", [3, 1], 1000),
    ],
)
def test_every_sample_lands_on_its_own_channel_and_frame(board, chip, channels, rate_hz):
    with intan_node(board=board, chip=chip, channels=channels, rate_hz=rate_hz) as node:
        converted = []
        node.models["front_end"].listeners.append(lambda first, words: converted.append(words))
        result = capture(node, duration_s=1.2)
    samples = result.samples()
    assert not result.gaps and len(samples) == round(1.2 * result.info.streams[0].rate_hz)
    assert (samples == np.concatenate(converted).view(np.int16)[: len(samples), channels]).all()
    assert samples.std(axis=0).min() > 20


@pytest.mark.parametrize("board", ["pico", "pico2"])
def test_rates_are_exact_where_the_clock_allows_and_never_low(board):
    for chip, rate_hz in [("rhd2132", hz) for hz in (1, 160, 250, 256, 2048, 20000)] + [("rhs2116", 20000)]:
        with intan_node(board=board, chip=chip, channels=4, rate_hz=rate_hz) as node:
            assert node.firmware.plan["rate"] == [rate_hz, 1]
    for rate_hz in (333.3, 7000, 15000, 30000):
        with intan_node(board=board, channels=4, rate_hz=rate_hz) as node:
            assert 1 <= Fraction(*node.firmware.plan["rate"]) / Fraction(str(rate_hz)) < 1.0005


@pytest.mark.parametrize(
    ("settings", "edge", "hz"),
    [
        ({"lowpass_hz": 300}, "lowpass_hz", 300),
        ({"highpass_hz": 30}, "highpass_hz", 30),
        ({"dsp_highpass_hz": 10}, "highpass_hz", 10),
    ],
)
@pytest.mark.parametrize("chip", ["rhd2132", "rhs2116"])
def test_a_tone_at_a_declared_band_edge_is_3_db_down(chip, settings, edge, hz):
    result = recorded(1, Sine(1000, hz), chip=chip, channels=1, rate_hz=4000, **settings)
    assert getattr(result.info.streams[0], edge) == pytest.approx(hz, rel=0.05)
    assert abs(phasors(result, hz, 0.3)[0]) == pytest.approx(707, rel=0.03)


def test_the_amplifiers_have_noise_and_clip():
    result = recorded(1, Sine(9000, 20, channel=1), channels=2)
    assert result.microvolts()[:, 0].std() == pytest.approx(2.4, rel=0.1)
    assert (result.samples()[:, 1].min(), result.samples()[:, 1].max()) == (-32768, 32767)


@pytest.mark.parametrize("board", ["pico", "esp32"])
def test_auxiliary_inputs_are_channels_in_volts(board):
    with intan_node(board=board, channels=2, aux=[3, 1]) as node:
        node.models["front_end"].chips[0].aux_v = [0.3, 0, 2.4]
        result = capture(node, duration_s=0.2)
    stream = result.info.streams[0]
    assert stream.labels[2:] == ("A-AUX3", "A-AUX1") and stream.units == ("uV", "uV", "V", "V")
    assert result.microvolts()[:, 2:] == pytest.approx(
        np.tile([2.4, 0.3], (len(result.samples()), 1)), abs=1e-4
    )


@pytest.mark.parametrize("board", ["pico", "esp32"])
def test_each_chips_supply_and_temperature_are_in_the_status_and_in_events(board):
    with intan_node(board=board, channels=[0, 32], sensors_s=1) as node:
        second = node.models["front_end"].chips[1]
        second.supply_v, second.temperature_c = 3.45, 38.5
        result = capture(node, duration_s=2.5)
    assert result.status["chip_supply_v"] == [3.3, 3.45] and result.status["chip_temperature_c"] == [31, 38.5]
    events = events_in(result.items, "chip-sensors")
    assert 1 <= events[1].onset_s - events[0].onset_s < 2
    assert events[0].fields == {"supply_v": [3.3, 3.45], "temperature_c": [31, 38.5]}


@pytest.mark.parametrize("chip", ["rhd2132", "rhs2116"])
def test_fast_settle_removes_an_offset_and_is_marked(chip):
    with intan_node(
        ArraySignal(np.r_[np.full(300, 3000.0), np.zeros(9000)], 1000), chip=chip, channels=1
    ) as node:
        with pytest.raises(InputError, match="only be settled while they record"):
            connected(node).command("fast_settle")
        receiver = recording(node, 1.5)
        items = []
        while node.hardware.clock.now_ns < 0.6e9:
            items += receiver.poll()
        receiver.connection.command("fast_settle")
        items += rest_of(receiver)
    (event,) = events_in(items, "fast-settle")
    microvolts = 0.195 * np.concatenate([item.samples[:, 0] for item in items if hasattr(item, "samples")])
    first, end = event.sample_index, event.sample_index + int(event.duration_s * 1000)
    assert microvolts[first - 20 : first].mean() < -300
    assert abs(microvolts[end:].mean()) < 5 and end - first < 100


def test_an_esp32_marks_the_ticks_that_it_misses_and_keeps_time():
    with intan_node(Sine(1000, 7), "esp32", channels=1, rate_hz=1000, lowpass_hz=20000) as node:
        after_start(node, 0.3, lambda: node.hardware.stall(25_000_000))
        result = capture(node, duration_s=1)
        assert node.hardware.dropped_callbacks
    (gap,) = result.gaps
    assert gap.cause == "missed-tick" and gap.frames in (24, 25) and abs(gap.first_index - 300) <= 1
    before, after = phasors(result, 7, 0, 0.29)[0], phasors(result, 7, 0.4)[0]
    assert abs(np.angle(after / before)) < 0.01


def test_an_overrun_is_counted_and_becomes_a_gap():
    with intan_node(Sine(1000, 7), "pico", rate_hz=4000) as node:
        after_start(node, 0.3, lambda: node.hardware.stall(400_000_000))
        result = capture(node, duration_s=1.2)
    assert [gap.cause for gap in result.gaps] == ["overrun"] and result.status["overruns"] == 1
    before, after = phasors(result, 7, 0, 0.25)[0], phasors(result, 7, 0.8)[0]
    assert len(result.samples()) == 4800 and abs(np.angle(after / before)) < 0.005


@pytest.mark.parametrize(
    ("board", "settings", "message"),
    [
        ("esp32", {"rate_hz": 1000}, "carries 8000 words a second.* 222 Hz or fewer channels would fit"),
        (None, {"rate_hz": 30000}, "21499 Hz or fewer channels"),
        ("esp32-s3", {"chip": "rhd2164"}, "both clock edges"),
        (None, {"channels": 65}, "a pair of rhd2132 takes a count from 1 to 64"),
        (None, {"chip": "rhs2116", "channels": [16]}, "from 0 to 15"),
        (None, {"aux": [1, 1]}, "some of the inputs 1, 2 and 3"),
        (None, {"highpass_hz": 450}, "must be below 400"),
        (None, {"dsp_highpass_hz": 300}, "offers 0.00486 to 110"),
        (None, {"miso_pin": 24}, "miso_pin is 24, but the pico-w offers 0 1 2"),
        ("esp32", {"sclk_pin": 6}, "sclk_pin is 6, but the esp32 offers"),
        (None, {"channels": 33, "cs_pin": 1}, "sclk_pin and the second chip's CS"),
    ],
)
def test_settings_that_cannot_be_met_are_refused_with_the_limit(board, settings, message):
    with pytest.raises(InputError, match=message):
        intan_node(board=board, **settings)
