import shutil
import subprocess
import sys
import tracemalloc
from datetime import timedelta
from fractions import Fraction

import edfio
import mne
import numpy as np
import pyedflib
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from host_tools.files import open_reader, open_writer
from host_tools.files.edf import annotations, writer
from host_tools.model import Block, End, Event, Gap, RecordingInfo
from tests.support.recordings import START, blocks, marker, noise, read, stream_info, write


def read_with_mne(path):
    return mne.io.read_raw(path, preload=True, verbose="error")


def digital_by_pyedflib(path):
    with pyedflib.EdfReader(str(path)) as file:
        return np.stack([file.readSignal(n, digital=True) for n in range(file.signals_in_file)], axis=1)


def assert_all_readers_find(path, samples, step=0.195):
    by_edfio = (edfio.read_bdf if path.suffix == ".bdf" else edfio.read_edf)(path)
    np.testing.assert_array_equal(digital_by_pyedflib(path), samples)
    np.testing.assert_array_equal(np.stack([s.digital for s in by_edfio.signals], axis=1), samples)
    np.testing.assert_allclose(read_with_mne(path).get_data().T * 1e6, samples * step, atol=1e-6)


def texts_by_each_reader(path):
    with pyedflib.EdfReader(str(path)) as file:
        yield list(file.readAnnotations()[2])
    yield [annotation.text for annotation in edfio.read_edf(path).annotations]
    yield list(read_with_mne(path).annotations.description)


@pytest.mark.parametrize("suffix", [".edf", ".bdf"])
def test_three_readers_find_the_samples_and_their_description(tmp_path, suffix):
    path, samples = tmp_path / f"a{suffix}", noise(3000, 32)
    stream = stream_info(32, highpass_hz=0.1, lowpass_hz=75.0, notch_hz=50.0, max_error=2)
    assert write(path, stream, [*blocks(samples), End("stopped", clock_ratio=1.00002)]) == []
    assert_all_readers_find(path, samples)
    raw = read_with_mne(path)
    assert (raw.info["sfreq"], raw.ch_names) == (1000, list(stream.labels))
    assert (raw.info["highpass"], raw.info["lowpass"], len(raw.annotations)) == (0.1, 75, 0)
    with pyedflib.EdfReader(str(path)) as file:
        assert file.getPrefilter(0) == "HP:0.1Hz LP:75Hz N:50Hz MaxError:2"
        assert file.starttime_subsecond == 2_500_000
    back = read(path)
    assert back.info == RecordingInfo((stream,), START)
    assert back.end.clock_ratio == pytest.approx(1.00002, abs=1e-9)
    np.testing.assert_array_equal(back.samples[0], samples)


@pytest.mark.parametrize(
    ("rate", "frames"), [(1000, 2500), (1000, 1009), (160, 333), (30000, 4503), (250, 1)]
)
def test_a_part_of_a_record_is_neither_lost_nor_padded(tmp_path, rate, frames):
    path, samples = tmp_path / "a.edf", noise(frames)
    assert write(path, stream_info(rate=rate), [marker(0, "go"), *blocks(samples)]) == []
    assert_all_readers_find(path, samples)
    assert read_with_mne(path).info["sfreq"] == pytest.approx(rate, rel=1e-15)
    assert [entry.name for entry in tmp_path.iterdir()] == ["a.edf"]


def test_padding_that_cannot_be_avoided_is_marked_and_not_read_back(tmp_path):
    path, samples = tmp_path / "a.edf", noise(4501)
    (remark,) = write(path, stream_info(rate=30000), blocks(samples))
    assert "padding" in remark
    raw = read_with_mne(path)
    (mark,) = raw.annotations
    assert (mark["description"], round(mark["onset"] * 30000)) == ("BAD_padding", 4501)
    assert round((mark["onset"] + mark["duration"]) * 30000) == raw.n_times
    np.testing.assert_array_equal(read(path).samples[0], samples)


@pytest.mark.parametrize("rate", [Fraction(125_000_000, 125_013), Fraction(17361, 100), Fraction(1, 3)])
def test_any_rate_survives_and_events_stay_on_their_samples(tmp_path, rate):
    path, samples = tmp_path / "a.edf", noise(2003)
    write(path, stream_info(rate=rate), [*blocks(samples), marker(1999 / rate, "late")])
    raw = read_with_mne(path)
    assert raw.info["sfreq"] == pytest.approx(float(rate), rel=1e-6)
    assert raw.annotations.onset[0] * raw.info["sfreq"] == pytest.approx(1999, abs=1e-3)
    np.testing.assert_array_equal(digital_by_pyedflib(path)[:2003], samples)
    back = read(path)
    assert (back.info.streams[0].rate, len(back.samples[0])) == (rate, 2003)


