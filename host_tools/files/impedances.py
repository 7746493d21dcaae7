"""The electrode impedances that a recording's notes may hold."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from host_tools.model import RecordingInfo


class Impedance(NamedTuple):
    ohms: float
    phase_degrees: float


UNKNOWN = Impedance(math.nan, math.nan)


def impedances_of(info: RecordingInfo) -> dict[str, Impedance]:
    """By label, for the electrodes that gave a value."""
    return {
        entry["label"]: Impedance(entry["magnitude_ohm"], entry.get("phase_deg") or 0.0)
        for entry in info.notes.get("impedances", ())
        if entry.get("magnitude_ohm") is not None
    }


def as_notes(impedances: Iterable[tuple[str, Impedance]]) -> dict[str, Any]:
    entries = [
        {"label": label, "magnitude_ohm": ohms, "phase_deg": degrees} for label, (ohms, degrees) in impedances
    ]
    return {"impedances": entries} if entries else {}
