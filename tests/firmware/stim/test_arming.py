import pytest

from host_tools.design import overlay
from host_tools.errors import InputError, NeurotapError
from host_tools.simulator.monitor import Rules
from host_tools.simulator.node import SimulatedNode
from tests.support.stim import DEVICES, Experiment, settings_for


def stimulating(device="ttl", sections=None, **options):
    experiment = Experiment(settings_for(device, sections, controller="continuous"), **options)
    experiment.stim.arm()
    experiment.run(0.2)
    assert experiment.state[0] == "stimulating"
    return experiment


def assert_ends_within(experiment, since_s, limit_s):
    experiment.run(0.5)
    assert experiment.monitor.last_edge_ns / 1e9 <= since_s + limit_s
    device = experiment.stim.status()["device"]
    assert experiment.monitor.violations(Rules(biphasic=device != "ttl")) == []


@pytest.mark.parametrize("device", DEVICES)
def test_nothing_is_delivered_before_arming_or_after_a_reboot(device):
    experiment = Experiment(settings_for(device, controller="continuous")).run(0.3)
    with pytest.raises(InputError, match="disarmed"):
        experiment.stim.train()
    assert (experiment.state, experiment.phases()) == (("disarmed", "boot"), [])
    experiment.stim.arm(autonomous_s=100)
    experiment.run(0.205).node.reboot()
    delivered = len(experiment.phases())
    experiment.node.run_for(0.3)
    assert experiment.state == ("disarmed", "boot")
    assert len(experiment.phases()) == delivered > 0


@pytest.mark.parametrize("record", [True, False])
def test_arming_lapses_when_the_host_is_silent(record):
    # The tick counters wrap on the way.
    experiment = stimulating(record=record, start_us=(2**30 - 9000) * 1000).run(7)
    assert experiment.state[0] == "stimulating"
    silent_s = experiment.now_s
    experiment.node.run_for(5.2)
    assert experiment.state == ("disarmed", "host-silent")
    assert_ends_within(experiment, silent_s, 5.1)


def test_autonomous_running_needs_no_host_and_keeps_its_time_limit():
    experiment = stimulating(sections={"limits": {"autonomous_s": 60}})
    with pytest.raises(InputError, match="to 60"):
        experiment.stim.arm(autonomous_s=61)
    experiment.stim.arm(autonomous_s=8)
    armed_s = experiment.now_s
    experiment.node.run_for(9)
    assert experiment.state == ("disarmed", "time-limit")
    assert experiment.monitor.last_edge_ns / 1e9 == pytest.approx(armed_s + 8, abs=0.05)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("cause", ["magnet", "button", "low-battery", "charging"])
def test_an_alarm_stops_stimulation_and_latches(device, cause):
    experiment = stimulating(device)
    experiment.node.firmware.alarm(cause)
    assert_ends_within(experiment, experiment.now_s, 0.005)
    assert [event.fields["reason"] for event in experiment.events("stim-fault")] == [cause]
    assert experiment.stim.disarm()["state"] == "fault"
    with pytest.raises(InputError, match=f"latched \\({cause}"):
        experiment.stim.arm()
    assert experiment.stim.clear()["state"] == "disarmed"
    experiment.stim.arm()
    assert experiment.run(0.1).state[0] == "stimulating"


@pytest.mark.parametrize("device", DEVICES)
def test_a_stalled_main_loop_ends_output_and_latches(device):
    experiment = stimulating(device)
    stalled_s = experiment.now_s
    experiment.node.hardware.stall(200_000_000)
    assert_ends_within(experiment, stalled_s, 0.1)
    assert experiment.state in (("fault", "stalled"), ("fault", "overrun"))
    pulses = len(experiment.phases()) // (1 if device == "ttl" else 2)
    assert pulses <= experiment.events("stim-train")[0].fields["pulses"] <= pulses + 1


@pytest.mark.parametrize(("cause", "reason"), [("overrun", "overrun"), ("parity", "bad-data")])
def test_a_gap_in_the_samples_is_a_fault(cause, reason):
    experiment = stimulating()
    experiment.node.firmware.recording.pipeline.front_end.ring.miss(250, cause)
    assert_ends_within(experiment, experiment.now_s, 0.05)
    assert experiment.state == ("fault", reason)


def test_samples_that_stop_coming_are_a_fault():
    experiment = stimulating()
    experiment.node.firmware.recording.pipeline.front_end.read = lambda block, drain: False
    assert experiment.run(1).state == ("fault", "no-data")