def test_a_gap_is_filled_and_marked_with_its_length_and_cause(tmp_path):
    path, samples = tmp_path / "a.edf", noise(6000)
    gaps = [Gap(0, 700, 3333, "link"), Gap(0, 4033, 1, "overrun")]
    samples[700:4034] = 0
    write(path, stream_info(), [*blocks(samples[:700]), *gaps, *blocks(samples[4034:], 0, 4034)])
    assert_all_readers_find(path, samples)
    marks = read_with_mne(path).annotations
    assert list(marks.description) == ["BAD_gap link (3333 samples)", "BAD_gap overrun (1 samples)"]
    np.testing.assert_allclose([marks.onset, marks.duration], [[0.7, 4.033], [3.333, 0.001]])
    back = read(path)
    assert (back.gaps, back.events) == (gaps, [])


def test_a_gap_that_arrives_in_pieces_comes_back_as_one(tmp_path):
    pieces = [Gap(0, first, 100, "untriggered") for first in range(0, 5000, 100)]
    write(tmp_path / "a.edf", stream_info(), pieces)
    assert read(tmp_path / "a.edf").gaps == [Gap(0, 0, 5000, "untriggered")]
    marks = read_with_mne(tmp_path / "a.edf").annotations
    assert (list(marks.description), list(marks.duration)) == (["BAD_gap untriggered (5000 samples)"], [5])


def test_streams_with_different_rates_and_delays_line_up_with_events(tmp_path):
    path = tmp_path / "a.edf"
    streams = [
        stream_info(2, 500, name="lfp", delay_s=0.02),
        stream_info(2, 8000, name="unit", delay_s=0.001),
    ]
    slow, fast = np.zeros((1000, 2), np.int16), np.zeros((16000, 2), np.int16)
    slow[510], fast[8008] = 99, 99  # both show the moment 1 s
    gap = Gap(1, 12000, 4000, "link")
    write(path, streams, [Block(0, 0, slow), Block(1, 0, fast[:12000]), gap, marker(1, "pulse")])
    edf = edfio.read_edf(path)
    (onset_s,) = (note.onset for note in edf.annotations if note.text == "pulse")
    assert [np.argmax(s.digital) / s.sampling_frequency for s in edf.signals] == pytest.approx([onset_s] * 4)
    assert edf.starttime == (START - timedelta(seconds=0.02)).time()
    back = read(path)
    assert (back.info, back.gaps) == (RecordingInfo(tuple(streams), START), [gap])
    assert [(event.kind, event.onset_s) for event in back.events] == [("pulse", 1)]
    np.testing.assert_array_equal(back.samples[0], slow)
    np.testing.assert_array_equal(back.samples[1], fast)


def test_350_markers_a_minute_are_on_disk_as_they_come(tmp_path):
    path = tmp_path / "a.edf"
    live = open_writer(path, RecordingInfo((stream_info(1, 350),), START))
    texts = [f"{number} Reiz „groß“ 刺激 🧠 " + "x" * 150 for number in range(350)]
    for number, text in enumerate(texts):
        live.write(marker(Fraction(number * 60, 350), text))
        live.write(Block(0, number * 60, noise(60, 1)))
    shutil.copy(path, tmp_path / "killed.edf")
    live.close()
    for name in ("killed.edf", "a.edf"):
        for found in texts_by_each_reader(tmp_path / name):
            assert found == texts


@pytest.mark.parametrize("room_for_a_copy", [True, False])
def test_a_burst_of_spikes_at_the_very_end_is_kept(tmp_path, monkeypatch, room_for_a_copy):
    def refuse(*_):
        raise OSError("no space left")

    if not room_for_a_copy:
        monkeypatch.setattr(writer.os, "replace", refuse)
    path, samples = tmp_path / "a.edf", noise(2000)
    spikes = [Event("spike", Fraction(n, 1000), channel="S1", fields={"waveform": [1]}) for n in range(2000)]
    remarks = write(path, stream_info(), [*blocks(samples), *spikes])
    assert any("waveforms of 2000 spikes" in remark for remark in remarks)
    assert (len(digital_by_pyedflib(path)) == 2000) == room_for_a_copy
    found = [note for note in read_with_mne(path).annotations if note["description"] == "spike"]
    assert [note["ch_names"] for note in found] == [("S1",)] * 2000
    back = read(path)
    assert [event.onset_s for event in back.events] == [spike.onset_s for spike in spikes]
    np.testing.assert_array_equal(back.samples[0], samples)


def test_awkward_text_breaks_no_reader_and_comes_back(tmp_path):
    texts = [
        "a\0b\x14c\x15d\ne\tf",
        "é" * 900,
        "BAD_gap link (5 samples)",
        "BAD_padding",
        "a@@S0",
        "↳{}",
        "␊",
    ]
    stimulus = Event("stim", Fraction(1), Fraction(1, 4), "S2", {"amplitude_ua": 50, "why": "x\n" * 400})
    write(tmp_path / "a.edf", stream_info(), [*(marker(0, t) for t in texts), stimulus, *blocks(noise(2000))])
    for found in texts_by_each_reader(tmp_path / "a.edf"):
        assert "a␀b␔c␕d␊e␉f" in found
    back = read(tmp_path / "a.edf")
    assert ([event.kind for event in back.events[:-1]], back.events[-1], back.gaps) == (texts, stimulus, [])


