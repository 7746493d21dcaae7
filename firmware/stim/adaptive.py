"""The `adaptive` controller."""

from micropython import const

from firmware.stim.beta import BetaController

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.stim.trains import Train

_STEP_MS = const(200)
# Every change of amplitude is a new train, so changes smaller than one of these are not made.
_LEVELS = const(20)


class Adaptive(BetaController):
    """The amplitude goes from its least to its full value as beta power goes from low to high."""

    def plan(self) -> "list[Train]":
        settings, planner = self.settings, self.planner
        if len(planner.patterns) > 1:
            raise ValueError("the adaptive controller takes one set of contacts; leave out stim.patterns")
        high_uv = settings["beta_high_uv"]
        self._low_uv = high_uv / 2 if settings["beta_low_uv"] is None else settings["beta_low_uv"]
        if self._low_uv >= high_uv:
            raise ValueError("stim.beta_low_uv is %g, but must be under stim.beta_high_uv" % self._low_uv)
        full_ua = max(contact["amplitude_ua"] for contact in planner.patterns[0])
        if settings["min_amplitude_ua"] > full_ua:
            raise ValueError("stim.min_amplitude_ua must not exceed the full amplitude, %g uA" % full_ua)
        self._least = settings["min_amplitude_ua"] / full_ua
        self._share = 0.0
        self._level = 0
        return [planner.train(planner.patterns[0], None)]

    def armed(self, now_ms: int) -> None:
        super().armed(now_ms)
        self.interrupted(now_ms)

    def interrupted(self, now_ms: int) -> None:
        self._share, self._level, self._train = 0, 0, None

    def update(self, now_ms: int) -> None:
        super().update(now_ms)
        beta_uv = self._mean_over(_STEP_MS, now_ms)
        if beta_uv is None:
            return
        excess = (beta_uv**2 - self._low_uv**2) / (self.settings["beta_high_uv"] ** 2 - self._low_uv**2)
        goal = self._least + (1 - self._least) * min(1, max(0, excess))
        up, down = (_STEP_MS / 1000 / self.settings[key] for key in ("ramp_up_s", "ramp_down_s"))
        self._share += min(up, max(-down, goal - self._share))
        level = int(self._share * _LEVELS + 0.001)
        if level != self._level:
            self._level = level
            self._train = self._train_at(level)

    def _train_at(self, level: int) -> "Train | None":
        try:
            train = (
                self.planner.train(self.planner.patterns[0], None, None, level / _LEVELS) if level else None
            )
        except ValueError:
            return None  # below the device's smallest step
        if train and self._train and train.describe() == self._train.describe():
            return self._train
        return train

    def status(self, status: "dict[str, Any]") -> None:
        super().status(status)
        status["share"] = self._level / _LEVELS
