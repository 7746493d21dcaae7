"""The figures that chip papers report, from recordings of shorted inputs, sines, sweeps, ramps and pulses."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]


@dataclass(frozen=True)
class Curve:
    """One line of a plot. Curves with the same axis labels share a panel."""

    x_label: str
    y_label: str
    x: Values
    y: Values
    log_x: bool = False
    log_y: bool = False


@dataclass
class Measurement:
    # Numbers by name, with the unit in the name. None where the recording cannot tell.
    figures: dict[str, Any]
    curves: list[Curve] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def decibels(power_ratio: Any) -> Any:
    """Never infinite, so that it can be written as JSON."""
    return 10 * np.log10(np.maximum(power_ratio, 1e-30))
