"""Each measurement against a case whose answer is known without it."""

import numpy as np
import pytest
from scipy import signal

from host_tools.errors import InputError
from host_tools.measure.charge import measure_charge
from host_tools.measure.linearity import measure_linearity
from host_tools.measure.noise import efficiency, measure_noise
from host_tools.measure.response import measure_cmrr, measure_response
from host_tools.measure.tone import measure_tone
from host_tools.measure.traces import Trace
from host_tools.simulator import node_module
from host_tools.simulator.chips.log_dbs import logarithmic_codes

RATE_HZ = 32_000
TIMES_S = np.arange(1 << 16) / RATE_HZ


def trace(values, step_uv=1.0, limits=(-32768, 32767), rate_hz=RATE_HZ):
    return Trace("a", rate_hz, step_uv, limits, [np.rint(values).astype(np.int16)])


def noise(frames=1 << 16, seed=0):
    return np.random.default_rng(seed).standard_normal(frames)


def sine(frequency_hz, times_s=TIMES_S):
    return np.sin(2 * np.pi * frequency_hz * times_s + 0.3)


@pytest.mark.parametrize(
    ("noise_uv", "current_ua", "bandwidth_hz", "nef"), [(3.06, 2.7, 5275, 2.67), (1.88, 8.48, 9787, 2.13)]
)
def test_the_worked_noise_efficiency_factors(noise_uv, current_ua, bandwidth_hz, nef):
    found = efficiency(noise_uv, current_ua, bandwidth_hz, 2.8)
    assert found["nef"] == pytest.approx(nef, abs=0.005)
    assert found["pef"] == pytest.approx(nef**2 * 2.8, rel=0.005)


def test_white_noise_has_its_density_and_its_share_in_a_band():
    shorted = trace(500 + 100 * noise(), step_uv=0.5)
    whole, part = measure_noise(shorted, gain_db=20).figures, measure_noise(shorted, (1000, 5000)).figures
    assert whole["noise_uv_rms"] == pytest.approx(5, rel=0.01)
    assert whole["density_nv_per_root_hz"] == pytest.approx(5000 / np.sqrt(16_000), rel=0.06)
    assert part["noise_uv_rms"] == pytest.approx(50 * np.sqrt(4 / 16), rel=0.02)


def test_stopping_at_a_first_order_corner_misses_half_the_noise_power():
    shorted = trace(signal.lfilter(*signal.butter(1, 200, fs=RATE_HZ), 1000 * noise(1 << 19)))
    ratio = (
        measure_noise(shorted).figures["noise_uv_rms"]
        / measure_noise(shorted, (0, 200)).figures["noise_uv_rms"]
    )
    assert ratio == pytest.approx(np.sqrt(2), rel=0.02)


@pytest.mark.parametrize("bits", [8, 10, 12, 16])
@pytest.mark.parametrize("frequency_hz", [1024.37, 13_001.1])
def test_an_ideal_quantiser_gives_6_02_n_plus_1_76_db(bits, frequency_hz):
    half = 2 ** (bits - 1)
    codes = np.floor((half - 1e-6) * sine(frequency_hz))
    figures = measure_tone(trace(codes, limits=(-half, half - 1))).figures
    assert figures["sndr_db"] == pytest.approx(6.02 * bits + 1.76, abs=0.2)
    assert figures["enob"] == pytest.approx(bits, abs=0.035)
    assert figures["level_dbfs"] == pytest.approx(0, abs=0.01)
    assert figures["frequency_hz"] == pytest.approx(frequency_hz, abs=0.01)


@pytest.mark.parametrize("frequency_hz", [300.7, 7000.7], ids=["plain", "aliased"])
def test_harmonics_give_thd_and_a_stray_tone_gives_sfdr(frequency_hz):
    harmonics = 30 * sine(2 * frequency_hz) + 40 * sine(3 * frequency_hz)
    values = 700 + 10_000 * sine(frequency_hz) + harmonics + 100 * sine(5555) + 3 * noise()
    figures = measure_tone(trace(values)).figures
    assert figures["amplitude_uv"] == pytest.approx(10_000, rel=1e-4)
    assert figures["thd_percent"] == pytest.approx(0.5, rel=0.005)
    assert figures["sfdr_db"] == pytest.approx(40, abs=0.05)
    assert figures["snr_db"] == pytest.approx(10 * np.log10(5e7 / (5000 + 9)), abs=0.05)
    assert figures["sndr_db"] == pytest.approx(10 * np.log10(5e7 / (5000 + 9 + 1250)), abs=0.05)


