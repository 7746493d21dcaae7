import numpy as np
import pytest
from scipy import signal

from host_tools.errors import InputError
from host_tools.recording.offline import capture
from host_tools.simulator.node import SimulatedNode
from host_tools.simulator.signals import Sine
from tests.support.replays import ArrayReader, node_for, replay, shared_recording, tone, white

engines = pytest.mark.parametrize("engine", ["fixed", "ulab"])


def by_scipy(
    samples, rate, highpass_hz=None, lowpass_hz=None, notch_hz=None, highpass_order=2, lowpass_order=4
):
    """In float64, from scipy's own designs, starting as if the first sample had always been there."""
    rows = []
    if highpass_hz:
        rows += [*signal.butter(highpass_order, highpass_hz, "highpass", fs=rate, output="sos")]
    if notch_hz:
        rows.append(np.concatenate(signal.iirnotch(notch_hz, 30, fs=rate)))
    if lowpass_hz:
        rows += [*signal.butter(lowpass_order, lowpass_hz, fs=rate, output="sos")]
    first = np.round(samples[0])
    return signal.sosfilt(rows, np.round(samples) - first, axis=0) + (0 if highpass_hz else first)


def worst_rms(difference):
    return np.sqrt(np.mean(np.square(difference), axis=0)).max()


@engines
@pytest.mark.parametrize(
    ("name", "band"),
    [
        ("parkinson-lfp.edf", {"highpass_hz": 0.5}),
        ("parkinson-lfp.edf", {"highpass_hz": 0.5, "lowpass_hz": 100, "notch_hz": 50}),
        ("eeg-motor/S001R01.edf", {"highpass_hz": 1, "lowpass_hz": 70, "notch_hz": 60}),
        ("spikes-tetrode.edf", {"highpass_hz": 300, "lowpass_hz": 6000, "highpass_order": 3}),
        ("spikes-16ch.edf", {"lowpass_hz": 100, "notch_hz": 60}),
    ],
)
def test_public_recordings_come_out_within_2_counts_of_scipy(shared, engine, name, band):
    samples, rate = shared_recording(shared / "data" / name)
    samples = samples[:40_000, :6]
    result = replay(samples, rate, filter=band | {"engine": engine})
    assert worst_rms(result.samples() - by_scipy(samples, float(rate), **band)) < 1


@pytest.mark.parametrize(
    ("engine", "rate"), [("fixed", 1000), ("ulab", 1000), ("ulab", 2000), ("fixed", 30_000)]
)
def test_a_half_hertz_high_pass_holds_under_a_large_offset_and_drift(engine, rate):
    samples = white(100, 8 * rate) + (20_000 + tone(10_000, 0.4, rate, 8))[:, None]
    result = replay(samples, rate, filter={"highpass_hz": 0.5, "engine": engine})
    assert worst_rms(result.samples() - by_scipy(samples, rate, 0.5)) < 2


@engines
@pytest.mark.parametrize("order", [1, 5, 8])
@pytest.mark.parametrize("corner_hz", [5, 250, 480])
def test_every_order_and_corner_is_scipys_butterworth(engine, order, corner_hz):
    samples = white(3000, 1000)
    for kind in ("highpass", "lowpass"):
        band = {f"{kind}_hz": corner_hz, f"{kind}_order": order}
        assert (
            worst_rms(
                replay(samples, 1000, filter=band | {"engine": engine}).samples()
                - by_scipy(samples, 1000, **band)
            )
            < 1.5
        )


@engines
def test_overshoot_saturates_and_never_wraps(engine):
    square = np.where(np.arange(4000) % 400 < 200, 32767, -32768)
    wanted = by_scipy(square[:, None], 1000, highpass_hz=5)
    assert np.abs(wanted).max() > 60_000
    result = replay(square, 1000, filter={"highpass_hz": 5, "engine": engine})
    assert np.abs(result.samples() - wanted.clip(-32768, 32767)).max() < 4
    decimated = replay(square, 1000, filter={"decimate": 20, "engine": engine}).samples()[20:, 0]
    assert set(decimated[np.arange(20, 200) % 20 == 10]) <= {32767, *range(31_000, 32767)}
    assert (decimated.min(), decimated.max()) == (-32768, 32767)


def test_full_scale_hum_does_not_overflow_the_narrowest_notch():
    hum = 32767 * np.sign(tone(1, 50, 1000, 6))
    result = replay(hum, 1000, filter={"notch_hz": 50, "notch_q": 44}).samples()[:, 0]
    wanted = signal.lfilter(*signal.iirnotch(50, 44, fs=1000), hum).clip(-32768, 32767)
    # The notch is placed to within 2 parts in 100,000, which at this Q leaves 0.1 % of the hum.
    assert worst_rms(result - wanted) < 33


@engines
@pytest.mark.parametrize(
    ("band", "rest"),
    [
        ({"highpass_hz": 0.5}, 0),
        ({"lowpass_hz": 1}, 777),
        ({"notch_hz": 50}, 777),
        ({"lowpass_hz": 480}, 777),
    ],
)
def test_there_is_no_limit_cycle_and_no_dead_band(engine, band, rest):
    samples = np.concatenate([white(8000, 500)[:, 0], np.full(9500, 777)])
    assert set(replay(samples, 1000, filter=band | {"engine": engine}).samples()[-1000:, 0]) == {rest}


