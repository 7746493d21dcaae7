"""Arming, and everything that ends it: commands, silence, alarms and faults."""

from micropython import const

from drivers.board import load
from drivers.ticks import ticks_diff, ticks_ms
from firmware import memory
from firmware.errors import explain
from firmware.part import Part
from firmware.settings import checked, resolve_section
from firmware.stim import DEVICES, KEYS, controllers, states, with_defaults
from firmware.stim.guard import Guard
from firmware.stim.history import History
from firmware.stim.loop import Loop
from firmware.stim.trains import PULSE_KEYS, Planner

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.front_end import FrontEnd
    from firmware.node import Node
    from firmware.pipeline import Pipeline
    from firmware.recording import Recording
    from firmware.session import Session

    Json = dict[str, Any]

_TIMERS_EVERY_MS = const(20)
_AREA = "stim.electrode_area_mm2"

# A change of settings makes a new part. These stay, so that it cannot clear a fault, reset the dose, or
# describe another electrode.
_history: "History | None" = None
_first_armed_with: "Json" = {}


def _wiring_of(stim: "Json", front_end: "Json") -> "Json":
    """The settings that say what is wired on. With other pins, a chip would get other commands."""
    is_pin = stim["device"] == "ttl"
    wiring = {"front_end." + key: front_end[key] for key in front_end if "_pin" in key and not is_pin}
    for key in ("device", "pin", "electrode_area_mm2") + (("amplitude_ua",) if is_pin else ()):
        wiring["stim." + key] = stim[key]
    return wiring


def _check_wiring(wiring: "Json", wired: "Json", source: str) -> None:
    """Refuse settings that describe other hardware than `wired` does. A smaller electrode is safe."""
    for key in sorted(wired, reverse=True):
        value, fixed = wiring.get(key), wired[key]
        if value != fixed and (key != _AREA or (value and fixed and value > fixed * 1.000001)):
            raise ValueError(
                "%s is %s, but the node was %s with %s; only `neurotap flash` can change that"
                % (key, value, source, fixed)
            )


