"""What every research front end promises."""

import numpy as np
import pytest

from host_tools.errors import InputError, NeurotapError
from host_tools.recording.offline import capture
from host_tools.simulator.node import SimulatedNode
from host_tools.simulator.signals import ArraySignal, Sine
from tests.support.tones import kinds, phasors, present, record

# name: (settings, a frequency in the middle of the band, a channel, the amplitude's tolerance in µV)
CLOCKED = {
    "sigma-delta": ({"chip": "sigma-delta"}, 200, 0, 6),
    "sigma-delta fast-ripple": ({"chip": "sigma-delta", "mode": "fast-ripple"}, 353.55, 0, 6),
    "array32": ({"chip": "array32"}, 2000, 5, 7.8),
    "array32 parallel": ({"chip": "array32", "bus": "parallel", "channels": 32}, 2000, 29, 7.8),
    "log-dbs": ({"chip": "log-dbs"}, 250, 6, 6),
}
ALL = CLOCKED | {
    "analog": ({"chip": "analog", "channels": 3}, 250, 1, 6),
    "oreggioni": ({"chip": "analog", "profile": "oreggioni"}, 300, 0, 6),
    "shoaran-two-stage": ({"chip": "analog", "profile": "shoaran-two-stage"}, 244, 0, 6),
    "shoaran-tunable": ({"chip": "analog", "profile": "shoaran-tunable"}, 274, 0, 6),
}


@pytest.mark.parametrize("name", ALL)
def test_a_sine_keeps_its_amplitude_frequency_sign_and_channel(name):
    settings, frequency_hz, channel, tolerance_uv = ALL[name]
    recorded = record(settings, Sine(200, frequency_hz, channel), 0.3)
    found = phasors(recorded, frequency_hz, 0.1)
    assert abs(found[channel]) == pytest.approx(200, abs=tolerance_uv)
    assert abs(np.angle(found[channel], deg=True)) < 10
    assert np.abs(np.delete(found, channel)).max(initial=0) < 1
    assert not recorded.gaps
    assert not recorded.events
    assert not recorded.powered_after


@pytest.mark.parametrize("name", CLOCKED)
def test_an_unplugged_chip_is_a_marked_gap_and_comes_back_programmed_and_on_time(name):
    settings, frequency_hz, channel, tolerance_uv = CLOCKED[name]
    recorded = record(settings, Sine(200, frequency_hz, channel), 0.7, lambda chip: chip.unplug(0.1, 0.2))
    rate_hz, kept = recorded.info.streams[0].rate_hz, present(recorded)
    assert kinds(recorded) == ["sync-lost", "chip-lost", "chip-found"]
    lost, _, found = recorded.events
    assert lost.sample_index == pytest.approx(0.1 * rate_hz, abs=3)
    assert np.array_equal(np.flatnonzero(~kept), np.arange(lost.sample_index, found.sample_index))
    assert 0.3 < found.onset_s < 0.55
    assert len(kept) == round(0.7 * rate_hz)
    before, after = (
        phasors(recorded, frequency_hz, 0.03, 0.09)[channel],
        phasors(recorded, frequency_hz, 0.6)[channel],
    )
    assert abs(after) == pytest.approx(200, abs=tolerance_uv)
    assert abs(np.angle(after / before)) / (2 * np.pi * frequency_hz) * rate_hz < 1.2