@engines
@pytest.mark.parametrize("factor", [2, 7, 8, 20, 250])
def test_decimation_is_flat_free_of_aliases_and_as_late_as_it_says(engine, factor):
    rate = 100 * factor
    passed_hz = [3, 21, 40]
    aliased_hz = [hz for hz in (60, 67, 99, 139, 260, 440, 560, rate / 2 - 11) if 60 <= hz <= rate / 2]
    aliased_hz = [hz for hz in aliased_hz if abs(hz - 100 * round(hz / 100)) <= 40]
    samples = np.column_stack([tone(30_000, hz, rate, 1) for hz in passed_hz + aliased_hz])
    result = replay(samples, rate, filter={"decimate": factor, "engine": engine})
    stream, counts = result.info.streams[0], result.samples()[30:]
    assert (stream.rate_hz, len(counts)) == (100, 70)
    times_s = np.arange(30, 100) / 100 - stream.delay_s
    wanted = 30_000 * np.sin(2 * np.pi * np.outer(times_s, passed_hz))
    assert np.abs(counts[:, :3] - wanted).max() < 30_000 * (10 ** (0.25 / 20) - 1)
    assert np.abs(counts[:, 3:]).max() < 30


@engines
def test_decimation_is_within_2_counts_of_the_same_taps_in_float64(shared, engine):
    from host_tools.design.taps import decimator

    samples, rate = shared_recording(shared / "data" / "spikes-16ch.edf")
    samples = samples[:20_000, :4]
    wanted = signal.upfirdn(decimator(40).response, samples - samples[0] * 1.0, 1, 40, axis=0) + samples[0]
    assert (
        worst_rms(replay(samples, rate, filter={"decimate": 40, "engine": engine}).samples() - wanted[:500])
        < 1
    )


@engines
def test_linear_phase_is_scipys_window_design_and_keeps_a_peak_in_its_place(engine):
    samples = np.round(white(1000, 3000, 2))
    samples[0], samples[1500] = 0, 30_000
    result = replay(samples, 10_000, filter={"highpass_hz": 300, "linear_phase": True, "engine": engine})
    wanted = signal.lfilter(signal.firwin(111, 300, pass_zero=False, fs=10_000), 1, samples, axis=0)
    assert worst_rms(result.samples() - wanted) < 2
    assert result.samples()[:, 0].argmax() == 1500 + round(result.info.streams[0].delay_s * 10_000)


def test_a_low_pass_declares_the_delay_of_a_slow_wave():
    result = replay(tone(10_000, 5, 1000, 2), 1000, filter={"lowpass_hz": 40})
    times_s = np.arange(500, 2000) / 1000 - result.info.streams[0].delay_s
    assert np.abs(result.samples()[500:, 0] - 10_000 * np.sin(2 * np.pi * 5 * times_s)).max() < 500


@engines
def test_a_split_gives_field_potentials_and_the_spike_band_at_once(engine):
    samples = tone(2000, 20, 20_000, 0.5) + tone(300, 2000, 20_000, 0.5)
    result = replay(samples, 20_000, filter={"split_hz": 300, "engine": engine})
    assert [(s.name, s.rate_hz) for s in result.info.streams] == [("lfp", 1000), ("spike-band", 20_000)]
    assert result.samples(0)[100:].std() == pytest.approx(2000 / np.sqrt(2), rel=0.01)
    assert result.samples(1)[2000:].std() == pytest.approx(300 / np.sqrt(2), rel=0.01)


def test_harmonics_of_the_notch_go_too():
    hum = sum(tone(1000, hz, 1000, 4) for hz in (60, 120, 180))
    assert (
        np.abs(replay(hum, 1000, filter={"notch_hz": 60, "notch_harmonics": 3}).samples()[3000:]).max() <= 2
    )


def test_references_subtract_what_they_name_and_saturate():
    samples = np.round(white(2000, 200, 4))
    samples[7] = [32767, -32768, 0, 0]
    bipolar = replay(samples, 1000, filter={"bipolar": [["S0", "S1"], [3, 2]]})
    assert bipolar.info.streams[0].labels == ("S0-S1", "S3-S2")
    assert np.array_equal(bipolar.samples(), (samples[:, [0, 3]] - samples[:, [1, 2]]).clip(-32768, 32767))
    common = replay(samples, 1000, filter={"reference": "S3"})
    assert np.array_equal(common.samples(), samples[:, :3] - samples[:, 3:])
    average = replay(samples, 1000, filter={"reference": "average"})
    assert np.abs(average.samples() - (samples - samples.mean(axis=1, keepdims=True))).max() <= 0.5


