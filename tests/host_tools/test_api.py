import re
import time

import numpy as np
import pytest

import neurotap
from host_tools import api
from host_tools.recording import notes
from host_tools.simulator.node import SimulatedNode
from tests.support import recordings
from tests.support.radios import Noise
from tests.support.running import ROOT, SMALL, served


def test_connect_configure_and_read_blocks():
    source = Noise(3)
    with served(SimulatedNode(source=source)) as address, neurotap.connect(address) as node:
        node.configure({"front_end": {"channels": [3, 1]}, "codec": {"name": "fast"}})
        with node.record() as recording:
            samples = np.concatenate([item.samples for item in recording if isinstance(item, neurotap.Block)])
        assert recording.info.streams[0].labels == ("e3", "e1")
        assert node.status()["state"] == "idle"
    np.testing.assert_array_equal(samples, source.samples[:, [3, 1]])


def test_350_markers_in_a_minute_all_arrive_with_any_text(tmp_path):
    texts = [f'{number} ä漢🧠 \x00\x14\x15\t\n"=1+1' for number in range(350)]
    with (
        neurotap.simulate(SMALL, speed=20) as node,
        node.record(tmp_path / "a.ntap", tmp_path / "a.edf") as recording,
    ):
        for text in texts:
            recording.mark(text)
            time.sleep(0.001)
        with pytest.raises(neurotap.InputError, match="limit is 2000"):
            recording.mark("x" * 2001)
        assert node.status()["state"] == "recording"
    with pytest.raises(neurotap.NeurotapError, match="not stored"):
        recording.mark("late")
    logged, annotated = (recordings.read(tmp_path / name).events for name in ("a.ntap", "a.edf"))
    assert [event.fields["text"] for event in logged] == [event.kind for event in annotated] == texts
    assert [event.onset_s for event in logged] == sorted(event.onset_s for event in logged)


def test_a_program_that_does_not_read_costs_the_file_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(api, "_MAX_UNREAD_BYTES", 10_000)
    with neurotap.simulate(SMALL, speed=None) as node:
        recording = node.record(tmp_path / "a.ntap", duration_s=10)
        recording.wait()
        *blocks, gap = recording
    assert (gap.cause, gap.first_index, gap.first_index + gap.frames) == ("unread", 250 * len(blocks), 10_000)
    assert recordings.read(tmp_path / "a.ntap").gaps == []
    assert neurotap.read(tmp_path / "a.ntap").duration_s == 10


def test_a_reboot_ends_the_recording_with_an_error_and_is_in_the_file(tmp_path):
    simulated = SimulatedNode(SMALL)
    simulated.hardware.clock.call_at(3 * 10**9, simulated.sandbox.load("machine").reset)
    with (
        neurotap.Node(simulated.transport()) as node,
        pytest.raises(neurotap.NeurotapError, match="restarted"),
    ):
        list(node.record(tmp_path / "a.ntap"))
    stored = recordings.read(tmp_path / "a.ntap")
    assert (stored.end.reason, 2000 < len(stored.samples[0]) <= 3000) == ("node-rebooted", True)


def test_a_note_is_stored_with_the_next_recording_only(tmp_path):
    notes.keep_for_next_recording("neurotap", "impedances", [{"label": "A-000", "magnitude_ohm": 5e4}])
    with neurotap.simulate(SMALL, speed=None) as node:
        for name in ("a.ntap", "b.ntap"):
            node.record(tmp_path / name, duration_s=0.1).wait()
    assert neurotap.read(tmp_path / "a.ntap").info.notes["impedances"][0]["magnitude_ohm"] == 5e4
    assert neurotap.read(tmp_path / "b.ntap").info.notes == {}


def test_the_manuals_examples_run_and_it_names_all_that_is_public(tmp_path, monkeypatch, capsys):
    manual = (ROOT / "docs" / "api.md").read_text()
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for example in re.findall(r"```python\n(.*?)```", manual, re.DOTALL):
        exec(example, namespace)
    assert "eyes closed" in capsys.readouterr().out
    assert [name for name in neurotap.__all__ if name not in manual] == []
