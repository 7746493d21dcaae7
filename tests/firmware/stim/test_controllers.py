"""The controllers against the tissue model. Whether they worked is judged by the model's own state."""

import numpy as np
import pytest

from host_tools.errors import InputError
from host_tools.simulator.monitor import Rules
from host_tools.simulator.node import SimulatedNode
from host_tools.simulator.signals import Sine
from host_tools.simulator.tissue import Tissue
from tests.support.stim import DEVICES, THRESHOLD, Blips, Experiment, settings_for, with_blips

BETA = {"detect": {"kind": "beta", "channels": [0]}, "front_end": {"channels": 1}}
TARGET_UV = 60


def armed(settings, source):
    experiment = Experiment(settings, source=source)
    experiment.stim.arm()
    return experiment


def blipping(device="ttl", **stim):
    stim = {"controller": "responsive", "train_s": 0.05, "refractory_s": 0.2} | stim
    experiment = with_blips(settings_for(device, THRESHOLD, **stim))
    experiment.stim.arm()
    return experiment.run(0.1)


def blip(experiment, *waits_s):
    for wait_s in waits_s:
        experiment.blip()
        experiment.run(wait_s)
    return experiment


def reasons(experiment, kind):
    return [event.fields["reason"] for event in experiment.events(kind)]


def test_responsive_stimulation_shortens_seizures_and_sham_does_not():
    sections = {"detect": {"kind": "seizure"}, "front_end": {"rate_hz": 250}}
    lengths_s = {}
    for sham in (True, False):
        tissue = Tissue(3, first_seizure_s=16, seizure_every_s=40)
        settings = settings_for("ttl", sections, controller="responsive", train_s=1, sham=sham)
        experiment = armed(settings, tissue).run(82).finish()
        lengths_s[sham] = np.diff(tissue.seizures_s).ravel()
        starts = experiment.events("stim-start")
        assert {event.fields["sham"] for event in starts} == {sham}
        assert bool(experiment.phases()) != sham
        for start_s, _ in tissue.seizures_s:
            assert 1 <= sum(start_s < event.onset_s < start_s + 40 for event in starts) <= 5
    print("seizure lengths", lengths_s)
    assert len(lengths_s[False]) == 2
    assert np.all(lengths_s[False] < lengths_s[True] / 2)


def test_a_fast_ripple_starts_a_train():
    sections = {"detect": {"kind": "fast-ripple", "channels": [0]}, "front_end": {"rate_hz": 2000}}
    experiment = armed(settings_for("ttl", sections, controller="responsive"), Tissue(first_seizure_s=12))
    start = experiment.run(14).events("stim-start")[0]
    ripple = experiment.events("fast-ripple")[0]
    assert start.fields["detected_index"] == ripple.sample_index
    assert 12 < ripple.onset_s < start.onset_s < ripple.onset_s + 0.06


@pytest.mark.parametrize("device", DEVICES)
def test_the_loop_does_not_fire_on_its_own_artifact(device):
    experiment = blip(
        blipping(device, refractory_s=0, phase_us=1500 if device == "ttl" else 200), 0.6
    ).finish()
    (start,), (train,), (blanked,) = (experiment.events(k) for k in ("stim-start", "stim-train", "blanked"))
    assert [event.sample_index for event in experiment.events("threshold")] == [
        start.fields["detected_index"]
    ]
    assert (train.onset_s, train.fields["pulses"]) == (start.onset_s, 5)
    # The artifact is in the recording, is over the threshold, and lies within the span that is marked.
    stream = experiment.receiver.info.streams[0]
    large_s = np.flatnonzero(experiment.microvolts()[:, 0] < -400) / stream.rate_hz
    assert blanked.onset_s + 0.03 < large_s.max() < blanked.onset_s + blanked.duration_s


def test_a_detection_that_gets_no_train_is_logged_and_an_episode_has_a_limit():
    experiment = blipping(trains_per_episode=2, episode_gap_s=1)
    blip(experiment, 0.15, 0.3, 0.5, 0.7, 1.3)
    assert len(experiment.events("stim-start")) == 2
    assert reasons(experiment, "stim-refused") == ["refractory", "episode", "episode"]
    assert reasons(experiment, "stim-locked-out") == ["episode"]
    assert len(experiment.events("stim-released")) == 1
    assert len(blip(experiment, 0.2).phases()) == 15