def test_the_magnet_and_the_button_reach_the_loop_and_refuse_arming_while_held():
    experiment = stimulating(sections={"power": {"magnet_pin": 20}, "inputs": {"button_pin": 21}})
    for cause, pin in (("button", 21), ("magnet", 20)):
        experiment.node.hardware.pin(pin).drive(0)
        assert_ends_within(experiment, experiment.now_s, 0.1)
        assert experiment.state == ("fault", cause)
        experiment.stim.clear()
        with pytest.raises(InputError, match=cause):
            experiment.stim.arm()
        experiment.node.hardware.pin(pin).drive(1)
        experiment.run(0.3).stim.arm()
        assert experiment.run(0.1).state[0] == "stimulating"


def test_an_exception_in_the_main_loop_is_a_fault():
    experiment = stimulating()
    experiment.node.firmware.parts["stim"]._loop.controller.update = None
    assert_ends_within(experiment, experiment.now_s, 0.02)
    assert experiment.state == ("fault", "exception")


def test_an_exception_in_any_command_is_a_fault():
    experiment = stimulating()
    experiment.node.firmware.describe = None
    with pytest.raises(NeurotapError):
        experiment.connection.command("describe")
    assert experiment.state == ("fault", "exception")


def test_a_compliance_fault_stops_stimulation():
    experiment = stimulating("rhs2116")
    experiment.node.models["front_end"].chip.load_ohms = 1e6
    assert experiment.run(0.3).state == ("fault", "compliance")


def test_the_end_of_a_recording_disarms_and_is_in_it():
    experiment = stimulating().finish()
    assert experiment.state == ("disarmed", "recording-ended")
    assert experiment.events("stim-train")[0].fields["pulses"] == len(experiment.phases())


def test_a_node_that_must_sample_starts_by_itself_and_stops_again():
    experiment = stimulating("rhs2116", record=False)
    assert experiment.node.firmware.recording is not None
    experiment.stim.disarm()
    assert experiment.run(0.1).node.firmware.recording is None


def test_new_settings_disarm_and_keep_the_dose_and_the_fault():
    experiment = stimulating("log-dbs", record=False)
    experiment.connection.configure({"stim": {"rate_hz": 50}})
    assert experiment.state[0] == "disarmed"
    experiment.stim.arm()
    experiment.run(0.1).node.firmware.alarm("magnet")
    dose_uc = experiment.stim.status()["dose_uc"]
    experiment.connection.configure({"stim": None})
    experiment.connection.configure({"stim": {"rate_hz": 80}})
    status = experiment.stim.status()
    assert (status["state"], status["dose_uc"]) == ("fault", dose_uc)
    assert dose_uc == pytest.approx(experiment.monitor.cathodic_nc / 1000, abs=0.04)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"limits": {"current_ua": 135}}, "flash"),
        ({"stim": {"amplitude_ua": 120}}, "the limit is 100 uA"),
        ({"stim": {"electrode_area_mm2": 6}}, "installed with 0.5"),
        ({"stim": {"pin": 16}}, "installed with 22"),
        ({"stim": {"device": "ttl", "pin": 22, "amplitude_ua": 1}}, "installed with log-dbs"),
        ({"stim": None, "front_end": {"chip": "rhd2132", "cs_pin": 22}}, "both use GPIO 22"),
    ],
)
def test_no_command_can_raise_the_limits(change, message):
    settings = settings_for("log-dbs", {"limits": {"current_ua": 100}})
    experiment = Experiment(settings, record=False)
    before = experiment.stim.status()["limits"]
    given = overlay(overlay(settings, {"limits": None}), change)
    # Sent as it is, past the host's own checks.
    with pytest.raises(InputError, match=message):
        experiment.connection.command("configure", settings=given)
    assert experiment.stim.status()["limits"] == before


def test_without_installed_settings_the_first_arming_fixes_the_electrode():
    experiment = Experiment(None, record=False, node=SimulatedNode())
    experiment.connection.configure(settings_for("log-dbs"))
    experiment.stim.arm()
    with pytest.raises(InputError, match=r"armed with 0\.5"):
        experiment.connection.configure(settings_for("log-dbs", electrode_area_mm2=6))


@pytest.mark.parametrize(
    "arguments",
    [
        {"amplitude_ua": 136},
        {"amplitude_ua": "90"},
        {"amplitude_ua": -5},
        {"amplitude_ua": float("nan")},
        {"train_s": 0},
        {"contacts": [3]},
        {"contacts": []},
        {"electrode_area_mm2": 100},
    ],
)
def test_a_bad_train_is_refused_and_logged(arguments):
    experiment = Experiment(settings_for("log-dbs"))
    experiment.stim.arm()
    with pytest.raises(InputError) as refusal:
        experiment.connection.command("stim_train", **arguments)
    assert (experiment.run(0.1).state[0], experiment.phases()) == ("sensing", [])
    assert [event.fields["reason"] for event in experiment.events("stim-refused")] == [str(refusal.value)]


def test_a_node_without_a_stimulator_says_so():
    with pytest.raises(InputError, match="no stimulator"):
        Experiment({}, record=False).stim.arm()
