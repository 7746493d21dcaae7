"""The analog half of an Intan chip: band-pass amplifiers, their noise, and the ADC with its high-pass."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from host_tools.simulator.signals import Microvolts

# A gain of 192 into 16 bits that span 2.45 V.
MICROVOLTS_PER_COUNT = 2.45e6 / 65536 / 192
NOISE_UV = 2.4

# From the datasheet's tables: Hz, and the fine and coarse steps of RH1 and of RH2.
_UPPER_EDGES = np.array(
    [
        (20000, 8, 0, 4, 0), (15000, 11, 0, 8, 0), (10000, 17, 0, 16, 0), (7500, 22, 0, 23, 0),
        (5000, 33, 0, 37, 0), (3000, 3, 1, 13, 1), (2500, 13, 1, 25, 1), (2000, 27, 1, 44, 1),
        (1500, 1, 2, 23, 2), (1000, 46, 2, 30, 3), (750, 41, 3, 36, 4), (500, 30, 5, 43, 6),
        (300, 6, 9, 2, 11), (250, 42, 10, 5, 13), (200, 24, 13, 7, 16), (150, 44, 17, 8, 21),
        (100, 38, 26, 5, 31),
    ]
)  # fmt: skip
# Hz, and RL's fine, coarse and 3 MΩ steps.
_LOWER_EDGES = np.array(
    [
        (1000, 10, 0, 0), (500, 13, 0, 0), (300, 15, 0, 0), (250, 17, 0, 0), (200, 18, 0, 0),
        (150, 21, 0, 0), (100, 25, 0, 0), (75, 28, 0, 0), (50, 34, 0, 0), (30, 44, 0, 0), (25, 48, 0, 0),
        (20, 54, 0, 0), (15, 62, 0, 0), (10, 5, 1, 0), (7.5, 18, 1, 0), (5, 40, 1, 0), (3, 20, 2, 0),
        (2.5, 42, 2, 0), (2, 8, 3, 0), (1.5, 9, 4, 0), (1, 44, 6, 0), (0.75, 49, 9, 0), (0.5, 35, 17, 0),
        (0.3, 1, 40, 0), (0.25, 56, 54, 0), (0.1, 16, 60, 1),
    ]
)  # fmt: skip


def _look_up(
    table: NDArray[np.float64], columns: slice, steps: tuple[int, ...], ohms: tuple[int, ...]
) -> float:
    """The frequency for a resistor of `ohms[0]` plus these steps of `ohms[1:]`."""
    known = np.log(ohms[0] + table[:, columns] @ ohms[1:])
    return float(np.exp(np.interp(np.log(ohms[0] + np.dot(steps, ohms[1:])), known, np.log(table[:, 0]))))


@lru_cache
def upper_edge_hz(rh1: tuple[int, int], rh2: tuple[int, int]) -> float:
    first = _look_up(_UPPER_EDGES, slice(1, 3), rh1, (2200, 600, 29400))
    return (first * _look_up(_UPPER_EDGES, slice(3, 5), rh2, (8700, 763, 38400))) ** 0.5


@lru_cache
def lower_edge_hz(rl: tuple[int, int, int]) -> float:
    return _look_up(_LOWER_EDGES, slice(1, 4), rl, (3500, 175, 12700, 3_000_000))


@dataclass(frozen=True)
class AmplifierSetup:
    """What a chip's registers ask of its amplifiers. Masks have a bit for each."""

    lower_hz: float
    upper_hz: float
    powered: int
    settling: int
    # The ADC's byte: bit 6 two's complement, bit 5 absolute value, bit 4 DSP on, and the DSP's shift.
    output_format: int
    # The RHS2116 has a second lower edge.
    other_lower_hz: float = 1000
    on_other_lower: int = 0


class Amplifiers:
    def __init__(self, count: int, random: np.random.Generator) -> None:
        self.noise_uv = NOISE_UV
        self._count, self._random = count, random
        self.settle()

    def settle(self) -> None:
        self._states = [np.zeros((order, self._count)) for order in (1, 3, 1)]

    def digitise(self, microvolts: Microvolts, setup: AmplifierSetup, rate_hz: float) -> NDArray[np.uint16]:
        """The words that the ADC gives for these frames."""
        microvolts = self._high_pass(microvolts, setup, rate_hz)
        # The signal arrives with nothing above half the rate, so a higher edge has nothing to remove.
        if setup.upper_hz < 0.49 * rate_hz:
            microvolts = self._filter(1, _butterworth(3, setup.upper_hz, "low", rate_hz), microvolts)
        microvolts = microvolts + self.noise_uv * self._random.standard_normal(microvolts.shape)
        if silent := _set_bits(~setup.powered | setup.settling, self._count):
            microvolts[:, silent] = 0
            for state in self._states:
                state[:, silent] = 0
        counts = np.clip(microvolts / MICROVOLTS_PER_COUNT, -32768, 32767)
        if setup.output_format & 0x10:
            kept = 1 - 2.0 ** -(setup.output_format & 0x0F)
            counts = np.clip(self._filter(2, ([1, -1], [1, -kept]), counts), -32768, 32767)
        return formatted(counts, setup.output_format)

    def _filter(self, stage: int, coefficients: tuple, values: Microvolts) -> Microvolts:
        values, self._states[stage] = signal.lfilter(*coefficients, values, axis=0, zi=self._states[stage])
        return values

    def _high_pass(self, microvolts: Microvolts, setup: AmplifierSetup, rate_hz: float) -> Microvolts:
        before = self._states[0]
        passed = self._filter(0, _butterworth(1, setup.lower_hz, "high", rate_hz), microvolts)
        if other := _set_bits(setup.on_other_lower, self._count):
            coefficients = _butterworth(1, setup.other_lower_hz, "high", rate_hz)
            passed[:, other], self._states[0][:, other] = signal.lfilter(
                *coefficients, microvolts[:, other], axis=0, zi=before[:, other]
            )
        return passed


@lru_cache
def _butterworth(order: int, hz: float, kind: str, rate_hz: float) -> tuple:
    return signal.butter(order, min(hz, 0.45 * rate_hz) if kind == "high" else hz, kind, fs=rate_hz)


@lru_cache
def _set_bits(mask: int, count: int) -> list[int]:
    return [bit for bit in range(count) if mask >> bit & 1]


def formatted(counts: NDArray[np.float64], output_format: int) -> NDArray[np.uint16]:
    if output_format & 0x20:
        counts = np.minimum(np.abs(counts), 32767)
    words = np.rint(counts).astype(np.int16).view(np.uint16)
    return words if output_format & 0x40 else words ^ np.uint16(0x8000)
