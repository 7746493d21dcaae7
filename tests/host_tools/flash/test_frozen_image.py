"""A real frozen build on the emulated Pico W. NEUROTAP_FROZEN_IMAGE names its UF2, and `-s` shows figures."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

from host_tools import design
from host_tools.emulator import images
from host_tools.flash import build
from host_tools.link import keys
from host_tools.link.connection import Connection
from host_tools.model import Block, Gap
from host_tools.recording.receiver import Receiver
from host_tools.settings import load_settings
from host_tools.simulator.node import SimulatedNode
from host_tools.simulator.signals import ArraySignal
from host_tools.stimulation import Stimulation
from tests.support.emulated_port import run_against

pytestmark = pytest.mark.emulator

WIFI = {"wifi": {"ssid": "RP2040PY-GUEST", "password": "emulated"}}
THRESHOLD_LOOP = {
    "front_end": {"channels": 4, "rate_hz": 1000},
    "detect": {"kind": "threshold", "channels": [0], "polarity": "negative", "level_uv": 500},
    "stim": {"device": "ttl", "controller": "responsive", "phase_us": 200, "rate_hz": 100, "train_s": 0.05},
}
CROSSING_FRAME = 1000


@pytest.fixture
def image():
    if not (path := os.environ.get("NEUROTAP_FROZEN_IMAGE")):
        pytest.skip("NEUROTAP_FROZEN_IMAGE does not name a frozen build for the Pico W")
    assert images.has_firmware(Path(path)), "the image was built from other sources"
    return Path(path)


def make_node(settings, image, **options):
    from host_tools.emulator.node import EmulatedNode

    return EmulatedNode(settings, board="pico-w", image=image, **options)


def stimulate_over_wifi(node, duration_s, train_s=None):
    """Records while armed, with a manual train if it has a length. Every sample must arrive."""
    from host_tools.emulator.cpu import CPU_HZ

    assert not any(path.endswith(".mpy") for path in node.files())
    assert node.run_until(lambda: node.access_point.has_guest, 10)
    items = []
    with Connection(node.wifi_transport()) as connection:
        predicted = connection.command("describe")["predicted"]
        receiver, stimulation = Receiver(connection, offline=True), Stimulation(connection.command)
        receiver.start()
        stimulation.arm()
        if train_s:
            stimulation.train(train_s=train_s)
        start_s, start_cycles = node.now_s, node.busy_cycles
        while node.now_s < start_s + duration_s:
            items += receiver.poll(0.05)
        load = (node.busy_cycles - start_cycles) / CPU_HZ / (node.now_s - start_s)
        status = connection.command("status", heap=True)
        assert stimulation.status()["state"] not in ("disarmed", "fault"), stimulation.status()
        receiver.stop()
        while not receiver.finished:
            items += receiver.poll()
    print(f"\nheap_free {status['heap_free']}, resend_bytes {predicted['resend_bytes']}, load {load:.2f}")
    chip = node.models["front_end"]
    samples = np.concatenate([item.samples for item in items if isinstance(item, Block)])
    assert not any(isinstance(item, Gap) for item in items)
    assert not chip.violations
    np.testing.assert_array_equal(samples, chip.expected()[: len(samples)])
    return predicted


def assert_heap_was_foreseen(settings, real):
    with SimulatedNode(settings, board="pico-w", frozen=True) as simulated:
        foreseen = simulated.firmware.describe()["predicted"]
    assert foreseen["heap_free"] + foreseen["resend_bytes"] == pytest.approx(
        real["heap_free"] + real["resend_bytes"], abs=8000
    )


def test_flash_replaces_the_files_and_a_crossing_then_starts_a_train(image, tmp_path):
    microvolts = np.random.default_rng(0).normal(0, 20, (5000, 4))
    microvolts[CROSSING_FRAME : CROSSING_FRAME + 4, 0] -= 2000
    settings, old_files = THRESHOLD_LOOP | WIFI, build.firmware_files("rp2", "armv6m")
    node = make_node(settings, image, source=ArraySignal(microvolts, 1000), installed=False, files=old_files)
    options = [
        f"--set={section}.{key}={json.dumps(value)}"
        for section, values in settings.items()
        for key, value in values.items()
    ]
    result = run_against(node, "tests.support.patient_cli", "flash", "PORT", *options, "--json")
    assert result.returncode == 0, result.stderr
    flashed = json.loads(result.stdout)
    assert (flashed["frozen"], flashed["files_removed"]) == (True, len(old_files))

    assert_heap_was_foreseen(settings, stimulate_over_wifi(node, 1.3))
    (pulses,) = node.models["stim"].phases.values()
    latency_us = (pulses[0].start_ns - node.models["front_end"].conversions_ns[CROSSING_FRAME]) / 1000
    print(f"latency_us {latency_us:.0f}")
    assert 0 < latency_us < 10_000
    assert [pulse.width_us for pulse in pulses] == pytest.approx([200] * 5, abs=1)


@pytest.mark.parametrize("example", ["seizure-responsive", "adaptive-dbs"])
def test_an_example_delivers_a_train_over_wifi(image, example):
    given = load_settings(build.ROOT / "examples" / f"{example}.toml")
    settings = design.overlay(given, WIFI | {"stim": {"sham": False}})
    node = make_node(
        settings, image, files={keys.NODE_FILE: keys.key_for("emulator", "emulator").node_file()}
    )
    assert_heap_was_foreseen(settings, stimulate_over_wifi(node, 1, train_s=0.1))
    (phases,) = node.models["stim"].phases.values()
    assert len(phases) >= 2 * 12
    assert sum(phase.nanocoulombs for phase in phases) == pytest.approx(0, abs=1)
    assert max(phase.microamps for phase in phases) == pytest.approx(given["stim"]["amplitude_ua"], rel=0.02)
