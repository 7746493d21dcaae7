import functools
import random
from datetime import timedelta

import numpy as np
import pytest

from host_tools.errors import InputError
from host_tools.files import open_reader
from host_tools.files.ntap import PacketLog
from host_tools.link.connection import Connection
from host_tools.recording.merge import MergedReader
from host_tools.recording.receiver import Receiver
from host_tools.simulator.faults import Faults, FaultyTransport
from host_tools.simulator.node import SimulatedNode
from tests.support import recordings
from tests.support.radios import Noise
from tests.support.running import rest_of

PULSES_S = (5.0, 300.0, 599.0)


def record_with_jitter(log, name, clock_ppm, start_s, source):
    """Both nodes count true time from the same moment, so they can be run one after the other."""
    settings = {"node": {"name": name}, "codec": {"name": "raw"}, "inputs": {"sync_pins": [16]}}
    with SimulatedNode(settings, source=source, clock_ppm=clock_ppm) as node:
        for pulse_s in PULSES_S:
            for level, time_s in [(1, pulse_s), (0, pulse_s + 0.01)]:
                time_ns = round(time_s * (1 + clock_ppm / 1e6) * 1e9)
                node.hardware.clock.call_at(time_ns, lambda level=level: node.hardware.pin(16).drive(level))
        # With idle spells of one length, every fast trip would take exactly the same time.
        node.pace = functools.partial(random.Random(name).randint, 1000)
        node.run_for(start_s)
        link = FaultyTransport(node.transport(), Faults(jitter_ms=20, seed=round(start_s * 100)))
        with Connection(link) as connection:
            receiver = Receiver(connection, epoch_s=1.8e9)
            receiver.on_packet = log.append
            receiver.start()
            receiver.mark("together", 1.8e9 + 100)
            rest_of(receiver)


def test_clocks_100_ppm_apart_agree_on_a_shared_pulse_within_1_ms_after_10_minutes(tmp_path):
    log, source = PacketLog(tmp_path / "two.ntap"), Noise(600, channels=1, rate_hz=250)
    record_with_jitter(log, "left", -50, 0.0, source)
    record_with_jitter(log, "right", 50, 1.37, source)
    log.close()
    merged = recordings.read(log.path)
    left, right = (
        [
            float(event.onset_s)
            for event in merged.events
            if event.channel == f"{name}:sync1" and event.kind == "sync-rise"
        ]
        for name in ("left", "right")
    )
    assert len(left) == len(PULSES_S)
    print("disagreement in µs:", np.round(np.subtract(right, left) * 1e6))
    np.testing.assert_allclose(right, left, atol=1e-3)
    assert [event.fields["text"] for event in merged.events if event.kind == "marker"] == ["together"]
    assert [stream.labels for stream in merged.info.streams] == [("left:e0",), ("right:e0",)]
    assert len(merged.samples[0]) == len(merged.samples[1])
    np.testing.assert_array_equal(merged.samples[0][: len(source.samples)], source.samples)
    # At the last pulse, the merged file has the sample that the second node took at its own pulse.
    own = [
        item for item in open_reader(log.path).parts[1].items() if getattr(item, "kind", "") == "sync-rise"
    ][-1]
    frame = round(right[-1] * 250)
    assert source.samples[round(own.onset_s * 250), 0] in merged.samples[1][frame - 1 : frame + 2, 0]
    assert any("15 samples of right" in remark for remark in merged.remarks)


def two_files(folder, apart_s):
    samples = recordings.noise(1000)
    for name, start in [("a", recordings.START), ("b", recordings.START + timedelta(seconds=apart_s))]:
        recordings.write(folder / f"{name}.ntap", recordings.stream_info(), recordings.blocks(samples), start)
    return samples, [open_reader(folder / f"{name}.ntap") for name in "ab"]


def test_files_without_probes_are_placed_by_their_start_times(tmp_path):
    samples, readers = two_files(tmp_path, 0.25)
    reader = MergedReader(readers)
    recordings.write(tmp_path / "both.ntap", reader.info.streams, reader.items())
    both = recordings.read(tmp_path / "both.ntap")
    np.testing.assert_array_equal(both.samples[1][250:], samples)
    assert {(gap.stream, gap.first_index, gap.frames, gap.cause) for gap in both.gaps} == {
        (0, 1000, 250, "ended"),
        (1, 0, 250, "not-started"),
    }
    assert any("start time alone" in remark for remark in reader.remarks)


def test_recordings_of_different_hours_are_not_merged(tmp_path):
    with pytest.raises(InputError, match="at the same time"):
        MergedReader(two_files(tmp_path, 3600)[1])
