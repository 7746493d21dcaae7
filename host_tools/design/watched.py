"""The channels that a detector watches, and the settings that all detectors read alike."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from host_tools.design.sections import check_corner
from host_tools.errors import InputError
from host_tools.files.units import microvolts_per
from host_tools.model import StreamInfo


def shared_or_each(values: Sequence[Any]) -> Any:
    """Tables are short of room, so one value stands for every channel where it can."""
    return values[0] if len(set(values)) == 1 else list(values)


@dataclass(frozen=True)
class Watched:
    # The `detect` section, with its kind's defaults.
    values: dict[str, Any]
    # After the reference, if there is one.
    stream: StreamInfo
    columns: list[int]
    filter: dict[str, Any] | None

    @property
    def rate_hz(self) -> float:
        return self.stream.rate_hz

    @property
    def steps_uv(self) -> list[float]:
        """Microvolts per count. A channel that is no voltage keeps its own unit."""
        steps, units = self.stream.steps, self.stream.units
        return [float(f"{steps[c] * (microvolts_per(units[c]) or 1):.6g}") for c in self.columns]

    def check_band(self, low_hz: float, high_hz: float) -> None:
        if not 0 < low_hz < high_hz:
            raise InputError(
                f"detect.low_hz is {low_hz:g}, but must lie between 0 and detect.high_hz, {high_hz:g}"
            )
        check_corner(f"the {self.values['kind']} detector's detect.high_hz", high_hz, self.rate_hz)

    def polarities(self) -> Any:
        """The sign that an event's counts have on each channel, or 0 for either."""
        sign = {"negative": -1, "positive": 1, "both": 0}[self.values["polarity"]]
        return shared_or_each([sign if step > 0 else -sign for step in self.steps_uv])

    def levels(self, scale: int = 1) -> Any:
        """`detect.level_uv` in counts times `scale`, or 0 where the background sets the level."""
        given, count = self.values["level_uv"], len(self.columns)
        if given is None:
            return 0
        levels_uv = given if isinstance(given, list) else [given] * count
        if len(levels_uv) != count or not all(
            type(level) in (int, float) and level >= 0 for level in levels_uv
        ):
            raise InputError(
                f"detect.level_uv is {json.dumps(given)}, but must be a positive number, or a list of "
                f"{count}; detect.polarity gives the sign"
            )
        levels = []
        for level_uv, step_uv in zip(levels_uv, self.steps_uv, strict=True):
            if level_uv and not 1 <= level_uv / abs(step_uv) <= 32766:
                raise InputError(
                    f"detect.level_uv has {level_uv:g}, but that channel reaches from {abs(step_uv):g} "
                    f"to {32766 * abs(step_uv):g}"
                )
            levels.append(int(scale * level_uv / abs(step_uv) + 1e-9))
        return shared_or_each(levels)
