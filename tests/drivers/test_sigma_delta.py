import numpy as np
import pytest
from scipy import signal

from host_tools.simulator import node_module
from host_tools.simulator.chips import sigma_delta as model
from host_tools.simulator.clocked_chip import ProtocolViolation
from host_tools.simulator.node import SimulatedNode
from host_tools.simulator.signals import Sine
from tests.support.tones import kinds, phasors, record

SPIKE = {"chip": "sigma-delta"}
FAST_RIPPLE = {"chip": "sigma-delta", "mode": "fast-ripple"}


def test_400_microvolts_at_400_hertz_read_minus_21_5_dbfs():
    recorded = record(FAST_RIPPLE, Sine(400, 400), 0.5)
    stream = recorded.info.streams[0]
    counts = abs(phasors(recorded, 400, 0.1)[0]) / stream.steps[0]
    assert 20 * np.log10(counts / 32768) == pytest.approx(-21.5, abs=0.5)
    assert stream.rate_hz == pytest.approx(1e6 / 3 / 64)


@pytest.mark.parametrize(("frequency_hz", "most"), [(125, 0.035), (1000, 0.035), (2000, 0.1)])
def test_fast_ripple_mode_rejects_what_is_outside_its_band(frequency_hz, most):
    assert abs(phasors(record(FAST_RIPPLE, Sine(400, frequency_hz), 0.3), frequency_hz, 0.1)[0]) < 400 * most


@pytest.mark.parametrize(
    ("mode", "word"),
    [("spike", "0111 1111 11011 1 0"), ("fast-ripple", "0111 0111 11110 0 1"), (None, "1111 1111 11111 0 0")],
)
def test_command_words(mode, word):
    assert node_module("drivers.sigma_delta").command_word(mode) == int(word.replace(" ", ""), 2)


def test_the_model_refuses_a_command_of_32_clocks():
    with SimulatedNode({"front_end": SPIKE}) as node:
        select, clock = node.hardware.pin(6), node.hardware.pin(8)
        for _ in range(32):
            clock.set(1)
            clock.set(0)
        with pytest.raises(ProtocolViolation, match="32 clocks"):
            select.set(1)


def test_the_sinc_filter_is_three_boxcars():
    boxcar = np.ones(64)
    assert np.array_equal(model.sinc3_taps(), np.convolve(np.convolve(boxcar, boxcar), boxcar))


def test_the_decimator_has_the_worked_response():
    hertz = [2000, 4000, 5000, 6000, 8000, 10_000]
    sinc = signal.freqz(model.sinc3_taps() / 2**18, worN=hertz, fs=2e6)[1]
    elliptic = signal.sosfreqz(model.IIR_SECTIONS, hertz, fs=31_250)[1]
    expected_db = [-0.07, -0.68, -1.10, -5.60, -24.15, -42.33]
    assert 20 * np.log10(abs(sinc * elliptic)) == pytest.approx(expected_db, abs=0.01)


def test_the_modulator_shapes_its_noise_by_40_db_a_decade():
    tone = 0.3 * np.sin(2 * np.pi * np.arange(1 << 18) / 4096)
    frequencies, power = signal.welch(
        model.modulate(tone, 1, np.zeros(2)), window="blackmanharris", nperseg=1 << 15
    )
    low, high = (power[(frequencies > edge) & (frequencies < 2 * edge)].mean() for edge in (0.002, 0.02))
    assert 10 * np.log10(high / low) == pytest.approx(40, abs=3)


def test_an_overload_clips_at_the_declared_range_and_is_no_fault():
    recorded = record(SPIKE, Sine(50_000, 100), 0.1)
    assert (recorded.samples().min(), recorded.samples().max()) == recorded.info.streams[0].ranges[0]
    assert not recorded.gaps


@pytest.mark.parametrize("clocks", [1, -1, 2, 64])
def test_a_missed_data_clock_never_shifts_the_words(clocks):
    recorded = record(SPIKE, Sine(500, 100), 0.3, lambda chip: chip.slip(0.1, clocks))
    assert kinds(recorded) == ["sync-lost"]
    assert np.abs(recorded.microvolts()).max() < 550
    assert phasors(recorded, 100, 0.2)[0] == pytest.approx(500, rel=0.03)


def test_a_wrong_sign_bit_is_a_gap():
    # A word's first bit is on the line during the first two of its 64 clocks, a byte early.
    recorded = record(SPIKE, Sine(500, 100), 0.3, lambda chip: chip.flip(0.096 - 8e-6, clocks=2))
    assert kinds(recorded) == ["sync-lost"]
    assert np.abs(recorded.microvolts()).max() < 550
