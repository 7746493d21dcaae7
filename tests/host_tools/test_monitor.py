"""The monitor judges the guard, so it must be able to find each kind of violation."""

import pytest

from host_tools.simulator.electrodes import Electrodes
from host_tools.simulator.monitor import Monitor, Rules


def after_a_train(reverse_ua=100, finished=True):
    """Ten pulses of 100 µA and 200 µs, at 100 Hz."""
    electrodes = Electrodes()
    monitor = Monitor(electrodes)
    for start_us in range(0, 100_000, 10_000):
        for offset_us, microamps in ((0, -100), (200, reverse_ua), (400, 0)):
            electrodes.drive(1000 * (start_us + offset_us), 3, microamps)
    if not finished:
        electrodes.drive(10**9, 3, -100)
    return monitor


def test_a_train_at_its_limits_passes():
    rules = Rules(0.0667, True, 100, 20, 100, 0.04, 0.0904, 1, 0.2)
    assert (after_a_train().violations(rules), after_a_train().net_nc[3]) == ([], 0)


@pytest.mark.parametrize(
    ("monitor", "rules", "problem"),
    [
        (after_a_train(98), Rules(), "unbalanced"),
        (after_a_train(finished=False), Rules(), "still flows"),
        (after_a_train(), Rules(current_ua=99), "flowed at once"),
        (after_a_train(), Rules(charge_nc=19), "in a phase"),
        (after_a_train(), Rules(area_mm2=0.06), "density"),
        (after_a_train(), Rules(area_mm2=0.001), "Shannon"),
        (after_a_train(), Rules(area_mm2=0.01), "microelectrode"),
        (after_a_train(), Rules(rate_hz=99), "apart"),
        (after_a_train(), Rules(duty_cycle=0.039), "duty cycle"),
        (after_a_train(), Rules(train_s=0.07), "a train of"),
        (after_a_train(), Rules(dose_uc_per_hour=0.19), "dose"),
    ],
)
def test_each_violation_is_found(monitor, rules, problem):
    assert any(problem in found for found in monitor.violations(rules))
