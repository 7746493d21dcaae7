"""The safety guard: every limit on what is delivered. No train starts without its allowance.

It judges lists of pulses, and knows nothing of controllers, commands or hardware.
docs/safety.md gives the source of each limit.
"""

import math

from micropython import const

from drivers.ticks import ticks_diff, ticks_ms

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from drivers.stimulator import Pulse, Stimulator

_MICROELECTRODE_MM2 = 0.01
_MICROELECTRODE_NC = 2
_CURRENT_SOURCE_DUTY_CYCLE = 0.5
# The default dose is an hour at the charge limit and at this rate, above which therapy gains nothing.
_DOSE_RATE_HZ = const(185)
# Single precision must not refuse a value that equals its limit.
_TOLERANCE = 1.000001
_TICK_ERROR_MS = const(2)
# From an allowance to the first pulse, which is the time that a stimulator may take to load.
_LOADING_MS = const(100)
_UNLIMITED = const(0x3FFFFFFF)


class Ledger:
    """What has been delivered."""

    def __init__(self) -> None:
        # Called when `most_nc` may have changed.
        self.on_change: Callable[[], None] = lambda: None
        self._granted_nc = 0
        # Since the last train ended, and the pause that its pulses need before any other.
        self.rested_ms = _UNLIMITED
        self.rest_needed_ms = 0.0
        # The length of the last train, from the start of the first that led up to it without a pause.
        self.run_ms = 0
        # Newest last. One more than an hour has, because the newest minute has only just begun.
        self._minutes_nc = [0] * 61
        self._minute_ms = 0
        self._seen_ms = ticks_ms()

    def advance(self) -> None:
        now_ms = ticks_ms()
        # Ticks that wrapped unseen count as less time than has passed, which only delays a release.
        elapsed_ms = max(0, ticks_diff(now_ms, self._seen_ms))
        self._seen_ms = now_ms
        self.rested_ms = min(_UNLIMITED, self.rested_ms + elapsed_ms)
        minutes, self._minute_ms = divmod(self._minute_ms + elapsed_ms, 60_000)
        for _ in range(min(minutes, 61)):
            self._minutes_nc.pop(0)
            self._minutes_nc.append(0)
        if minutes:
            self.on_change()

    def expect(self, charge_nc: float) -> None:
        """A train of this charge may start, and a reset could come before it is added."""
        self._granted_nc = math.ceil(charge_nc)
        self.on_change()

    def add(self, charge_nc: float) -> None:
        self._minutes_nc[-1] += math.ceil(charge_nc)
        self.expect(0)

    def most_nc(self) -> int:
        return sum(self._minutes_nc) + self._granted_nc

    def dose_nc(self) -> int:
        self.advance()
        return sum(self._minutes_nc)


def train_charge_nc(pulses: "list[Pulse]", count: int) -> float:
    """The first-phase charge of the contact that gets most, in `count` periods of the first pulse."""
    return max(
        pulse.charge_nc() * math.ceil(count * (pulses[0].period_us / pulse.period_us)) for pulse in pulses
    )


def train_length_us(pulses: "list[Pulse]", count: int) -> float:
    """From the first edge to the last."""
    return (count - 1) * pulses[0].period_us + max(pulse.length_us() for pulse in pulses)


def pulses_within(pulses: "list[Pulse]", length_us: float) -> int:
    return 1 + math.floor((length_us - train_length_us(pulses, 1)) / pulses[0].period_us)


def _lowest(*limits: "float | None") -> "Any":
    given = [limit for limit in limits if limit is not None]
    return min(given) if given else None


def _down(value: float) -> str:
    """Three digits of a value, never more than it is."""
    if value <= 0:
        return "0"
    step = min(1, 10 ** (math.floor(math.log(value) / math.log(10)) - 2))
    return "%g" % (int(value / step * 1.0000005) * step)


