import json
from fractions import Fraction

import numpy as np
import pytest

from host_tools.model import Event, Gap
from host_tools.recording.offline import capture
from host_tools.settings import load_settings
from host_tools.simulator.node import SimulatedNode
from tests.support.recordings import blocks, marker, read, stream_info, write
from tests.support.replays import tone, white

SPIKE, SEIZURE = ("--set", "detect.kind=spike"), ("--set", "detect.kind=seizure")


def recording(path, samples, rate, events=(), **described):
    stream = stream_info(samples.shape[1], rate, **described)
    write(path, stream, [*events, *blocks(np.round(samples).astype(np.int16), frames=5000)])
    return path


def calibrated(cli, source, *options):
    output = source.with_name("calibrated.toml")
    result = cli("calibrate", source, "-o", output, "--json", *options)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout), output


def replayed(cli, source, config):
    assert cli("replay", source, "-o", source.with_name("out.ntap"), "--config", config).exit_code == 0
    return read(source.with_name("out.ntap"))


def test_spike_levels_are_five_deviations_of_each_channel_whatever_spikes_and_clipping(cli, tmp_path):
    samples = white(1, 20_000, 3) * [20, 60, 0]
    samples[500::500, :2] -= 1500
    samples[5100:5400, 0] = 32767
    source = recording(tmp_path / "spikes.edf", samples, 20_000, step=0.5)
    report, output = calibrated(cli, source, *SPIKE, "--set", "node.name=rat “7”")
    settings = load_settings(output)
    # The band passes 54 % of white noise's power, and the spikes' own ringing adds a little.
    assert settings["detect"]["level_uv"] == pytest.approx([2.5 * 20 * 0.73, 2.5 * 60 * 0.73, 0], rel=0.25)
    assert (settings["node"]["name"], list(report["noise_uv"])) == ("rat “7”", ["S0", "S1", "S2"])
    found = [event.sample_index for event in replayed(cli, source, output).events if event.channel == "S1"]
    assert found == list(range(500, 20_000, 500))


def test_array32s_calibration_mode_gives_all_32_levels(cli, tmp_path):

    streams = [
        stream_info(8, 31_250, 4.0, f"bank{bank}", [f"ch{8 * bank + n}" for n in range(8)])
        for bank in range(4)
    ]
    items = []
    for bank in range(4):
        samples = np.round(white(2 + bank, 8000, 8)).astype(np.int16)
        items += [Gap(other, 8000 * bank, 8000, "untriggered") for other in range(4) if other != bank]
        items += blocks(samples, bank, 8000 * bank, 1000)
    write(tmp_path / "banks.ntap", streams, items)
    levels_uv = np.reshape(calibrated(cli, tmp_path / "banks.ntap", *SPIKE)[0]["detect"]["level_uv"], (4, 8))
    assert levels_uv.mean(axis=1) / levels_uv[0].mean() == pytest.approx([1, 1.5, 2, 2.5], rel=0.05)


def test_a_trained_decoder_follows_the_movement_on_the_node(cli, tmp_path):
    rate, random = 10_000, np.random.default_rng(0)
    movement = tone(1, 0.7, rate, 10)
    samples = white(10, len(movement), 2)
    for column, tuning in zip(samples.T, (movement, -movement), strict=True):
        column[random.random(len(column)) < 100 * (1 + tuning) / rate] -= 400
    source = recording(tmp_path / "spikes.edf", samples, rate)
    targets = recording(
        tmp_path / "hand.edf", 1000 * movement[::100, None] + 300, 100, step=0.01, labels=["x"]
    )
    report, output = calibrated(cli, source, "--targets", targets)
    assert report["variance_explained_in_the_last_fifth"]["x"] > 0.7
    decoded = replayed(cli, source, output)
    assert decoded.info.streams[0].labels == ("x",)
    assert np.std(decoded.scaled()[:, 0] - (10 * movement[250::500] + 3)) < 3.5
    assert decoded.scaled().mean() == pytest.approx(3, abs=0.5)


def test_seizures_too_faint_for_the_defaults_are_found_after_fitting(cli, tmp_path):
    def subject(path, seed):
        samples = white(30, 200 * 200, 2, seed)
        for start_s in (50, 130):
            samples[start_s * 200 : (start_s + 15) * 200, 1] += tone(38, 7, 200, 15)
        events = [
            Event("Seizure", Fraction(50), Fraction(15)),
            marker(130, "seizure onset"),
            marker(145, "seizure end"),
        ]
        return recording(path, samples, 200, events)

    report, output = calibrated(cli, subject(tmp_path / "first.edf", 0), *SEIZURE)
    assert (report["seizures"], report["before"]["found"], report["after"]["found"]) == (2, 0, 2)
    with SimulatedNode(load_settings(output), source=subject(tmp_path / "second.edf", 1)) as node:
        node.longest_idle_ns = 250_000_000
        onsets_s = [float(event.onset_s) for event in capture(node).events if event.kind == "seizure"]
    assert onsets_s == pytest.approx([53, 133], abs=3)


@pytest.mark.parametrize(
    ("rate", "options", "message"),
    [
        (200, (), "give --set detect.kind=spike"),
        (200, SEIZURE, "the recording has 'lights off'"),
        (200, (*SEIZURE, "--label", "lights"), "neither a duration nor"),
        (200, SPIKE, "rates from 5000"),
        (20_000, SPIKE, "neither flat, clipped nor missing"),
        (20_000, ("--decode", "hand"), "neither a label nor"),
    ],
)
def test_a_recording_that_cannot_be_fitted_is_refused_and_nothing_is_written(
    cli, tmp_path, rate, options, message
):
    source = recording(tmp_path / "flat.edf", np.zeros((rate, 2)), rate, [marker(0, "lights off")])
    result = cli("calibrate", source, "-o", tmp_path / "out.toml", *options)
    assert (result.exit_code, (tmp_path / "out.toml").exists()) == (2, False)
    assert message in " ".join(result.stderr.split())


def test_an_existing_file_is_kept_and_the_recording_is_never_the_output(cli, tmp_path):
    source = recording(tmp_path / "noise.edf", white(20, 20_000), 20_000)
    before = source.read_bytes()
    assert "--force" in cli("calibrate", source, "-o", source, *SPIKE).stderr
    assert cli("calibrate", source, "-o", source, "--force", *SPIKE).exit_code == 2
    assert source.read_bytes() == before
