import json
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from host_tools.files import open_writer
from host_tools.measure import traces
from host_tools.measure.chip_models import CHIPS
from host_tools.model import Block, End, Gap, RecordingInfo, StreamInfo

TIMES_S = np.arange(40_000) / 10_000
MANUAL = Path(__file__).parents[3] / "docs" / "measure.md"


@pytest.fixture
def write(tmp_path):
    def write(name, *channels, gap=None, labels="abc", **description):
        samples = np.rint(np.column_stack(channels)).astype(np.int16)
        described = {"rate": [10_000, 1], "labels": list(labels)[: len(channels)], "unit": "uV", "step": 0.5}
        writer = open_writer(tmp_path / name, RecordingInfo((StreamInfo.from_wire(described | description),)))
        first, end = gap or (len(samples), len(samples))
        items = [
            Block(0, 0, samples[:first]),
            Gap(0, first, end - first, "overrun"),
            Block(0, end, samples[end:]),
        ]
        for item in [*(item for item in items if item.frames), End("stopped")]:
            writer.write(item)
        writer.close()
        return tmp_path / name

    return write


@pytest.fixture
def measure(cli):
    def measure(*arguments):
        result = cli("measure", *arguments, "--json")
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout, parse_constant=pytest.fail)["results"]

    return measure


def tone(frequency_hz, counts=2000):
    return counts * np.sin(2 * np.pi * frequency_hz * TIMES_S)


def hiss(counts):
    return counts * np.random.default_rng(0).standard_normal(len(TIMES_S))


def test_noise_covers_every_channel_and_takes_the_declared_band_for_nef(write, measure):
    path = write("shorted.edf", hiss(6.12), hiss(20), 0 * TIMES_S, highpass_hz=45, lowpass_hz=5320)
    first, second, flat = measure("noise", path, "--current-ua", 2.7, "--supply-v", 2.8)
    assert (first["noise_uv_rms"], second["noise_uv_rms"]) == pytest.approx((3.06, 10), rel=0.01)
    assert (first["nef"], first["pef"]) == pytest.approx((2.67, 19.96), rel=0.02)
    assert "under half a count" in flat["remarks"][0]


def test_nef_from_figures(cli):
    result = cli("measure", "nef", "--noise-uv", 1.88, "--current-ua", 8.48, "--bandwidth-hz", 9787)
    assert result.stdout.startswith("nef: 2.1")


def test_a_gap_is_not_closed_up(write, measure):
    (result,) = measure("tone", write("tone.edf", hiss(1), tone(123.4) + hiss(1), gap=(10_000, 20_000)))
    assert (result["channel"], result["sndr_db"]) == ("b", pytest.approx(62.7, abs=0.3))
    assert "only its longest 2 s" in result["remarks"][0]


def test_start_duration_channel_and_units(write, measure):
    path = write("tone.edf", tone(500), np.where(TIMES_S < 2, tone(300), tone(700, 1000)), unit="mV")
    (result,) = measure("tone", path, "--channel", "b", "--start", 2.5, "--duration", 1)
    assert (result["frequency_hz"], result["amplitude_uv"]) == pytest.approx((700, 500_000), rel=1e-3)


def test_a_long_recording_is_cut_with_a_remark(write, measure, monkeypatch):
    monkeypatch.setattr(traces, "MAX_FRAMES", 15_000)
    (result,) = measure("noise", write("long.edf", hiss(10)))
    assert "only 1.5 s are used" in result["remarks"][0]


def test_response_and_cmrr_take_a_file_for_each_tone(write, measure):
    files = [
        write(f"{hertz}.edf", tone(hertz, counts))
        for hertz, counts in ((10, 1000), (100, 2000), (1000, 1000))
    ]
    (response,) = measure("response", *files, "--input-uv", 100)
    assert (response["gain_db"], response["lowpass_hz"]) == pytest.approx((20, 316), rel=0.01)
    common = write("common.edf", tone(100, 20))
    (cmrr,) = measure(
        "cmrr", "--differential", files[1], "--differential-uv", 100, "--common", common, "--common-uv", 1e4
    )
    assert cmrr["lowest_cmrr_db"] == pytest.approx(80, abs=0.1)


@pytest.mark.parametrize(
    ("name", "values", "options", "picture"),
    [
        ("noise", hiss(10), [], "a.png"),
        ("tone", tone(123.4), [], "a.svg"),
        ("response", tone(123.4), ["--input-uv", 10], "a.pdf"),
        ("linearity", np.clip(140 * signal.sawtooth(2 * np.pi * 3 * TIMES_S), -128, 127), [], "a.png"),
        ("charge", 1000 * np.sign(tone(250)) * (np.arange(40_000) // 40 % 5 == 1), [], "a.png"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_draws_a_plot_and_keeps_one_that_exists(name, values, options, picture, write, cli, tmp_path):
    arguments = (
        "measure",
        name,
        write("in.edf", values, labels=[r"$\nosuch$"]),
        *options,
        "--plot",
        tmp_path / picture,
    )
    result = cli(*arguments)
    assert (result.exit_code, result.stdout.split()[0]) == (0, "channel")
    assert (tmp_path / picture).stat().st_size > 3000
    assert "--force" in cli(*arguments).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["noise", "--channel", "z"], "no channel 'z'; the recording has 'a'"),
        (["noise", "--start", 99], "needs 256 samples"),
        (["noise", "--band", 10, 9000], "end by 5000 Hz"),
        (["noise", "--density-at", 9000], "not in this recording"),
        (["noise", "--current-ua", 1], "needs --bandwidth-hz"),
        (["noise", "--supply-v", 1], "need --current-ua"),
        (["noise", "--gain-db", "nan"], "not a number"),
        (["noise", "--plot", "a.txt"], "must end in .png"),
        (["tone"], "no tone stands out"),
        (["response", "--input-uv", 1], "no tone stands out"),
        (["charge"], "no whole pulse"),
    ],
)
def test_a_mistake_is_explained(arguments, message, write, cli):
    result = cli("measure", *arguments, write("in.edf", hiss(10)))
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr


def cells(row):
    """The model's figure in each column of a row of the table."""
    return [float(cell.split()[0]) if cell.strip() else 0 for cell in row.split("|")[2:-1]]


@pytest.mark.parametrize("name", ["sigma-delta, fast-ripple", "array32, spike, bias 0"])
def test_the_manual_has_every_model_and_what_the_command_prints(name, cli):
    rows = {
        row.split("|")[1].strip(): row
        for row in MANUAL.read_text("utf-8").splitlines()
        if row.startswith("| ")
    }
    assert set(CHIPS) <= set(rows)
    # The models' noise moves the last digit from run to run.
    assert cells(cli("measure", "models", name).stdout.splitlines()[-1]) == pytest.approx(
        cells(rows[name]), rel=0.03
    )
