"""Sequences of sound commands that must not add up to more than the limits allow."""

import contextlib
import json

import pytest

from host_tools.design import overlay
from host_tools.errors import InputError
from host_tools.link.connection import Connection
from host_tools.simulator.monitor import Rules
from host_tools.simulator.node import SimulatedNode
from tests.support.radios import WIFI, keyed_node, over_tcp
from tests.support.stim import THRESHOLD, Experiment, settings_for, with_blips


def configure_unchecked(experiment, settings, **changes):
    """Past the host's own checks, and in place of the installed settings."""
    given = overlay(settings, {"limits": None, "power": None} | changes)
    experiment.connection.command("configure", settings=given)


def test_the_dose_and_a_fault_outlive_settings_that_unload_code():
    settings = settings_for("log-dbs", {"limits": {"dose_uc_per_hour": 1}})
    experiment = Experiment(settings, record=False)
    sandbox = experiment.node.sandbox
    sandbox.load("sys").modules = sandbox.modules
    experiment.stim.arm()
    experiment.stim.train()
    experiment.run(0.6).node.firmware.alarm("magnet")
    configure_unchecked(experiment, settings, stim=None)
    configure_unchecked(experiment, settings)
    status = experiment.stim.status()
    assert (status["state"], status["dose_uc"]) == ("fault", 0.9)


def test_a_node_that_could_not_use_its_limits_does_not_stimulate():
    settings = settings_for("log-dbs", {"limits": {"current_ua": 100}, "power": {"battery_pin": 28}})
    node = SimulatedNode(settings)
    stored = json.loads(node.hardware.files["neurotap.json"])
    stored["settings"]["power"]["battery_pin"] = 16
    node.hardware.files["neurotap.json"] = json.dumps(stored).encode()
    node.reboot()
    with pytest.raises(InputError, match="flash"):
        configure_unchecked(Experiment(None, record=False, node=node), settings, stim={"amplitude_ua": 135})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"front_end": {"bus_pins": [26, 21, 20, 19, 18, 17]}}, r"front_end\.bus_pins"),
        ({"front_end": {"strobe_pin": 16}}, "installed with 27"),
        ({"inputs": None}, "installed with 28"),
    ],
)
def test_the_chips_pins_and_the_stop_button_stay_as_installed(change, message):
    settings = settings_for("log-dbs", {"inputs": {"button_pin": 28}})
    with pytest.raises(InputError, match=message):
        configure_unchecked(Experiment(settings, record=False), settings, **change)


def test_no_host_can_say_how_little_current_a_pin_drives():
    settings = settings_for("ttl", {"limits": {"current_ua": 10}}, amplitude_ua=0.01)
    experiment = Experiment(overlay(settings, {"stim": None}), record=False)
    with pytest.raises(InputError, match="install stim"):
        configure_unchecked(experiment, settings)


def test_a_button_held_since_the_boot_refuses_arming():
    node = SimulatedNode(settings_for("ttl"))
    node.hardware.pin(20).drive(0)
    experiment = Experiment(None, record=False, node=node)
    experiment.connection.configure({"inputs": {"button_pin": 20}})
    with pytest.raises(InputError, match="button"):
        experiment.stim.arm()


def test_single_pulses_cannot_be_strung_into_a_longer_train():
    experiment = Experiment(settings_for("ttl", {"limits": {"train_s": 0.5}}), record=False)
    experiment.stim.arm()
    for turn in range(40):
        with contextlib.suppress(InputError):
            experiment.stim.train(train_s=1e-6, rate_hz=4000)
        experiment.run(0.02 + turn % 2 * 0.02)
    assert experiment.monitor.violations(Rules(biphasic=False, train_s=0.5)) == []
    assert experiment.monitor.violations(Rules(biphasic=False, train_s=0.3)) != []


def test_a_train_that_waits_for_its_trigger_keeps_the_train_length():
    sections = THRESHOLD | {"limits": {"train_s": 0.8}}
    experiment = with_blips(
        settings_for("ttl", sections, controller="responsive", train_s=0.2, refractory_s=0)
    )
    experiment.run(0.5).stim.arm()
    for _ in range(3):
        experiment.run(0.9).blip()
    assert len(experiment.run(0.5).phases()) == 40
    assert experiment.monitor.violations(Rules(biphasic=False, train_s=0.8)) == []