def test_an_interrupt_starts_no_train_once_the_main_loop_has_hung():
    experiment = blipping()
    hardware = experiment.node.hardware
    hardware.clock.call_at(hardware.clock.now_ns + 70_000_000, experiment.blip)
    hardware.stall(100_000_000)
    assert experiment.run(0.2).phases() == []
    assert reasons(experiment, "stim-refused") == ["not-ready"]


@pytest.mark.parametrize(
    ("controller", "sections", "source"),
    [("manual", {}, None), ("continuous", {}, None), ("adaptive", BETA, 60), ("search", BETA, 60)],
)
def test_sham_decides_and_logs_but_touches_no_hardware(controller, sections, source):
    settings = settings_for("rhs2116", sections, controller=controller, sham=True, beta_high_uv=30, trial_s=1)
    experiment = armed(settings, source and Sine(source, 20))
    if controller == "manual":
        experiment.stim.train()
    experiment.run(2.5).finish()
    assert sum(event.fields["pulses"] for event in experiment.events("stim-train")) >= 50
    assert experiment.events("blanked")
    assert (experiment.monitor.cathodic_nc, experiment.stim.status()["dose_uc"]) == (0, 0)


def test_adaptive_holds_beta_under_its_target_with_at_most_60_percent_of_the_charge():
    def run(duration_s, **stim):
        tissue = Tissue(1, beta_uv=100)
        settings = settings_for("rhs2116", BETA, amplitude_ua=45, rate_hz=125, beta_high_uv=TARGET_UV, **stim)
        monitor = armed(settings, tissue).run(duration_s).finish().monitor
        assert monitor.violations(Rules(area_mm2=0.5, rate_hz=125)) == []
        return monitor.cathodic_nc / duration_s, np.array(tissue.beta_trace_uv)

    continuous_na, _ = run(2, controller="continuous")
    _, untreated_uv = run(36, controller="adaptive", sham=True)
    adaptive_na, treated_uv = run(36, controller="adaptive")
    bursts = untreated_uv[: len(treated_uv)] > TARGET_UV
    treated_uv, untreated_uv = treated_uv[: len(bursts)], untreated_uv[: len(bursts)]
    in_bursts_uv = [np.sqrt(np.mean(trace[bursts] ** 2)) for trace in (untreated_uv, treated_uv)]
    over = np.mean(treated_uv > TARGET_UV)
    print(f"over target {bursts.mean():.0%} -> {over:.0%}, in bursts {in_bursts_uv} µV")
    print(f"charge {adaptive_na / continuous_na:.0%} of continuous")
    assert bursts.mean() > 0.3
    assert in_bursts_uv[1] < TARGET_UV
    assert over < 0.1
    assert adaptive_na <= 0.6 * continuous_na


def test_adaptive_ramps_and_follows_beta_power_between_its_thresholds():
    settings = settings_for(
        "rhs2116", BETA, controller="adaptive", beta_low_uv=300, beta_high_uv=500, ramp_up_s=4
    )
    experiment = armed(settings, Sine(412, 20)).run(5).finish()
    amplitudes_ua = [event.fields["amplitude_ua"] for event in experiment.events("stim-start")]
    times_s = [float(event.onset_s) for event in experiment.events("stim-start")]
    assert np.all(np.array(amplitudes_ua) <= 90 * np.array(times_s) / 4)
    # 412 µV has the power that is halfway between the thresholds'.
    assert amplitudes_ua[-1] == pytest.approx(45, abs=10)


def test_adaptive_does_not_follow_its_own_artifact():
    settings = settings_for(
        "rhs2116", BETA, controller="adaptive", min_amplitude_ua=45, beta_high_uv=TARGET_UV, rate_hz=130
    )
    experiment = armed(settings, Tissue()).run(4).finish()
    assert max(event.fields["amplitude_ua"] for event in experiment.events("stim-start")) <= 45
    assert np.abs(experiment.microvolts()).max() > 10 * TARGET_UV


