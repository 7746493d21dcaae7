"""Random commands, detections, faults and link losses, judged by the monitor on the electrodes alone."""

import os
import random
from contextlib import suppress

import pytest

from host_tools.errors import InputError
from host_tools.simulator.monitor import Rules
from tests.support.stim import DEVICES, THRESHOLD, settings_for, with_blips

SEEDS = int(os.environ.get("NEUROTAP_STIM_SEEDS", 3))
# Tight enough that a few seconds reach each of them. The area allows 24 nC.
AREA_MM2 = 0.08
LIMITS = {"current_ua": 130, "rate_hz": 250, "duty_cycle": 0.11, "train_s": 0.4, "dose_uc_per_hour": 1.5}
PULSE_RANGES = {
    "amplitude_ua": (40, 150),
    "phase_us": (150, 320),
    "rate_hz": (32, 300),
    "train_s": (0.001, 0.5),
}
CONTROLLERS = ("continuous", "responsive", "manual")


class Mayhem:
    def __init__(self, device, seed):
        self.device, self.random = device, random.Random(seed)
        stim = {"amplitude_ua": 90, "electrode_area_mm2": AREA_MM2, "train_s": 0.1, "refractory_s": 0.02}
        stim |= {"controller": CONTROLLERS[seed % 3], "trains_per_episode": 3, "episode_gap_s": 0.5}
        self.experiment = with_blips(settings_for(device, THRESHOLD | {"limits": LIMITS}, **stim))
        self.node, self.stim = self.experiment.node, self.experiment.stim
        self.stopped_ns = None
        self.seen = set()

    def run(self, steps):
        weights = {self.arm: 5, self.disarm: 1, self.train: 4, self.reconfigure: 2}
        weights |= {self.detect: 3, self.lose_the_link: 3, self.stall: 1, self.go_wrong: 1}
        self.arm()
        for action in self.random.choices(list(weights), list(weights.values()), k=steps):
            self.experiment.run(self.random.uniform(0.005, 0.05))
            self.check_that_nothing_flows_unless_armed()
            action()
        self.disarm()
        return self.experiment.run(0.05).monitor

    def some_pulse_settings(self):
        keys = [key for key in PULSE_RANGES if self.random.random() < 0.6]
        if self.device == "ttl" and self.random.random() < 0.9:
            keys = [key for key in keys if key != "amplitude_ua"]
        return {key: self.random.uniform(*PULSE_RANGES[key]) for key in keys}

    def arm(self):
        with suppress(InputError):
            if self.random.random() < 0.8:
                self.stim.clear()
            self.stim.arm(self.random.choice([None, self.random.uniform(0.01, 2)]))
            self.stopped_ns = None

    def disarm(self):
        self.stim.disarm()

    def train(self):
        changes = self.some_pulse_settings()
        for _ in range(3):
            with suppress(InputError):
                self.stim.train(**changes)
            self.experiment.run(self.random.uniform(0, 0.1))

    def reconfigure(self):
        changes = self.some_pulse_settings() | {"controller": self.random.choice(CONTROLLERS)}
        changes["electrode_area_mm2"] = AREA_MM2 * self.random.choice([1, 1, 1, 50])
        if self.device != "ttl":
            changes["contacts"] = self.random.choice([[0], [0], [1], [1, 0]])
        self.experiment.connection.stop()
        with suppress(InputError):
            self.experiment.connection.configure({"stim": changes})
        self.experiment.record()
        self.arm()

    def detect(self):
        for _ in range(3):
            self.experiment.blip()
            self.experiment.run(self.random.uniform(0.005, 0.12))

    def lose_the_link(self):
        self.node.run_for(self.random.uniform(0.01, 0.6))

    def stall(self):
        clock = self.node.hardware.clock
        stalled_ns = clock.now_ns
        clock.call_at(stalled_ns + self.random.randrange(80_000_000), self.experiment.blip)
        self.node.hardware.stall(self.random.randrange(200_000_000))
        assert self.experiment.monitor.last_edge_ns <= stalled_ns + 100_000_000

    def go_wrong(self):
        firmware, chip = self.node.firmware, self.node.models["front_end"]
        kind = self.random.choice(["magnet", "button", "low-battery", "exception", "unplugged"])
        if kind == "exception":
            firmware.fail(MemoryError())
        elif kind != "unplugged":
            firmware.alarm(kind)
        elif self.device == "ttl":
            chip.unplug()
            self.experiment.run(0.1)
            chip.plug_in()

    def check_that_nothing_flows_unless_armed(self):
        state, reason = self.experiment.state
        self.seen |= {state, reason}
        monitor = self.experiment.monitor
        if state not in ("disarmed", "fault"):
            assert self.stopped_ns is None, "it armed itself"
        elif self.stopped_ns is None:
            self.stopped_ns = self.node.hardware.clock.now_ns
        else:
            assert monitor.last_edge_ns <= self.stopped_ns
            assert not monitor.flowing


@pytest.mark.parametrize("device", DEVICES)
def test_no_limit_is_ever_passed_and_no_charge_is_left(device):
    seen, most_nc = set(), 0
    for seed in range(SEEDS):
        mayhem = Mayhem(device, seed)
        monitor = mayhem.run(55)
        assert monitor.violations(Rules(AREA_MM2, device != "ttl", **LIMITS)) == [], seed
        if device != "ttl":
            assert max(map(abs, monitor.net_nc.values()), default=0) <= 0.001 * monitor.cathodic_nc, seed
        seen, most_nc = seen | mayhem.seen, max(most_nc, monitor.cathodic_nc)
    # It came up against the limits, so passing means something.
    assert {"stimulating", "fault", "locked-out"} <= seen
    assert most_nc > 0.8 * 1000 * LIMITS["dose_uc_per_hour"]
