import re

import pytest

from host_tools.errors import InputError
from host_tools.simulator import node_module
from host_tools.simulator.node import SimulatedNode
from tests.support.stim import Experiment, settings_for

guard = node_module("firmware.stim.guard")
stimulator = node_module("drivers.stimulator")


def guard_for(area_mm2, **limits):
    device = stimulator.Stimulator()
    device.max_current_ua, device.max_rate_hz = 2550, 2000
    resolved = node_module("firmware.settings").resolve({"limits": limits})["limits"]
    return guard.Guard(resolved, area_mm2, device, guard.Ledger())


@pytest.mark.parametrize(
    ("area_mm2", "charge_nc", "source"),
    [
        (0.002, 0.6, "30 uC/cm2"),
        (0.01, 2, "microelectrode"),
        (0.0101, 3.03, "30 uC/cm2"),
        (1, 300, "30 uC/cm2"),
        # A DBS contact: 30 µC/cm² would be 1.8 µC, at k = 1.73.
        (6, 1377.4, "Shannon"),
    ],
)
def test_the_lowest_charge_limit_applies(area_mm2, charge_nc, source):
    limits = guard_for(area_mm2).describe()
    assert limits["charge_nc"] == pytest.approx(charge_nc, rel=1e-4)
    assert source in limits["charge_limited_by"]


@pytest.mark.parametrize(
    ("limits", "stim", "value", "limit"),
    [
        ({}, {"electrode_area_mm2": 0.05}, "18 nC", "15 nC"),
        ({"electrode_area_mm2": 0.05}, {}, "18 nC", "15 nC"),
        ({"density_uc_cm2": 3}, {}, "18 nC", "15 nC"),
        ({"shannon_k": -2}, {}, "18 nC", "7.07107 nC"),
        ({"charge_nc": 10}, {}, "18 nC", "10 nC"),
        ({}, {"amplitude_ua": 200}, "200 uA", "135 uA"),
        ({"current_ua": 50}, {}, "90 uA", "50 uA"),
        ({"current_ua": 100}, {"contacts": [0, 1]}, "180 uA", "100 uA"),
        ({"rate_hz": 60}, {}, "100 Hz", "60 Hz"),
        ({"duty_cycle": 0.03}, {}, "4 %", "3 %"),
        ({}, {"rate_hz": 1000, "phase_us": 300}, "60 %", "50 %"),
        ({"train_s": 0.25}, {}, "0.4904 s", "0.25 s"),
        ({"dose_uc_per_hour": 0.4}, {}, "0.9 uC", "0.4 uC"),
    ],
)
def test_a_refusal_gives_the_value_the_limit_and_what_passes(limits, stim, value, limit):
    with pytest.raises(InputError) as refusal:
        SimulatedNode(settings_for("log-dbs", {"limits": limits}, **stim))
    message = str(refusal.value)
    assert f" is {value}" in message
    assert f"the limit is {limit}" in message
    key, advised = re.search(r"stim\.(\w+) = (\S+) would pass", message).groups()
    SimulatedNode(settings_for("log-dbs", {"limits": limits}, **stim | {key: float(advised)})).close()


def test_phases_that_do_not_balance_are_refused():
    pulse = stimulator.Pulse(0, 100, 200, 10_000)
    pulse.reverse_us = 190
    with pytest.raises(ValueError, match="20 and 19 nC"):
        guard_for(1).check([pulse], 1)


@pytest.mark.parametrize("field", ["amplitude_ua", "phase_us", "period_us"])
def test_not_a_number_passes_no_limit(field):
    pulse = stimulator.Pulse(0, 100, 200, 10_000)
    setattr(pulse, field, float("nan"))
    with pytest.raises(ValueError):
        guard_for(1).check([pulse], 1)


@pytest.mark.parametrize(
    ("device", "sections", "stim", "message"),
    [
        ("log-dbs", {}, {"electrode_area_mm2": None}, "electrode_area_mm2 must be set"),
        ("log-dbs", {"limits": {"contacts": [1, 2]}}, {}, r"limits.contacts allows \[1, 2\]"),
        ("log-dbs", {"limits": {"density_uc_cm2": 31}}, {}, "from 0 to 30"),
        ("log-dbs", {"limits": {"shannon_k": 1.85}}, {}, "to 1.5"),
        ("ttl", {"limits": {"charge_nc": 10}}, {}, "what the external stimulator gives"),
        ("ttl", {}, {"amplitude_ua": 5000, "electrode_area_mm2": 1}, "the limit is 300 nC"),
    ],
)
def test_unsafe_or_incomplete_settings_are_refused(device, sections, stim, message):
    with pytest.raises(InputError, match=message):
        SimulatedNode(settings_for(device, sections, **stim))


def test_the_dose_stops_continuous_stimulation_until_it_is_an_hour_old():
    settings = settings_for("log-dbs", {"limits": {"dose_uc_per_hour": 1}}, controller="continuous")
    experiment = Experiment(settings, record=False)
    experiment.stim.arm(autonomous_s=4000)
    experiment.run(2)
    assert experiment.state == ("locked-out", "dose")
    assert experiment.monitor.cathodic_nc == pytest.approx(55 * 18)
    experiment.node.hardware.clock.advance(3590 * 10**9)
    assert experiment.run(2).monitor.cathodic_nc == pytest.approx(55 * 18)
    experiment.node.hardware.clock.advance(70 * 10**9)
    assert experiment.run(2).monitor.cathodic_nc == pytest.approx(110 * 18)


def test_trains_without_a_pause_count_as_one():
    experiment = Experiment(settings_for("ttl", {"limits": {"train_s": 0.8, "pause_s": 2}}), record=False)
    experiment.stim.arm()
    experiment.stim.train()
    experiment.run(1)
    with pytest.raises(InputError, match="train-length"):
        experiment.stim.train()
    experiment.run(1.6).stim.train()
    assert len(experiment.run(1).phases()) == 100


def test_single_pulses_cannot_be_strung_into_a_higher_rate():
    experiment = Experiment(settings_for("ttl", {"limits": {"rate_hz": 2}}, rate_hz=1), record=False)
    experiment.stim.arm()
    experiment.stim.train(train_s=0.001)
    with pytest.raises(InputError, match="rate limit"):
        experiment.run(0.3).stim.train(train_s=0.001)
    experiment.run(0.3).stim.train(train_s=0.001)
    assert len(experiment.run(0.1).phases()) == 2
