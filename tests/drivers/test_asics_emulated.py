"""The research front ends' PIO, DMA and assembly, on the emulated RP2040 at the chips' real clocks."""

from array import array

import numpy as np
import pytest

from host_tools.recording.offline import capture
from host_tools.simulator import node_module
from host_tools.simulator.signals import Sine
from tests.support.tones import fit

pytestmark = pytest.mark.emulator


def probe_for(settings):
    from host_tools.emulator.front_end_probe import FrontEndProbe

    return FrontEndProbe(settings)


@pytest.mark.parametrize(
    ("settings", "frames"),
    [
        ({"chip": "sigma-delta"}, 200),
        ({"chip": "sigma-delta", "mode": "fast-ripple"}, 100),
        ({"chip": "log-dbs", "channels": [7, 0, 3]}, 1500),
        ({"chip": "analog", "channels": [2, 0]}, 1000),
        ({"chip": "analog", "rate_hz": 250}, 20),
    ],
    ids=str,
)
def test_every_sample_is_as_the_chip_gave_it_in_two_recordings(settings, frames):
    probe = probe_for(settings)
    for _ in range(2):
        samples, gaps, events = probe.record(frames)
        assert (gaps, events) == ([], [])
        assert np.array_equal(samples, probe.chip.expected()[: len(samples)])
        assert not probe.chip.powered


@pytest.mark.parametrize(
    ("board", "front_end", "sections"),
    [
        ("pico", {"bus": "parallel", "channels": 16}, {"detect": {"kind": "spike", "send": "counts"}}),
        ("pico-w", {}, {}),
    ],
    ids=["parallel", "pico-w"],
)
def test_a_short_ring_is_not_overrun_by_garbage_collections(board, front_end, sections):
    from host_tools.emulator.node import EmulatedNode

    node = EmulatedNode({"front_end": {"chip": "array32"} | front_end} | sections, board=board)
    node.models["front_end"].by_words = True
    recorded = capture(node, duration_s=2.5)
    assert recorded.status["sample_index"] == 2.5 * 31_250
    assert (recorded.status["overruns"], recorded.gaps) == (0, [])


def test_the_serial_frame_survives_a_parity_error_and_a_slipped_bit():
    probe = probe_for({"chip": "array32", "channels": 32})
    probe.chip.flip(50 * 32e-6 + 5e-6)
    probe.chip.slip(150 * 32e-6 + 20e-6, 1)
    samples, gaps, events = probe.record(300)
    assert gaps == [(50, 1, "parity-error"), (150, 2, "sync-lost")]
    assert events == [("parity-error", 50), ("sync-lost", 150)]
    expected = probe.chip.expected()[: len(samples)]
    expected[[50, 150, 151]] = 0
    assert np.array_equal(samples, expected)


def test_the_parallel_bus_stops_at_a_late_strobe():
    probe = probe_for({"chip": "array32", "bus": "parallel", "channels": [31, 0, 12]})
    probe.chip.slip(200.5 * 32e-6, 320)
    samples, gaps, events = probe.record(250)
    assert events == [("sync-lost", gaps[0][0])]
    assert 197 <= gaps[0][0] <= 200
    assert np.array_equal(samples[: gaps[0][0]], probe.chip.expected()[: gaps[0][0]])


def test_sigma_delta_finds_its_words_again_after_a_missed_clock():
    probe = probe_for({"chip": "sigma-delta", "mode": "fast-ripple"})
    probe.chip.slip(50.5 * 192e-6, 1)
    samples, gaps, events = probe.record(500)
    # Word 50 is cut short, word 49 has no successor to vouch for it, and the ring looks one further.
    assert events == [("sync-lost", 48)]
    resumed = sum(frames for _, frames, _ in gaps) + 48
    assert resumed < len(samples)
    assert samples[resumed:].tobytes() in probe.chip.expected().tobytes()


def test_log_dbs_is_found_again_after_being_unplugged():
    probe = probe_for({"chip": "log-dbs", "channels": 1})
    probe.board.analog.signal = Sine(2000, 250)
    probe.chip.unplug(0.04, 0.08)
    samples, _, events = probe.record(5500)
    assert [kind for kind, _ in events] == ["sync-lost", "chip-lost", "chip-found"]
    before, after = (
        fit(samples[first:end], np.arange(first, end) / 100) for first, end in ((300, 700), (5100, 5500))
    )
    assert abs(after / before) == pytest.approx(1, abs=0.02)
    # The sine's phase shows that the gap has the right length, within two frames.
    assert abs(np.angle(after / before)) / (2 * np.pi) * 100 < 2.1


def test_analog_scans_a_battery_pin_too_and_hands_the_adc_back():
    probe = probe_for({"chip": "analog", "channels": 2, "rate_hz": 5000})
    probe.board.mcu.adc.channel_values[2] = 3000
    probe.chip.unplug(0.05)
    samples, gaps, events = probe.record(
        1100, "battery = front_end.share_adc(28)", "during = battery.read_u16()"
    )
    assert np.array_equal(samples[:250], probe.chip.expected()[:250])
    assert events == [("chip-lost", 250)]
    assert gaps[-1][2] == "chip-lost"
    assert probe.board.evaluate("(during >> 4, battery.read_u16() >> 4)") == (3000, 3000)


@pytest.mark.parametrize("seed", range(4))
def test_the_assembly_kernel_agrees_with_its_viper_twin(seed, idle_board):
    random = np.random.default_rng(seed)
    raw, table = random.integers(0, 256, (60, 40), np.uint8), random.integers(-127, 256, 512).astype(np.int16)
    table[random.integers(512, size=seed % 2)] = 256
    raw[: random.integers(30, 60), 20:24] = 0xFF
    channels, position = [1, 5, 32, 0][seed], int(random.integers(8))
    plan = [
        position,
        40,
        55,
        channels,
        160,
        0xFFFF,
        0xFFFF,
        170,
        31,
        31,
        *random.integers(0, 320, channels).tolist(),
    ]
    samples = np.zeros(55 * 32, np.int16)
    frames = node_module("drivers.fields").unpack(raw, samples, array("i", plan), table)
    for name, data in (("raw", raw), ("table", table), ("samples", np.zeros_like(samples))):
        idle_board.put(name, data.tobytes())
    idle_board.run("from array import array\nfrom drivers.fields_thumb import unpack")
    assert idle_board.evaluate(f"unpack(raw, samples, array('i', {plan}), table)") == frames
    assert 0 < frames <= 55
    assert idle_board.get("samples") == samples.tobytes()


@pytest.fixture(scope="module")
def idle_board():
    from host_tools.emulator.board import EmulatedBoard

    return EmulatedBoard("pico")
