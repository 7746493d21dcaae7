"""Enters a repeating run of frames into the bus's playlist, a little ahead of the hardware.

Hardware plays each entry once and erases it. A run is entered whole or not at all, with interrupts
off, and at least a frame ahead of the entry being taken. So whatever Python does next, a run that
has begun is completed on time, and nothing follows what has been entered.
"""

from array import array

import micropython
from machine import disable_irq, enable_irq
from micropython import const

from drivers.ring import COUNT_MASK

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from viper import ptr32

    from drivers.word_bus import WordBus

# The state's words. Frames are numbered as `WordBus.position` does.
_NOW = const(0)  # a frame that is under way or just over
_NEXT = const(1)  # where the next run that is not entered yet begins
_FREE = const(2)  # the first frame after all that is entered
_LEFT = const(3)  # runs not entered yet
_ENTERED = const(4)
_PERIOD = const(5)
_LENGTH = const(6)
_ENTRIES = const(7)  # the (offset, frame) pairs in a run
_MASK = const(8)
_USUAL = const(9)
_WORDS = const(10)


@micropython.viper
def _enter(state: ptr32, playlist: ptr32, cursor: ptr32, run: ptr32, horizon: int) -> int:
    """Enter the runs that begin within `horizon` frames. Here, frames count from _NOW."""
    now = state[_NOW]
    mask = state[_MASK]
    earliest = (((cursor[0] >> 2) - now) & mask) + 1
    if state[_ENTERED]:
        first = ((state[_NEXT] - now) << 2) >> 2
        if first < earliest:
            state[_LEFT] = 0  # its moment has passed
    else:
        first = (state[_FREE] - now) & 0x3FFFFFFF
        if first < earliest or first > mask:
            first = earliest
    while state[_LEFT] and first <= horizon:
        for entry in range(state[_ENTRIES]):
            playlist[(now + first + run[2 * entry]) & mask] = run[2 * entry + 1]
        state[_FREE] = (now + first + state[_LENGTH]) & 0x3FFFFFFF
        state[_LEFT] -= 1
        state[_ENTERED] += 1
        first += state[_PERIOD]
    state[_NEXT] = (now + first) & 0x3FFFFFFF
    return state[_LEFT]


@micropython.viper
def _withdraw(state: ptr32, playlist: ptr32, cursor: ptr32, run: ptr32) -> int:
    """Erase the runs that have not begun, the nearest first."""
    now = state[_NOW]
    mask = state[_MASK]
    period = state[_PERIOD]
    end = ((state[_NEXT] - now) << 2) >> 2
    runs = (end - (((cursor[0] >> 2) - now) & mask) - 1) // period
    if runs > state[_ENTERED]:
        runs = state[_ENTERED]
    if runs <= 0:
        return 0
    first = end - runs * period
    state[_ENTERED] -= runs
    state[_NEXT] = (now + first) & 0x3FFFFFFF
    # Frames that were entered before the first run lead right up to it.
    state[_FREE] = (now + first - (period - state[_LENGTH] if state[_ENTERED] else 0)) & 0x3FFFFFFF
    while first < end:
        for entry in range(state[_ENTRIES]):
            playlist[(now + first + run[2 * entry]) & mask] = state[_USUAL]
        first += period
    return runs


class Run:
    """Commands for the bus's free slots, by tick. Keep it until it has been played."""

    def __init__(self, bus: "WordBus", free_slots: "list[int]", commands: "dict[int, int]") -> None:
        frames: dict[int, dict[int, int]] = {}
        for tick, command in commands.items():
            frame, index = divmod(tick, len(free_slots))
            frames.setdefault(frame, {})[free_slots[index]] = command
        self.length = max(frames) + 1
        self.entries = array("I")
        self._storage: list[Any] = []
        for frame in sorted(frames):
            name, storage = bus.make_frame(frames[frame])
            self.entries.extend(array("I", [frame, name]))
            self._storage.append(storage)


class Player:
    def __init__(self, bus: "WordBus") -> None:
        self._bus = bus
        self._state = state = array("I", [0] * _WORDS)
        state[_MASK], state[_USUAL] = bus.playlist_length - 1, bus.usual_frame
        self._run: Any = None

    def play(self, run: Run, count: int, period: int, horizon: int) -> None:
        """Interrupt-safe: begin as soon as all that is entered has been played."""
        state = self._state
        self._run = run
        state[_ENTRIES], state[_LENGTH], state[_PERIOD] = len(run.entries) >> 1, run.length, period
        state[_ENTERED] = 0
        state[_LEFT] = count
        self.extend(horizon)

    def extend(self, horizon: int) -> None:
        """Interrupt-safe: enter the runs that begin within this many frames."""
        bus, state = self._bus, self._state
        interrupts = disable_irq()
        try:
            state[_NOW] = bus.position()
            _enter(state, bus.playlist, bus.playlist_cursor(), self._run.entries, horizon)
        finally:
            enable_irq(interrupts)

    def abandon(self) -> None:
        """Enter no more."""
        self._state[_LEFT] = 0

    def withdraw(self) -> None:
        """Enter no more, and take back the runs that have not begun."""
        bus, state = self._bus, self._state
        interrupts = disable_irq()
        try:
            state[_LEFT] = 0
            state[_NOW] = bus.position()
            if state[_ENTERED] and self.is_playing():
                _withdraw(state, bus.playlist, bus.playlist_cursor(), self._run.entries)
        finally:
            enable_irq(interrupts)

    def is_entering(self) -> bool:
        return self._state[_LEFT] > 0

    def is_playing(self) -> bool:
        """Interrupt-safe: whether something entered is yet to be sent, or to act and be answered."""
        ahead = (self._state[_FREE] - self._bus.position()) & COUNT_MASK
        return self._run is not None and (ahead <= self._state[_MASK] or ahead >= COUNT_MASK - 1)

    def entered(self) -> int:
        return self._state[_ENTERED]
