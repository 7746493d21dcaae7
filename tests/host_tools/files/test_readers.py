"""Files that others wrote, whole and damaged."""

import struct
from datetime import datetime
from fractions import Fraction

import edfio
import mne
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from neo.rawio import IntanRawIO

from host_tools.errors import InputError
from host_tools.files import open_reader
from host_tools.files.fitting import Fit
from host_tools.model import Event, Gap
from tests.support.recordings import blocks, marker, noise, read, stream_info, write


def assert_within_half_a_step(contents, expected, stream=0):
    steps = np.abs(contents.info.streams[stream].steps)
    assert (np.abs(contents.scaled(stream) - expected) <= 0.5001 * steps).all()


def by_edfio(path, samples, rates=(100, 100, 100), notes=()):
    signals = [
        edfio.EdfSignal.from_digital(
            samples[: 5 * rate, n].copy(), rate, label=f"c{n}", physical_dimension="uV"
        )
        for n, rate in enumerate(rates)
    ]
    edfio.Edf(signals, annotations=notes).write(path)
    return path


def patched(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    return path


@given(
    arrays(
        float, (20, 2), elements=st.floats(-1e9, 1e9) | st.integers(-70_000, 70_000).map(lambda n: n / 100)
    )
)
def test_a_fit_never_clips(values):
    fit = Fit.survey(np.split(values, 2), 2)
    error = np.abs(fit.counts(values) * fit.steps + fit.offsets - values)
    assert (error <= 0.501 * fit.steps).all()
    assert (error <= np.ptp(values, axis=0) / 65535 + 1e-11 * np.abs(values).max() + 1e-30).all()


@pytest.mark.parametrize("offset", [0, 5_000_000])
def test_integers_that_span_16_bits_stay_exact(offset):
    values = np.array([[-32768], [0], [32767]], np.int32) + offset
    fit = Fit.survey([values], 1)
    assert (fit.counts(values).ravel().tolist(), fit.offsets[0]) == ([-32768, 0, 32767], offset)


def test_mixed_rates_make_streams_with_the_largest_first(tmp_path):
    samples = noise(1000)
    notes = [edfio.EdfAnnotation(1.5, 0.25, "blink@@c1"), edfio.EdfAnnotation(2, None, "a@@b")]
    back = read(by_edfio(tmp_path / "a.EDF", samples, (200, 100, 100), notes))
    assert [(s.labels, s.rate) for s in back.info.streams] == [(("c1", "c2"), 100), (("c0",), 200)]
    np.testing.assert_array_equal(back.samples[0], samples[:500, 1:])
    assert back.events == [Event("blink", Fraction(3, 2), Fraction(1, 4), "c1"), Event("a@@b", Fraction(2))]


def test_a_pause_in_edf_is_a_gap(tmp_path):
    path, samples = tmp_path / "a.edf", noise(500)
    patched(by_edfio(path, samples), b"EDF+C", b"EDF+D")
    patched(patched(path, b"+4\x14\x14", b"+8\x14\x14"), b"+3\x14\x14", b"+7\x14\x14")
    back = read(path)
    assert (back.gaps, open_reader(path).duration_s) == ([Gap(0, 300, 400, "paused")], 9)
    np.testing.assert_array_equal(np.delete(back.samples[0], np.s_[300:700], axis=0), samples)


def test_an_edf_that_was_cut_off_or_never_closed_gives_its_whole_records(tmp_path):
    path, samples = tmp_path / "a.edf", noise(500)
    path.write_bytes(by_edfio(path, samples).read_bytes()[:-700])
    assert "3 of its 5 records" in read(path).remarks[0]
    back = read(patched(path, b"5       1       ", b"-1      1       "))
    assert "not closed" in back.remarks[0]
    np.testing.assert_array_equal(back.samples[0], samples[:300])


def test_bdf_is_fitted_and_its_status_channel_gives_events(tmp_path):
    wide = noise(200, 1)[:, 0].astype(np.int32) * 40 + 3_000_001
    status = np.full(200, 1 << 20, np.int32)
    status[50:60] += 7
    signals = [
        edfio.BdfSignal.from_digital(v, 100, label=name) for name, v in (("a", wide), ("Status", status))
    ]
    edfio.Bdf(signals).write(tmp_path / "a.bdf")
    back = read(tmp_path / "a.bdf")
    assert_within_half_a_step(back, edfio.read_bdf(tmp_path / "a.bdf").signals[0].data[:, None])
    assert back.events == [Event("trigger", Fraction(1, 2), fields={"value": 7})]
    assert f"a: step 40, offset {back.info.streams[0].offsets[0]:.0f}" in back.remarks[1]


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT"])
def test_wav(tmp_path, subtype):
    path, samples = tmp_path / "a.wav", noise(3000, 2)
    soundfile.write(path, samples / 32768 if subtype == "FLOAT" else samples, 10_000, subtype)
    whole = read(path)
    assert (whole.info.streams[0].rate, "no voltage scale" in whole.remarks[0]) == (10_000, True)
    assert_within_half_a_step(whole, samples)
    assert max(whole.info.streams[0].steps) < 1.1
    path.write_bytes(path.read_bytes()[:-1001])
    cut = read(path)
    assert ("cut off" in cut.remarks[-1], 2700 < len(cut.samples[0]) < 3000) == (True, True)


def brainvision(folder, values, data_file="a.eeg"):
    (folder / "a.eeg").write_bytes(values.astype("<f4").tobytes())
    (folder / "a.vmrk").write_text(
        "Brain Vision Data Exchange Marker File, Version 1.0\n[Common Infos]\nCodepage=UTF-8\n"
        "[Marker Infos]\nMk1=New Segment,,1,1,0,20240305140709250000\nMk2=Stimulus,S  1,51,1,0\n"
    )
    (folder / "a.vhdr").write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nCodepage=UTF-8\n"
        f"DataFile={data_file}\nMarkerFile=a.vmrk\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED\n"
        "NumberOfChannels=2\nSamplingInterval=2000\n[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n"
        "[Channel Infos]\nCh1=Cz,,0.1,\nCh2=Pz,,1,mV\n"
    )
    return folder / "a.vhdr"


