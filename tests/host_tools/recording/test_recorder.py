"""What goes wrong on the host is reported, and costs the log nothing."""

import numpy as np
import pytest

from host_tools import codecs
from host_tools.recording.recorder import Recorder
from protocols import packets
from tests.support import recordings
from tests.support.radios import Noise, keyed_node
from tests.support.running import connected

SOURCE = Noise(3)


@pytest.fixture
def node():
    with keyed_node({}, SOURCE) as node:
        yield node


def finished(recorder):
    recorder.start()
    assert recorder.wait(120)
    return recorder


def test_a_failure_to_decode_is_an_error_and_the_log_goes_on(node, tmp_path):
    recorder = Recorder([connected(node)], [tmp_path / "a.ntap", tmp_path / "a.edf"])
    recorder.receivers[0].decode = lambda fetched: [][0]
    (error,) = finished(recorder).errors
    assert "IndexError" in error
    assert np.array_equal(recordings.read(tmp_path / "a.ntap").samples[0], SOURCE.samples)


def test_a_fitter_that_fails_costs_no_sample(node, tmp_path, monkeypatch):
    class Singular:
        def feed(self, samples):
            np.linalg.inv(np.zeros((2, 2)))

    monkeypatch.setattr(codecs, "fitter_for", lambda *_: Singular())
    recorder = finished(Recorder([connected(node)], [tmp_path / "a.edf"]))
    assert np.array_equal(recordings.read(tmp_path / "a.edf").samples[0], SOURCE.samples)
    (warning,) = recorder.warnings
    assert "Singular matrix" in warning


def test_an_event_that_cannot_be_read_is_reported(node, tmp_path):
    begin = node.firmware.outbox.put

    def put(kind, *arguments):
        return begin(kind, *arguments) and (kind != packets.DESCRIPTION or begin(packets.EVENT, 0, 0, b"{"))

    node.firmware.outbox.put = put
    recorder = finished(Recorder([connected(node)], [tmp_path / "a.edf"]))
    assert recorder.warnings == ["1 packets from the simulated node could not be decoded"]


def test_a_marker_that_comes_just_after_the_end_is_not_lost_in_silence(node, tmp_path):
    recorder = Recorder([connected(node)], [tmp_path / "a.ntap"])
    append = recorder.outputs.append
    recorder.outputs.append = lambda packet: (
        append(packet),
        packet.kind == packets.END and recorder.mark("late"),
    )
    assert finished(recorder).warnings == ["the recording is over, so the marker 'late' was not stored"]


@pytest.mark.parametrize("name", ["a.ntap", "a.edf"])
def test_a_file_that_appears_before_the_start_is_kept(node, tmp_path, name):
    recorder = Recorder([connected(node)], [tmp_path / name])
    (tmp_path / name).write_text("another recording")
    assert "exists" in finished(recorder).errors[0]
    assert (tmp_path / name).read_text() == "another recording"
