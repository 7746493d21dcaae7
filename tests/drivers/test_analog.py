import numpy as np
import pytest

from host_tools.errors import InputError
from host_tools.recording.offline import capture
from host_tools.simulator.node import SimulatedNode
from host_tools.simulator.signals import Sine
from tests.support.tones import kinds, phasors, present, record


def analog(**settings):
    return {"chip": "analog"} | settings


@pytest.mark.parametrize("scale", [{"gain": 250}, {"gain": -250}, {"gain_db": 48, "zero_v": 1.0}])
def test_a_plain_gain_gives_microvolts_at_the_electrode(scale):
    recorded = record(analog(rate_hz=1000, **scale), Sine(2000, 20), 0.5)
    assert phasors(recorded, 20)[0] == pytest.approx(2000, rel=0.002)
    assert abs(recorded.microvolts().mean()) < 3


@pytest.mark.parametrize("rate_hz", [10, 250, 1000, 160_000])
def test_channels_come_in_the_order_asked_at_any_rate(rate_hz):
    recorded = record(analog(channels=[2, 0], rate_hz=rate_hz), Sine(500, rate_hz / 10, 2), 100 / rate_hz)
    assert recorded.info.streams[0].rate == rate_hz
    assert phasors(recorded, rate_hz / 10) == pytest.approx([500, 0], abs=2)


@pytest.mark.parametrize(
    ("settings", "corner_hz", "amplitude_uv"),
    [
        ({"profile": "oreggioni", "lowpass_hz": 300, "gain_db": 78.7}, 300, 10),
        ({"profile": "oreggioni", "lowpass_hz": 1000, "gain_db": 99.3}, 1000, 1),
        ({"profile": "oreggioni", "lowpass_hz": 100}, 100, 50),
        ({"profile": "shoaran-tunable", "highpass_hz": 160, "lowpass_hz": 1100}, 160, 1000),
        ({"profile": "shoaran-tunable", "highpass_hz": 50, "lowpass_hz": 700}, 700, 1000),
    ],
)
def test_the_select_pins_set_gain_and_corners(settings, corner_hz, amplitude_uv):
    recorded = record(analog(**settings), Sine(amplitude_uv, corner_hz), 1.0)
    assert abs(phasors(recorded, corner_hz, 0.1)[0]) == pytest.approx(amplitude_uv / np.sqrt(2), rel=0.04)


@pytest.mark.parametrize("rate_hz", [250, 20_000])
def test_an_unplugged_amplifier_is_marked_and_never_looks_like_a_signal(rate_hz):
    recorded = record(
        analog(channels=2, rate_hz=rate_hz), Sine(500, 20), 1.0, lambda chip: chip.unplug(0.3, 0.4)
    )
    assert [(event.kind, float(event.onset_s)) for event in recorded.events] == [
        ("chip-lost", pytest.approx(0.3, abs=1.1 / rate_hz)),
        ("chip-found", pytest.approx(0.7, abs=1.1 / rate_hz)),
    ]
    kept, times_s = present(recorded), np.arange(rate_hz) / rate_hz
    assert kept[(times_s < 0.3) | (times_s > 0.705)].all()
    assert not kept[(times_s > 0.405) & (times_s < 0.7)].any()
    assert (
        recorded.samples()[kept & (times_s > 0.3) & (times_s < 0.7)] == recorded.info.streams[0].ranges[0][0]
    ).all()


def test_clipping_is_not_taken_for_unplugging():
    recorded = record(analog(), Sine(20_000, 7), 1.0)
    assert (recorded.samples().min(), recorded.samples().max()) == recorded.info.streams[0].ranges[0]
    assert not recorded.gaps
    assert not kinds(recorded)


def test_the_watcher_sees_centred_samples_in_channel_order():
    seen = []
    with SimulatedNode({"front_end": analog(channels=[1, 0], rate_hz=250)}, source=Sine(500, 20, 1)) as node:
        node.firmware.start_recording()
        node.firmware.recording.pipeline.front_end.ring.watcher = lambda samples, first, frames, stride, _: (
            seen.extend(samples[first : first + frames * stride])
        )
        node.run_for(0.6)
    expected = 500 / 0.8057 * np.sin(2 * np.pi * 20 * np.arange(len(seen) // 2) / 250)
    assert len(seen) > 100
    assert seen[::2] == pytest.approx(expected, abs=6)


@pytest.mark.parametrize("board", ["esp32", "esp32-s3"])
def test_an_esp32_records_at_a_low_rate(board):
    recorded = record(analog(channels=2), Sine(500, 20, 1), 1.0, board=board)
    assert phasors(recorded, 20) == pytest.approx([0, 500], abs=5)
    assert not recorded.powered_after


def test_an_esp32_marks_the_ticks_that_it_missed():
    with SimulatedNode({"front_end": analog()}, source=Sine(500, 20), board="esp32") as node:
        node.hardware.clock.call_at(300_000_000, lambda: node.hardware.stall(100_000_000))
        recorded = capture(node, duration_s=1.0)
    assert [gap.cause for gap in recorded.gaps] == ["missed-tick"]
    assert phasors(recorded, 20, 0.5)[0] == pytest.approx(500, abs=5)


@pytest.mark.parametrize(
    ("settings", "board", "message"),
    [
        ({"rate_hz": 2000, "channels": 2}, "esp32", "timer callback.*2 pins is 1000 Hz"),
        ({"rate_hz": 200_000, "channels": 3}, None, "3 pins, 160000 Hz"),
        ({"channels": 4}, None, "from 1 to 3"),
        ({"input_pins": [5]}, None, r"ADC is on \[26, 27, 28\]"),
        ({"input_pins": [26, 26]}, None, "must be different"),
        ({"gain": 0}, None, "at least 0.01"),
        ({"gain": 10, "gain_db": 20}, None, "not both"),
        ({"highpass_hz": 300, "lowpass_hz": 100}, None, "must be below"),
        ({"profile": "oreggioni", "lowpass_hz": 2000}, None, "5000, 3000, 1000, 500, 300, 100"),
        ({"profile": "oreggioni", "select_pins": [1, 2]}, None, "2 pins, but oreggioni takes 5"),
    ],
)
def test_a_bad_setting_is_refused_with_what_would_do(settings, board, message):
    with pytest.raises(InputError, match=message):
        SimulatedNode({"front_end": analog(**settings)}, board=board)


def test_a_battery_on_a_spare_adc_pin_still_ends_the_recording():
    settings = {"front_end": analog(channels=2, rate_hz=1000), "power": {"battery_pin": 28}}
    with SimulatedNode(settings, source=Sine(500, 20, 1)) as node:
        battery = node.hardware.pin(28)
        battery.volts = 2.0
        node.run_for(1)
        node.hardware.clock.call_at(
            node.hardware.clock.now_ns + 10**9, lambda: setattr(battery, "volts", 1.5)
        )
        recorded = capture(node, duration_s=30)
    assert recorded.end.reason == "low-battery"
    assert phasors(recorded, 20) == pytest.approx([0, 500], abs=2)
