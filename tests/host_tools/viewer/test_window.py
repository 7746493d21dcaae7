import os
import signal
import subprocess
import time
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

pytest.importorskip("PySide6.QtWidgets", exc_type=ImportError, reason="Qt lacks its system libraries")

from PySide6.QtCore import QPointF, Qt
from PySide6.QtTest import QTest

from host_tools.files import open_reader
from host_tools.model import Block, Event, Gap, RecordingInfo
from host_tools.recording.recorder import Recorder
from host_tools.simulator.node import SimulatedNode
from host_tools.viewer import curves, feed
from host_tools.viewer.file_view import FileView
from host_tools.viewer.live_view import open_window
from host_tools.viewer.store import Span, Spans, Store
from tests.support import recordings
from tests.support.radios import Noise
from tests.support.running import SMALL, connected, served


def press(window, *keys):
    window.activateWindow()
    assert QTest.qWaitForWindowActive(window, 60_000)
    for key in keys:
        QTest.keyClick(window.focusWidget() or window, getattr(Qt.Key, f"Key_{key}"))
        window.redraw()


def wait_until(screen, condition):
    while not condition():
        screen.processEvents()
        time.sleep(0.01)


def tint_at(window, time_s):
    """Red, green and blue at a time, in the margin below the last trace."""
    point = window.traces.mapFromScene(window.traces.getViewBox().mapViewToScene(QPointF(time_s, 2.9)))
    return window.traces.grab().toImage().pixelColor(point).getRgb()[:3]


def test_a_file_shows_its_signal_gaps_and_stimulation_in_place_and_obeys_the_keys(screen, tmp_path):
    tone = np.rint(np.outer(np.sin(2 * np.pi * 40 * np.arange(100_000) / 1000), [500, 100, 100])).astype(
        np.int16
    )
    items = [Block(0, 0, tone[:3000]), Gap(0, 3000, 1000, "link"), Block(0, 4000, tone[4000:])]
    items += [Event("stim-train", Fraction(6), Fraction(1)), recordings.marker(8, "<b>text</b>")]
    recordings.write(tmp_path / "a.ntap", recordings.stream_info(), items)
    view = FileView(open_reader(tmp_path / "a.ntap"), "a.ntap")
    view.loader.join()
    window = view.window
    press(window, "Home")
    plain, gap, train = (tint_at(window, time_s) for time_s in (2, 3.5, 6.5))
    assert plain == (255, 255, 255)
    assert gap[0] > gap[1] + 20 and abs(gap[1] - gap[2]) < 5
    assert train[0] > train[1] > train[2] + 10
    frequencies_hz, density = window.spectrum_curve.xData, window.spectrum_curve.yData
    assert frequencies_hz[density.argmax()] == 40
    assert np.sum(density**2) == pytest.approx((500 * 0.195) ** 2 / 2, rel=0.01)
    row_uv = window.row_uv
    press(window, "Up", "Minus", "Right")
    assert (window.row_uv < row_uv, window.span_s, window.end_s) == (True, 20, 30)
    press(window, "End")
    assert window.end_s == 100
    window.resize(300, 200)
    screen.processEvents()
    assert window.rect().contains(window.stop_button.geometry())
    view.close()


def test_the_live_window_sends_markers_and_stops_stimulation(screen, tmp_path, monkeypatch):
    # The window runs in this process, on the pipes that its own would have.
    (items_out, items_in), (requests_out, requests_in) = os.pipe(), os.pipe()
    requests = os.fdopen(requests_in, "wb")
    window = open_window(os.fdopen(items_out, "rb"), requests)
    pipes = {"stdin": os.fdopen(items_in, "wb"), "stdout": os.fdopen(requests_out, "rb")}
    monkeypatch.setattr(
        subprocess, "Popen", lambda *_, **__: SimpleNamespace(kill=requests.close, wait=int, **pipes)
    )
    node = SimulatedNode(SMALL | {"stim": {"device": "ttl", "rate_hz": 10, "phase_us": 100}})
    node.pace = lambda wanted_ns: time.sleep(wanted_ns / 4e9) or wanted_ns
    viewer = feed.ViewerFeed(stops_recording=False)
    recorder = Recorder([connected(node)], [tmp_path / "a.ntap"], listeners=[viewer])
    with viewer.showing(recorder):
        recorder.start()
        recorder.command(0, "stim_arm")
        wait_until(screen, lambda: "stim armed" in window.status and window.end_s > 0)
        assert "connected" in window.status
        press(window, "7")
        window.marker_box.setFocus()
        press(window, "M", "1", "Return")
        QTest.mouseClick(window.stop_button, Qt.MouseButton.LeftButton)
        wait_until(screen, lambda: "stimulation is stopped" in window.status)
        assert recorder.command(0, "stim_status")["state"] == "disarmed"
        recorder.stop()
        recorder.wait()
    window.close()
    events = recordings.read(tmp_path / "a.ntap").events
    assert [event.fields["text"] for event in events if event.kind == "marker"] == ["7", "m1"]


@pytest.mark.parametrize("mishap", [signal.SIGSTOP, signal.SIGKILL])
def test_a_frozen_or_closed_window_costs_the_recording_nothing(screen, cli, tmp_path, monkeypatch, mishap):
    begin = feed.ViewerFeed.begin
    monkeypatch.setattr(feed, "_MAX_BACKLOG_BYTES", 20_000)
    monkeypatch.setattr(
        feed.ViewerFeed, "begin", lambda self, *a: self.process.send_signal(mishap) or begin(self, *a)
    )
    source = Noise(10, channels=16, rate_hz=1000)
    with served(SimulatedNode({"codec": {"name": "raw"}}, source=source)) as address:
        result = cli("record", address, "-o", tmp_path / "a.ntap", "--view")
    assert result.exit_code == 0, result.stderr
    np.testing.assert_array_equal(recordings.read(tmp_path / "a.ntap").samples[0], source.samples)


def test_a_live_store_keeps_the_last_minute_and_no_spike_vanishes_from_the_picture():
    store = Store(RecordingInfo((recordings.stream_info(1, 1000, step=1.0),)), is_live=True)
    samples = np.zeros((200_000, 1), np.int16)
    samples[186_001] = -900
    for block in recordings.blocks(samples, frames=997):
        store.add(block)
    times_s, microvolts = curves.envelope(store.tracks[0], 140, 200, 500, [])
    assert 137_000 < store.tracks[0].first_frame < 140_000
    assert times_s[microvolts.argmin()] == pytest.approx(186, abs=0.12)
    assert np.ptp(microvolts) == 900
    store.close()


def test_a_marker_among_many_spikes_is_still_drawn():
    spans = Spans()
    for number in range(5000):
        spans.add(Span(number / 1000, number / 1000, "marker" if number == 1234 else "spike"), 0)
    drawn = spans.between(0, 5, 100)
    assert len(drawn) <= 100
    assert Span(1.234, 1.234, "marker") in drawn


def test_without_a_display_the_message_says_so(cli, tmp_path, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("sys.platform", "linux")
    recordings.write(tmp_path / "a.edf", recordings.stream_info(), recordings.blocks(recordings.noise(1000)))
    result = cli("view", tmp_path / "a.edf")
    assert (result.exit_code, "no display" in result.stderr) == (1, True)
