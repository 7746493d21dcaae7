import json
from types import SimpleNamespace

import numpy as np
import pylsl
import pytest

from host_tools.model import Block, Gap, RecordingInfo
from host_tools.recording.clock_fit import ClockFit
from host_tools.recording.lsl import LslPublisher
from host_tools.simulator.node import SimulatedNode
from tests.support import recordings
from tests.support.radios import Noise
from tests.support.running import await_line, process, served


def inlet_of(name):
    (found,) = pylsl.resolve_byprop("name", name, timeout=60)
    inlet = pylsl.StreamInlet(found)
    inlet.open_stream(60)
    return inlet


def test_record_publishes_signal_and_markers_with_metadata_and_fitted_time():
    source = Noise(120)
    simulated = SimulatedNode({"node": {"name": "bench"}, "codec": {"name": "raw"}}, source=source)
    with served(simulated, speed=1) as address, process("record", address, "--lsl") as child:
        await_line(child, "Recording.")
        signal, markers = inlet_of("bench"), inlet_of("bench-markers")
        before_s = pylsl.local_clock()
        child.stdin.write("größer\n")
        child.stdin.flush()
        marker, marker_s = markers.pull_sample(60)
        assert marker == ["größer"]
        assert before_s - 0.05 < marker_s < pylsl.local_clock() + 0.05
        values, stamps_s = map(np.array, signal.pull_chunk(60, 250))
        info = signal.info(60)
    assert (info.type(), info.nominal_srate(), info.source_id()) == ("EEG", 250, "neurotap/bench/signal")
    assert (info.get_channel_labels(), info.get_channel_units()) == (
        ["e0", "e1", "e2", "e3"],
        ["microvolts"] * 4,
    )
    assert (len(values), values.astype(np.int16).tobytes() in source.samples.tobytes()) == (250, True)
    assert np.median(np.diff(stamps_s)) == pytest.approx(0.004, abs=1e-6)


def test_a_gap_is_filled_with_nan_and_announced():
    node = {"name": "gappy", "board": "pico", "firmware": "0"}
    info = RecordingInfo((recordings.stream_info(1, 100, step=0.5),), node=node)
    publisher = LslPublisher()
    publisher.begin(0, SimpleNamespace(info=info, clock=ClockFit(1000.0), now_s=lambda: 1000.0))
    signal, markers = inlet_of("gappy"), inlet_of("gappy-markers")
    for item in (
        Block(0, 0, np.array([[2]], np.int16)),
        Gap(0, 1, 2, "link"),
        Block(0, 3, np.array([[4]], np.int16)),
    ):
        publisher.write(0, item)
    values, stamps_s = signal.pull_chunk(60, 4)
    np.testing.assert_array_equal(np.ravel(values), [1, np.nan, np.nan, 2])
    np.testing.assert_allclose(np.diff(stamps_s), 0.01, atol=1e-6)
    assert json.loads(markers.pull_sample(60)[0][0]) == {
        "kind": "gap",
        "stream": "signal",
        "frames": 2,
        "cause": "link",
    }
    publisher.close()
