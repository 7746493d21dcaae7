"""The `log-dbs` stimulator: 64 current sources with their own pulse timers, and one shared coarse DAC.

The chip times its pulses from its clock, and repeats them for as long as its gate pin is high.
The gate is one long pulse of the board's pulse timer, so it has that timer's lease. The gate and
the register codes are this project's conventions; docs/stimulation.md lists them.
"""

from micropython import const

from drivers.log_dbs_port import open_port
from drivers.stimulator import OUTPUT_ENDS_MS, Pulse, Stimulator, steps_covering, steps_within
from drivers.ticks import sleep_us, ticks_diff, ticks_ms

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.board import Board

_LOAD_DEFAULTS = const(3)
_SELECT = const(4)
# The modes of the width and the period follow it.
_AMPLITUDE = const(5)

_CHANNELS = const(64)
_CHANNELS_PER_TURN = const(6)
_STEP_UA = const(3)
_FINE_STEPS = const(15)
_WIDTH_STEP_US = const(5)
_PERIOD_STEP_US = const(500)
# 130 Hz, to the clock's 5 µs. No period code gives it: only loading the defaults does.
_DEFAULT_PERIOD_US = const(7695)
# The gate stays open this long after a train's last pulse has begun.
_GATE_MARGIN_US = const(100)
_LONGEST_PULSE_US = const(650)


def create(board: "Board", settings: "dict[str, Any]", front_end: "Any") -> "LogDbs":
    return LogDbs(board, front_end.settings, settings["pin"])


def _coarse_for(amplitudes_ua: "list[float]") -> int:
    """The shared multiplier under which the contacts lose the least current to rounding."""
    least_ua, most_ua = min(amplitudes_ua), max(amplitudes_ua)
    # Those under which the strongest contact needs no more than the fine DAC's steps.
    reaching = [coarse for coarse in (1, 2, 3) if steps_within(most_ua, _STEP_UA * coarse) <= _FINE_STEPS]
    totals = [
        (coarse * sum(steps_within(each, _STEP_UA * coarse) for each in amplitudes_ua), coarse)
        for coarse in reaching
        if steps_within(least_ua, _STEP_UA * coarse)
    ]
    if not totals:
        raise ValueError(
            "an amplitude is %g uA, but with %g on the coarse DAC that all contacts share, the least is %d"
            % (least_ua, most_ua, _STEP_UA * min(reaching or [3]))
        )
    return max(totals)[1]


def _period_us(wanted_us: float) -> int:
    period_us = _PERIOD_STEP_US * steps_covering(wanted_us, _PERIOD_STEP_US)
    if period_us > 64 * _PERIOD_STEP_US:
        raise ValueError("stim.rate_hz is %g, but log-dbs gives 31.25 to 1000" % (1e6 / wanted_us))
    return _DEFAULT_PERIOD_US if wanted_us <= _DEFAULT_PERIOD_US < period_us else period_us


