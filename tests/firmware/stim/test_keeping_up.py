"""A loop that is accepted must not overrun its ring, since that latches a fault."""

import re

import pytest

from host_tools.errors import InputError
from host_tools.link.connection import Connection
from host_tools.model import Gap
from host_tools.recording.receiver import Receiver
from host_tools.simulator.node import SimulatedNode
from host_tools.stimulation import Stimulation
from tests.support.stim import THRESHOLD, Blips, Experiment, settings_for


def loop(device="ttl", channels=16, rate_hz=5000, **detect):
    sections = {
        "front_end": {"channels": channels, "rate_hz": rate_hz},
        "codec": {"name": "fast"},
        "detect": THRESHOLD["detect"] | detect,
    }
    return settings_for(device, sections, controller="responsive", train_s=0.01)


@pytest.mark.parametrize(
    ("settings", "every_ms"),
    [(loop(), 0.4), (loop("rhs2116"), 0.8), (loop(high_hz=1000), 0.6), (loop(channels=2, rate_hz=1000), 1)],
)
def test_the_ring_holds_a_tenth_of_a_second_and_the_interrupt_leaves_most_of_the_cpu(settings, every_ms):
    experiment = Experiment(settings, board="pico")
    pipeline = experiment.node.firmware.recording.pipeline
    ring, rate_hz = pipeline.front_end.ring, pipeline.raw.rate_hz
    assert experiment.stim.status()["senses_every_ms"] == every_ms == 1000 * ring.chunk_frames / rate_hz
    assert ring.capacity_frames / rate_hz >= 0.1
    assert pipeline.costs["detector"] <= 0.4 * 125e6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channels": 12, "rate_hz": 5000}, "in an interrupt, and the limit is 40 %"),
        ({"channels": 32, "rate_hz": 10_000, "watched": 1}, "the loop needs a ring of"),
    ],
)
def test_what_would_not_keep_up_is_refused_with_a_rate_that_fits(options, message):
    def settings(rate_hz):
        watched = list(range(options.get("watched", options["channels"])))
        chosen = loop(channels=options["channels"], rate_hz=rate_hz)
        return chosen | {"detect": chosen["detect"] | {"channels": watched}}

    with pytest.raises(InputError, match=message) as refusal:
        SimulatedNode(settings(options["rate_hz"]), board="pico")
    rate_hz = int(re.search(r"rate_hz = (\d+)", str(refusal.value))[1])
    assert SimulatedNode(settings(rate_hz), board="pico").firmware.error is None


@pytest.mark.parametrize(("board", "channels", "rate_hz"), [(None, 4, 25_000), ("pico-w", 4, 11_000)])
def test_the_rhs2116s_playlist_takes_nothing_from_the_ring(board, channels, rate_hz):
    sections = {"front_end": {"channels": channels, "rate_hz": rate_hz}, "codec": {"name": "fast"}}
    experiment = Experiment(settings_for("rhs2116", sections), board=board)
    pipeline = experiment.node.firmware.recording.pipeline
    assert pipeline.front_end.ring.capacity_frames / pipeline.raw.rate_hz >= 0.075


def test_a_long_pause_within_a_command_finds_the_ring_empty():
    experiment = Experiment(loop(), source=Blips(), board="pico")
    experiment.stim.arm()
    node = experiment.node
    node.firmware.parts["stim"].command_dawdle = lambda *_: node.hardware.stall(90_000_000)
    for _ in range(5):
        experiment.run(0.203).node.hardware.stall(40_000_000)
        experiment.connection.command("dawdle")
    experiment.run(0.2)
    assert experiment.state == ("sensing", None)
    assert not [item for item in experiment.finish().items if isinstance(item, Gap)]


@pytest.mark.emulator
@pytest.mark.parametrize("settings", [loop(channels=1), loop("rhs2116")], ids=["ttl", "rhs2116"])
def test_a_threshold_loop_starts_and_stimulates_on_the_emulator(settings):
    from host_tools.emulator.node import EmulatedNode

    blips = Blips()
    node = EmulatedNode(settings, source=blips)
    node.analog.shapers.append(blips.shape)
    phases = node.models["stim"].phases[0]
    with Connection(node.transport()) as connection:
        receiver, stimulation = Receiver(connection, offline=True), Stimulation(connection.command)
        receiver.start()
        stimulation.arm()
        for wait in range(60):
            if wait % 12 == 6:
                blips.blip()
            node.run_for(0.005)
            receiver.poll(0)
            if phases:
                break
        status = connection.command("status")
    assert phases
    assert (status["overruns"], status["lost_frames"], status["stim"]["reason"]) == (0, 0, None)