@pytest.mark.parametrize("amplitudes_ua", [(513, 15), (51.3, 1.5)])
def test_the_rhs2116_delivers_what_it_reports_where_rounding_changes_its_step(amplitudes_ua):
    contacts = [{"channel": channel, "amplitude_ua": ua} for channel, ua in enumerate(amplitudes_ua)]
    experiment = Experiment(settings_for("rhs2116", contacts=contacts, train_s=0.001))
    experiment.stim.arm()
    reported_ua = experiment.stim.train()["delivered"][0]["amplitude_ua"]
    experiment.run(0.02)
    assert [-experiment.phases(channel)[0].microamps for channel in (0, 1)] == pytest.approx(reported_ua)
    assert all(reported <= wanted for reported, wanted in zip(reported_ua, amplitudes_ua, strict=True))


def test_disarming_does_not_hide_a_compliance_fault_in_the_last_pulse():
    experiment = Experiment(settings_for("rhs2116"))
    experiment.node.models["front_end"].load_ohms = 1e6
    experiment.stim.arm()
    part = experiment.node.firmware.parts["stim"]
    part.command_stim_train({}, None)
    experiment.node.hardware.clock.advance(5_000_000)
    status = part.command_stim_disarm({}, None)
    assert (status["state"], status["reason"]) == ("fault", "compliance")


def test_a_long_pulse_that_a_stall_cuts_short_is_a_fault():
    experiment = Experiment(settings_for("ttl", phase_us=900_000, rate_hz=1, train_s=1), record=False)
    experiment.stim.arm()
    experiment.stim.train()
    experiment.run(0.05).node.hardware.stall(300_000_000)
    assert experiment.run(0.1).state == ("fault", "stalled")
    assert experiment.stim.status()["last_train"]["ended"] == "stalled"


def test_an_esp32_keeps_the_rate_while_its_turns_are_shorter_than_the_interval():
    experiment = Experiment(settings_for("ttl", rate_hz=125), record=False, board="esp32")
    experiment.stim.arm()
    experiment.stim.train()
    for _ in range(100):
        experiment.node.step()
        experiment.node.hardware.stall(3_700_000)
    phases = experiment.run(0.1).phases()
    assert (phases[-1].start_ns - phases[0].start_ns) / 1e6 == pytest.approx(62 * 8, abs=0.1)


def test_arming_leaves_a_recording_that_another_host_is_fetching():
    with keyed_node(settings_for("rhs2116", {"wifi": WIFI}), source=None) as node:
        fetcher = Connection(over_tcp(node))
        fetcher.open()
        fetcher.start(0.1)
        node.run_for(0.2)
        with pytest.raises(InputError, match="another computer"):
            Experiment(None, record=False, node=node).stim.arm()
        fetcher.close()


def test_no_name_is_looked_up_while_armed():
    settings = settings_for("ttl", {"wifi": WIFI | {"receiver": "laptop:7420"}}, controller="continuous")
    with keyed_node(settings) as node:
        look_ups = []

        def slow_look_up(*question):
            look_ups.append(question)
            node.hardware.stall(2_000_000_000)
            raise OSError(-2)

        node.sandbox.load("socket").getaddrinfo = slow_look_up
        experiment = Experiment(None, record=False, node=node)
        experiment.stim.arm()
        assert (experiment.run(3).state[0], look_ups) == ("stimulating", [])
        experiment.stim.disarm()
        experiment.run(1)
        assert look_ups


@pytest.mark.parametrize(
    "change", [{"polarity": []}, {"levels": [1] * 99}, {"columns": [-1]}, {"reference": {"pairs": [[0, 99]]}}]
)
def test_tables_for_other_channels_never_reach_a_kernel(change):
    with SimulatedNode({"detect": {"kind": "threshold"}}) as node, Connection(node.transport()) as connection:
        tables = {"detect": node.firmware.tables["detect"] | change}
        with pytest.raises(InputError, match="tables cannot be used"):
            connection.command("configure", settings=node.firmware.given, tables=tables)
