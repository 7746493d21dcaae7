import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from host_tools.errors import InputError
from host_tools.simulator import node_module
from host_tools.simulator.monitor import Rules
from host_tools.simulator.node import SimulatedNode
from tests.support.stim import DEVICES, Experiment, settings_for


def one_train(device, record=False, board=None, **stim):
    experiment = Experiment(settings_for(device, train_s=0.2, **stim), record=record, board=board)
    experiment.stim.arm()
    experiment.stim.train()
    return experiment.run(0.4)


def measured(experiment, channel=0, phases_per_pulse=2):
    """The amplitude, width and rate at a contact."""
    first = experiment.phases(channel)[::phases_per_pulse]
    (amplitude_ua,), (phase_us,) = (
        {-each.microamps for each in first},
        {round(each.width_us) for each in first},
    )
    return amplitude_ua, phase_us, 1e9 / np.diff([each.start_ns for each in first]).mean()


@pytest.mark.parametrize("device", DEVICES)
def test_what_is_reported_is_what_is_delivered_and_no_more_than_was_asked(device):
    experiment = one_train(device, amplitude_ua=77.7, phase_us=233.3, rate_hz=87)
    size = 1 if device == "ttl" else 2
    train = experiment.stim.status()["last_train"]
    reported = train["amplitude_ua"], train["phase_us"], train["rate_hz"]
    assert measured(experiment, 0, size) == pytest.approx(reported, rel=3e-3)
    assert np.all(np.array(reported) <= (77.7, 233.3, 87))
    assert (train["pulses"], train["ended"]) == (len(experiment.phases()) // size, "complete")


def test_ttl_on_an_esp32_has_exact_pulses_that_are_never_early():
    experiment = one_train("ttl", board="esp32")
    assert [phase.width_us for phase in experiment.phases()] == [200] * 20
    assert experiment.monitor.violations(Rules(biphasic=False, rate_hz=100)) == []


def test_ttl_on_an_esp32_ends_on_time_however_slow_the_main_loop_is():
    experiment = Experiment(settings_for("ttl", train_s=1, rate_hz=200), record=False, board="esp32")
    experiment.stim.arm()
    granted = experiment.stim.train()["delivered"][0]["pulses"]
    for _ in range(30):
        experiment.node.hardware.stall(47_000_000)
        experiment.node.step()
    phases, status = experiment.phases(), experiment.stim.status()
    assert (phases[-1].start_ns - phases[0].start_ns) / 1e9 <= (granted - 1) / 200 + 0.001
    assert experiment.monitor.violations(Rules(biphasic=False, rate_hz=200)) == []
    train = status["last_train"]
    assert (train["pulses"], train["skipped"]) == (len(phases), granted - len(phases))
    assert (train["ended"], status["reason"]) == ("complete", None)


@pytest.mark.parametrize(
    ("rate_hz", "turn_ms", "collection_ms"), [(125, 19, 0), (125, 1, 30), (20, 23, 0), (2000, 7, 11)]
)
def test_a_late_pulse_on_an_esp32_waits_for_the_next_turn(rate_hz, turn_ms, collection_ms):
    """Blanking expects every pulse at a whole number of periods, and `limits.train_s` none after the last."""
    experiment = Experiment(settings_for("ttl", train_s=1, rate_hz=rate_hz), record=False, board="esp32")
    hardware = experiment.node.hardware
    timer = experiment.node.sandbox.load("drivers.esp32.pulse_timer").PulseTimer
    next_burst = timer._next_burst

    def with_a_garbage_collection(self):
        hardware.stall(collection_ms * 1_000_000)
        return next_burst(self)

    timer._next_burst = with_a_garbage_collection
    experiment.stim.arm()
    granted = experiment.stim.train()["delivered"][0]["pulses"]
    while experiment.state[0] == "stimulating":
        hardware.stall(turn_ms * 1_000_000)
        experiment.node.step()
    phases, period_ns = experiment.phases(), 1e9 / rate_hz
    starts_ns = [phase.start_ns - phases[0].start_ns for phase in phases]
    assert max((start_ns + 1000) % period_ns for start_ns in starts_ns) <= 1_001_000
    assert starts_ns[-1] <= (granted - 1) * period_ns + 1_000_000
    assert experiment.monitor.violations(Rules(biphasic=False, rate_hz=rate_hz)) == []
    train = experiment.stim.status()["last_train"]
    assert granted / 3 < len(phases) == train["pulses"] == granted - train["skipped"]


def test_ttl_on_an_esp32_ends_when_the_main_loop_stalls():
    experiment = Experiment(settings_for("ttl", controller="continuous"), record=False, board="esp32")
    experiment.stim.arm()
    stalled_s = experiment.run(0.1).now_s
    experiment.node.hardware.stall(200_000_000)
    assert experiment.run(0.2).state == ("fault", "stalled")
    assert experiment.monitor.last_edge_ns / 1e9 < stalled_s + 0.1


def test_the_rhs2116_is_refused_on_a_board_that_cannot_pace_it():
    with pytest.raises(InputError, match="Pico"):
        SimulatedNode(settings_for("rhs2116", {"front_end": {"rate_hz": 250}}, phase_us=4000), board="esp32")


def test_log_dbs_defaults_to_130_hz_and_90_us_with_its_amplifiers_off():
    experiment = one_train("log-dbs", amplitude_ua=None, phase_us=None, rate_hz=None)
    assert measured(experiment) == pytest.approx((99, 90, 130), rel=1e-3)
    assert list(experiment.monitor.phases) == [0]
    chip = experiment.node.models["front_end"]
    assert (chip.analog_on, chip.clock_running) == (False, True)
    experiment.stim.disarm()
    assert not chip.clock_running


def test_log_dbs_contacts_have_their_own_settings_under_one_coarse_dac():
    contacts = [{"channel": 63, "amplitude_ua": 135}, {"channel": 7, "amplitude_ua": 25, "phase_us": 62}]
    experiment = one_train("log-dbs", contacts=[*contacts, {"channel": 30, "rate_hz": 250}])
    assert measured(experiment, 63) == (135, 200, 100)
    assert measured(experiment, 7) == (18, 60, 100)
    assert measured(experiment, 30) == (90, 200, 250)
    assert experiment.stim.status()["last_train"]["amplitude_ua"] == [135, 18, 90]


def test_log_dbs_returns_to_130_hz_after_another_rate():
    experiment = one_train("log-dbs")
    experiment.monitor.phases.clear()
    experiment.stim.train(rate_hz=130)
    assert measured(experiment.run(0.3))[2] == pytest.approx(130, rel=1e-3)
    assert list(experiment.monitor.phases) == [0]


def test_patterns_take_turns_over_all_64_contacts():
    patterns = [list(range(first, 64, 4)) for first in range(4)]
    settings = settings_for(
        "log-dbs", controller="continuous", contacts=list(range(64)), patterns=patterns, train_s=0.025
    )
    experiment = Experiment(settings, record=False)
    experiment.stim.arm()
    experiment.run(0.4).stim.disarm()
    starts = {channel: phases[0].start_ns for channel, phases in experiment.monitor.phases.items()}
    assert [[c for c in range(64) if starts[c] == time] for time in sorted(set(starts.values()))] == patterns
    assert experiment.monitor.violations(Rules(area_mm2=0.5, rate_hz=100)) == []


@pytest.mark.parametrize(
    ("device", "stim", "message"),
    [
        ("ttl", {"phase_us": 5}, "takes 10 to"),
        ("ttl", {"contacts": [0]}, "no contacts"),
        ("ttl", {"rate_hz": 20_000, "phase_us": 10}, "limit is 10000 Hz"),
        ("log-dbs", {"phase_us": 400}, "5 to 320"),
        ("log-dbs", {"rate_hz": 20}, "31.25 to 1000"),
        ("log-dbs", {"amplitude_ua": 2}, "the least is 3"),
        ("log-dbs", {"contacts": [0, {"channel": 1, "amplitude_ua": 4}]}, "the least is 6"),
        ("log-dbs", {"contacts": [64]}, "from 0 to 63"),
        ("log-dbs", {"contacts": [1, 1]}, "none twice"),
        ("log-dbs", {"contacts": [{"channel": 1, "width": 3}]}, "but not width"),
        ("log-dbs", {"patterns": [[5]]}, "not a list of channels"),
        ("log-dbs", {"gap_us": 20}, "no gap"),
        ("log-dbs", {"pin": 11}, "both use GPIO 11"),
    ],
)
def test_what_a_device_cannot_do_is_refused(device, stim, message):
    with pytest.raises(InputError, match=message):
        SimulatedNode(settings_for(device, **stim))


@given(
    st.lists(st.tuples(st.floats(9, 135), st.floats(5, 320), st.floats(1000, 32000)), min_size=1, max_size=5)
)
def test_log_dbs_rounds_to_its_nearest_step_below(asked):
    pulse = node_module("drivers.stimulator").Pulse
    device = node_module("drivers.log_dbs_stim").LogDbs.__new__(node_module("drivers.log_dbs_stim").LogDbs)
    fitted = device.fit([pulse(channel, *values) for channel, values in enumerate(asked)])
    for got, (amplitude_ua, phase_us, period_us) in zip(fitted, asked, strict=True):
        assert amplitude_ua - 9 < got.amplitude_ua <= amplitude_ua * 1.000001
        assert phase_us - 5 < got.phase_us <= phase_us * 1.000001
        assert period_us / 1.000001 <= got.period_us < period_us + 500