AWKWARD = st.text(st.sampled_from("@␦↳⋯␊\n\x14\0 B") | st.characters(codec="utf-8"), min_size=1)


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(AWKWARD, st.none() | AWKWARD, st.integers(1, 60))
def test_any_name_and_channel_come_back(name, channel, repeats):
    event = Event(name * repeats, Fraction(0), channel=channel, fields={"note": name})
    raw = b"".join(annotations.encode(0, 0, text) for text in annotations.event_texts(event))
    assembler = annotations.EventAssembler()
    early = [whole for note in annotations.decode(raw)[0] for whole in assembler.add(note)]
    assert (early, list(assembler.finish())) == ([], [event])


def test_onsets_keep_their_digits_late_in_a_recording():
    assert annotations.encode(864_000_000_001, 5_000_000, b"x") == b"+86400.0000001\x150.5\x14x\x14\0"


def test_events_without_signals_reach_the_disk_at_once(tmp_path):
    path = tmp_path / "a.edf"
    live = open_writer(path, RecordingInfo(()))
    for number in range(200):
        live.write(Event("spike", Fraction(number, 8)))
    assert [note.onset for note in edfio.read_edf(path).annotations] == [n / 8 for n in range(200)]
    live.close()
    with pyedflib.EdfReader(str(path)) as file:
        assert len(file.readAnnotations()[0]) == 200
    assert len(mne.read_annotations(path)) == len(read(path).events) == 200


def test_the_file_is_valid_at_every_moment(tmp_path):
    path, samples = tmp_path / "a.edf", noise(2600, 32)
    live = open_writer(path, RecordingInfo((stream_info(32),), START))
    assert list(read_with_mne(path).annotations.description) == ["BAD_padding"]
    assert not digital_by_pyedflib(path).any()
    assert open_reader(path).duration_s == 0
    for block in blocks(samples, frames=650):
        live.write(block)
        kept = len(read(path).samples[0])
        assert kept > block.first_index + block.frames - 1000
        assert_all_readers_find(path, samples[:kept])
    live.close()


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file size")
def test_a_full_disk_leaves_a_valid_file(tmp_path, pytestconfig):
    path = tmp_path / "a.edf"
    script = f"""
import resource
from tests.support.recordings import *
resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))
write({str(path)!r}, stream_info(32), blocks(noise(9000, 32)))
"""
    result = subprocess.run([sys.executable, "-Bc", script], capture_output=True, cwd=pytestconfig.rootpath)
    assert b"File too large" in result.stderr
    assert_all_readers_find(path, noise(9000, 32)[:2500])


def test_memory_does_not_grow_with_the_recording(tmp_path):
    live = open_writer(tmp_path / "a.edf", RecordingInfo((stream_info(16),)))
    tracemalloc.start()
    for second in range(300):
        live.write(Block(0, second * 1000, noise(1000, 16)))
    live.write(Gap(0, 300_000, 300_000, "link"))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    live.close()
    assert peak_bytes < 1_000_000


def test_labels_that_do_not_fit_stay_distinct_and_are_reported(tmp_path):
    labels = ["Hippocampus links 1", "Hippocampus links 2", "Fpü", "EDF Annotations"]
    (remark,) = write(tmp_path / "a.edf", stream_info(labels=labels), blocks(noise(1000, 4)))
    names = read_with_mne(tmp_path / "a.edf").ch_names
    assert names == ["Hippocampus link", "Hippocampus li~2", "Fpu", "EDF Annotation~2"]
    assert "'Fpü' is 'Fpu'" in remark


def test_samples_beyond_the_declared_range_are_not_clipped(tmp_path):
    samples = noise(2000)
    samples[:1000] //= 512
    write(tmp_path / "a.edf", stream_info(ranges=((-128, 127),) * 3), blocks(samples))
    assert_all_readers_find(tmp_path / "a.edf", samples)


@pytest.mark.parametrize(
    "name",
    ["eeg-motor/S001R01.edf", "seizures-bonn.edf", "spikes-16ch.edf", "formats/test_subsecond.edf"],
)
def test_a_real_file_is_written_again_unchanged(tmp_path, shared, name):
    source, path = shared / "data" / name, tmp_path / "a.edf"
    reader = open_reader(source)
    assert write(path, reader.info.streams, reader.items(), reader.info.start_time) == []
    original, copy = edfio.read_edf(source), edfio.read_edf(path)
    assert (copy.annotations, copy.starttime) == (original.annotations, original.starttime)
    for ours, theirs in zip(copy.signals, original.signals, strict=True):
        for field in ("label", "sampling_frequency", "physical_range", "digital_range", "physical_dimension"):
            assert getattr(ours, field) == getattr(theirs, field)
        np.testing.assert_array_equal(ours.digital, theirs.digital)
    assert len(digital_by_pyedflib(path)) == read_with_mne(path).n_times == len(original.signals[0].digital)