class Stimulation(Part):
    def __init__(self, node: "Node", settings: "Json") -> None:
        global _history
        self._history = _history = _history or History(node.board.name)
        self._machine = _history.machine
        self._node = node
        self._settings = settings
        self._loop: Loop | None = None
        # For the recording that may be about to start. It holds a whole pipeline, so it is not kept for long.
        self._planned: Loop | None = None
        self._described: Json = {}
        # The sessions that have armed or asked for a train. Their silence ends the arming.
        self._keepers: list[Session] = []
        self._armed_ms = self._heard_ms = self._timed_ms = 0
        self._autonomous_ms: int | None = None
        self._own_recording: Recording | None = None
        self._limits = resolve_section("limits", node.installed.get("limits", {}))

    def _build(self, front_end: "FrontEnd", pipeline: "Pipeline | None") -> Loop:
        node, settings = self._node, self._settings
        area_mm2 = self._checked_area()
        module, chip, _, _ = DEVICES[settings["device"]]
        if chip not in (None, node.settings["front_end"]["chip"]):
            raise ValueError("stim.device is %s, which needs front_end.chip = %s" % (chip, chip))
        detect = node.parts.get("detect") if pipeline else None
        if pipeline:
            controllers.check_detector(settings["controller"], getattr(detect, "kind", None))
        device = load(module).create(node.board, settings, front_end)
        ledger = self._history.sham_ledger if settings["sham"] else self._history.ledger
        guard = Guard(self._limits, area_mm2, device, ledger)
        return Loop(settings, Planner(settings, device, guard), self._machine, pipeline, detect)

    def _checked_area(self) -> "float | None":
        """The electrode's area, if the settings agree with all that the node knows of its wiring."""
        settings, installed = self._node.settings, self._node.installed
        wiring = _wiring_of(self._settings, settings["front_end"])
        wired, source = _first_armed_with, "armed"
        if "stim" in installed:
            stim, front_end = (
                resolve_section(name, installed.get(name, {})) for name in ("stim", "front_end")
            )
            wired, source = _wiring_of(with_defaults(stim), front_end), "installed"
        elif wiring["stim.device"] == "ttl":
            for key in ("current_ua", "charge_nc", "electrode_area_mm2", "dose_uc_per_hour"):
                if self._limits[key] is not None:
                    raise ValueError(
                        "limits.%s depends on what the ttl pin drives; install stim with `neurotap flash`"
                        % key
                    )
        _check_wiring(wiring, wired, source)
        button, key = installed.get("inputs", {}).get("button_pin"), "inputs.button_pin"
        if button is not None:
            _check_wiring({key: settings.get("inputs", {}).get("button_pin")}, {key: button}, "installed")
        return wiring[_AREA] or wired.get(_AREA)

    def attach(self, pipeline: "Pipeline") -> None:
        self._end(states.DISARM, "settings-changed")
        self._loop = self._planned = None
        self._planned = self._build(pipeline.front_end, pipeline)
        pipeline.notes["stim"] = self._described = self._describe(self._planned)
        if controllers.is_closed_loop(self._settings["controller"]):
            frames = pipeline.chunk_frames if pipeline.watcher else pipeline.block_frames
            self._described["senses_every_ms"] = round(1000 * frames / pipeline.raw.rate_hz, 2)

    def _describe(self, loop: Loop) -> "Json":
        delivered = []
        for train in loop.controller.trains[: 1 if self._settings["controller"] == "search" else None]:
            delivered.append(train.describe())
            delivered[-1]["charge_nc"] = round(max(pulse.charge_nc() for pulse in train.pulses), 4)
            delivered[-1]["pulses"] = None if train.is_open else train.count
        return {"delivered": delivered, "limits": loop.planner.guard.describe()}

    def before_recording(self) -> None:
        self._end(states.DISARM, "recording-started")
        # The loop is about to be built again, on a heap that has no large piece to spare.
        if self._node.recording is None:
            memory.prepare_to_load()

    def started(self, recording: "Recording") -> None:
        self._loop, self._planned = self._planned, None

    def stopping(self, reason: str) -> None:
        self._end(states.DISARM, "recording-ended")
        self._loop = None

    def is_armed(self) -> bool:
        return self._machine.is_armed()

    def alarm(self, cause: str) -> bool:
        was_armed = self._machine.is_armed()
        self._end(states.FAIL, cause)
        return was_armed

    def failed(self, message: str) -> None:
        self._end(states.FAIL, "exception")

    def close(self) -> None:
        self._end(states.DISARM, "closed")
        if self._loop is not None:
            self._loop.release()

    def _end(self, happening: str, reason: str) -> None:
        """Stop stimulating, and disarm or latch a fault. If stopping itself goes wrong, that is a fault."""
        loop = self._loop
        if loop is None or not self._machine.is_armed():
            return
        fault: str | None = "exception"
        try:
            fault = loop.halt(reason)
        finally:
            if fault and happening == states.DISARM:
                happening, reason = states.FAIL, fault
            self._machine.take(happening, reason)
            self._history.retain()
            memory.keep_compact(self._node.recording is None)
        loop.report("stim-disarmed" if happening == states.DISARM else "stim-fault", reason=reason)

    def poll(self, now_ms: int) -> None:
        node = self._node
        self._planned = None
        is_due = not 0 <= ticks_diff(now_ms, self._timed_ms) < _TIMERS_EVERY_MS
        if is_due:
            self._timed_ms = now_ms
            self._history.ledger.advance()
        if self._loop is not None and self._machine.is_armed():
            lapse = self._lapse() if is_due else None
            fault = None if lapse else self._loop.poll()
            if lapse or fault:
                self._end(states.FAIL if fault else states.DISARM, fault or lapse or "")
        elif self._own_recording is not None:
            recording, self._own_recording = self._own_recording, None
            if node.recording is recording:
                node.stop_recording("stopped")

    def _lapse(self) -> "str | None":
        now_ms = ticks_ms()
        if self._autonomous_ms is not None:
            return "time-limit" if ticks_diff(now_ms, self._armed_ms) >= self._autonomous_ms else None
        receiver = self._node.server.receiver if self._node.recording else None
        silence_ms = ticks_diff(now_ms, self._heard_ms)
        for session in self._keepers + [receiver] if receiver else self._keepers:
            if 0 <= ticks_diff(now_ms, session.heard_ms) < silence_ms:
                self._heard_ms = session.heard_ms
                silence_ms = ticks_diff(now_ms, session.heard_ms)
        return "host-silent" if silence_ms > 1000 * self._limits["host_silence_s"] else None

    def _keep(self, session: "Session") -> None:
        self._keepers = [each for each in self._keepers[-2:] if each is not session] + [session]
        self._heard_ms = ticks_ms()

    def status(self, status: "Json") -> None:
        stim = status["stim"] = {
            "state": self._machine.state,
            "reason": self._machine.reason,
            "device": self._settings["device"],
            "controller": self._settings["controller"],
            "sham": self._settings["sham"],
            "dose_uc": self._history.ledger.dose_nc() / 1000,
        }
        loop = self._loop
        if loop is not None:
            stim["trains"] = loop.trains
            loop.controller.status(stim)
        if self._machine.is_armed():
            if self._autonomous_ms is None:
                stim["host_silence_s"] = self._limits["host_silence_s"]
            else:
                stim["autonomous_s"] = (self._autonomous_ms - ticks_diff(ticks_ms(), self._armed_ms)) / 1000

    def command_stim_status(self, request: "Json", session: "Session") -> "Json":
        status: Json = {}
        self.status(status)
        status["stim"].update(self._described)
        status["stim"]["last_train"] = self._loop and self._loop.last_train
        return status["stim"]

    def command_stim_disarm(self, request: "Json", session: "Session") -> "Json":
        self._end(states.DISARM, "command")
        return self.command_stim_status(request, session)

    def command_stim_clear(self, request: "Json", session: "Session") -> "Json":
        if self._machine.take(states.CLEAR, "cleared"):
            self._history.retain()
            if self._loop is not None:
                self._loop.report("stim-cleared")
        return self.command_stim_status(request, session)

    def command_stim_arm(self, request: "Json", session: "Session") -> "Json":
        return self._serve(self._arm, "arm", request, session)

    def command_stim_train(self, request: "Json", session: "Session") -> "Json":
        return self._serve(self._train, "manual", request, session)

    def _serve(self, action: "Any", cause: str, request: "Json", session: "Session") -> "Json":
        """Run a command that can cause output. A refusal is logged, and any other exception is a fault."""
        try:
            if self._machine.state == states.FAULT:
                raise ValueError(
                    "a fault is latched (%s); see to its cause, then clear it" % self._machine.reason
                )
            action(request, session)
        except ValueError as error:
            if self._loop is not None:
                self._loop.report("stim-refused", cause=cause, reason=explain(error))
            raise
        except Exception:
            self._end(states.FAIL, "exception")
            raise
        self._keep(session)
        return self.command_stim_status(request, session)

    def _arm(self, request: "Json", session: "Session") -> None:
        node = self._node
        rule = (None, float, 0.001, self._limits["autonomous_s"])
        autonomous_s = checked("autonomous_s", request.get("autonomous_s"), rule)
        for part in node.ordered_parts:
            for cause in part.alarms:
                raise ValueError("the node cannot be armed now: " + cause)
        if not self._machine.is_armed():
            loop = self._loop = self._loop_to_arm(session)
            if not (self._settings["sham"] or _first_armed_with):
                _first_armed_with.update(_wiring_of(self._settings, node.settings["front_end"]))
            self._machine.take(states.ARM)
            self._history.retain()
            # Frequent collections could hold the main loop up for longer than a train's lease.
            memory.keep_compact(False)
            try:
                loop.arm()
            except BaseException:
                self._end(states.FAIL, "exception")
                raise
        self._armed_ms = ticks_ms()
        self._autonomous_ms = None if autonomous_s is None else int(1000 * autonomous_s)
        if self._loop is not None:
            self._loop.report("stim-armed", autonomous_s=autonomous_s, sham=self._settings["sham"])

    def _loop_to_arm(self, session: "Session") -> Loop:
        """The recording's loop. Without a recording, sampling is started only if the loop needs it."""
        node = self._node
        if node.plan is None:
            raise ValueError(node.error)
        if node.recording is None:
            if not controllers.is_closed_loop(self._settings["controller"]):
                loop = self._build(node.front_end, None)
                if not loop.planner.device.needs_sampling:
                    return loop
            node.server.check_not_taken(session)
            node.start_recording()
            node.server.receiver = None
            self._own_recording = node.recording
        if self._loop is None:
            raise ValueError("the recording has no stimulator")
        return self._loop

    def _train(self, request: "Json", session: "Session") -> None:
        loop = self._loop
        if loop is None or not self._machine.is_armed():
            raise ValueError("the node is disarmed (%s); arm it first" % self._machine.reason)
        planner = loop.planner
        changes = {}
        for key in request:
            if key not in PULSE_KEYS + ("command", "train_s", "contacts"):
                raise ValueError("a train has no setting called " + key[:40])
            if key in KEYS and request[key] is not None:
                changes[key] = checked(key, request[key], KEYS[key])
        if "amplitude_ua" in changes and not planner.is_source:
            raise ValueError("a ttl pin cannot set the external stimulator's amplitude")
        channels = changes.pop("contacts", None)
        contacts = planner.patterns[loop.trains % len(planner.patterns)]
        if channels is not None:
            contacts = planner.pattern(channels)
        loop.deliver(planner.train(contacts, changes.pop("train_s", self._settings["train_s"]), changes))
