import json
import subprocess
import sys

import numpy as np
import pytest

from host_tools.model import Gap
from host_tools.simulator.node import SimulatedNode
from tests.support import recordings
from tests.support.running import ROOT, SMALL, served


def printed(result):
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def test_demo_writes_files_that_agree_and_keeps_them(cli, tmp_path):
    summary = printed(cli("demo", "--out", tmp_path / "new", "--json", "--set", "front_end.channels=4"))
    logged, exported = (recordings.read(tmp_path / "new" / name) for name in ("demo.ntap", "demo.edf"))
    np.testing.assert_array_equal(logged.samples[0], exported.samples[0])
    assert logged.samples[0].shape == (summary["frames"], 4) == (20_000, 4)
    assert 10 < logged.scaled().std() < 100
    assert cli("demo", "--out", tmp_path / "new").exit_code == 2


def test_replay_keeps_integers_scale_start_and_gaps(cli, tmp_path):
    samples, gap = recordings.noise(700), Gap(0, 300, 100, "link")
    items = [*recordings.blocks(samples[:300]), gap, *recordings.blocks(samples[400:], first_index=400)]
    recordings.write(tmp_path / "in.edf", recordings.stream_info(), items)
    printed(
        cli(
            "replay",
            tmp_path / "in.edf",
            "-o",
            tmp_path / "out.ntap",
            "--set",
            "front_end.channels=2,0",
            "--json",
        )
    )
    out = recordings.read(tmp_path / "out.ntap")
    samples[300:400] = 0
    np.testing.assert_array_equal(out.samples[0], samples[:, [2, 0]])
    assert (out.gaps, out.info.streams[0].labels) == ([gap], ("S2", "S0"))
    assert out.info.start_time == recordings.read(tmp_path / "in.edf").info.start_time
    described = printed(cli("info", tmp_path / "out.ntap", "--json"))
    assert (described["duration_s"], described["gap_frames"]) == (0.7, {"link": 100})
    assert described["streams"][0]["step"] == pytest.approx(0.195)
    assert cli("replay", tmp_path / "in.edf", "-o", tmp_path / "in.edf", "--force").exit_code == 2


def test_with_a_chip_named_the_files_voltages_drive_its_model_and_end_the_recording(cli, tmp_path):
    tone = np.zeros((900, 2), np.int16)
    tone[:, 1] = np.rint(1000 * np.sin(2 * np.pi * 20 * np.arange(900) / 300))
    recordings.write(tmp_path / "in.edf", recordings.stream_info(2, 300, step=0.1), recordings.blocks(tone))
    printed(
        cli(
            "replay",
            tmp_path / "in.edf",
            "-o",
            tmp_path / "out.edf",
            "--set",
            "front_end.chip=rhd2132",
            "--json",
        )
    )
    microvolts = recordings.read(tmp_path / "out.edf").scaled()
    assert microvolts.shape == (3000, 32)
    in_phase_uv = 2 * np.sin(2 * np.pi * 20 * np.arange(500, 2500) / 1000) @ microvolts[500:2500] / 2000
    assert in_phase_uv[1] == pytest.approx(100, rel=0.03)
    assert np.abs(np.delete(in_phase_uv, 1)).max() < 1


def test_info_describes_a_node(cli):
    with served(SimulatedNode(SMALL)) as address:
        described = printed(cli("info", address, "--json"))
        assert "rate_hz: 1000" in cli("info", address).stdout
    assert (described["streams"][0]["channels"], described["status"]["state"]) == (2, "idle")


def test_check_predicts_and_refuses_with_what_would_fit(cli):
    assert 0 < printed(cli("check", "--json"))["predicted"]["cpu_load"] < 0.5
    refused = cli("check", "--set", "front_end.rate_hz=20000", "--set", "codec.name=mcs")
    assert (refused.exit_code, "would fit" in refused.stderr) == (2, True)


@pytest.mark.parametrize("radio", ["ble", "uart"])
def test_check_tells_of_a_radio_that_is_too_slow(cli, radio):
    assert f"{radio} carries" in cli("check", "--set", f"{radio}=on").stderr
    assert not cli("check", "--set", f"{radio}=on", "--set", "front_end.channels=4").stderr


def test_check_estimates_battery_life_from_entries_that_can_be_replaced(cli, tmp_path):
    (tmp_path / "node.toml").write_text(
        "[power]\nbattery_mah = 500\ncurrents_ma = {board = 7, cpu = 0, front_end = 2, led = 1}"
    )
    assert (
        printed(cli("check", "--config", tmp_path / "node.toml", "--json"))["battery"]["estimated_hours"]
        == 50
    )
    cabled, on_ble = (printed(cli("check", "--json", *more))["battery"] for more in ([], ["--set", "ble=on"]))
    assert on_ble["estimated_hours"] < cabled["estimated_hours"]
    assert all(entry["source"] for entry in on_ble["estimates"].values())


@pytest.mark.parametrize(
    "arguments", [("info", "absent.ntap"), ("check", "--config", "absent.toml"), ("frob",)]
)
def test_a_mistake_exits_with_2(cli, arguments):
    result = cli(*arguments)
    assert (result.exit_code, arguments[-1] in result.stderr) == (2, True)


def test_help_imports_nothing_heavy():
    script = "import sys, host_tools.cli as c; c.main(['-h'], standalone_mode=False); print(*sys.modules)"
    words = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, check=True
    ).stdout.split()
    assert {"record", "demo", "bench"} <= set(words)
    assert not {"numpy", "scipy", "numba", "rich"} & set(words)