@pytest.mark.parametrize("device", DEVICES)
def test_every_pulse_of_continuous_stimulation_lies_in_a_span_that_is_marked(device):
    sections = {"detect": {"kind": "beta"}, "front_end": {"rate_hz": None if device == "log-dbs" else 5000}}
    experiment = armed(settings_for(device, sections, controller="continuous", rate_hz=130), Blips())
    experiment.run(1.5).finish()
    (blanked,) = experiment.events("blanked")
    period, span = blanked.fields["period_frames"], blanked.fields["span_frames"]
    signal_uv = experiment.microvolts()[:, 0]
    hidden = np.zeros(len(signal_uv) + span, bool)
    for first in blanked.sample_index + (np.arange(len(experiment.phases())) * period).astype(int):
        hidden[first : first + span] = True
    hidden = hidden[: len(signal_uv)]
    steps_uv = np.abs(np.diff(signal_uv, prepend=signal_uv[0]))
    assert steps_uv[~hidden].max() < 60 < steps_uv[hidden].max() / 5
    assert hidden.mean() <= 0.75


def test_adaptive_stops_when_it_cannot_see():
    settings = settings_for("rhs2116", BETA, controller="adaptive", beta_high_uv=TARGET_UV)
    assert armed(settings, Sine(50_000, 20)).run(4).state == ("fault", "bad-data")


# With the second seed, background noise spoils a trial of the right setting.
@pytest.mark.parametrize(("seed", "contact"), [(0, 2), (13, 1)])
def test_the_search_finds_the_effective_contact_and_its_cheapest_setting(seed, contact):
    stim = {"contacts": [0, 1, 2, 3], "search_amplitudes_ua": [10, 40, 80, 90], "search_rates_hz": [50, 125]}
    sections = BETA | {"limits": {"current_ua": 85}}
    settings = settings_for("rhs2116", sections, controller="search", beta_high_uv=25, trial_s=1.2, **stim)
    experiment = armed(settings, Tissue(seed, contact=contact, beta_uv=60, beta_share=1))
    while not experiment.run(1).events("stim-chosen"):
        assert experiment.now_s < 60
    search = experiment.stim.status()["search"]
    assert search["chosen"] == {"contacts": [contact], "amplitude_ua": 40, "phase_us": 200, "rate_hz": 125}
    assert (search["candidates"], search["skipped"]) == (24, 8)
    tried = [event.fields for event in experiment.events("stim-trial")]
    energies = [each["amplitude_ua"] ** 2 * each["rate_hz"] for each in tried]
    assert energies == sorted(energies)
    assert {each["contacts"][0] for each in tried} == {0, 1, 2, 3}
    assert experiment.run(1).state[0] == "stimulating"


def test_a_search_that_finds_nothing_says_so_and_stops():
    stim = {"search_amplitudes_ua": [10], "search_phases_us": [200, 400], "trial_s": 0.5}
    settings = settings_for("rhs2116", BETA, controller="search", beta_high_uv=25, **stim)
    experiment = armed(settings, Sine(60, 20)).run(4)
    assert [event.fields["phase_us"] for event in experiment.events("stim-trial")] == [200, 400]
    assert (len(experiment.events("stim-search-failed")), experiment.state[0]) == (1, "sensing")


@pytest.mark.parametrize(
    ("device", "sections", "stim", "message"),
    [
        ("ttl", {}, {"controller": "responsive"}, "needs detect.kind = threshold or"),
        ("ttl", BETA, {"controller": "adaptive"}, "sets the current"),
        ("rhs2116", BETA, {"controller": "adaptive"}, "beta_high_uv must be set"),
        ("rhs2116", BETA, {"controller": "adaptive", "beta_high_uv": 9, "beta_low_uv": 9}, "must be under"),
        ("rhs2116", BETA, {"controller": "adaptive", "beta_high_uv": 9, "blank_ms": 9}, "blanked for"),
        ("rhs2116", BETA, {"controller": "search", "beta_high_uv": 9, "search_rates_hz": ["x"]}, "number"),
        ("rhs2116", {"front_end": {"chip": "rhd2132"}}, {}, "needs front_end.chip = rhs2116"),
    ],
)
def test_a_controller_without_what_it_needs_is_refused(device, sections, stim, message):
    with pytest.raises(InputError, match=message):
        SimulatedNode(settings_for(device, sections, **stim))
