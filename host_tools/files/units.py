"""Units of voltage, however a file spells them."""

import numpy as np
from numpy.typing import NDArray

from host_tools.model import StreamInfo

_MICROVOLTS = {
    "nv": 1e-3,
    "uv": 1.0,
    "µv": 1.0,
    "μv": 1.0,
    "microvolt": 1.0,
    "mv": 1e3,
    "millivolt": 1e3,
    "v": 1e6,
    "volt": 1e6,
}
_SYMBOLS = {1e-3: "nV", 1.0: "uV", 1e3: "mV", 1e6: "V"}


def microvolts_per(unit: str) -> float | None:
    """None if the unit is not one of voltage."""
    return _MICROVOLTS.get(unit.strip().lower().removesuffix("s"))


def plain_spelling(unit: str) -> str:
    factor = microvolts_per(unit)
    return _SYMBOLS[factor] if factor else unit.strip()


def microvolt_factors(stream: StreamInfo) -> NDArray[np.float64]:
    """What turns each channel's unit into microvolts; 1 for a channel that holds no voltage."""
    return np.array([microvolts_per(unit) or 1.0 for unit in stream.units])
