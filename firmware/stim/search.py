"""The `search` controller."""

from micropython import const

from firmware.settings import checked
from firmware.stim import KEYS
from firmware.stim.beta import BetaController

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.stim.trains import Train

_MAX_CANDIDATES = const(256)
# Beta also falls by itself, so one good trial proves nothing.
_GOOD_TRIALS = const(2)
# Nor does a miss that may be noise: beta ended near its target, and well below the most that it has been.
_NEAR_MISSES = const(2)
_NEAR_TARGET = 1.5
_WELL_BELOW = 0.7


class Search(BetaController):
    """Tries settings in order of energy, so the first that works is the cheapest, and none stronger is tried.

    A trial begins only while beta is over its target, and is judged by its second half.
    """

    def plan(self) -> "list[Train]":
        settings, planner = self.settings, self.planner
        self._sets = planner.patterns if settings["patterns"] else [[each] for each in planner.contacts]
        full_ua = settings["amplitude_ua"]
        if full_ua is None:
            raise ValueError("stim.amplitude_ua must be set: it is the most that the search tries")
        amplitudes = self._choices(
            "search_amplitudes_ua", "amplitude_ua", [full_ua * n / 4 for n in range(1, 5)]
        )
        phases = self._choices("search_phases_us", "phase_us", [settings["phase_us"]])
        rates = self._choices("search_rates_hz", "rate_hz", [settings["rate_hz"]])
        if max(amplitudes) > full_ua:
            raise ValueError("stim.search_amplitudes_ua must not exceed stim.amplitude_ua, %g" % full_ua)
        total = len(self._sets) * len(amplitudes) * len(phases) * len(rates)
        if total > _MAX_CANDIDATES:
            raise ValueError(
                "the search has %d settings to try, and the limit is %d" % (total, _MAX_CANDIDATES)
            )
        self._candidates = self._rank([(a, p, r) for a in amplitudes for p in phases for r in rates])
        self._skipped = total - len(self._candidates)
        self._start_over()
        # The dearest, and the one that leaves the least time to sense in.
        busiest = max(self._candidates, key=lambda each: (each[3] + 1000) * each[4])
        return [self._train_for(self._candidates[-1]), self._train_for(busiest)]

    def _choices(self, key: str, like: str, default: "list[float]") -> "list[float]":
        values = self.settings[key] or default
        if None in values:
            raise ValueError("stim.%s must hold numbers" % key)
        return [checked("a value in stim." + key, value, KEYS[like]) for value in values]

    def _rank(self, choices: "list[tuple]") -> "list[tuple]":
        """(energy, set, amplitude, phase, rate) for all that the device and the guard accept."""
        ranked, refusal = [], None
        for choice in choices:
            for number in range(len(self._sets)):
                try:
                    pulses = self._train_for((0, number) + choice).pulses
                except ValueError as error:
                    refusal = refusal or error
                    continue
                # Power into one ohm, in pW. The contacts' impedances are not known.
                energy = sum(2 * p.amplitude_ua**2 * p.phase_us / p.period_us for p in pulses)
                ranked.append((energy, number) + choice)
        if refusal and not ranked:
            raise refusal
        return sorted(ranked)

    def _train_for(self, candidate: tuple) -> "Train":
        changes = {"amplitude_ua": candidate[2], "phase_us": candidate[3], "rate_hz": candidate[4]}
        return self.planner.train(self._sets[candidate[1]], None, changes)

    def armed(self, now_ms: int) -> None:
        super().armed(now_ms)
        self._start_over()

    def _start_over(self) -> None:
        self._next = self._good_trials = self._misses = 0
        self._most_uv = 0.0
        self._stage = "waiting"

    def interrupted(self, now_ms: int) -> None:
        if self._stage != "chosen":
            self._stage, self._train = "waiting", None
            self._begin_window(now_ms)

    def started(self, now_ms: int) -> None:
        if self._stage == "starting":
            self._stage = "settling"
            self._begin_window(now_ms)

    def update(self, now_ms: int) -> None:
        super().update(now_ms)
        beta_uv = self._mean_over(500 * self.settings["trial_s"], now_ms)
        if beta_uv is None:
            return
        self._most_uv = max(self._most_uv, beta_uv)
        is_low = beta_uv < self.settings["beta_high_uv"]
        if self._stage == "waiting" and not is_low:
            self._stage, self._train = "starting", self._train_for(self._candidates[self._next])
        elif self._stage == "settling":
            self._stage = "measuring"
        elif self._stage == "measuring" and self._train is not None:
            self._judge(self._train.describe(), beta_uv, is_low)

    def _judge(self, tried: "dict[str, Any]", beta_uv: float, is_low: bool) -> None:
        self.report("stim-trial", beta_uv=round(beta_uv, 2), suppressed=is_low, **tried)
        self._good_trials += is_low
        self._misses += not is_low
        if self._good_trials == _GOOD_TRIALS:
            self._stage = "chosen"
            self.report("stim-chosen", **tried)
            return
        self._stage, self._train = "waiting", None
        near_uv = min(_NEAR_TARGET * self.settings["beta_high_uv"], _WELL_BELOW * self._most_uv)
        if not is_low and (beta_uv >= near_uv or self._misses > _NEAR_MISSES):
            self._next += 1
            self._good_trials = self._misses = 0
        if self._next == len(self._candidates):
            self._stage = "exhausted"
            self.report("stim-search-failed", tried=self._next)

    def status(self, status: "dict[str, Any]") -> None:
        super().status(status)
        status["search"] = {
            "stage": self._stage,
            "rejected": self._next,
            "candidates": len(self._candidates),
            "skipped": self._skipped,
            "chosen": self._train.describe() if self._train and self._stage == "chosen" else None,
        }