def _require(what: str, value: float, limit: "float | None", unit: str, advice: str, scaled: float) -> None:
    """`advice` names the setting that is now `scaled`, and to which `value` is proportional."""
    if limit is not None and not value <= limit * _TOLERANCE:
        raise ValueError(
            "%s is %g%s, and the limit is %g%s; %s = %s would pass"
            % (what, value, unit, limit, unit, advice, _down(scaled * limit / value))
        )


class Guard:
    def __init__(
        self, limits: "dict[str, Any]", area_mm2: "float | None", device: "Stimulator", ledger: Ledger
    ) -> None:
        self.ledger = ledger
        self._installed = limits
        self._checked: list[Pulse] = []
        self._device_ua = device.max_current_ua
        self._is_source = device.max_current_ua is not None
        self.area_mm2 = area_mm2 = _lowest(area_mm2, limits["electrode_area_mm2"])
        if area_mm2 is None and self._is_source:
            raise ValueError("stim.electrode_area_mm2 must be set: the charge limits follow from it")
        charges: list[tuple[Any, Any]] = [(limits["charge_nc"], "limits.charge_nc")]
        if area_mm2 is not None:
            area_cm2, density, k = area_mm2 / 100, limits["density_uc_cm2"], limits["shannon_k"]
            on = " on %g mm2" % area_mm2
            charges.append((1000 * density * area_cm2, "%g uC/cm2" % density + on))
            charges.append((1000 * math.sqrt(area_cm2 * 10**k), "Shannon's k = %g" % k + on))
            if area_mm2 <= _MICROELECTRODE_MM2 * _TOLERANCE:
                charges.append((_MICROELECTRODE_NC, "a microelectrode"))
        charges = [charge for charge in charges if charge[0] is not None]
        self.charge_nc, self._charge_source = min(charges or [(None, None)])
        self.rate_hz = _lowest(limits["rate_hz"], device.max_rate_hz)
        self.duty_cycle = _lowest(limits["duty_cycle"], _CURRENT_SOURCE_DUTY_CYCLE if self._is_source else 1)
        hour_uc = None if self.charge_nc is None else self.charge_nc * _DOSE_RATE_HZ * 3.6
        self.dose_uc = _lowest(limits["dose_uc_per_hour"], hour_uc)

    def describe(self) -> "dict[str, Any]":
        return {
            "contact_current_ua": self._device_ua,
            "current_ua": self._installed["current_ua"],
            "charge_nc": self.charge_nc,
            "charge_limited_by": self._charge_source,
            "rate_hz": self.rate_hz,
            "duty_cycle": self.duty_cycle,
            "train_s": self._installed["train_s"],
            "dose_uc_per_hour": self.dose_uc,
        }

    def check(self, pulses: "list[Pulse]", count: int) -> None:
        """Raises ValueError for a train that could never be allowed, saying what would pass."""
        limits = self._installed
        for pulse in pulses:
            self._check_pulse(pulse)
        total_ua = sum(max(pulse.amplitude_ua, pulse.reverse_ua) for pulse in pulses)
        what = "the current of all contacts together" if len(pulses) > 1 else "the current"
        _require(what, total_ua, limits["current_ua"], " uA", "stim.amplitude_ua", pulses[0].amplitude_ua)
        train_s = train_length_us(pulses, count) / 1e6
        _require("the train's length", train_s, limits["train_s"], " s", "stim.train_s", train_s)
        dose_uc = train_charge_nc(pulses, count) / 1000
        _require("the train's share of an hour's dose", dose_uc, self.dose_uc, " uC", "stim.train_s", train_s)
        self._checked = pulses

    def _check_pulse(self, pulse: "Pulse") -> None:
        limits = self._installed
        if limits["contacts"] is not None and pulse.channel not in limits["contacts"]:
            raise ValueError(
                "stim.contacts has %d, and limits.contacts allows %s" % (pulse.channel, limits["contacts"])
            )
        if not pulse.amplitude_ua and _lowest(limits["current_ua"], self.charge_nc, self.dose_uc) is not None:
            raise ValueError("stim.amplitude_ua must say what the external stimulator gives, for the limits")
        amplitude_ua = max(pulse.amplitude_ua, pulse.reverse_ua)
        charge_nc, reverse_nc = pulse.charge_nc(), pulse.reverse_ua * pulse.reverse_us / 1000
        if self.charge_nc is not None and not max(charge_nc, reverse_nc) <= self.charge_nc * _TOLERANCE:
            most_ua = _lowest(self._device_ua, limits["current_ua"], 1000 * self.charge_nc / pulse.phase_us)
            raise ValueError(
                "the charge per phase is %g nC (%g uA for %g us), and the limit is %g nC, for %s; "
                "stim.amplitude_ua = %s would pass"
                % (max(charge_nc, reverse_nc), amplitude_ua, pulse.phase_us, self.charge_nc,
                   self._charge_source, _down(most_ua))
            )  # fmt: skip
        _require("the current", amplitude_ua, self._device_ua, " uA", "stim.amplitude_ua", amplitude_ua)
        if self._is_source and not abs(charge_nc - reverse_nc) <= limits["imbalance"] * charge_nc:
            raise ValueError(
                "after rounding, the phases carry %g and %g nC, and may differ by %g %%; "
                "a whole number of the device's steps would pass"
                % (charge_nc, reverse_nc, 100 * limits["imbalance"])
            )
        rate_hz = 1e6 / pulse.period_us
        _require("the rate", rate_hz, self.rate_hz, " Hz", "stim.rate_hz", rate_hz)
        duty = (pulse.phase_us + pulse.reverse_us) / pulse.period_us
        _require("the duty cycle", 100 * duty, 100 * self.duty_cycle, " %", "stim.rate_hz", rate_hz)

    def is_rested(self) -> bool:
        """Whether a pulse now would keep the rate and the duty cycle, counted from the last train."""
        self.ledger.advance()
        return self.ledger.rested_ms >= self.ledger.rest_needed_ms + _TICK_ERROR_MS

    def allowance(self, pulses: "list[Pulse]", may_wait: bool) -> "tuple[int, str]":
        """How many of these pulses may start now, or at any later time, and the limit that says so."""
        if pulses is not self._checked:
            self.check(pulses, 1)
        if not self.is_rested():
            return 0, "rate"
        allowed = [(_UNLIMITED, "")]
        if self._installed["train_s"] is not None:
            run_ms = self._run_ms(0, _UNLIMITED if may_wait else _LOADING_MS)
            left_us = 1e6 * self._installed["train_s"] * _TOLERANCE - 1000 * run_ms
            allowed.append((pulses_within(pulses, left_us), "train-length"))
        if self.dose_uc is not None:
            left_nc = 1000 * self.dose_uc * _TOLERANCE - self.ledger.dose_nc()
            for pulse in pulses:
                own = int(left_nc / pulse.charge_nc())
                allowed.append((int(own * (pulse.period_us / pulses[0].period_us)), "dose"))
        count, limit = min(allowed)
        return max(0, count), limit

    def book(self, pulses: "list[Pulse]", count: int, started_ms: int) -> None:
        """A train that started at these ticks is over, after `count` pulses."""
        ledger = self.ledger
        ledger.advance()
        ledger.add(train_charge_nc(pulses, count))
        length_ms = ticks_diff(ticks_ms(), started_ms)
        ledger.run_ms = self._run_ms(length_ms, 0) + length_ms
        ledger.rested_ms = 0
        on_us = max(pulse.phase_us + pulse.reverse_us for pulse in pulses)
        ledger.rest_needed_ms = max(1000 / self.rate_hz, on_us / 1000 * (1 / self.duty_cycle - 1))

    def _run_ms(self, ago_ms: int, within_ms: int) -> int:
        """How long trains will have run without a pause, for one that starts `within_ms` of `ago_ms` ago."""
        gap_ms = self.ledger.rested_ms - ago_ms
        pause_ms = int(1000 * self._installed["pause_s"]) + _TICK_ERROR_MS
        return 0 if gap_ms > pause_ms else self.ledger.run_ms + gap_ms + min(within_ms, pause_ms - gap_ms)
