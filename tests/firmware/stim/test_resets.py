"""What a reset must not clear."""

import pytest

from host_tools.errors import InputError
from host_tools.link.connection import Connection
from host_tools.stimulation import Stimulation
from tests.support.stim import Experiment, settings_for

LIMITED = settings_for(
    "ttl", {"limits": {"dose_uc_per_hour": 10}}, amplitude_ua=100, phase_us=200, rate_hz=100, train_s=3
)
TRAIN_UC = 300 * 0.02


def after_reset(experiment, keeps_power=True):
    experiment.node.reboot(keeps_power)
    return Experiment(None, record=False, node=experiment.node)


@pytest.mark.parametrize("board", ["pico", "pico2", "esp32"])
def test_a_fault_stays_latched_until_it_is_cleared(board):
    experiment = Experiment(settings_for("ttl"), record=False, board=board)
    experiment.stim.arm()
    experiment.node.firmware.alarm("magnet")
    experiment = after_reset(after_reset(experiment))
    with pytest.raises(InputError, match=r"latched \(magnet\)"):
        experiment.stim.arm()
    experiment.stim.clear()
    assert after_reset(experiment).state == ("disarmed", "boot")


def test_a_reset_while_armed_is_a_fault_and_after_disarming_it_is_none():
    experiment = Experiment(settings_for("ttl"), record=False)
    experiment.stim.arm()
    experiment = after_reset(experiment)
    assert experiment.state == ("fault", "reset")
    experiment.stim.clear()
    experiment.stim.arm()
    experiment.stim.disarm()
    assert after_reset(experiment).state == ("disarmed", "boot")


@pytest.mark.parametrize("reset_after_s", [1, 4])
def test_the_dose_counts_on_with_all_of_a_train_that_the_reset_cut(reset_after_s):
    experiment = Experiment(LIMITED, record=False)
    experiment.stim.arm(autonomous_s=100)
    experiment.stim.train()
    experiment = after_reset(experiment.run(reset_after_s))
    experiment.stim.clear()
    assert TRAIN_UC <= experiment.stim.arm()["dose_uc"] <= TRAIN_UC + 1
    with pytest.raises(InputError, match="dose"):
        experiment.stim.train()


def test_a_train_that_was_stopped_counts_only_as_far_as_it_came():
    experiment = Experiment(LIMITED, record=False)
    experiment.stim.arm()
    experiment.stim.train()
    experiment.run(0.7).stim.disarm()
    assert after_reset(experiment).stim.status()["dose_uc"] == 2


def test_the_kept_dose_is_forgotten_after_an_hour():
    experiment = Experiment(LIMITED, record=False)
    experiment.stim.arm()
    experiment.stim.train()
    experiment.run(4).stim.disarm()
    for _ in range(62):
        experiment.node.hardware.clock.advance(60 * 10**9)
        experiment.node.step()
    assert after_reset(experiment).stim.status()["dose_uc"] == 0


def test_a_loss_of_power_clears_both():
    experiment = Experiment(LIMITED, record=False)
    experiment.stim.arm()
    experiment.stim.train()
    experiment.run(1).node.firmware.alarm("button")
    status = after_reset(experiment, keeps_power=False).stim.status()
    assert (status["state"], status["dose_uc"]) == ("disarmed", 0)


@pytest.mark.emulator
def test_both_outlast_the_watchdog_on_the_emulator():
    from host_tools.emulator.node import EmulatedNode

    node = EmulatedNode(LIMITED | {"inputs": {"button_pin": 20}})
    node.drive(20, 1)
    with Connection(node.transport()) as connection:
        stimulation = Stimulation(connection.command)
        stimulation.arm()
        stimulation.train()
        node.run_for(0.1)
        node.drive(20, 0)
        node.run_for(0.1)
        node.drive(20, 1)
        before = stimulation.status()
    node.begin("import machine\nmachine.WDT(timeout=5)")
    assert node.run_until(lambda: not node.console.connected, 1)
    with Connection(node.transport()) as connection:
        after = Stimulation(connection.command).status()
    assert (after["state"], after["reason"]) == (before["state"], before["reason"]) == ("fault", "button")
    assert 0 < before["dose_uc"] <= after["dose_uc"] == 1
