"""The node: its settings, its recording, and the main loop that serves both."""

import gc
import os
import sys

import micropython

from drivers.ring import COUNT_MASK
from drivers.ticks import sleep_ms, ticks_diff, ticks_ms, ticks_us
from drivers.watchdog import Watchdog
from firmware import VERSION, budget, memory, settings, states, wiring
from firmware.errors import explain
from firmware.recording import Recording
from firmware.server import Server
from protocols import codecs, packets
from protocols.links.usb import UsbLink
from protocols.outbox import Outbox

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.board import Board
    from firmware.part import Part
    from firmware.pipeline import Pipeline
    from firmware.session import Session
    from firmware.settings import Settings
    from firmware.stream import Stream

# The ESP32's console goes through a 115200 baud UART, even on boards with native USB.
USB_BYTES_PER_SECOND = {"rp2": 850_000, "esp32": 11_000}
_IN_PIECES = "changes of settings have left the memory in pieces; restart the node"
_TIDY_EVERY_MS = micropython.const(12)


def random_id() -> int:
    """A non-zero identifier that fits a small integer."""
    return int.from_bytes(os.urandom(4), "little") & 0x3FFFFFFF or 1


def _collect_garbage() -> None:
    """Marking starts from the running module's globals. From most others it can take twice as long."""
    gc.collect()


