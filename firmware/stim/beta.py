"""What the controllers that follow beta share: `adaptive` and `search`."""

from micropython import const

from drivers.ticks import ticks_diff
from firmware.stim.controllers import Controller

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.stim.trains import Planner, Train

# Without a reading for this long, the loop is open.
_BLIND_MS = const(3000)


class BetaController(Controller):
    senses_between_pulses = True
    block_ms = 50

    def __init__(self, settings: "dict[str, Any]", planner: "Planner", detector: "Any") -> None:
        if not planner.is_source:
            raise ValueError(
                "stim.controller = %s needs a device that sets the current" % settings["controller"]
            )
        if settings["beta_high_uv"] is None:
            raise ValueError("stim.beta_high_uv must be set: it is the level to keep beta under")
        if len({contact["rate_hz"] for contact in planner.contacts}) > 1:
            raise ValueError("to sense between the pulses, all of stim.contacts must have the same rate")
        super().__init__(settings, planner, detector)
        self._train: Train | None = None
        self._beta_uv: float | None = None
        self._index = -1
        self._read_ms = 0
        self._begin_window(0)

    def armed(self, now_ms: int) -> None:
        self._train = self.fault = None
        self._read_ms = now_ms
        self._begin_window(now_ms)

    def _begin_window(self, now_ms: int) -> None:
        self._window_ms = now_ms
        self._power_sum = 0.0
        self._readings = 0

    def _mean_over(self, window_ms: float, now_ms: int) -> "float | None":
        """Beta's amplitude, from its mean power, once the window has passed. The next one then begins."""
        if not self._readings or ticks_diff(now_ms, self._window_ms) < window_ms:
            return None
        self._beta_uv = (self._power_sum / self._readings) ** 0.5
        self._begin_window(now_ms)
        return self._beta_uv

    def update(self, now_ms: int) -> None:
        detector = self.detector
        if detector.index != self._index and detector.amplitude is not None:
            self._index, self._read_ms = detector.index, now_ms
            self._power_sum += detector.amplitude**2
            self._readings += 1
        if ticks_diff(now_ms, self._read_ms) > _BLIND_MS:
            self.fault = "bad-data"

    def wanted(self) -> "Train | None":
        return self._train

    def status(self, status: "dict[str, Any]") -> None:
        status["beta_uv"] = self._beta_uv