def test_a_reference_works_in_microvolts_where_scales_differ():
    from dataclasses import replace

    reader = ArrayReader(white(2000, 200, 2), 1000)
    stream = replace(reader.info.streams[0], steps=(0.5, -0.1), offsets=(30.0, -4.0))
    reader.info = replace(reader.info, streams=(stream,))
    with SimulatedNode({"filter": {"bipolar": "adjacent"}}, source=reader) as node:
        microvolts = capture(node).microvolts()
    wanted = stream.scaled(next(reader.items()).samples) @ [1, -1]
    assert np.abs(microvolts[:, 0] - wanted).max() < 0.3


@engines
@pytest.mark.parametrize(
    "chain", [{"decimate": 12, "highpass_hz": 0.5, "notch_hz": 50}, {"split_hz": 300, "linear_phase": True}]
)
def test_the_block_size_changes_nothing(engine, chain):
    samples, gaps = white(3000, 3001, 2), [(1000, 1), (1500, 700)]
    small, large = (
        replay(samples, 6000, gaps=gaps, block_ms=block_ms, filter=chain | {"engine": engine})
        for block_ms in (1.2, 1000)
    )
    for stream in range(len(large.info.streams)):
        assert np.array_equal(small.samples(stream), large.samples(stream))
        missing = [
            {gap.first_index + n for gap in result.gaps if gap.stream == stream for n in range(gap.frames)}
            for result in (small, large)
        ]
        assert missing[0] == missing[1] != set()


def test_a_gap_stays_a_gap_at_the_time_when_it_happened_however_short():
    result = replay(white(100, 8000), 8000, gaps=[(2001, 1), (4000, 800)], filter={"decimate": 8})
    delay_s = result.info.streams[0].delay_s
    found = [(round(gap.first_index - 1000 * delay_s), gap.frames, gap.cause) for gap in result.gaps]
    assert found == [(250, 1, "overrun"), (500, 100, "overrun")]
    assert len(result.samples()) == 1000


@pytest.mark.parametrize(
    ("board", "highpass_hz", "engine"),
    [("pico", 1, "fixed"), ("esp32-s3", 1, "ulab"), ("esp32-s3", 0.01, "fixed")],
)
def test_auto_picks_an_engine_and_the_description_says_which(board, highpass_hz, engine):
    settings = {"front_end": {"channels": 2, "rate_hz": 250}, "filter": {"highpass_hz": highpass_hz}}
    with SimulatedNode(settings, board=board) as node:
        assert node.firmware.describe()["notes"]["filter"] == {"engine": engine}


def test_without_ulab_auto_falls_back_and_asking_for_it_is_refused(monkeypatch):
    from host_tools.simulator.stubs import ulab

    def absent(hardware):
        raise ImportError("no module named 'ulab'")

    monkeypatch.setattr(ulab, "build", absent)
    front_end = {"front_end": {"channels": 2, "rate_hz": 250}}
    with SimulatedNode(front_end | {"filter": {"notch_hz": 50}}, board="esp32") as node:
        assert node.firmware.describe()["notes"]["filter"] == {"engine": "fixed"}
    with pytest.raises(InputError, match="built without it"):
        SimulatedNode(front_end | {"filter": {"notch_hz": 50, "engine": "ulab"}}, board="esp32")


def test_logarithmic_codes_are_filtered_as_linear_values():
    settings = {"front_end": {"chip": "log-dbs", "channels": 1}, "filter": {"decimate": 5}}
    with SimulatedNode(settings, source=Sine(300, 500)) as node:
        microvolts = capture(node, duration_s=0.1).microvolts()
    assert microvolts[100:].std() == pytest.approx(300 / np.sqrt(2), rel=0.06)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"lowpass_hz": 490}, "at most 480"),
        ({"decimate": 10, "notch_hz": 60}, "at most 48 for a signal at 100 Hz"),
        ({"highpass_hz": 40, "lowpass_hz": 30}, "must be below filter.lowpass_hz"),
        ({"highpass_hz": 0.0001}, "fixed point holds nothing below 0.0013"),
        ({"highpass_hz": 0.05, "engine": "ulab"}, "single precision holds nothing below 0.26"),
        ({"notch_hz": 50, "notch_q": 100}, "too narrow for fixed point"),
        ({"decimate": 97}, "96 or 98 would"),
        ({"highpass_hz": 1, "linear_phase": True}, "the lowest is 6.5"),
        ({"bipolar": [["S0", "S11"]]}, "did you mean S1"),
        ({"bipolar": [0, 1]}, "a list of pairs"),
        ({"bipolar": [[0, 0]]}, "two different channels"),
        ({"bipolar": "adjacent", "reference": "average"}, "exclude each other"),
    ],
)
def test_what_cannot_be_built_is_refused_with_the_limit(values, message):
    with pytest.raises(InputError, match=message):
        node_for(np.zeros((10, 2)), 1000, filter=values)


def test_tables_for_another_front_end_are_refused():
    with (
        node_for(np.zeros((10, 2)), 1000, filter={"notch_hz": 50}) as node,
        pytest.raises(ValueError, match="not designed"),
    ):
        firmware = node.firmware
        firmware.configure(firmware.given | {"front_end": {"chip": "replay", "channels": 1}}, firmware.tables)
