"""The RHS2116 as a stimulator. The chip has no pulse timer, so the bus's DMA list is its timer.

Every frame has evenly spaced free slots, its ticks. A pulse is a run of frames with a register
write at some ticks, each taking effect at once:

    settle on, polarity, ON, [OFF] polarity [ON], OFF, recovery on, recovery off, settle off
"""

from machine import Pin
from micropython import const

from drivers.intan.playlist import Player, Run
from drivers.intan.ring import CHECK_VALUE
from drivers.ring import COUNT_MASK
from drivers.stimulator import LEASE_MS, OUTPUT_ENDS_MS, Pulse, Stimulator, steps_covering, steps_within
from drivers.ticks import sleep_us

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.board import Board
    from drivers.rhs2116 import Rhs2116

# (nanoamps a step, register 34, register 35)
_STEPS = (
    (10, 0x69C0, 0x66),
    (20, 0x3428, 0x77),
    (50, 0x1440, 0x77),
    (100, 0x0A1E, 0x77),
    (200, 0x0519, 0x88),
    (500, 0x01E5, 0x99),
    (1000, 0x00E2, 0xAA),
    (2000, 0x005E, 0xBB),
    (5000, 0x0026, 0xEE),
    (10000, 0x000F, 0xFF),
)
# Flags of any command: make the buffered registers take effect, and clear the compliance monitor.
_UPDATE = const(1 << 29)
_CLEAR_COMPLIANCE = const(1 << 28)
_LOWER_EDGE_SELECT = const(12)
_STIMULATOR_ON = const(42)
_POLARITY = const(44)
_RECOVERY_SWITCH = const(46)
_NEGATIVE_CURRENT = const(64)
_POSITIVE_CURRENT = const(96)
_NEUTRAL_TRIM = const(0x8000)

_USUAL_RECOVERY_US = const(500)
_USUAL_SETTLE_US = const(1000)
_LEAST_RATE_HZ = const(250)
# The most frames between the one under way and the first that can still be entered.
_LEAD_FRAMES = const(3)


def create(board: "Board", settings: "dict[str, Any]", front_end: "Rhs2116") -> "Rhs2116Stimulator":
    if front_end.bus.in_bursts:
        raise ValueError(
            "the rhs2116 has no pulse timer, and the %s cannot time its pulses in hardware; use a Pico"
            % board.name
        )
    if not front_end.ticks or front_end.rate_hz < _LEAST_RATE_HZ:
        raise ValueError(
            "front_end.rate_hz is %g, but stimulation needs %d to %d Hz with these channels"
            % (
                front_end.rate_hz,
                _LEAST_RATE_HZ,
                front_end.bus.max_words_per_second // (len(front_end.channels) + 3),
            )
        )
    return Rhs2116Stimulator(settings, front_end)


