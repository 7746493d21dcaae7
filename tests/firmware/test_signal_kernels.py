"""Filters and detectors on real MicroPython: assembly, viper and the simulator all give the same bytes."""

import json

import numpy as np
import pytest

from host_tools.recording import spike_packets
from protocols import packets
from tests.support.replays import replay, tone, white

pytestmark = pytest.mark.emulator


@pytest.fixture(scope="module")
def stages():
    from tests.support.emulated_stages import EmulatedStages

    return EmulatedStages()


def rail_to_rail(frames, channels):
    """Full-scale noise, then square waves that make every filter overshoot."""
    samples = np.random.default_rng(1).integers(-32768, 32768, (frames, channels))
    samples[frames // 2 :] = np.where(np.arange(frames - frames // 2) % 100 < 50, 32767, -32768)[:, None]
    return samples


def spiking(frames, channels):
    samples = white(40, frames, channels) + tone(3000, 20, 20_000, frames / 20_000)[:, None]
    random = np.random.default_rng(2)
    for column in samples.T:
        for start in random.integers(0, frames - 9, frames // 150):
            column[start : start + 9] -= random.uniform(100, 3000) * np.hanning(9)
    samples[frames // 2 : frames // 2 + 9, 0] = [-32700, 32700, 32700, 32700, 32700, 32767, 0, -32768, -32768]
    return np.round(samples)


def bursting(rate, frequency_hz, duration_s, burst_s):
    samples = white(30, round(rate * duration_s), 2)
    burst = tone(400, frequency_hz, rate, burst_s)
    samples[len(samples) // 2 :, 1][: len(burst)] += burst
    return np.round(samples)


SNIPPETS = {"kind": "spike", "send": ["snippets", "counts"], "learn_s": 0.01, "bin_ms": 10}
CASES = {
    "sections": (rail_to_rail(400, 3), 1000, {"filter": {"highpass_hz": 0.5, "notch_hz": 50}}),
    "mirrored sections": (rail_to_rail(400, 1), 1000, {"filter": {"lowpass_hz": 400, "lowpass_order": 3}}),
    "fir": (rail_to_rail(400, 3), 1000, {"filter": {"decimate": 3, "reference": "average"}}),
    "cic": (rail_to_rail(3000, 1), 8000, {"filter": {"decimate": 48}}),
    "snippets": (spiking(3000, 3), 20_000, {"detect": SNIPPETS | {"channels": [2, 0]}}),
    "spike times": (spiking(3000, 2), 31_250, {"detect": SNIPPETS | {"send": "times", "high_hz": 0}}),
    "threshold": (bursting(1000, 50, 1.5, 0.1), 1000, {"detect": {"kind": "threshold", "high_hz": 100}}),
    "fast-ripple": (bursting(2000, 350, 1.2, 0.03), 2000, {"detect": {"kind": "fast-ripple"}}),
    "beta": (bursting(200, 20, 6, 0.5), 200, {"detect": {"kind": "beta", "send": "envelope"}}),
    "seizure": (bursting(100, 8, 22, 4), 100, {"detect": {"kind": "seizure", "learn_s": 5}}),
}


def events_of(found, info):
    """Floats are left out, since a board's are single precision."""
    events = []
    for packet in found:
        if packet.kind == packets.SPIKES:
            events += [(e.sample_index, e.channel, e.fields) for e in spike_packets.decode(packet, info)]
        elif packet.kind == packets.EVENT:
            event = json.loads(packet.payload)
            events.append((packet.index, event["channel"], event["kind"]))
    return events


@pytest.mark.parametrize("case", CASES)
def test_assembly_and_viper_on_the_chip_give_what_the_simulator_gives(stages, case):
    samples, rate, settings = CASES[case]
    simulated = replay(samples, rate, **settings)
    events = events_of(simulated.packets, simulated.info)
    assert bool(events) == ("detect" in settings)
    for thumb in (True, False):
        stages.build(settings, samples.shape[1], rate, thumb, block_ms=3000)
        stages.feed(samples)
        for number, counts in enumerate(stages.finish()):
            assert np.array_equal(counts, simulated.samples(number).ravel())
        assert events_of(packets.Parser().feed(stages.packets), simulated.info) == events


@pytest.mark.parametrize("reference", [{}, {"filter": {"bipolar": "adjacent"}}])
def test_the_interrupt_path_runs_with_the_heap_locked(stages, reference):
    stages.build({"detect": {"kind": "threshold", "level_uv": 100, "high_hz": 2000}} | reference, 2, 5000)
    stages.board.run(
        """
import micropython
from array import array
from drivers.ring import SampleRing, int16_buffer
detector, seen = probe.parts["detect"].detector, array("i", [0, 0])
def hook(position, column):
    seen[0] += 1
    seen[1] = position
    detector.blank(position, 100)
detector.watch(hook, 400)
ring = SampleRing(int16_buffer(400), 2, 2)
ring.written = 0x3FFFFFF0
ring.samples[2 * 41] = ring.samples[2 * 120] = 1000
ring.watcher = probe.pipeline.watcher
def sample():
    micropython.heap_lock()
    for _ in range(90):
        ring.commit(2)
    micropython.heap_unlock()
sample()
"""
    )
    assert stages.board.evaluate("(ring.watcher is not None, list(seen))") == (True, [1, 41 - 16])
