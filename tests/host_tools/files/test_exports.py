"""Every output, read back by someone else's reader."""

import csv
import json
from dataclasses import replace
from datetime import timedelta
from fractions import Fraction

import mne_bids
import numpy as np
import nwbinspector
import pynwb
import pytest
from neo.rawio import IntanRawIO

from host_tools.files import open_reader
from host_tools.files.bids import Entry, open_bids_writer
from host_tools.files.export import export
from host_tools.files.impedances import Impedance, as_notes, impedances_of
from host_tools.files.mne_raw import to_mne
from host_tools.model import Block, End, Event, Gap
from tests.support.recordings import START, blocks, marker, noise, read, stream_info, write

LABELS = ("Fp1", "=1+1", "../O2")
STREAM = stream_info(labels=LABELS, highpass_hz=0.5, lowpass_hz=200.0, max_error=2)
NOTES = as_notes([("Fp1", Impedance(47_000.0, -60.0))])
GAP = Gap(0, 700, 300, "link")
SAMPLES = noise(2500)
SAMPLES[700:1000] = 0
MICROVOLTS = SAMPLES * 0.195
TEXT = "@größer\tals\0"
ITEMS = [
    *blocks(SAMPLES[:700]),
    GAP,
    Event("stim-train", Fraction(2), Fraction(1, 4), fields={"amplitude_ua": 50}),
    Event("spike", Fraction(3, 2), channel="Fp1", fields={"waveform": [1.5, -80.0, 20.0]}),
    marker(Fraction(1, 4), TEXT),
    *blocks(SAMPLES[1000:], 0, 1000),
    End("stopped"),
]
SLOW = stream_info(2, 250, step=2.0, name="../lfp", delay_s=0.02)
SLOW_SAMPLES = noise(625, 2, seed=1) // 16


def write_example(path, two_streams=False):
    if two_streams:
        return write(path, [STREAM, SLOW], [Block(1, 0, SLOW_SAMPLES), *ITEMS], notes=NOTES)
    return write(path, STREAM, ITEMS, notes=NOTES)


def table(path, delimiter="\t"):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter=delimiter))


def test_npz_needs_no_pickle_and_keeps_everything(tmp_path):
    assert write_example(tmp_path / "a.npz", two_streams=True) == []
    with np.load(tmp_path / "a.npz") as file:
        np.testing.assert_array_equal(file["samples"], SAMPLES)
        np.testing.assert_array_equal(
            file["samples_2"] * file["steps_2"] + file["offsets_2"], SLOW_SAMPLES * 2
        )
        assert (tuple(file["labels"]), file["rate_hz"], file["max_error"]) == (LABELS, 1000, 2)
        assert (file["gaps"].tolist(), file["gaps_2"].shape, file["delay_s_2"]) == (
            [[700, 300]],
            (0, 2),
            0.02,
        )
        assert file["start_time"] == START.isoformat()
        assert file["event_kind"].tolist() == ["marker", "BAD_gap", "spike", "stim-train"]
        assert file["event_onset_s"].tolist() == [0.25, 0.7, 1.5, 2]
        assert json.loads(file["event_fields"][0]) == {"text": TEXT}
        assert file["event_waveform"][2].tolist() == [1.5, -80, 20]


def test_csv_has_values_empty_gaps_no_formulas_and_sidecars(tmp_path):
    remarks = write_example(tmp_path / "a.csv", two_streams=True)
    assert ("a.csv.events.tsv" in remarks[0], "a-2.csv" in remarks[1]) == (True, True)
    assert list(table(tmp_path / "a.csv", ",")[0]) == ["time (s)", "Fp1 (uV)", "'=1+1 (uV)", "../O2 (uV)"]
    values = np.genfromtxt(tmp_path / "a.csv", delimiter=",", skip_header=1)
    assert np.flatnonzero(np.isnan(values[:, 1])).tolist() == list(range(700, 1000))
    np.testing.assert_allclose(np.nan_to_num(values[:, 1:]), MICROVOLTS, atol=1e-9)
    np.testing.assert_allclose(values[:, 0], np.arange(2500) / 1000)
    assert table(tmp_path / "a-2.csv", ",")[0]["time (s)"] == "-0.020"
    events = table(tmp_path / "a.csv.events.tsv")
    assert (events[0]["text"], events[1]["cause"], events[1]["samples"]) == ("'@größer␉als␀", "link", "300")
    described = json.loads((tmp_path / "a.csv.json").read_text())
    assert (described["start_time"], described["streams"][0]["max_error"]) == (START.isoformat(), 2)
    back = read(tmp_path / "a.csv")
    assert (back.info.streams[0].labels, back.info.streams[0].rate) == (LABELS, 1000)
    assert back.gaps == [replace(GAP, cause="blank")]
    np.testing.assert_array_equal(back.samples[0], SAMPLES)


