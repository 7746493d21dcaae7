"""Recursive filters as second-order sections, and their tables for the node's two engines."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from host_tools.errors import InputError

# Closer to half the rate, a corner would amplify the fixed engine's rounding.
HIGHEST_CORNER = 0.48
# The states hold 64 times full scale, and a resonance reaches about 1.3 Q times it.
_HIGHEST_Q = 45
# A remainder must fit beside its increment.
_LARGEST_SHIFT = 18
# 1 + a1 + a2, below which even a second pass leaves single precision more than a count off.
_SMALLEST_FLOAT_SUM = 2.4e-6


@dataclass(frozen=True)
class Section:
    """(high s² + band s + low) / (s² + damping s + 1), through the bilinear transform."""

    setting: str
    corner_hz: float
    rate_hz: float
    damping: float
    high: int = 0
    band: int = 0
    low: int = 0

    @property
    def sos(self) -> NDArray[np.float64]:
        """As a row of scipy's second-order sections."""
        g = math.tan(math.pi * self.corner_hz / self.rate_hz)
        powers = np.array([[1, -2, 1], [g, 0, -g], [g * g, 2 * g * g, g * g]])
        denominator = np.array([1, self.damping, 1]) @ powers
        return (
            np.concatenate([np.array([self.high, self.band, self.low]) @ powers, denominator])
            / denominator[0]
        )

    def fixed(self) -> list[int]:
        """The table that `firmware.filters.fixed.run_section` describes."""
        g, sign, weights = (
            math.tan(math.pi * self.corner_hz / self.rate_hz),
            1,
            [self.high, self.band, self.low],
        )
        if g > 1:
            g, sign, weights = 1 / g, -1, weights[::-1]
        shift = math.ceil(-math.log2(g))
        if shift > _LARGEST_SHIFT:
            lowest_hz = self.rate_hz / math.pi / 2**_LARGEST_SHIFT
            raise InputError(
                f"{self.setting} is {self.corner_hz:g}, but at {self.rate_hz:g} Hz fixed point holds nothing "
                f"below {1.05 * lowest_hz:.2g} Hz; raise it, or lower the rate with filter.decimate"
            )
        if self.damping < 1 / _HIGHEST_Q:
            raise InputError(
                f"filter.notch_q makes the notch at {self.corner_hz:g} Hz too narrow for fixed point, "
                f"whose states could overflow; {_HIGHEST_Q * 2 // 3} always fits"
            )
        gain = min(round(g * 2 ** (15 + shift)), 0xFFFF)
        damping = round((self.damping + g) * 2**14)
        return [damping, round(2**15 / (1 + g * damping / 2**14)), gain, shift, sign, *weights]

    def floating(self) -> list[float]:
        """Numerator and denominator as `firmware.filters.ulab_engine` takes them."""
        b0, b1, b2, _, a1, a2 = self.sos
        if 1 + a1 + a2 < _SMALLEST_FLOAT_SUM:
            lowest_hz = self.rate_hz * math.sqrt(_SMALLEST_FLOAT_SUM) / (2 * math.pi)
            raise InputError(
                f"{self.setting} is {self.corner_hz:g}, but at {self.rate_hz:g} Hz single precision holds "
                f"nothing below {1.05 * lowest_hz:.2g} Hz; raise it, decimate, or use filter.engine = fixed"
            )
        weights = [b0, b0 - b2, (b0 + b1 + b2) * self.low, 1, 1 - a2, 1 + a1 + a2]
        return [float(f"{weight:.9g}") for weight in weights]


def check_corner(setting: str, corner_hz: float, rate_hz: float) -> None:
    if corner_hz > HIGHEST_CORNER * rate_hz:
        raise InputError(
            f"{setting} is {corner_hz:g}, but must be at most {HIGHEST_CORNER * rate_hz:g} "
            f"for a signal at {rate_hz:g} Hz"
        )


def butterworth(
    setting: str, corner_hz: float, rate_hz: float, order: int, *, highpass: bool
) -> list[Section]:
    check_corner(setting, corner_hz, rate_hz)
    high, low = int(highpass), int(not highpass)
    # A double pole with one zero on it makes the first-order section. The sharpest resonance comes last.
    sections = [Section(setting, corner_hz, rate_hz, 2, high, 1, low)] * (order % 2)
    for pair in reversed(range(order // 2)):
        damping = 2 * math.sin(math.pi * (2 * pair + 1) / (2 * order))
        sections.append(Section(setting, corner_hz, rate_hz, damping, high, 0, low))
    return sections


def notches(values: dict[str, Any], rate_hz: float) -> list[Section]:
    """The `filter` section's notch and harmonics, as far as they lie below half the rate."""
    sections = []
    for harmonic in range(1, values["notch_harmonics"] + 1):
        notch_hz = harmonic * (values["notch_hz"] or 0)
        if 0 < notch_hz <= HIGHEST_CORNER * rate_hz:
            # The width between the -3 dB points is notch_hz / Q after the transform, as in scipy's iirnotch.
            angle = math.pi * notch_hz / rate_hz
            damping = min(2, 2 * math.tan(angle / values["notch_q"]) / math.sin(2 * angle))
            sections.append(Section("filter.notch_hz", notch_hz, rate_hz, damping, high=1, low=1))
    return sections


def group_delay_s(sections: list[Section], low_hz: float, high_hz: float) -> float:
    """The median over a pass band, which a notch or a corner's peak does not move."""
    if not sections:
        return 0.0
    frequencies = np.linspace(low_hz, high_hz, 203)[1:-1]
    delays = np.zeros_like(frequencies)
    for section in sections:
        powers = np.exp(-2j * np.pi * np.outer(frequencies / section.rate_hz, range(3)))
        for polynomial, sign in ((section.sos[:3], 1), (section.sos[3:], -1)):
            with np.errstate(divide="ignore", invalid="ignore"):
                delays += sign * np.real(powers @ (polynomial * [0, 1, 2]) / (powers @ polynomial))
    return float(np.nanmedian(delays)) / sections[0].rate_hz