@pytest.mark.parametrize("name", CLOCKED)
def test_a_chip_that_stays_away_leaves_a_gap_to_the_end(name):
    recorded = record(CLOCKED[name][0], Sine(200, 300), 0.5, lambda chip: chip.unplug(0.1))
    kept = present(recorded)
    assert kinds(recorded) == ["sync-lost", "chip-lost"]
    assert len(kept) == round(0.5 * recorded.info.streams[0].rate_hz)
    assert not kept[len(kept) // 5 + 1 :].any()


@pytest.mark.parametrize("name", CLOCKED)
def test_a_missing_chip_refuses_to_start_and_is_left_off(name):
    with SimulatedNode({"front_end": CLOCKED[name][0]}) as node:
        node.models["front_end"].plugged = False
        with pytest.raises(
            NeurotapError, match=r"no .* answers: (there is no frame in 0000|it sends no strobes)"
        ):
            capture(node, duration_s=0.1)
        assert not node.models["front_end"].powered


@pytest.mark.parametrize("name", CLOCKED)
def test_an_overrun_is_a_gap_of_the_exact_length(name):
    settings, frequency_hz, channel, _ = CLOCKED[name]
    stall_s = 1.5 if "fast-ripple" in name else 0.25
    with SimulatedNode({"front_end": settings}, source=Sine(200, frequency_hz, channel)) as node:
        node.hardware.clock.call_at(100_000_000, lambda: node.hardware.stall(round(stall_s * 1e9)))
        recorded = capture(node, duration_s=stall_s + 0.25)
    assert {gap.cause for gap in recorded.gaps} == {"overrun"}
    assert not recorded.events
    assert abs(np.angle(phasors(recorded, frequency_hz, stall_s + 0.15)[channel], deg=True)) < 10


def test_faults_are_placed_rightly_across_the_wrap_of_the_ticks():
    recorded = record(
        {"chip": "log-dbs"}, Sine(200, 250), 0.6, lambda chip: chip.unplug(0.1, 0.2), start_us=2**30 - 200_000
    )
    assert phasors(recorded, 250, 0.5)[0] == pytest.approx(200, abs=15)


@pytest.mark.parametrize("name", ALL)
def test_a_second_recording_starts_afresh(name):
    settings, frequency_hz, channel, _ = ALL[name]
    with SimulatedNode({"front_end": settings}, source=Sine(200, frequency_hz, channel)) as node:
        first, second = (capture(node, duration_s=0.08) for _ in range(2))
    assert phasors(second, frequency_hz, 0.03) == pytest.approx(phasors(first, frequency_hz, 0.03), abs=3)


@pytest.mark.parametrize("chip", ["sigma-delta", "array32", "log-dbs"])
def test_an_esp32_is_refused_with_the_reason(chip):
    with pytest.raises(InputError, match=r"PIO and DMA.*use a Pico"):
        SimulatedNode({"front_end": {"chip": chip}}, board="esp32")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"chip": "array32", "rate_hz": 20_000}, "samples at 31250 Hz"),
        ({"chip": "sigma-delta", "channels": 2}, "from 1 to 1"),
        ({"chip": "sigma-delta", "clock_pin": 3}, "clock_pin and front_end.data_pin both need GP3"),
        ({"chip": "array32", "bus": "parallel", "data_pin": 21}, "data_pin needs GP23"),
        ({"chip": "array32", "gain_db": 60}, "49.5, 50.8, 52.7, 54, 55.6, 57.7, 60.8, 66.4"),
        ({"chip": "array32", "gain_db": [54, 54]}, "2 values for 8 channels"),
        ({"chip": "array32", "bias": True}, "front_end.bias is True"),
        ({"chip": "array32", "band": {}}, "lfp, spike"),
        ({"chip": "array32", "mode": "calibration", "channels": 8}, "all 32 channels"),
        ({"chip": "log-dbs", "bus_pins": [1, 2]}, "has 2 pins, but needs 6"),
        ({"chip": "log-dbs", "mode_pins": [13, 14, "x"]}, "mode_pins needs GPx"),
    ],
)
def test_a_bad_setting_is_refused_with_what_would_do(settings, message):
    with pytest.raises(InputError, match=message):
        SimulatedNode({"front_end": settings})


@pytest.mark.parametrize("chip", ["sigma-delta", "array32", "log-dbs", "analog"])
def test_replay_drives_the_chip_from_a_file(chip, cli, tmp_path):
    import edfio

    tone = 150 * np.sin(2 * np.pi * 1000 * np.arange(20_000) / 20_000)
    signal = edfio.EdfSignal(tone, 20_000, physical_dimension="uV", physical_range=(-200, 200))
    edfio.Edf([signal]).write(tmp_path / "in.edf")
    result = cli("replay", tmp_path / "in.edf", "-o", tmp_path / "out.edf", "--set", f"front_end.chip={chip}")
    assert result.exit_code == 0, result.output
    written = edfio.read_edf(tmp_path / "out.edf").signals[0]
    turns = 2 * np.pi * 1000 * np.arange(15_000) / written.sampling_frequency
    phasor = 2j * np.mean(written.data[:15_000] * np.exp(-1j * turns))
    assert abs(phasor) == pytest.approx(150, abs=7.8 if chip == "array32" else 4.5)
    assert phasor.real > 75


@pytest.mark.parametrize("chip", ["sigma-delta", "array32", "log-dbs", "analog"])
def test_a_threshold_in_microvolts_works_on_every_front_end(chip):
    microvolts = np.zeros(4000)
    microvolts[2000:2020] = -600
    detect = {"kind": "threshold", "level_uv": 300, "polarity": "negative"}
    recorded = record({"chip": chip}, ArraySignal(microvolts, 20_000), None, sections={"detect": detect})
    assert [(event.kind, float(event.onset_s)) for event in recorded.events] == [
        ("threshold", pytest.approx(0.1, abs=0.0003))
    ]