def test_brainvision_floats_are_fitted_and_what_is_no_number_is_a_gap(tmp_path):
    values = np.random.default_rng(0).normal([900_000, 0], [500, 0.05], (400, 2)).astype(np.float32)
    values[300:310, 1] = np.nan
    path = brainvision(tmp_path, values)
    (tmp_path / "a.eeg").write_bytes((tmp_path / "a.eeg").read_bytes()[:-3])
    back = read(path)
    assert (back.info.streams[0].rate, back.gaps) == (500, [Gap(0, 300, 10, "blank")])
    np.testing.assert_allclose(back.scaled()[:300], values[:300] * [0.1, 1000], atol=0.01)
    assert back.events[-1] == Event("Stimulus/S  1", Fraction(1, 10), Fraction(1, 500))
    assert back.info.start_time == datetime(2024, 3, 5, 14, 7, 9, 250_000)
    assert "first 399 frames are whole" in back.remarks[-1]


@pytest.mark.parametrize(("name", "cause"), [("../a.eeg", "same folder"), ("b.eeg", "not beside it")])
def test_a_brainvision_header_reaches_only_its_own_folder(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        open_reader(brainvision(tmp_path, np.zeros((5, 2)), name))


def old_rhd(path, indices):
    """Version 1.3, built from the format's description: an amplifier, a digital input, a temperature."""

    def text(words):
        return struct.pack("<I", 2 * len(words)) + words.encode("utf-16-le")

    raw = struct.pack("<I2hfh6fh2f", 0xC6912702, 1, 3, 6000, 0, *[0, 1, 250] * 2, 0, 0, 0) + text("") * 3
    raw += struct.pack("<3h", 1, 0, 1) + text("Port A") + text("A") + struct.pack("<3h", 1, 2, 1)
    for name, order, kind in (("tip", 0, 0), ("lever", 2, 4)):
        raw += text(f"A-{order}") + text(name) + struct.pack("<10h2f", order, order, kind, 1, *[0] * 8)
    for block in np.reshape(indices, (-1, 60)):
        lever = 4 * ((block >= 50) & (block < 70))
        raw += struct.pack("<60i60Hh60H", *block, *(32768 + block), 3700, *lever)
    path.write_bytes(raw)
    return path


def test_rhd_with_a_jump_a_temperature_and_a_torn_block(tmp_path):
    path = old_rhd(tmp_path / "rat_240305_140709.rhd", [*range(120), *range(300, 420)])
    path.write_bytes(path.read_bytes()[:-9])
    back = read(path)
    assert back.samples[0][:, 0].tolist() == [*range(120), *[0] * 180, *range(300, 360)]
    assert back.gaps == [Gap(0, 120, 180, "skipped"), Gap(1, 2, 3, "skipped")]
    assert (back.scaled(1)[0, 0], back.info.start_time) == (37, datetime(2024, 3, 5, 14, 7, 9))
    assert back.events == [Event("lever", Fraction(50, 6000), Fraction(20, 6000))]
    assert "cut off" in back.remarks[0]


@pytest.mark.parametrize("suffix", [".edf", ".bdf", ".rhd", ".csv", ".wav", ".vhdr"])
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path, suffix):
    path, random = tmp_path / f"a{suffix}", np.random.default_rng(1)
    if suffix == ".wav":
        soundfile.write(path, noise(300, 2), 1000)
    elif suffix == ".vhdr":
        brainvision(tmp_path, noise(300, 2))
    else:
        items = [Gap(0, 0, 20, "link"), marker(0, "x"), *blocks(noise(280, 2), 0, 20)]
        write(path, stream_info(2, 100, delay_s=0.01), items)
    whole, outcomes = path.read_bytes(), set()
    for trial in range(150):
        damaged = bytearray(whole[: random.integers(len(whole))] if trial % 4 == 0 else whole)
        for place in random.integers(min(len(whole), 1024 if trial % 2 else 100_000), size=trial % 4):
            damaged[place] = random.choice([*b"09-e. \0\xff"])
        path.write_bytes(damaged)
        try:
            list(open_reader(path).items())
            outcomes.add("read")
        except InputError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"1       4   ", b"1       9999", "9999 channels; the limits are 1 and 4096"),
        (b"5       1       ", b"5       1e-9    ", "sample rate of 1e\\+11 Hz"),
        (b"100     ", b"99999999", "records of 200,000,"),
    ],
)
def test_a_header_beyond_the_limits_is_refused(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause):
        open_reader(patched(by_edfio(tmp_path / "a.edf", noise(500)), old, new))


