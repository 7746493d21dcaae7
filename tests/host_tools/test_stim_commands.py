import json

import pytest

from host_tools import latency_bench, transports
from host_tools.design.stim import safe_pins
from host_tools.simulator.node import SimulatedNode
from tests.support.stim import settings_for

UNSAFE = ["device=rhs2116", "amplitude_ua=500", "phase_us=200", "electrode_area_mm2=0.1"]


def plug_in(monkeypatch, node):
    for module in (transports, latency_bench):
        monkeypatch.setattr(module, "transport_for", lambda address: node.transport())
    return node


@pytest.fixture
def node(monkeypatch):
    return plug_in(monkeypatch, SimulatedNode(settings_for("log-dbs")))


def test_arm_train_status_and_disarm(cli, node):
    refused = cli("stim", "train", "port")
    assert (refused.exit_code, "arm it first" in refused.stderr) == (2, True)
    assert "disarms after 5 s" in cli("stim", "arm", "port").stdout
    trained = cli("stim", "train", "port", "--amplitude-ua", 50, "--train-s", 0.1)
    assert "last train: 10 pulses of 200 µs at 100 Hz, 48 µA on contact 0 (complete)" in trained.stdout
    assert node.models["stim"].monitor.cathodic_nc == pytest.approx(10 * 9.6)
    assert json.loads(cli("stim", "status", "port", "--json").stdout)["dose_uc"] == 0.096
    assert cli("stim", "disarm", "port").stdout.startswith("disarmed (command)")


def test_a_train_longer_than_the_allowed_silence_is_completed(cli, node):
    cli("stim", "arm", "port")
    assert cli("stim", "train", "port", "--train-s", 7).exit_code == 0


def test_a_fault_ends_hold_with_an_error_until_it_is_cleared(cli, node):
    clock = node.hardware.clock
    clock.call_at(clock.now_ns + 8 * 10**9, lambda: node.firmware.alarm("magnet"))
    held = cli("stim", "arm", "port", "--hold")
    assert (held.exit_code, "latched (magnet)" in held.stderr) == (1, True)
    assert cli("stim", "arm", "port").exit_code == 2
    cli("stim", "clear", "port")
    assert "without a host for another 30 s" in cli("stim", "arm", "port", "--autonomous", 30).stdout


def test_check_refuses_an_unsafe_setting_and_accepts_its_advice(cli):
    arguments = [word for each in UNSAFE for word in ("--set", f"stim.{each}")]
    refused = cli("check", *arguments)
    assert refused.exit_code == 2
    for part in ("is 100 nC", "the limit is 30 nC", "stim.amplitude_ua = 150 would pass"):
        assert part in refused.stderr
    assert cli("check", *arguments, "--set", "stim.amplitude_ua=150").exit_code == 0


@pytest.mark.parametrize(("device", "pin"), [("ttl", 16), ("rhs2116", 17), ("log-dbs", 22)])
def test_boot_drives_the_stimulation_pin_low(device, pin):
    assert (safe_pins(settings_for(device)), safe_pins({})) == ([pin], [])
    state = SimulatedNode(files={"safe_pins.txt": f"x\n{pin}\n".encode()}).hardware.pin(pin)
    assert (state.is_output, state.level) == (True, 0)


def test_bench_latency_on_a_board_delivers_nothing(cli, monkeypatch):
    node = plug_in(monkeypatch, SimulatedNode(settings_for("ttl")))
    result = json.loads(cli("bench", "latency", "--port", "port", "--trials", 5, "--json").stdout)
    assert (result["trials"] >= 5, result["emulated"], result["channels"]) == (True, False, 16)
    assert node.models["stim"].monitor.cathodic_nc == 0


@pytest.mark.emulator
def test_bench_latency_at_the_pins_agrees_with_the_nodes_own_clock(cli):
    result = json.loads(cli("bench", "latency", "--trials", 4, "--json").stdout)
    assert result["trials"] == 4
    assert 0 < result["median_us"] <= result["worst_us"]
    assert result["worst_by_node_clock_us"] == pytest.approx(result["worst_us"], abs=150)
    assert (result["lost_frames"], result["overrun_faults"]) == (0, 0)


def test_the_demo_detects_a_seizure_and_stops_it(cli, tmp_path):
    result = json.loads(cli("demo", "--closed-loop", "--out", tmp_path, "--json").stdout)
    assert result["stimulation"]["seizure_s"] < result["sham"]["seizure_s"] / 3
    assert result["sham"]["charge_uc"] == 0 < result["stimulation"]["charge_uc"]
    kinds = [line.split("\t")[2] for line in cli("events", tmp_path / "closed-loop.edf").stdout.splitlines()]
    assert {"seizure", "stim-start", "stim-train", "blanked", "seizure-end"} <= set(kinds)
    assert cli("demo", "--closed-loop", "--out", tmp_path).exit_code == 2
