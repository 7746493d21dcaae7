"""`neurotap export` and `neurotap events`."""

import json
from datetime import timedelta
from fractions import Fraction
from pathlib import Path

import mne
import numpy as np
import pytest

from host_tools.files import npz
from host_tools.model import End, Event, Gap
from tests.support.recordings import START, blocks, marker, noise, read, stream_info, write

SAMPLES = noise(2000)


@pytest.fixture
def source(tmp_path):
    items = [
        Event("seizure", Fraction(3, 2), Fraction(1, 4), "S1", {"score": -2.5}),
        marker(Fraction(1, 10), "=HYPERLINK(1)\n\x1b[2J"),
        *blocks(SAMPLES),
        Gap(0, 2000, 40, "link"),
        Gap(0, 2040, 60, "link"),
        End("stopped"),
    ]
    write(tmp_path / "a.ntap", stream_info(), items)
    return tmp_path / "a.ntap"


def test_events_are_sorted_text_with_the_gaps_among_them(cli, source):
    assert [line.split("\t") for line in cli("events", source).stdout.splitlines()] == [
        ["onset", "duration", "trial_type", "channel", "score", "sample_index", "text", "cause", "samples"],
        ["0.1", "0.0", "marker", "n/a", "n/a", "100", "'=HYPERLINK(1)␊␛[2J", "n/a", "n/a"],
        ["1.5", "0.25", "seizure", "S1", "-2.5", "1500", "n/a", "n/a", "n/a"],
        ["2.0", "0.1", "BAD_gap", "n/a", "n/a", "n/a", "n/a", "link", "100"],
    ]
    (seizure,) = json.loads(cli("events", source, "--kind", "seizure", "--json").stdout)["events"]
    assert (seizure["onset"], seizure["channel"], seizure["score"]) == (1.5, "S1", -2.5)


def test_export_keeps_an_existing_file_unless_forced(cli, source, tmp_path):
    output = tmp_path / "b.edf"
    output.write_text("mine")
    refused = cli("export", source, output)
    assert (refused.exit_code, "--force" in refused.stderr, output.read_text()) == (2, True, "mine")
    assert json.loads(cli("export", source, output, "--force", "--json").stdout)["duration_s"] == 2.1
    np.testing.assert_array_equal(read(output).samples[0][:2000], SAMPLES)
    assert cli("export", output, output, "--force").exit_code == 2


def test_a_sidecar_or_a_bids_recording_is_not_replaced_unasked(cli, source, tmp_path):
    (tmp_path / "b.csv.json").write_text("mine")
    assert "b.csv.json exists" in cli("export", source, tmp_path / "b.csv").stderr
    runs = [(), (), ("--run", "2"), ("--force",)]
    assert [cli("export", source, tmp_path / "set", "--bids", *more).exit_code for more in runs] == [
        0,
        2,
        0,
        0,
    ]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.ntap", "b.csv.json", "set"]


def test_a_failed_export_leaves_things_as_they_were(cli, source, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(npz.Writer, "finish", fail)
    (tmp_path / "b.npz").write_text("mine")
    assert cli("export", source, tmp_path / "b.npz", "--force").exit_code == 1
    assert {path.name for path in tmp_path.iterdir()} == {"a.ntap", "b.npz"}
    assert (tmp_path / "b.npz").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.edf", "b.edf"], "does not exist"),
        (["a.ntap", "b.xlsx"], "must end in"),
        (["a.ntap", "absent/b.edf"], "folder absent does not exist"),
        (["a.ntap", "set", "--bids", "--subject", "../x"], "letters and digits"),
        (["a.ntap", "b.edf", "--task", "rest"], "--task needs --bids"),
        (["a.ntap", "b.edf", "--rate", "100"], "its own sample rate"),
    ],
)
def test_a_mistake_is_named(cli, source, monkeypatch, arguments, cause):
    monkeypatch.chdir(source.parent)
    result = cli("export", *arguments)
    assert (result.exit_code, cause in result.stderr) == (2, True)


def test_several_nodes_are_merged_onto_one_time_base(cli, tmp_path):
    for name, late_s in (("left", 0), ("right", 0.5)):
        start = START + timedelta(seconds=late_s)
        write(
            tmp_path / f"{name}.ntap",
            stream_info(),
            [*blocks(SAMPLES), End("stopped")],
            start,
            node={"name": name},
        )
    assert (
        cli("export", tmp_path / "left.ntap", tmp_path / "right.ntap", tmp_path / "both.edf").exit_code == 0
    )
    raw = mne.io.read_raw(tmp_path / "both.edf", verbose="error")
    microvolts = raw.get_data(["left:S0", "right:S0"]) * 1e6
    np.testing.assert_allclose(
        [microvolts[0, :2000], microvolts[1, 500:]], [SAMPLES[:, 0] * 0.195] * 2, atol=1e-6
    )


@pytest.mark.parametrize(("name", "cause"), [("version1.edf", "link"), ("version1.rhd", "filled")])
def test_files_of_the_first_version_stay_readable(name, cause):
    back = read(Path(__file__).parent / "samples" / name)
    assert (back.info.start_time, back.gaps) == (START, [Gap(0, 10, 5, cause)])
    assert back.info.streams == (stream_info(1, Fraction(1000, 3), delay_s=0.003, max_error=2),)
    assert back.samples[0][:, 0].tolist() == [*range(10), *[0] * 5]
    stimulus = Event("stim", Fraction(3, 500), channel="S0", fields={"amplitude_ua": 50})
    assert back.events == ([stimulus] if name.endswith(".edf") else [])