@pytest.mark.parametrize("name", ["test_subsecond.edf", "test_uneven_samp.edf", "test_generator.bdf"])
def test_real_edf_and_bdf_agree_with_edfio(shared, name):
    path = shared / "data/formats" / name
    back, theirs = read(path), (edfio.read_bdf if name.endswith("bdf") else edfio.read_edf)(path)
    assert sorted(stream.labels[0] for stream in back.info.streams) == sorted(theirs.labels)
    for number, stream in enumerate(back.info.streams):
        assert_within_half_a_step(back, theirs.get_signal(stream.labels[0]).data[:, None], number)
    assert [float(event.onset_s) for event in back.events] == pytest.approx(
        [a.onset for a in theirs.annotations]
    )


def test_a_real_file_of_annotations_only(shared):
    path = shared / "data/formats/SC4001EC-Hypnogram.edf"
    found = [(event.onset_s, event.duration_s, event.kind) for event in read(path).events]
    assert found == [(a["onset"], a["duration"], a["description"]) for a in mne.read_annotations(path)]


def test_real_brainvision_keeps_its_integers_or_is_fitted(shared):
    back = read(shared / "data/formats/test.vhdr")
    stream = back.info.streams[0]
    np.testing.assert_array_equal(
        back.samples[0].ravel(), np.fromfile(shared / "data/formats/test.eeg", "<i2")
    )
    assert (set(stream.steps), stream.units[:3], stream.units[-1]) == ({0.5}, ("uV",) * 3, "C")
    (header,) = (shared / "data/hfo-zurich").glob("*.vhdr")
    assert_within_half_a_step(
        read(header), np.fromfile(header.with_suffix(".eeg"), "<f4").reshape(-1, 50) / np.float64(10)
    )


def test_real_rhd_agrees_with_neo(shared):
    path = shared / "data/formats/intan_v3_0_SYNTHETIC.rhd"
    back, theirs = read(path), IntanRawIO(path)
    theirs.parse_header()
    for number, per_unit in enumerate([1, 1000]):
        raw = theirs.get_analogsignal_chunk(stream_index=number)
        expected = theirs.rescale_signal_raw_to_float(raw, "float64", stream_index=number) * per_unit
        np.testing.assert_allclose(back.scaled(number), expected, atol=1e-6)


def test_real_openbci_text(shared):
    path = shared / "data/formats/openbci-cyton.txt"
    back = read(path)
    assert_within_half_a_step(back, np.loadtxt(path, delimiter=",", skiprows=5, usecols=range(1, 9)))
    assert (back.info.streams[0].rate, back.gaps, back.info.start_time.year) == (250, [], 2019)
