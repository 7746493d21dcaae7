"""The recorder's end of a live view. The window has a process of its own, so it can cost no sample."""

import functools
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from host_tools.errors import InputError, NeurotapError
from host_tools.recording.backlog import Backlog
from host_tools.recording.recorder import Recorder
from host_tools.recording.terminal import status_line
from host_tools.stimulation import Stimulation
from host_tools.viewer import check_available

_MAX_BACKLOG_BYTES = 16 << 20
_NOTICE_S = 8.0


class ViewerFeed(Backlog):
    """With `stops_recording`, closing the window ends the recording."""

    def __init__(self, stops_recording: bool) -> None:
        check_available()
        super().__init__(_MAX_BACKLOG_BYTES)
        self._stops_recording = stops_recording
        # By node: the text, and until when it is shown.
        self._notices: dict[int | None, tuple[str, float]] = {}

    @contextmanager
    def showing(self, recorder: Recorder) -> Iterator[None]:
        self._recorder = recorder
        # In a session of its own, so that Ctrl-C reaches only the recorder.
        self.process: Any = subprocess.Popen(
            [sys.executable, "-m", "host_tools.viewer.live_view"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=Path(__file__).parents[2],
            start_new_session=True,
        )
        threads = [
            threading.Thread(target=job, daemon=True) for job in (self._send_items, self._serve_requests)
        ]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            self.close()
            self.process.kill()
            self.process.wait()
            for thread in threads:
                thread.join()

    def _send_items(self) -> None:
        recorder = self._recorder
        with suppress(OSError), self.process.stdin as pipe:
            described: set[int] = set()
            while not self.is_over:
                items = self.take(0.1, most=2000)
                started = sorted(recorder.tallies)
                infos = {node: recorder.receivers[node].info for node in started if node not in described}
                described.update(started)
                lines = [status_line(recorder, node) for node in started] or ["waiting for the node"]
                is_troubled = any(each.connection.link_state != "connected" for each in recorder.receivers)
                notices = [
                    text for text, until_s in list(self._notices.values()) if time.monotonic() < until_s
                ]
                pickle.dump((infos, items, "\n".join(notices + lines), is_troubled or bool(notices)), pipe)
                pipe.flush()

    def _serve_requests(self) -> None:
        with suppress(EOFError, OSError, pickle.UnpicklingError), self.process.stdout as pipe:
            while True:
                request, *arguments = pickle.load(pipe)
                if request == "mark":
                    self._mark(*arguments)
                    continue
                # Each node at once, so that one that does not answer holds up no other.
                for node in list(self._recorder.tallies):
                    threading.Thread(target=self._stop_stimulation, args=(node,), daemon=True).start()
        if self._stops_recording:
            self._recorder.stop()
        elif not self._is_closed:
            self._recorder.warnings.append("The window is closed, and the recording goes on.")

    def _mark(self, text: str, pressed_s: float) -> None:
        try:
            self._recorder.mark(text, ago_s=max(0.0, time.time() - pressed_s))
        except NeurotapError as error:
            self._show(str(error))

    def _stop_stimulation(self, node: int) -> None:
        address = self._recorder.receivers[node].connection.transport.address
        self._show(f"{address}: stopping stimulation", node)
        try:
            Stimulation(functools.partial(self._recorder.command, node)).disarm()
            self._show(f"{address}: stimulation is stopped", node)
        except InputError as error:
            self._show(f"{address}: {error}", node)
        except NeurotapError as error:
            self._show(f"STIMULATION MAY STILL RUN; use the node's button or magnet. {error}", node)

    def _show(self, notice: str, about: int | None = None) -> None:
        self._notices[about] = notice, time.monotonic() + _NOTICE_S
