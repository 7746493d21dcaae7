"""Controllers decide which train is wanted, and when. They never touch the stimulator."""

from drivers.board import load
from drivers.ticks import ticks_diff

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from firmware.stim.trains import Planner, Train

_DETECTORS = {
    "responsive": ("threshold", "fast-ripple", "seizure"),
    "adaptive": ("beta",),
    "search": ("beta",),
}


class Controller:
    """The `manual` controller, which wants nothing by itself. The others build on it."""

    # The kind of event that starts the wanted train. With None, it starts at once.
    trigger: "str | None" = None
    # Why no train may start now, if so.
    lockout: "str | None" = None
    # Why it can no longer be trusted to decide, if so.
    fault: "str | None" = None
    # Whether the detector has to see between the pulses.
    senses_between_pulses = False
    refractory_s = 0.0
    # The longest that samples may wait for the detector.
    block_ms = 1000
    # Set by the loop: report(kind, **fields) adds an event at the present sample.
    report: "Callable[..., None]"

    def __init__(self, settings: "dict[str, Any]", planner: "Planner", detector: "Any") -> None:
        self.settings = settings
        self.planner = planner
        self.detector = detector
        # What the settings come to, pattern by pattern.
        self.trains = self.plan()
        self._turn = 0

    def plan(self) -> "list[Train]":
        return [self.planner.train(pattern, self.settings["train_s"]) for pattern in self.planner.patterns]

    def pattern_number(self) -> int:
        return self._turn % len(self.planner.patterns)

    def armed(self, now_ms: int) -> None:
        self._turn = 0

    def update(self, now_ms: int) -> None:
        """Called on every turn of the main loop while armed."""

    def wanted(self) -> "Train | None":
        """The train to start, or to go on with. An open train stops when this is no longer it."""
        return None

    def is_due(self) -> bool:
        """Whether the wanted train starts without waiting for its trigger."""
        return self.trigger is None

    def detected(self, now_ms: int) -> None:
        """An event of the trigger's kind came, whatever was done about it."""

    def started(self, now_ms: int) -> None:
        self._turn += 1

    def ended(self, now_ms: int) -> None:
        """Its train is over."""

    def interrupted(self, now_ms: int) -> None:
        """The guard has locked it out."""

    def status(self, status: "dict[str, Any]") -> None:
        """Add to the status of stimulation."""


class Continuous(Controller):
    def plan(self) -> "list[Train]":
        patterns = self.planner.patterns
        return super().plan() if len(patterns) > 1 else [self.planner.train(patterns[0], None)]

    def wanted(self) -> "Train":
        return self.trains[self.pattern_number()]


class Responsive(Controller):
    """A train for each detection. An episode ends after `episode_gap_s` of looking without one."""

    def __init__(self, settings: "dict[str, Any]", planner: "Planner", detector: "Any", kind: str) -> None:
        super().__init__(settings, planner, detector)
        self.trigger = kind
        # The seizure detector decides four times a second, and needs seconds to see that a train has worked.
        self.refractory_s, self.block_ms = (4, 100) if kind == "seizure" else (1, 25)
        self._episode_trains = 0
        self._is_stimulating = False
        self._active_ms = 0

    def armed(self, now_ms: int) -> None:
        super().armed(now_ms)
        self._episode_trains, self._is_stimulating, self.lockout = 0, False, None

    def update(self, now_ms: int) -> None:
        if not self._episode_trains:
            return
        if self._is_stimulating or self.is_due():
            self._active_ms = now_ms
        elif ticks_diff(now_ms, self._active_ms) > 1000 * self.settings["episode_gap_s"]:
            self._episode_trains, self.lockout = 0, None

    def wanted(self) -> "Train":
        return self.trains[self.pattern_number()]

    def is_due(self) -> bool:
        return self.trigger == "seizure" and self.detector.active

    def detected(self, now_ms: int) -> None:
        self._active_ms = now_ms

    def started(self, now_ms: int) -> None:
        super().started(now_ms)
        self._is_stimulating = True
        self._episode_trains += 1
        if self._episode_trains >= self.settings["trains_per_episode"]:
            self.lockout = "episode"

    def ended(self, now_ms: int) -> None:
        self._is_stimulating, self._active_ms = False, now_ms

    def status(self, status: "dict[str, Any]") -> None:
        status["episode_trains"] = self._episode_trains


def check_detector(name: str, kind: "str | None") -> None:
    if name in _DETECTORS and kind not in _DETECTORS[name]:
        raise ValueError(
            "stim.controller is %s, which needs detect.kind = %s" % (name, " or ".join(_DETECTORS[name]))
        )


def is_closed_loop(name: str) -> bool:
    return name in _DETECTORS


def create(settings: "dict[str, Any]", planner: "Planner", detector: "Any", kind: "Any") -> Controller:
    name = settings["controller"]
    if name == "responsive":
        return Responsive(settings, planner, detector, kind)
    if name in _DETECTORS:
        module = load("firmware.stim." + name)
        return (module.Adaptive if name == "adaptive" else module.Search)(settings, planner, detector)
    return (Continuous if name == "continuous" else Controller)(settings, planner, detector)