class Rhs2116Stimulator(Stimulator):
    channels = 16
    max_current_ua = 2550
    needs_sampling = True
    watch_every_us = 800

    def __init__(self, settings: "dict[str, Any]", front_end: "Rhs2116") -> None:
        self._front_end, self._settings = front_end, settings
        self._pin_number = settings["pin"]
        if self._pin_number in front_end.pins:
            raise ValueError("stim.pin is %d, which the front end's bus uses" % self._pin_number)
        rate_hz = front_end.rate_hz
        self._frame_us = 1e6 / rate_hz
        self._tick_us = self._frame_us / front_end.ticks
        self._frames_per_s = int(rate_hz)
        self._lease_frames = int((LEASE_MS + 1) * rate_hz / 1000) + 1 + _LEAD_FRAMES
        self._expiry_frames = int(OUTPUT_ENDS_MS * rate_hz / 1000)
        self.max_rate_hz = min(rate_hz, 2000)
        self.start_delay_us = int(_LEAD_FRAMES * self._frame_us + 4 * self._tick_us) + 1
        after_us = max(self._after_us("recovery_us"), self._after_us("settle_us"))
        self.recovery_us = int(after_us + 4 * self._tick_us) + 1 if after_us else 0
        length = 8
        while length < self._expiry_frames + 2 * _LEAD_FRAMES:
            length *= 2
        front_end.bus.playlist_length = length
        self._player: Any = None
        self._is_train = False
        self._delivered = self._renewed_at = 0
        # Of the pulses just before `disable`, after which the chip is no longer asked.
        self._last_fault: str | None = None

    def _after_us(self, key: str) -> float:
        usual_us = _USUAL_RECOVERY_US if key == "recovery_us" else _USUAL_SETTLE_US
        return usual_us if self._settings[key] is None else self._settings[key]

    def fit(self, wanted: "list[Pulse]") -> "list[Pulse]":
        first = wanted[0]
        for pulse in wanted:
            if (pulse.phase_us, pulse.gap_us, pulse.period_us) != (
                first.phase_us,
                first.gap_us,
                first.period_us,
            ):
                raise ValueError("the rhs2116 gives all its contacts the same phase, gap and rate")
        phase, gap, period = self._timing(first)
        self._events(phase, gap, period, 1, 0)
        largest_ua = max(pulse.amplitude_ua for pulse in wanted)
        step_ua = _step_for(largest_ua)[0] / 1000
        # Once rounded, it may be within reach of a finer step, and that is the one that `load` takes.
        step_ua = _step_for(step_ua * steps_within(largest_ua, step_ua))[0] / 1000
        fitted = []
        for pulse in wanted:
            steps = min(255, steps_within(pulse.amplitude_ua, step_ua))
            if not steps:
                raise ValueError(
                    "an amplitude of %g uA is less than the rhs2116's step, here %g uA"
                    % (pulse.amplitude_ua, step_ua)
                )
            phase_us, gap_us = phase * self._tick_us, gap * self._tick_us
            fitted.append(
                Pulse(
                    pulse.channel,
                    steps * step_ua,
                    phase_us,
                    period * self._frame_us,
                    gap_us,
                    pulse.anodic_first,
                )
            )
        return fitted

    def _timing(self, pulse: Pulse) -> "tuple[int, int, int]":
        """The phase and the gap in ticks, and the period in frames."""
        phase = steps_within(pulse.phase_us, self._tick_us)
        if not phase:
            raise ValueError(
                "a phase of %g us is shorter than the rhs2116's step at this front_end.rate_hz, %.4g us"
                % (pulse.phase_us, self._tick_us)
            )
        # A gap takes a tick to switch off, and another to reverse.
        gap = max(2, steps_covering(pulse.gap_us, self._tick_us)) if pulse.gap_us else 0
        return phase, gap, steps_covering(pulse.period_us, self._frame_us)

    def _events(self, phase: int, gap: int, period: int, contacts: int, anodic: int) -> "dict[int, int]":
        """One pulse as commands by tick. Recovery and settling that were not set shrink to fit the period."""
        ticks = self._front_end.ticks
        room = min(period, self._expiry_frames - self._lease_frames - 1) * ticks
        settles = self._after_us("settle_us") > 0
        on = 2 if settles else 1
        off = on + 2 * phase + gap
        writes = {on - 1: (_POLARITY, anodic), on: (_STIMULATOR_ON, contacts), off: (_STIMULATOR_ON, 0)}
        writes[on + phase + (1 if gap else 0)] = (_POLARITY, contacts ^ anodic)
        if gap:
            writes[on + phase], writes[on + phase + gap] = (_STIMULATOR_ON, 0), (_STIMULATOR_ON, contacts)
        recovery = self._after_ticks("recovery_us", room - off - 3)
        if recovery:
            writes[off + 1], writes[off + 1 + recovery] = (_RECOVERY_SWITCH, contacts), (_RECOVERY_SWITCH, 0)
        if settles:
            end = off + self._after_ticks("settle_us", room - off - 2)
            while end in writes:
                end += 1
            writes[0], writes[end] = (_LOWER_EDGE_SELECT, 0xFFFF ^ contacts), (_LOWER_EDGE_SELECT, 0xFFFF)
        if max(writes) >= room:
            raise ValueError(
                "a pulse with its recovery and settling takes %d us, but must fit into %d us; shorten them%s"
                % (
                    (max(writes) + 1) * self._tick_us,
                    room * self._tick_us,
                    " or lower the rate" if room == period * ticks else "",
                )
            )
        return {tick: self._front_end.write(*write) | _UPDATE for tick, write in writes.items()}

    def _after_ticks(self, key: str, most: int) -> int:
        ticks = steps_covering(self._after_us(key), self._tick_us)
        return ticks if self._settings[key] is not None else min(ticks, max(1, most))

    def enable(self) -> None:
        front_end = self._front_end
        if not front_end.is_sampling or not self._is_answering():
            raise ValueError("the rhs2116 can only stimulate while it records")
        if self._player is None:
            self._enable_pin = Pin(self._pin_number, Pin.OUT, value=0)
            self._player = Player(front_end.bus)
            front_end.stimulator = self
        self._send([front_end.idle_command | _CLEAR_COMPLIANCE])
        self._wait()
        self._has_reported = False
        self._loaded: list[Pulse] | None = None
        self._enable_pin(1)

    def load(self, pulses: "list[Pulse]") -> None:
        if pulses is self._loaded:
            return
        self._loaded, front_end = None, self._front_end
        write = front_end.write
        step_na, step, bias = _step_for(max(pulse.amplitude_ua for pulse in pulses))
        commands = [write(34, step), write(35, bias)]
        contacts = anodic = 0
        for pulse in pulses:
            current = _NEUTRAL_TRIM | round(pulse.amplitude_ua * 1000 / step_na)
            commands += [
                write(base + pulse.channel, current) for base in (_NEGATIVE_CURRENT, _POSITIVE_CURRENT)
            ]
            contacts |= 1 << pulse.channel
            anodic |= pulse.anodic_first << pulse.channel
        first = pulses[0]
        phase, gap = round(first.phase_us / self._tick_us), round(first.gap_us / self._tick_us)
        period = round(first.period_us / self._frame_us)
        run = Run(front_end.bus, front_end.free_slots, self._events(phase, gap, period, contacts, anodic))
        self._send(commands + [write(32, 0xAAAA) | _UPDATE, write(33, 0x00FF)])
        self._pulse, self._period, self._loaded = run, period, pulses

    def _send(self, commands: "list[int]") -> None:
        """Send commands once, in the free slots."""
        self._wait()
        self._delivered, self._is_train = self.delivered(), False
        front_end = self._front_end
        self._commands = Run(front_end.bus, front_end.free_slots, dict(enumerate(commands)))
        self._player.play(self._commands, 1, 1, self._lease_frames)

    def _wait(self) -> None:
        """Until all that is entered has been played. The count is for a bus that has died."""
        for _ in range(2 * self._expiry_frames):
            if not self._player.is_playing():
                return
            sleep_us(int(self._frame_us))

    def start(self, count: int, stale_ms: int) -> None:
        """Hard interrupt."""
        stale = stale_ms * self._frames_per_s // 1000
        self._is_train = True
        self._player.play(self._pulse, count, self._period, self._lease_frames - stale)
        self._renewed_at = self._front_end.position() - stale

    def refresh(self) -> None:
        player = self._player
        if player is None or not player.is_entering():
            return
        now = self._front_end.position()
        if (now - self._renewed_at) & COUNT_MASK > self._expiry_frames:
            player.abandon()
        else:
            self._renewed_at = now
            player.extend(self._lease_frames)

    def stop(self) -> None:
        if self._is_train:
            self._player.withdraw()

    def running(self) -> bool:
        return self._is_train and (self._player.is_entering() or self._player.is_playing())

    def delivered(self) -> int:
        return self._player.entered() if self._is_train else self._delivered

    def fault(self) -> "str | None":
        front_end = self._front_end
        if self._player is None or self._has_reported:
            fault, self._last_fault = self._last_fault, None
            return fault
        if not self._is_answering():
            # It may have missed the end of a pulse, and then only its enable pin can stop the current.
            self._enable_pin(0)
            self._has_reported = True
            return "chip-lost"
        self._has_reported = front_end.errand is None and bool(
            front_end.bus.reply(front_end.service_words[0])
        )
        return "compliance" if self._has_reported else None

    def _is_answering(self) -> bool:
        """Whether the chip passed its newest check, which the main loop may not reach for a while."""
        front_end = self._front_end
        check = front_end.bus.reply(front_end.service_words[0] + 1)
        return not front_end.ring.is_lost and (check is None or check == CHECK_VALUE)

    def disable(self) -> None:
        if self._player is None:
            return
        front_end = self._front_end
        try:
            self.stop()
            self._wait()
            self._last_fault = self.fault()
        finally:
            self._enable_pin(0)
        self._send([front_end.write(32, 0), front_end.write(33, 0)])
        self._wait()
        self._player = front_end.stimulator = None


def _step_for(largest_ua: float) -> "tuple[int, int, int]":
    """The finest step that reaches this amplitude."""
    for step in _STEPS:
        if steps_within(largest_ua, step[0] / 1000) <= 255:
            return step
    raise ValueError("an amplitude of %g uA is more than the rhs2116's 2550 uA" % largest_ua)
