"""The report's figures, against closed forms and scipy."""

from contextlib import closing
from fractions import Fraction

import numpy as np
import pytest
from scipy import signal

from host_tools.files import open_reader
from host_tools.files.event_table import EventTable
from host_tools.model import Block, End, Event, Gap
from host_tools.report.sorting import clusters, sort_spikes
from host_tools.report.study import Study, named_parts
from tests.support.recordings import blocks, marker, stream_info, write


def study_of(path, stream, items):
    write(path, stream, [*items, End("stopped")])
    (part,) = named_parts([(path, open_reader(path))])
    with closing(Study(part, lambda share: None)) as study:
        return study


def counts(values):
    return np.rint(values).astype(np.int16)


def test_each_fault_is_found_on_its_channel_and_nowhere_else(tmp_path):
    times_s = np.arange(20_000) / 1000
    values = np.random.default_rng(0).normal(0, 100, (20_000, 9))
    values[:, 1] = 7
    values[:, 2] = (values[:, 2] * 2).clip(max=250)
    values[:, 3] += 200 * np.sin(2 * np.pi * 49.9 * times_s)
    values[:, 4] *= 12
    values[:100, 5] = -32768
    values[:, 6] = 250 * np.sin(2 * np.pi * times_s)  # its crests are flat, but not clipped
    values[:, 7] += 20 * np.sin(2 * np.pi * 50 * times_s)  # too little to matter
    verdicts = study_of(tmp_path / "a.edf", stream_info(9), blocks(counts(values))).verdicts
    found = {number: verdict.problems for number, verdict in enumerate(verdicts) if verdict.problems}
    assert found == {1: ["flat"], 2: ["clipped"], 3: ["mains (50 Hz)"], 4: ["noisy"], 5: ["clipped", "noisy"]}
    assert verdicts[3].mains_rms == pytest.approx(200 * 0.195 / np.sqrt(2), rel=0.02)
    assert (verdicts[0].rms, verdicts[5].clipped_share) == (pytest.approx(19.5, rel=0.02), 0.005)


def test_the_spectrum_is_welchs_and_a_gap_stays_out_of_it(tmp_path):
    samples = counts(np.random.default_rng(0).normal(5000, 300, (8000, 2)))
    items = [*blocks(samples[:4000]), Gap(0, 4000, 1234, "link"), *blocks(samples[4000:], 0, 5234)]
    (survey,) = study_of(tmp_path / "a.edf", stream_info(2, step=0.001, units=("mV",) * 2), items).surveys
    frequencies_hz, expected = signal.welch(samples.T.astype(float), 1000, nperseg=2000, noverlap=0)
    np.testing.assert_allclose(survey.frequencies_hz, frequencies_hz)
    np.testing.assert_allclose(survey.density[:, 1:-1], expected[:, 1:-1], rtol=0.03)


def test_an_average_lines_up_with_its_events_and_avoids_gaps_and_ends(tmp_path):
    samples = np.full((12_000, 2), 1000, np.int16)
    onsets_s = [Fraction(1, 10), Fraction(19, 10), 4, Fraction(61, 10), 9, Fraction(23, 2)]
    for onset_s in onsets_s:
        samples[int(onset_s * 1000) + 100 + 30, 1] += 400  # 100 ms later, through a filter that takes 30
    items = [*blocks(samples[:6500]), Gap(0, 6500, 10, "link"), *blocks(samples[6510:], 0, 6510)]
    items += [marker(onset_s, "tone") for onset_s in onsets_s]
    (average,) = study_of(tmp_path / "a.edf", stream_info(2, delay_s=0.03), items).averages
    assert (average.name, average.epochs) == ("tone", 3)
    expected = np.outer(average.times_s == 0.1, [0, 400 * 0.195])
    np.testing.assert_allclose(average.microvolts, expected, atol=1e-9)


@pytest.mark.parametrize("points", [30, 200, 1000])
@pytest.mark.parametrize("seed", range(4))
def test_one_cloud_is_one_cluster_and_three_in_a_row_are_three(points, seed):
    random = np.random.default_rng(seed)
    assert len(clusters(random.normal(0, [3, 1, 1], (points, 3)))) == 1
    row = [random.normal([8 * place, 0, 0], 1, (points, 3)) for place in range(3)]
    assert len(clusters(np.concatenate(row))) == 3


SHAPE = -np.exp(-(((np.arange(40) - 14) / 3) ** 2)) + 0.3 * np.exp(-(((np.arange(40) - 24) / 5) ** 2))


def test_every_spike_is_matched_to_its_template_and_artifacts_to_none():
    random, table = np.random.default_rng(0), EventTable(())
    for number in range(3010):
        shape = random.normal(0, 200, 40) if number >= 3000 else SHAPE * (160 if number % 3 == 0 else 80)
        waveform = shape + random.normal(0, 8, 40)
        table.add(Event("spike", Fraction(number, 100), channel="A", fields={"waveform": waveform}))
    channel = sort_spikes(table, 31)["A"]
    assert [unit.spikes for unit in (*channel.units, channel.unsorted)] == [1000, 2000, 10]
    assert [unit.snr for unit in channel.units] == pytest.approx(np.ptp(SHAPE) * np.array([10, 5]), rel=0.05)
    assert (channel.units[0].raster.sum(), channel.units[0].too_close) == (1000, 0)


def test_spikes_are_found_once_in_a_wide_band_signal_even_where_runs_meet(tmp_path):
    values = np.random.default_rng(0).normal(0, 30, (60_000, 2))
    peaks = [*range(500, 59_000, 1300), 19_800, 39_990]
    for peak in peaks:
        values[peak - 14 : peak + 26, 1] += 500 * SHAPE
    study = study_of(tmp_path / "a.edf", stream_info(2, 20_000), [Block(0, 0, counts(values))])
    assert {label: channel.spikes for label, channel in study.sorted_spikes.items()} == {"S1": len(peaks)}
