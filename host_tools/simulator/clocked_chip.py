"""What the models of the research ASICs share. The simulator and the emulator use the very same models.

A model is told of every change on its input pins, and answers each rising edge of its clock with
the levels of its output pins, as one integer: bit 0 is `front_end.data_pin`, and so on upwards.
"""

import bisect
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from host_tools.simulator.analog import AnalogInput
from host_tools.simulator.hardware import Hardware
from host_tools.simulator.signals import Microvolts

Levels = NDArray[np.uint16]
_NO_LEVELS = np.zeros(0, np.uint16)


class ProtocolViolation(AssertionError):
    """The node did something that the chip does not allow."""


class Wires(Protocol):
    """A board's pins, as a chip sees them."""

    @property
    def now_ns(self) -> float: ...

    def level(self, gpio: int) -> bool: ...

    def watch(self, gpio: int, listener: Callable[[bool], None]) -> None: ...


class SimulatedWires:
    def __init__(self, hardware: Hardware) -> None:
        self._hardware = hardware
        self._watched: list[tuple[int, Any]] = []

    @property
    def now_ns(self) -> float:
        return self._hardware.clock.now_ns

    def level(self, gpio: int) -> bool:
        return bool(self._hardware.pin(gpio).level)

    def watch(self, gpio: int, listener: Any) -> None:
        self._hardware.pin(gpio).listeners.append(listener)
        self._watched.append((gpio, listener))

    def release(self) -> None:
        while self._watched:
            gpio, listener = self._watched.pop()
            self._hardware.pin(gpio).listeners.remove(listener)