def neo_signal(path, stream):
    file = IntanRawIO(path)
    file.parse_header()
    raw = file.get_analogsignal_chunk(stream_index=stream)
    return file, file.rescale_signal_raw_to_float(raw, "float64", stream_index=stream)


def test_neo_reads_rhd_with_its_gaps_and_padding_marked(tmp_path):
    assert "60 frames pad" in write_example(tmp_path / "a.rhd")[0]
    file, microvolts = neo_signal(tmp_path / "a.rhd", 0)
    np.testing.assert_allclose(microvolts[:2500], MICROVOLTS, atol=1e-6)
    assert (tuple(file.header["signal_channels"]["name"][:3]), file.get_signal_sampling_rate(0)) == (
        LABELS,
        1000,
    )
    marked = np.flatnonzero(neo_signal(tmp_path / "a.rhd", 1)[1])
    assert marked.tolist() == [*range(700, 1000), *range(2500, 2560)]
    back = read(tmp_path / "a.rhd")
    assert (back.info.streams, back.info.start_time) == ((STREAM,), START)
    assert (back.gaps, impedances_of(back.info)) == ([replace(GAP, cause="filled")], {"Fp1": (47_000, -60)})
    np.testing.assert_array_equal(back.samples[0], SAMPLES)


def test_rhd_rescales_and_says_what_it_rounded_and_clipped(tmp_path):
    samples = np.tile([[-1], [3], [7], [100]], (32, 1)).astype(np.int16)
    remarks = write(tmp_path / "a.rhd", stream_info(1, step=0.1, units=("mV",)), blocks(samples))
    assert ("moved up to 0.0" in remarks[0], "32 samples beyond" in remarks[1]) == (True, True)
    np.testing.assert_allclose(
        neo_signal(tmp_path / "a.rhd", 0)[1][:4, 0], [-100, 300, 700, 6389.565], atol=0.1
    )


def test_pynwb_reads_nwb_and_the_inspector_finds_no_fault(tmp_path):
    path = tmp_path / "a.nwb"
    details = {"subject": "m1", "species": "Mus musculus", "age": "P90D", "location": "CA1"}
    items = [Block(1, 0, SLOW_SAMPLES), *ITEMS]
    assert write(path, [STREAM, SLOW], items, notes=NOTES | {"nwb": details}) == []
    with pynwb.NWBHDF5IO(path) as io:
        file = io.read()
        series, slow = file.acquisition["ElectricalSeries"], file.acquisition["ElectricalSeries____lfp"]
        np.testing.assert_array_equal(series.data[:], SAMPLES)
        np.testing.assert_allclose(series.get_data_in_units() * 1e6, MICROVOLTS)
        np.testing.assert_allclose(slow.get_data_in_units() * 1e6, SLOW_SAMPLES * 2)
        assert (series.rate, slow.rate, slow.starting_time, file.session_start_time) == (
            1000,
            250,
            -0.02,
            START,
        )
        assert tuple(series.electrodes[:]["channel_name"]) == LABELS
        assert (file.electrodes["imp"][0], "max_error = 2" in series.description) == (47_000, True)
        assert file.invalid_times.to_dataframe().to_dict("records") == [
            {"start_time": 0.7, "stop_time": 1.0, "cause": "link", "samples": 300, "stream": "signal"}
        ]
        events = file.intervals["events"].to_dataframe()
        assert events["label"].tolist() == ["@größer\tals␀", "spike", "stim-train"]
        assert events["stop_time"].tolist() == [0.251, 1.501, 2.25]
        assert events["amplitude_ua"].fillna(0).tolist() == [0, 0, 50]
        spikes = file.acquisition["spikes_Fp1"]
        assert (spikes.data[:].tolist(), spikes.timestamps[:].tolist()) == ([[[1.5, -80, 20]]], [1.5])
    least = nwbinspector.Importance.BEST_PRACTICE_VIOLATION
    assert [found.message for found in nwbinspector.inspect_nwbfile(path, importance_threshold=least)] == []


