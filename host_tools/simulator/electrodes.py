"""Where stimulator models say what current they drive, and the monitor and the tissue hear of it."""

from collections.abc import Callable
from typing import Any


class Electrodes:
    def __init__(self) -> None:
        # Each is called with (time_ns, channel, microamps) whenever a contact's current changes.
        self.listeners: list[Callable[[int, int, float], None]] = []
        self._microamps: dict[int, float] = {}

    def drive(self, time_ns: int, channel: int, microamps: float) -> None:
        """From `time_ns` on, this current flows. Cathodic is negative.

        A contact's changes come in order of time. A model that works a chunk at a time reports the
        chunk's currents before it reads the chunk's voltages, so that they hold the artifacts.
        """
        if microamps != self._microamps.get(channel, 0.0):
            self._microamps[channel] = microamps
            for listener in self.listeners:
                listener(time_ns, channel, microamps)


def electrodes_of(devices: dict[Any, Any]) -> Electrodes:
    """The electrodes of the board that has these `devices`."""
    return devices.setdefault("electrodes", Electrodes())