def test_a_band_leaves_out_the_noise_beyond_it():
    figures = measure_tone(trace(10_000 * sine(400.3) + 100 * noise()), (0, 1600)).figures
    assert figures["snr_db"] == pytest.approx(10 * np.log10(5e7 / 1000), abs=0.3)


def test_coloured_noise_is_not_taken_for_harmonics():
    hiss = signal.lfilter(*signal.butter(2, 1000, fs=RATE_HZ), 500 * noise())
    assert measure_tone(trace(10_000 * sine(100.3) + hiss)).figures["thd_percent"] < 0.2


@pytest.mark.parametrize(
    ("values", "message"),
    [(0 * TIMES_S, "flat"), (100 * noise(), "no tone stands out"), (1000 * sine(2), "18 cycles")],
    ids=["flat", "noise", "slow"],
)
def test_what_is_no_tone_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        measure_tone(trace(values))


def band_pass(values):
    return signal.lfilter(*signal.butter(1, [100, 3000], "bandpass", fs=RATE_HZ), values)


def sweep():
    return signal.chirp(np.arange(1 << 19) / RATE_HZ, 20, (1 << 19) / RATE_HZ, 12_000, "logarithmic")


def steps():
    silence = np.zeros(3000)
    return np.concatenate(
        [silence, *(sine(hertz, TIMES_S[:8000]) for hertz in np.geomspace(50, 9000, 31)), silence]
    )


@pytest.mark.parametrize("stimulus", [sweep, steps])
def test_a_band_pass_shows_its_gain_and_corners(stimulus):
    values = stimulus()
    figures = measure_response([trace(band_pass(5000 * values) + 10 * noise(len(values)))], 50, 6).figures
    assert figures["gain_db"] == pytest.approx(46, abs=0.05)
    assert (figures["highpass_hz"], figures["lowpass_hz"]) == pytest.approx((100, 3000), rel=0.015)
    frequencies, gains_db = np.transpose(figures["points"])
    true = signal.freqz(*signal.butter(1, [100, 3000], "bandpass", fs=RATE_HZ), frequencies, fs=RATE_HZ)[1]
    assert gains_db == pytest.approx(46 + 20 * np.log10(abs(true)), abs=0.3)


def test_a_corner_outside_the_sweep_is_not_invented():
    result = measure_response([trace(band_pass(5000 * sine(hertz))) for hertz in (500, 2500, 3500)], 5000)
    assert result.figures["highpass_hz"] is None
    assert result.figures["lowpass_hz"] == pytest.approx(3000, rel=0.03)
    assert result.remarks == ["the gain is not yet 3 dB down at 500 Hz, the lowest tone"]


def test_cmrr_over_a_sweep():
    # A mismatch of capacitance lets through a share that rises with frequency: 80 dB down at 1 kHz.
    leak = np.gradient(sweep()) * RATE_HZ / (2 * np.pi * 1000) * 1e-4
    result = measure_cmrr(
        [trace(band_pass(500 * sweep()))], 500, [trace(band_pass(5e4 * leak) / 0.002, 0.002)], 5e4
    )
    frequencies, cmrr_db = np.transpose([point for point in result.figures["points"] if point[0] < 2000])
    assert len(frequencies) > 100
    assert cmrr_db == pytest.approx(80 - 20 * np.log10(frequencies / 1000), abs=0.5)


def test_cmrr_from_a_tone_that_is_fainter_than_the_noise():
    common = trace(10 * sine(1000) + 24 * noise(), step_uv=0.1)
    figures = measure_cmrr([trace(500 * sine(1000))], 500, [common], 50_000).figures
    assert figures["lowest_cmrr_db"] == pytest.approx(20 * np.log10(50_000), abs=0.3)