def test_nwb_keeps_differing_scales_and_other_units(tmp_path):
    mixed = replace(stream_info(), units=("uV", "mV", "degC"), steps=(0.5, 0.001, 2), offsets=(0, 0, 0))
    shifted = replace(stream_info(2, name="dc"), offsets=(60_000.0, -5.0))
    write(tmp_path / "a.nwb", [mixed, shifted], [Block(0, 0, SAMPLES), Block(1, 0, SAMPLES[:, :2])])
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb") as io:
        found = {name: (s.get_data_in_units(), s.unit) for name, s in io.read().acquisition.items()}
    np.testing.assert_allclose(found["ElectricalSeries"][0], SAMPLES[:, :2] * [0.5e-6, 1e-6], rtol=1e-6)
    np.testing.assert_allclose(
        found["ElectricalSeries_dc"][0] * 1e6, shifted.scaled(SAMPLES[:, :2]), rtol=1e-6
    )
    np.testing.assert_allclose(found["S2"][0], SAMPLES[:, 2:] * 2.0)
    assert found["S2"][1] == "degC"


def export_bids(tmp_path, entry, two_streams=False):
    source = tmp_path / f"{entry.subject}.ntap"
    write_example(source, two_streams)
    reader = open_reader(source)
    return export(reader, open_bids_writer(tmp_path / "set", reader.info, entry), lambda seconds: None)


@pytest.mark.parametrize("channel_type", ["eeg", "seeg"])
def test_mne_bids_reads_the_folder(tmp_path, channel_type):
    entry = Entry("07", "rest", "a", 2, channel_type, "Cz", 50)
    export_bids(tmp_path, entry)
    place = {"subject": "07", "task": "rest", "session": "a", "run": 2, "datatype": entry.datatype}
    path = mne_bids.BIDSPath(**place, root=tmp_path / "set")
    raw = mne_bids.read_raw_bids(path, verbose="error")
    np.testing.assert_allclose(raw.get_data().T * 1e6, MICROVOLTS, atol=1e-6)
    assert (raw.ch_names, set(raw.get_channel_types())) == (["Fp1", "'=1+1", "../O2"], {channel_type})
    assert (raw.info["sfreq"], raw.info["line_freq"], raw.info["meas_date"]) == (1000, 50, START)
    assert list(raw.annotations.description) == ["'@größer␉als␀", "BAD_gap", "spike", "stim-train"]
    np.testing.assert_allclose(raw.annotations.onset, [0.25, 0.7, 1.5, 2])
    (sidecar,) = path.directory.glob("*eeg.json")
    assert json.loads(sidecar.read_text())["MaxErrorCounts"] == 2
    assert table(next(path.directory.glob("*_events.tsv")))[3]["electrical_stimulation_current"] == "5e-05"
    assert table(next(path.directory.glob("*_electrodes.tsv")))[0]["impedance"] == "47"


def test_a_bids_folder_is_added_to_and_keeps_what_the_user_wrote(tmp_path):
    export_bids(tmp_path, Entry("01"))
    (tmp_path / "set/participants.tsv").write_text("participant_id\tage\nsub-01\t31\n")
    (tmp_path / "set/README").write_text("mine")
    export_bids(tmp_path, Entry("02"), two_streams=True)
    assert (tmp_path / "set/participants.tsv").read_text() == "participant_id\tage\nsub-01\t31\nsub-02\tn/a\n"
    assert (tmp_path / "set/README").read_text() == "mine"
    path = mne_bids.BIDSPath("02", task="recording", acquisition="stream2", root=tmp_path / "set")
    slow = mne_bids.read_raw_bids(path, verbose="error")
    assert (slow.info["sfreq"], slow.info["meas_date"]) == (250, START - timedelta(seconds=0.02))
    np.testing.assert_allclose(slow.annotations.onset, [0.27, 1.52, 2.02])


def test_to_mne_gives_volts_with_events_and_gaps_and_warns_of_the_rest(tmp_path):
    write_example(tmp_path / "a.ntap", two_streams=True)
    reader = open_reader(tmp_path / "a.ntap")
    with pytest.warns(UserWarning, match="stream=1|waveforms") as caught:
        raw = to_mne(reader)
    assert len(caught) == 2
    np.testing.assert_allclose(raw.get_data().T * 1e6, MICROVOLTS)
    assert (tuple(raw.ch_names), raw.info["meas_date"], raw.info["highpass"]) == (LABELS, START, 0.5)
    assert list(raw.annotations.description)[1:] == ["BAD_gap link", "spike", "stim-train"]
    assert (raw.annotations[2]["ch_names"], raw.annotations.extras[3]["amplitude_ua"]) == (("Fp1",), 50)
    assert raw.get_data(reject_by_annotation="omit", verbose="error").shape[1] == 2200
    with pytest.warns(UserWarning, match="stream=0|waveforms"):
        np.testing.assert_allclose(to_mne(reader, stream=1).annotations.onset, [0.27, 1.52, 2.02])