class ClockedChip:
    """A chip has `_convert` and `_encode`. Times given in seconds count from the recording's start."""

    output_pins: int
    channels: int
    clock_ns: float
    frame_clocks: int
    # Frames that the chip sends before the node's sample 0, and so before the source begins.
    lead_frames = 0
    # Undoes `plug_into`.
    detach: Callable[[], None]

    def __init__(
        self, wires: Wires, analog: AnalogInput, settings: dict[str, Any], random: np.random.Generator
    ) -> None:
        self.settings = settings
        self.powered = False
        self.plugged = True
        # What the ADC gave in this recording, batch by batch. Set to a list to have it kept.
        self.converted: list[Any] | None = None
        # Called when the outputs fall to zero without a clock edge.
        self.on_silenced: Callable[[], None] = lambda: None
        self._wires, self._analog, self._random = wires, analog, random
        self._origin_ns: float | None = None
        self._source_frames = 0
        self._pending = _NO_LEVELS
        self._faults: list[tuple[float, Callable[[], None]]] = []

    def unplug(self, at_s: float, for_s: float = np.inf) -> None:
        """The chip loses its supply and with it its settings, and the node's inputs float."""
        self._plan(at_s, lambda: self._set_plugged(False))
        self._plan(at_s + for_s, lambda: self._set_plugged(True))

    def slip(self, at_s: float, clocks: int) -> None:
        """The chip misses so many clock edges, or if they are negative, sees so many too many."""

        def happen() -> None:
            self._fill(abs(clocks) + 1, self._time_ns(at_s))
            held = np.full(max(0, clocks), self._pending[0])
            self._pending = np.concatenate([held, self._pending[max(0, -clocks) :]])

        self._plan(at_s, happen)

    def flip(self, at_s: float, pin: int = 0, clocks: int = 1) -> None:
        """One output is wrong for so many clocks."""

        def happen() -> None:
            self._fill(clocks, self._time_ns(at_s))
            self._pending[:clocks] ^= 1 << pin

        self._plan(at_s, happen)

    def clock(self, count: int, first_ns: float) -> Levels:
        """The outputs after each of `count` rising edges, the first of them at `first_ns`."""
        if self._origin_ns is None and self.powered:
            self._begin(first_ns)
        pieces = []
        while count:
            self._apply_faults(first_ns)
            until_fault = (self._time_ns(self._faults[0][0]) - first_ns) if self._faults else np.inf
            clocks = int(min(count, max(1, np.rint(until_fault / self.clock_ns))))
            self._fill(clocks, first_ns)
            pieces.append(self._pending[:clocks])
            self._pending = self._pending[clocks:]
            count, first_ns = count - clocks, first_ns + clocks * self.clock_ns
        return np.concatenate(pieces)

    def check_clock(self, period_ns: float) -> None:
        if self.sending and abs(period_ns / self.clock_ns - 1) > 0.1:
            raise ProtocolViolation(f"the clock's period is {period_ns:g} ns, not {self.clock_ns:g} ns")

    @property
    def sending(self) -> bool:
        return self.powered and self.plugged

    @property
    def rate_hz(self) -> float:
        return 1e9 / (self.clock_ns * self.frame_clocks)

    def _convert(self, frames: int) -> Any:
        """The ADC's next results, a row for each frame. It gets its input from `_electrodes`."""
        raise NotImplementedError

    def _encode(self, converted: Any) -> Levels:
        raise NotImplementedError

    def _lose_state(self) -> None:
        """The supply has gone: be as the chip is when it comes back."""
        self._pending = _NO_LEVELS
        self.on_silenced()

    def _switch(self, powered: bool) -> None:
        """The node does this at a recording's start and end only."""
        if powered != self.powered:
            self.powered, self._origin_ns = powered, None
            if not powered:
                self._lose_state()

    def _is_listening(self) -> bool:
        self._apply_faults(self._wires.now_ns)
        return self.plugged

    def _begin(self, first_ns: float) -> None:
        self._origin_ns = (
            first_ns + (len(self._pending) + self.lead_frames * self.frame_clocks) * self.clock_ns
        )
        self._source_frames = -self.lead_frames
        self._analog.begin(self.rate_hz * self._oversampling, self.channels)
        if self.converted is not None:
            self.converted = []

    _oversampling = 1

    def _electrodes(self, frames: int) -> Microvolts:
        silent = min(frames, max(0, -self._source_frames))
        self._source_frames += frames
        microvolts = np.zeros((frames * self._oversampling, self.channels))
        if silent < frames:
            microvolts[silent * self._oversampling :] = self._analog.read(
                (frames - silent) * self._oversampling
            )
        return microvolts

    def _fill(self, clocks: int, first_ns: float) -> None:
        """Have at least so many levels ready."""
        lacking = clocks - len(self._pending)
        if lacking <= 0:
            return
        if self._origin_ns is not None:
            # The electrodes did not wait while the chip had no clock.
            next_frame_ns = first_ns + len(self._pending) * self.clock_ns
            missed = round((next_frame_ns - self._origin_ns) * self.rate_hz / 1e9) - self._source_frames
            if missed > 0:
                self._electrodes(missed)
        if self.sending:
            converted = self._convert(-(-lacking // self.frame_clocks))
            if self.converted is not None:
                self.converted.append(converted)
            self._pending = np.concatenate([self._pending, self._encode(converted)])
            self._fill(clocks, first_ns)
        else:
            self._pending = np.zeros(clocks, np.uint16)

    def _time_ns(self, at_s: float) -> float:
        return np.inf if self._origin_ns is None else self._origin_ns + at_s * 1e9

    def _plan(self, at_s: float, fault: Callable[[], None]) -> None:
        bisect.insort(self._faults, (at_s, fault), key=lambda planned: planned[0])

    def _apply_faults(self, now_ns: float) -> None:
        while self._faults and self._time_ns(self._faults[0][0]) < now_ns + self.clock_ns / 2:
            self._faults.pop(0)[1]()

    def _set_plugged(self, plugged: bool) -> None:
        self.plugged = plugged
        self._lose_state()


Chip = TypeVar("Chip", bound=ClockedChip)


def plug_into(node: Any, chip_class: type[Chip], settings: dict[str, Any]) -> Chip:
    """Wire a chip to a simulated node, where `peripherals/clocked_bus.py` finds it by its pins."""
    hardware, wires = node.hardware, SimulatedWires(node.hardware)
    chip = chip_class(wires, node.analog, settings["front_end"], hardware.random)
    key = ("clocked", chip.settings["clock_pin"], chip.settings["data_pin"])
    hardware.devices[key] = chip

    def detach() -> None:
        wires.release()
        hardware.devices.pop(key, None)

    chip.detach = detach
    return chip
