import numpy as np
import pytest
from scipy import signal

from host_tools.simulator.analog import AnalogInput
from host_tools.simulator.signals import ArraySignal, Background


def sampled(source, rate_hz, channels, *reads):
    analog = AnalogInput(source)
    analog.begin(rate_hz, channels)
    return np.concatenate([analog.read(frames) for frames in reads]), analog


@pytest.mark.parametrize(
    ("source_hz", "sampler_hz"), [(160, 1000), (40_000, 1000), (173.61, 250), (500, 500)]
)
def test_a_tone_keeps_its_amplitude_and_phase_at_another_rate(source_hz, sampler_hz):
    tone = 100 * np.sin(2 * np.pi * 23 * np.arange(round(20 * source_hz)) / source_hz)
    microvolts, _ = sampled(ArraySignal(tone, source_hz), sampler_hz, 2, 1, 700, 3000, 299)
    expected = 100 * np.sin(2 * np.pi * 23 * np.arange(4000) / sampler_hz)
    np.testing.assert_allclose(microvolts[200:, 0], expected[200:], atol=0.05)
    assert not microvolts[:, 1].any()


def test_a_source_is_silent_after_its_end_which_is_known():
    microvolts, analog = sampled(ArraySignal(np.ones(100), 100), 100, 1, 150)
    assert (microvolts[:100].all(), microvolts[100:].any(), analog.duration_s) == (True, False, 1.0)


def test_the_background_is_seeded_and_plausible():
    microvolts, _ = sampled(Background(3), 1000, 8, 60_000)
    np.testing.assert_array_equal(microvolts, sampled(Background(3), 1000, 8, 60_000)[0])
    assert not np.array_equal(microvolts[:100], sampled(Background(4), 1000, 8, 100)[0])
    frequencies_hz, power = signal.welch(microvolts[:, 0], 1000, nperseg=1000)
    plain = [2, 3, 4, 20, 30, 40, 70, 100, 150]
    assert np.polyfit(np.log(frequencies_hz[plain]), np.log(power[plain]), 1)[0] == pytest.approx(-1, abs=0.2)
    assert power[10] > 2 * power[6]
    assert power[50] > 1.3 * power[45]
    correlation = np.corrcoef(microvolts.T)[0]
    assert correlation[1] > 0.7 > correlation[7]