def test_cmrr_refuses_noise_and_tones_that_do_not_match():
    for common, message in ((24 * noise(), "no tone stands out"), (100 * sine(50), "share a frequency")):
        with pytest.raises(InputError, match=message):
            measure_cmrr([trace(500 * sine(1000))], 500, [trace(common)], 50_000)


@pytest.mark.parametrize("spacing", [1, 16])
def test_inl_and_dnl_are_those_of_the_converter_s_edges(spacing):
    edges = np.arange(1, 256) + 0.4 * np.sin(np.arange(1, 256) / 40)
    edges[128] = edges[127]
    codes = np.searchsorted(edges, np.tile(np.linspace(-5, 261, 100_003), 2))
    result = measure_linearity(trace(spacing * (codes - 128)))
    lsb = (edges[-1] - edges[0]) / 254
    line = np.polyval(np.polyfit(np.arange(254), edges[1:], 1), np.arange(254))
    assert result.curves[0].y == pytest.approx(np.diff(edges) / lsb - 1, abs=0.005)
    assert result.curves[1].y == pytest.approx((edges[1:] - line) / lsb, abs=0.005)
    assert (result.figures["codes"], result.figures["missing_codes"], result.remarks) == (256, 1, [])


@pytest.mark.parametrize("log_c", [1, 3])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_exponential_ramp_makes_a_logarithmic_converter_look_linear(log_c, sign):
    positions = np.linspace(-3, 131, 134_000)
    # The edge between codes 63 and 64 is a quarter of a step late.
    positions[(positions >= 64) & (positions < 64.25)] = 63.5
    magnitudes = logarithmic_codes(10 ** (log_c * (positions / 128 - 1)), log_c)
    table = np.array(node_module("drivers.log_dbs").expansion(log_c))
    result = measure_linearity(trace(sign * table[128 + magnitudes], limits=(table[0], table[-1])), log_c)
    codes = np.arange(1, 127)
    assert result.curves[0].y == pytest.approx(0.25 * (codes == 63) - 0.25 * (codes == 64), abs=0.005)
    assert result.curves[1].y == pytest.approx(0.25 * (codes == 63), abs=0.005)
    with pytest.raises(InputError, match="not the expanded codes"):
        measure_linearity(trace(table[128 + magnitudes], limits=(table[0], table[-1])), 2.2)


def test_a_sine_is_not_passed_off_as_a_ramp():
    assert "may not be whole linear ramps" in measure_linearity(trace(127 * sine(301.3))).remarks[0]


@pytest.mark.parametrize("first", [0, 130], ids=["from rest", "from inside a pulse"])
@pytest.mark.parametrize("hiss", [0, 5])
def test_charge_balance_of_unequal_phases_behind_a_low_pass(first, hiss):
    # 100 µA for 90 µs, then 10 µA for 891 µs, into 1 kΩ and sampled every µs in steps of 10 µV.
    period = np.concatenate(
        [np.zeros(100), np.full(90, -10_000), np.zeros(20), np.full(891, 1000), np.zeros(3899)]
    )
    values = signal.lfilter(*signal.butter(1, 0.2), np.tile(period, 20)) + 77 + hiss * noise(100_000)
    figures = measure_charge(trace(values[first:], 10, rate_hz=1e6), 1000).figures
    assert figures["pulses"] == (19 if first else 20)
    assert (figures["leading_nc"], figures["trailing_nc"]) == pytest.approx((-9, 8.91), abs=0.003)
    assert figures["imbalance_percent"] == pytest.approx(1, abs=0.03)
    assert (figures["rate_hz"], figures["dc_ua"]) == pytest.approx((200, -0.018), rel=0.03)


def test_pulses_of_one_sign_are_wholly_unbalanced_and_noise_has_none():
    figures = measure_charge(trace(1000 * (np.arange(5000) % 500 // 20 == 7)), 1000).figures
    assert (figures["pulses"], figures["imbalance_percent"]) == (10, 100)
    with pytest.raises(InputError, match="no whole pulse"):
        measure_charge(trace(20 * noise()), 1000)