class LogDbs(Stimulator):
    channels = _CHANNELS
    max_current_ua = 135.0
    max_rate_hz = 1000.0
    start_delay_us = 100

    def __init__(self, board: "Board", port_settings: "dict[str, Any]", pin: int) -> None:
        self._board = board
        self._port_settings = port_settings
        self._peripheral = board.peripheral("pulse_timer")
        self._pin = pin
        self._port: Any = None
        self._gate: Any = None
        self._loaded: list[Pulse] = []
        # Each channel's amplitude, width and period code, as the chip holds it and as it should be.
        # 0xFF is a default that is not used, and period 0 is the default one.
        self._held = self._wanted = bytearray()
        self._coarse = self._next_channel = 0
        self._period_us = self._count = self._started_ms = self._refreshed_ms = 0
        self._is_running = False

    def fit(self, wanted: "list[Pulse]") -> "list[Pulse]":
        step_ua = _STEP_UA * _coarse_for([pulse.amplitude_ua for pulse in wanted])
        fitted = []
        for pulse in wanted:
            if pulse.gap_us or pulse.anodic_first:
                raise ValueError("log-dbs pulses are cathodic first, with no gap; leave those settings out")
            if not _WIDTH_STEP_US <= pulse.phase_us < 65 * _WIDTH_STEP_US:
                raise ValueError("stim.phase_us is %g, but log-dbs gives 5 to 320" % pulse.phase_us)
            amplitude_ua = step_ua * steps_within(pulse.amplitude_ua, step_ua)
            phase_us = _WIDTH_STEP_US * steps_within(pulse.phase_us, _WIDTH_STEP_US)
            fitted.append(Pulse(pulse.channel, amplitude_ua, phase_us, _period_us(pulse.period_us)))
        return fitted

    def enable(self) -> None:
        self._gate = self._peripheral.PulseTimer(self._pin)
        self._port = open_port(self._board, self._port_settings)
        self._load_defaults()

    def _load_defaults(self) -> None:
        """The defaults switch every channel on. The gate is shut, so nothing flows before they are off."""
        self._port.write(_LOAD_DEFAULTS, 0)
        self._held = bytearray(b"\xff\xff\x00" * _CHANNELS)
        self._wanted = bytearray(b"\x00\xff\x00" * _CHANNELS)
        self._loaded, self._coarse, self._next_channel = [], 0, 0

    def load(self, pulses: "list[Pulse]") -> None:
        if pulses is self._loaded:
            return
        if any(each.period_us == _DEFAULT_PERIOD_US and self._held[3 * each.channel + 2] for each in pulses):
            self._load_defaults()
        wanted = self._wanted
        for pulse in self._loaded:
            wanted[3 * pulse.channel] = 0
        coarse = _coarse_for([pulse.amplitude_ua for pulse in pulses])
        for pulse in pulses:
            at, period_us = 3 * pulse.channel, int(pulse.period_us)
            wanted[at] = int(pulse.amplitude_ua) // (_STEP_UA * coarse)
            wanted[at + 1] = int(pulse.phase_us) // _WIDTH_STEP_US - 1
            wanted[at + 2] = 0 if period_us == _DEFAULT_PERIOD_US else period_us // _PERIOD_STEP_US - 1
        if coarse != self._coarse:
            self._held[3 * pulses[0].channel] = 0xFF  # any amplitude write sets the coarse DAC too
        self._loaded, self._coarse, self._next_channel = pulses, coarse, 0
        self._period_us = int(pulses[0].period_us)

    def catch_up(self) -> bool:
        """A write takes a third of a millisecond, and all 64 channels at once would overrun the ring."""
        held, wanted, channels = self._held, self._wanted, 0
        while self._next_channel < _CHANNELS and channels < _CHANNELS_PER_TURN:
            at = 3 * self._next_channel
            if held[at] != wanted[at] or held[at + 1] != wanted[at + 1] or held[at + 2] != wanted[at + 2]:
                self._write_channel(at)
                channels += 1
            self._next_channel += 1
        return self._next_channel == _CHANNELS

    def _write_channel(self, at: int) -> None:
        self._port.write(_SELECT, at // 3)
        for field in range(3):
            code = self._wanted[at + field]
            if code != self._held[at + field]:
                self._port.write(_AMPLITUDE + field, code if field else self._coarse << 4 | code)
                self._held[at + field] = code

    def start(self, count: int, stale_ms: int) -> None:
        """Hard interrupt."""
        self._count, self._is_running = count, True
        self._started_ms = self._refreshed_ms = ticks_ms()
        self._gate.start(1, (count - 1) * self._period_us + _GATE_MARGIN_US, _GATE_MARGIN_US, stale_ms)

    def refresh(self) -> None:
        self._note_expiry()
        self._refreshed_ms = ticks_ms()
        self._gate.refresh()

    def _note_expiry(self) -> None:
        if ticks_diff(ticks_ms(), self._refreshed_ms) > self._peripheral.LEASE_MS - 2:
            # The gate may be in its grace already. Shutting it makes sure, and the count is then known.
            self._gate.cut()
            lived_ms = min(OUTPUT_ENDS_MS, ticks_diff(ticks_ms(), self._refreshed_ms))
            self._ended_within(ticks_diff(self._refreshed_ms, self._started_ms) + lived_ms)

    def _ended_within(self, elapsed_ms: int) -> None:
        self._count = min(self._count, 1 + 1000 * (elapsed_ms + 1) // self._period_us)

    def stop(self) -> None:
        if self._is_running:
            self._note_expiry()
            self._gate.cut()
            self._ended_within(ticks_diff(ticks_ms(), self._started_ms))

    def running(self) -> bool:
        if self._is_running and not self._gate.running():
            sleep_us(_LONGEST_PULSE_US)
            self._is_running = False
        return self._is_running

    def delivered(self) -> int:
        return self._count

    def disable(self) -> None:
        """The port's clock may stop when it closes, so that waits for the last pulse."""
        self.stop()
        while self.running():
            sleep_us(100)
        if self._gate is not None:
            self._gate.close()
            self._gate = None
        if self._port is not None:
            # With the coarse DAC at zero, no channel has any current.
            self._port.write(_AMPLITUDE, 0)
            port, self._port = self._port, None
            port.close()
