"""The closed loop: steps the state machine, and is the only code that starts a train."""

import micropython
from micropython import const

from drivers.board import load
from drivers.ring import COUNT_MASK
from drivers.stimulator import LEASE_MS, OUTPUT_ENDS_MS
from drivers.ticks import ticks_add, ticks_diff, ticks_ms, ticks_us
from firmware.stim import controllers, states
from firmware.stim.guard import train_charge_nc, train_length_us
from firmware.stim.sensing import Sensing

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.stimulator import Stimulator
    from firmware.pipeline import Pipeline
    from firmware.stim.states import Machine
    from firmware.stim.trains import Planner, Train

_RETRY_MS = const(100)
_LONGEST_TURN_MS = const(90)
_CYCLES_PER_SECOND = const(16_000_000)  # much of it for collecting garbage on a full heap


class Loop:
    """Serves one recording, or without a pipeline, stimulation while nothing is recorded."""

    def __init__(
        self,
        settings: "dict[str, Any]",
        planner: "Planner",
        machine: "Machine",
        pipeline: "Pipeline | None",
        detect: "Any",
    ) -> None:
        self.planner = planner
        self.pipeline = pipeline
        self.trains = 0
        self.last_train: dict[str, Any] | None = None
        self._settings = settings
        self._machine = machine
        self._guard = planner.guard
        self._output: Stimulator = load("firmware.stim.sham").Sham() if settings["sham"] else planner.device
        self._detector = detect and detect.detector
        self.controller = controllers.create(settings, planner, self._detector, detect and detect.kind)
        self.controller.report = self.report
        # The loaded train, the pulses that the guard granted it, and the frames that it hides.
        self._train = self.controller.trains[0]
        self._count = self._blank_frames = 0
        self._is_own = False
        self._stop_reason: str | None = None
        # The interrupt and the main loop hand the loaded train to each other with these two flags.
        self._is_primed = self._has_fired = False
        self._alive_ms = self._turn_ms = self._started_ms = self._started_us = self._until_ms = 0
        self._started_position = self._started_index = self._crossing = 0
        self._primed_index = 0
        # When the lease of a train was last renewed in time.
        self._renewed_ms = 0
        self._detections: list[int] = []
        self._answered: list[int] = []
        self._in_interrupt = self.controller.trigger == "threshold"
        self._sensing: Sensing | None = None
        if pipeline is not None:
            self._attach(pipeline)

    def _attach(self, pipeline: "Pipeline") -> None:
        controller = self.controller
        self._sensing = Sensing(pipeline, self._detector, self.planner.device, self._settings["blank_ms"])
        self._sensing.prepare(controller.trains, controller.block_ms, controller.senses_between_pulses)
        self._sensing.on_block = self._show_life
        pipeline.costs["stimulation"] = _CYCLES_PER_SECOND
        if controller.trigger:
            pipeline.listeners.append(self._hear)
        if self._in_interrupt:
            self._detector.watch(self._cross, self.planner.device.watch_every_us)
        self._sensing.enlarge_ring()

    def report(self, kind: str, **fields: "Any") -> None:
        if self.pipeline is not None:
            self.pipeline.report(kind, **fields)

    def _index_now(self) -> int:
        return self.pipeline.index_of(self.pipeline.front_end.position()) if self.pipeline else 0

    def arm(self) -> None:
        now_ms = self._alive_ms = self._turn_ms = ticks_ms()
        self._detections.clear()
        self.controller.armed(now_ms)
        if self._sensing:
            self._sensing.armed(now_ms)
        self._output.enable()

    def halt(self, reason: str) -> "str | None":
        """End all output, whatever the state. Returns any fault that the device has to report."""
        try:
            self.release()
        except BaseException:
            # Ctrl-C may have cut it short, and what comes next may stop the hardware that paces a pulse.
            self.release()
            raise
        finally:
            self._note_start()
            if self._machine.state == states.STIMULATING:
                self._stop_reason = reason
                self._note_end()
            self._guard.ledger.expect(0)
        return self._output.fault()

    def release(self) -> None:
        """Let go of the stimulator. Safe to repeat."""
        self._is_primed = False
        self._output.disable()

    def poll(self) -> "str | None":
        """One turn while armed. Returns the name of a fault, on which the caller halts the loop."""
        now_ms = self._alive_ms = self._turn_ms = ticks_ms()
        machine, controller = self._machine, self.controller
        sensing = self._sensing
        if self._in_interrupt and sensing and not sensing.check(now_ms) and sensing.is_behind():
            # Logging a train is slow, and can wait until the ring is safe.
            self._show_life()
            return self._output.fault()
        self._note_start()
        controller.update(now_ms)
        fault = self._output.fault() or controller.fault or (sensing and sensing.check(now_ms))
        if fault:
            return fault
        if machine.state == states.STIMULATING and not self._keep_going():
            self._note_end()
            if self._stop_reason == "stalled":
                return "stalled"
            if self._in_interrupt:
                return None  # loading the next train is slow too
        if machine.state == states.RECOVERING and self._is_time_up():
            machine.take(states.TIME_UP)
            self._wait_ms(self._refractory_ms())
        if machine.state == states.REFRACTORY and self._is_time_up():
            machine.take(states.TIME_UP)
        if machine.state == states.SENSING or (machine.state == states.LOCKED_OUT and self._is_time_up()):
            self._prepare(now_ms)
        while self._detections:
            self._answer(self._detections.pop(0), now_ms)
        if self._is_primed and controller.is_due():
            self._start_now(controller.trigger or self._settings["controller"])
        return None

    def _show_life(self) -> None:
        """After a garbage collection the main loop first catches up with the ring, and that is no hang."""
        now_ms = ticks_ms()
        if 0 <= ticks_diff(now_ms, self._turn_ms) < _LONGEST_TURN_MS:
            self._alive_ms = now_ms
            if (self._has_fired or self._machine.state == states.STIMULATING) and not self._stop_reason:
                self._output.refresh()
                self._renewed_ms = now_ms

    def _wait_ms(self, duration_ms: float) -> None:
        self._until_ms = ticks_add(ticks_ms(), int(duration_ms))

    def _is_time_up(self) -> bool:
        return ticks_diff(ticks_ms(), self._until_ms) >= 0

    def _refractory_ms(self) -> float:
        if self._is_own and self.controller.trigger is None:
            # One train follows another, and the join must not be quicker than their rate.
            return self._train.pulses[0].period_us / 1000 + 1
        given_s = self._settings["refractory_s"]
        return 1000 * (self.controller.refractory_s if given_s is None else given_s)

    def _prepare(self, now_ms: int) -> None:
        """Load the train that the controller wants, if the guard allows it, or else lock out."""
        if self._is_primed or self._has_fired or not (self._output.catch_up() and self._guard.is_rested()):
            return
        machine, controller = self._machine, self.controller
        train = controller.wanted()
        count, limit = 0, controller.lockout
        if train is not None and not limit:
            count, limit = self._granted(train, controller.trigger is not None)
        if limit:
            self._wait_ms(_RETRY_MS)
            controller.interrupted(now_ms)
            if machine.take(states.LIMIT, limit):
                self.report("stim-locked-out", reason=limit)
        elif train is not None:
            if machine.take(states.RELEASE):
                self.report("stim-released")
            if self._load(train, count, True):
                self._alive_ms = ticks_ms()
                self._is_primed = True

    def _granted(self, train: "Train", may_wait: bool) -> "tuple[int, str | None]":
        """The pulses that the guard grants, or the limit that refuses them."""
        allowed, limit = self._guard.allowance(train.pulses, may_wait)
        if allowed >= (1 if train.is_open else train.count):
            return min(allowed, train.count), None
        return 0, limit

    def _load(self, train: "Train", count: int, is_own: bool) -> bool:
        """False if the stimulator needs more turns before the train can start."""
        self._guard.ledger.expect(train_charge_nc(train.pulses, count))
        self._output.load(train.pulses)
        self._train, self._count, self._is_own, self._stop_reason = train, count, is_own, None
        if self._sensing:
            self._blank_frames = self._sensing.whole_frames(train, count)
        self._primed_index = self._index_now()
        return self._output.catch_up()

    def deliver(self, train: "Train") -> None:
        """Start a manual train. Raises ValueError if it is refused."""
        self._is_primed = False
        self._note_start()
        if self._machine.state != states.SENSING:
            raise ValueError(
                "the node is %s, and takes a train only while it is sensing" % self._machine.state
            )
        if self._sensing and self._sensing.fault:
            raise ValueError("the signal is not sound (%s)" % self._sensing.fault)
        count, limit = self._granted(train, False)
        if limit:
            raise ValueError("the %s limit does not allow this train yet" % limit)
        self._load(train, count, False)
        while not self._output.catch_up():
            pass
        self._start_now("manual")

    @micropython.native
    def _cross(self, position: int, channel: int) -> None:
        """Hard interrupt: the threshold was crossed. Starts the train that the guard has already allowed."""
        stale_ms = (ticks_ms() - self._alive_ms) & COUNT_MASK
        if self._is_primed and stale_ms < LEASE_MS:
            self._is_primed, self._has_fired = False, True
            self._output.start(self._count, stale_ms)
            self._crossing = position
            self._mark_start()

    def _mark_start(self) -> None:
        """Hard interrupt, or the main loop."""
        self._started_us, self._started_ms = ticks_us(), ticks_ms()
        if self.pipeline is not None:
            self._started_position = self.pipeline.front_end.position()
        if self._in_interrupt:
            self._detector.blank(self._started_position, self._blank_frames)

    def _start_now(self, cause: str, **fields: "Any") -> None:
        self._is_primed, self._has_fired = False, True
        try:
            self._output.start(self._count, 0)
        finally:
            self._mark_start()
        self._note_start(cause, **fields)

    def _note_start(self, cause: "str | None" = None, **fields: "Any") -> None:
        """Catch up with a train that has started. Without a `cause`, the interrupt started it."""
        if not self._has_fired:
            return
        self._has_fired = False
        self._machine.take(states.TRIGGER)
        self.trains += 1
        if self._is_own:
            self.controller.started(self._started_ms)
        pipeline = self.pipeline
        if pipeline is None or self._sensing is None:
            return
        if cause is None:
            cause, fields["detected_index"] = "threshold", pipeline.index_of(self._crossing)
            fields["latency_us"] = self._us_since_sample(pipeline, fields["detected_index"])
            self._answered.append(self._crossing)
            del self._answered[:-8]
        index = self._started_index = pipeline.index_of(self._started_position)
        self._sensing.began(self._train, self._count, index, self._in_interrupt)
        fields.update(self._train.describe())
        self.controller.status(fields)
        fields.pop("search", None)
        pipeline.emit(
            "stim-start", index, cause=cause, pulses=self._count, sham=self._settings["sham"], **fields
        )

    def _us_since_sample(self, pipeline: "Pipeline", index: int) -> int:
        numerator, denominator = pipeline.raw.info["rate"]
        sampled_us = pipeline.front_end.started_ticks_us + index * denominator * 1_000_000 // numerator
        return ticks_diff(self._started_us, sampled_us & COUNT_MASK)

    def _keep_going(self) -> bool:
        output = self._output
        if self._train.is_open and not self._stop_reason and self.controller.wanted() is not self._train:
            self._stop_reason = "changed"
            output.stop()
        if not self._stop_reason:
            output.refresh()
        if not output.running():
            return False
        self._renewed_ms = ticks_ms()
        return True

    def _note_end(self) -> None:
        train, count = self._train, self._count
        try:
            count = min(count, self._output.delivered())
        finally:
            self._guard.book(train.pulses, count, self._started_ms)
            self._machine.take(states.TRAIN_OVER)
        periods = count + self._output.skipped
        # The count does not show a last pulse that was cut short, which can befall a long one on a pin.
        longest_ms = max(0, ticks_diff(self._renewed_ms, self._started_ms)) + OUTPUT_ENDS_MS
        is_cut = periods < self._count or 1000 * longest_ms < train_length_us(train.pulses, count)
        if is_cut and not self._stop_reason:
            self._stop_reason = "stalled"
        if self._is_own:
            self.controller.ended(ticks_ms())
        self.last_train = fields = train.describe()
        fields["pulses"], fields["sham"] = count, self._settings["sham"]
        fields["charge_nc"] = round(train_charge_nc(train.pulses, count), 3)
        fields["ended"] = self._stop_reason if is_cut else "complete"
        if periods > count:
            fields["skipped"] = periods - count
        self._wait_ms(0)
        pipeline = self.pipeline
        if pipeline is not None and self._sensing is not None:
            frames_per_us = pipeline.raw.rate_hz / 1e6
            frames = 1 + int(train_length_us(train.pulses, periods) * frames_per_us) if count else 0
            pipeline.emit("stim-train", self._started_index, frames=frames, **fields)
            blind_frames = self._sensing.ended(train, periods) - self._index_now()
            if not train.is_open:
                self._wait_ms(blind_frames / frames_per_us / 1000)

    def _hear(self, kind: str, sample_index: int, fields: "dict[str, Any]") -> None:
        if kind == self.controller.trigger and self._machine.is_armed():
            self._detections.append(sample_index)

    def _answer(self, index: int, now_ms: int) -> None:
        """Every detection gets a train, or an event that says why not."""
        self.controller.detected(now_ms)
        machine, trigger = self._machine, self.controller.trigger or ""
        if index & COUNT_MASK in self._answered:
            return
        if self._is_primed and index >= self._primed_index and not self._in_interrupt:
            self._start_now(trigger, detected_index=index)
        else:
            reason = "not-ready" if machine.state == states.SENSING else machine.reason or machine.state
            self.report("stim-refused", cause=trigger, reason=reason, detected_index=index)