class Node:
    def __init__(self, board: "Board") -> None:
        self.outbox = Outbox()
        self.buffers = memory.Buffers(self.outbox)
        self.board = board
        self.boot_id = random_id()
        self.installed: Settings = {}
        self.given: Settings = {}
        self.settings: Settings = {}
        self.tables: dict[str, Any] = {}
        self.parts: dict[str, Part] = {}
        self.ordered_parts: list[Part] = []
        self.recording: Recording | None = None
        # What the present settings would record, or what is being recorded.
        self.plan: dict[str, Any] | None = None
        self.front_end: Any = None
        self.loaded_codec: Any = None
        # Until the file has been read, nobody knows the limits on stimulation.
        self._has_lost_settings = True
        self._pipeline: Pipeline | None = None
        self._codec_choices: tuple[str, ...] = ()
        self._is_frugal = False
        self.state = "idle"
        self.error: str | None = None
        self._watchdog = Watchdog(board.name)
        self._last_counters: dict[str, Any] = {}
        self._idle_us = 0
        self._window_started_us = ticks_us()
        self._cpu_load = 0.0
        self.server = Server(self)
        self.server.add(UsbLink(sys.stdin.buffer, sys.stdout.buffer, USB_BYTES_PER_SECOND[board.port]))
        self._load_installed_settings()

    def _load_installed_settings(self) -> None:
        """Whatever is wrong with the file, the node comes up, and `error` says what it was."""
        try:
            self.installed, tables = settings.read_file()
            self._has_lost_settings = False
            self._apply(self.installed, tables)
        except Exception as error:
            self.error = "%s cannot be used: %s" % (settings.FILE, explain(error))
            self.take_input("error")
            self.plan = None
            self.given = {}
            # Keep the radios if their own settings are sound, so that the error can be read there.
            for names in (settings.INSTALLED_SECTIONS, ()):
                try:
                    kept = {name: self.installed[name] for name in names if name in self.installed}
                    wiring.update_parts(self, settings.resolve(kept), {})
                    self.given = kept
                    break
                except Exception:
                    self.installed, self._has_lost_settings = {}, True

    def configure(self, given: "Settings", tables: "dict[str, Any]") -> None:
        """Use these settings until the next boot. If they are refused, the old ones stay."""
        if self.recording is not None:
            raise ValueError("the node is recording; stop it before changing its settings")
        if self._has_lost_settings and "stim" in given:
            raise ValueError(
                "the installed limits cannot be used, so nothing may stimulate; run `neurotap flash`"
            )
        for section in settings.INSTALLED_SECTIONS:
            if section in given:
                raise ValueError("the %s settings can only be installed by `neurotap flash`" % section)
            if section in self.installed:
                given[section] = self.installed[section]
                tables[section] = self.tables.get(section)
        previous = self.settings, self.tables
        self.make_room()
        try:
            self._apply(given, tables)
        except Exception:
            self._go_back_to(*previous)
            raise
        self.error = None
        self.take_input("configure")

    def _go_back_to(self, resolved: "Settings", tables: "dict[str, Any]") -> None:
        self.make_room()
        self.front_end = None
        wiring.forget_unused_code(resolved)
        try:
            wiring.update_parts(self, resolved, tables)
        except MemoryError:
            self.plan = None
            self.fail(ValueError(_IN_PIECES))
        if self.plan is not None:
            try:
                self._plan_anew()
            except MemoryError:
                pass  # the stack may still point at what was refused, and `start` plans again anyway

    def _apply(self, given: "Settings", tables: "dict[str, Any]") -> None:
        try:
            resolved = settings.resolve(given)
            wiring.check_pins(self, resolved)
            wiring.update_parts(self, resolved, tables)
            self._plan_anew()
        except MemoryError:
            self.make_room()
            raise ValueError(
                "these settings need more memory than the %s has; use fewer channels or sections, or a"
                " Pico 2%s"
                % (self.board.name, ". They may fit after a restart, or if flashed" if self.plan else "")
            )
        self.front_end.rest()
        self.given = given

    def make_room(self) -> None:
        """Between recordings: give the heap all that the next plan can make again."""
        if self.recording is None:
            self._drop_pipeline()
            self.buffers.release()

    def _drop_pipeline(self) -> None:
        if self._pipeline is not None:
            self._pipeline.dismantle()
            self._pipeline = None

    def _plan_anew(self) -> "tuple[Pipeline, list[Stream]]":
        """For settings that have changed. If it must, the default codec gives way, and then the buffers."""
        name = self.settings["codec"]["name"]
        self._codec_choices = (name,) if name else codecs.PREFERRED
        self._is_frugal = False
        while True:
            self.make_room()
            self.front_end = None
            wiring.forget_unused_code(self.settings)
            try:
                return self._plan_recording()
            except MemoryError:
                if self._is_frugal:
                    raise
            self.loaded_codec = None
            memory.forget_modules("protocols.codecs.")
            self._is_frugal = len(self._codec_choices) == 1
            self._codec_choices = self._codec_choices[1:] or self._codec_choices

    def _plan_recording(self) -> "tuple[Pipeline, list[Stream]]":
        self._drop_pipeline()
        gc.collect()
        pipeline, streams = wiring.build_pipeline(self, self._codec_choices, self._is_frugal)
        self._pipeline, self.front_end = pipeline, pipeline.front_end
        predicted = budget.predict(pipeline, self.buffers.provide(pipeline, streams))
        self.plan = {
            "rate": pipeline.raw.info["rate"],
            "streams": [stream.info for stream in streams],
            "notes": pipeline.notes,
            "predicted": predicted,
        }
        return pipeline, streams

    def describe(self) -> "dict[str, Any]":
        description = {
            "name": self.settings["node"]["name"],
            "board": self.board.name,
            "firmware": VERSION,
            "protocol": packets.VERSION,
            "micropython": "%d.%d.%d" % sys.implementation.version[:3],
            "boot_id": self.boot_id,
            "settings": settings.public(self.given),
        }
        description.update(self.plan or {})
        return description

    def start_recording(self, duration_s: "float | None" = None, session: "Session | None" = None) -> int:
        """Start sampling, and return the recording's identifier."""
        if self.plan is None:
            raise ValueError(self.error)
        for part in self.ordered_parts:
            part.before_recording()
        state = states.after(self.state, "start")
        self.stop_recording("replaced")
        try:
            pipeline, streams = self._plan_recording()
        except MemoryError:
            try:
                pipeline, streams = self._plan_anew()
            except MemoryError:
                raise ValueError(_IN_PIECES)
        if session is not None:
            budget.check_link(pipeline, session.link.name, session.link.bytes_per_second)
        recording = Recording(pipeline, streams, self.buffers)
        pipeline.front_end.collect_garbage = _collect_garbage
        gc.collect()
        recording.start(random_id(), self.describe())
        self.recording, self.state = recording, state
        self._watchdog.arm()
        self.limit_recording(duration_s)
        self.limit_recording(self.settings["node"]["time_limit_s"])
        self.error = None
        self._idle_us, self._window_started_us = 0, ticks_us()
        try:
            for part in self.ordered_parts:
                part.started(recording)
        except Exception as error:
            self.fail(error)
            raise
        return self.outbox.recording_id

    def limit_recording(self, duration_s: "float | None") -> None:
        if self.recording is None or duration_s is None:
            return
        # In integers, because single-precision floats cannot count the samples of a long recording.
        numerator, denominator = self.recording.pipeline.raw.info["rate"]
        duration_us = int(duration_s) * 1_000_000 + round(duration_s % 1 * 1_000_000)
        frames = (duration_us * numerator + denominator * 500_000) // (denominator * 1_000_000)
        self.recording.end_at(max(1, frames), "time-limit")

    def stop_recording(self, reason: str, error: "str | None" = None) -> None:
        recording = self.recording
        if recording is None:
            return
        try:
            for part in reversed(self.ordered_parts):
                part.stopping(reason)
        finally:
            self._measure_load()
            self.recording = None
            self._watchdog.release()
            self.take_input("stop")
            recording.stop(reason, error)
            self._last_counters = {"recording_cpu_load": self._cpu_load}
            recording.status(self._last_counters)

    def take_input(self, given: str) -> None:
        """Move through `states.TRANSITIONS`. Leaving the recording state ends the recording."""
        self.state = states.after(self.state, given)
        if self.state == "idle" and self.error:
            self.state = states.after(self.state, "error")
        if self.state != "recording":
            self.stop_recording(given, self.error)

    def status(self) -> "dict[str, Any]":
        outbox = self.outbox
        status = {
            "state": self.state,
            "error": self.error,
            "boot_id": self.boot_id,
            "recording_id": outbox.recording_id,
            "acknowledged": outbox.acknowledged,
            "sent": outbox.sent(),
            "resent": outbox.resent,
            "buffer_fill": outbox.fill(),
            "cpu_load": self._cpu_load,
            "battery_v": None,
        }
        if self.recording is None:
            status.update(self._last_counters)
        else:
            self.recording.status(status)
        for part in self.ordered_parts:
            part.status(status)
        return status

    def answer_probe(self, sequence: int) -> bytes:
        """A packet with the time since sample 0. Its index tells the host how often the ticks wrapped."""
        if self.recording is None:
            return packets.build(packets.PROBE, b"", 0, sequence)
        pipeline = self.recording.pipeline
        elapsed_us = ticks_diff(ticks_us(), pipeline.front_end.started_ticks_us) & COUNT_MASK
        payload = elapsed_us.to_bytes(4, "little")
        return packets.build(packets.PROBE, payload, self.outbox.recording_id, sequence, pipeline.next_index)

    def alarm(self, cause: str) -> bool:
        """Ask every part to stop its outputs. True if any had one that was live."""
        stopped = False
        for part in reversed(self.ordered_parts):
            stopped = part.alarm(cause) or stopped
        return stopped

    def step(self) -> None:
        """One turn of the main loop. An exception ends the recording, never the node."""
        now_ms = ticks_ms()
        busy = False
        try:
            recording = self.recording
            if recording is not None:
                busy = recording.process()
                if busy and recording.is_behind():
                    recording.process()
                reason = None if busy else recording.end_reason()
                if reason:
                    self.stop_recording(reason)
            for part in self.ordered_parts:
                part.poll(now_ms)
        except Exception as error:
            self.fail(error)
        try:
            busy = self.server.serve(now_ms) or busy
        except MemoryError as error:
            # A long command did not fit beside the buffers. The host will repeat it.
            if self.recording is not None or not self.buffers.blocks:
                self.fail(error)
            self.make_room()
        except Exception as error:
            self.fail(error)
        started_us = ticks_us()
        if ticks_diff(started_us, self._window_started_us) >= 1_000_000:
            self._watchdog.feed()
            self._measure_load()
        if not busy:
            self.board.idle()
            self._idle_us += ticks_diff(ticks_us(), started_us)

    def _measure_load(self) -> None:
        now_us = ticks_us()
        elapsed_us = ticks_diff(now_us, self._window_started_us)
        if elapsed_us >= 10_000:
            self._cpu_load = max(0, 1 - self._idle_us / elapsed_us)
            self._idle_us, self._window_started_us = 0, now_us

    def fail(self, error: Exception) -> None:
        """Make everything safe after an exception, and keep its message for the host."""
        self.error = message = explain(error)
        for part in reversed(self.ordered_parts):
            try:
                part.failed(message)
            except Exception:
                pass  # the other parts must still hear of it
        try:
            self.take_input("error")
        except Exception:
            pass  # the first error is the one to report

    def run(self) -> None:
        """Serve until Ctrl-C, and leave no DMA, timer or output running behind the prompt."""
        tidied_ms = 0
        try:
            while True:
                self.step()
                # Not in `step`, whose own frame would be a hole that is never filled.
                if self.recording and not 0 <= ticks_ms() - tidied_ms < _TIDY_EVERY_MS:
                    tidied_ms = ticks_ms()
                    memory.skip_small_holes()
        finally:
            # A second Ctrl-C must not cut the tidying up short. The sleep takes one that is already pending.
            try:
                micropython.kbd_intr(-1)
                sleep_ms(1)
            except KeyboardInterrupt:
                pass
            try:
                self.close()
            finally:
                micropython.kbd_intr(3)

    def close(self) -> None:
        try:
            self.stop_recording("interrupted")
        finally:
            for part in reversed(self.ordered_parts):
                part.close()
            self.server.close()
