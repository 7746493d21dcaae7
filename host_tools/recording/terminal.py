"""What `record` shows while it runs, and the markers that are typed into it."""

import os
import shutil
import signal
import sys
import threading
import time

from host_tools.errors import NeurotapError
from host_tools.recording.recorder import Recorder

# In a log, the lines are repeated this often, and whenever a link or a loss count changes.
_LOG_EVERY_S = 10.0


class LiveDisplay:
    """A line for each node. On a terminal they are redrawn above the line that is being typed."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._is_terminal = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._lock = threading.Lock()
        self._is_drawn = False
        self._logged_s = time.monotonic()
        self._logged_state: object = None
        self._announced: set[str] = set()
        for receiver in recorder.receivers:
            receiver.connection.on_silence = self.say

    def update(self) -> None:
        recorder = self._recorder
        for message in [*recorder.warnings, *recorder.errors]:
            if message not in self._announced and not recorder.wait(0):
                self._announced.add(message)
                self.say(message)
        nodes = range(len(recorder.receivers))
        if len(recorder.tallies) < len(nodes):
            return
        lines = [status_line(recorder, node) for node in nodes]
        state = [self._state(node) for node in nodes]
        with self._lock:
            if self._is_terminal:
                width = shutil.get_terminal_size().columns - 1
                text = "".join(f"\r{line[:width]}\x1b[K\n" for line in lines)
                sys.stderr.write(f"\x1b7\x1b[{len(lines)}A{text}\x1b8" if self._is_drawn else text)
                self._is_drawn = True
            elif state != self._logged_state or time.monotonic() - self._logged_s >= _LOG_EVERY_S:
                self._logged_s, self._logged_state = time.monotonic(), state
                sys.stderr.write("".join(f"{line}\n" for line in lines))
            sys.stderr.flush()

    def say(self, text: str) -> None:
        with self._lock:
            self._is_drawn = False
            print(text, file=sys.stderr, flush=True)

    def _state(self, node: int) -> object:
        connection, tally = self._recorder.receivers[node].connection, self._recorder.tallies[node]
        stim_reason = connection.status.get("stim", {}).get("reason")
        return connection.link_state, tally.gaps, bool(tally.samples), stim_reason


def status_line(recorder: Recorder, node: int) -> str:
    receiver, tally = recorder.receivers[node], recorder.tallies[node]
    minutes, seconds = divmod(int(max(tally.duration_s, receiver.duration_s)), 60)
    parts = [f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"]
    if len(recorder.receivers) > 1:
        parts.append(receiver.connection.transport.address)
    parts += [f"{stream.channels} x {stream.rate_hz:g} Hz" for stream in receiver.info.streams[:1]]
    if tally.samples:
        parts.append(f"{8 * receiver.received_bytes / tally.samples:.2f} bits/sample")
    parts += [receiver.connection.link_state, f"lost {tally.lost_frames}"]
    status = receiver.connection.status
    if status.get("battery_v") is not None:
        parts.append(f"battery {status['battery_v']:.2f} V")
    if stim := status.get("stim"):
        armed = "" if stim["state"] in ("disarmed", "fault") else "armed, "
        parts.append(f"stim {armed}{stim['state']}" + (f" ({stim['reason']})" if stim["reason"] else ""))
    if tally.events:
        parts.append(f"events {sum(list(tally.events.values()))}")
    return "  ".join(parts)


def take_markers_from_keyboard(recorder: Recorder, display: LiveDisplay) -> None:
    """From now on, each line of standard input is a marker, placed where Enter was pressed."""
    try:
        descriptor = sys.stdin.fileno()
    except (AttributeError, OSError, ValueError):
        return
    if hasattr(signal, "SIGTTIN") and threading.current_thread() is threading.main_thread():
        # Or a recording in a shell's background would be suspended for reading the terminal.
        signal.signal(signal.SIGTTIN, signal.SIG_IGN)

    def mark(line: bytes) -> None:
        text = line.decode(os.device_encoding(descriptor) or "utf-8", errors="replace").rstrip("\r") or "mark"
        try:
            recorder.mark(text)
            display.say(f"marked {text!r}")
        except NeurotapError as error:
            display.say(str(error))

    def read_lines() -> None:
        pending = b""
        while True:
            try:
                # Not through sys.stdin, whose lock would hold up the program's exit.
                data = os.read(descriptor, 4096)
            except OSError:
                return
            *lines, pending = (pending[-65536:] + data).split(b"\n")
            for line in lines if data or not pending else [pending]:
                mark(line)
            if not data:
                return

    threading.Thread(target=read_lines, daemon=True).start()
