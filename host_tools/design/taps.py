"""Filters with a finite response: decimators, and linear-phase bands."""

import base64
import math
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from host_tools.errors import InputError

MAX_TAPS = 511
# The share of the new Nyquist frequency that decimation keeps flat and free of aliases.
FLAT_SHARE = 0.8
_FLAT_DB = 0.2
_ALIAS_DB = 62
_CIC_ORDER = 4
# Four stages of 16 fill the 32 bits. Below 4, the FIR alone costs less.
_CIC_FACTORS = range(16, 3, -1)


@dataclass(frozen=True, eq=False)
class Taps:
    """Integers with `shift` fraction bits, newest sample's first."""

    integers: NDArray[np.int64]
    shift: int

    @classmethod
    def nearest(cls, taps: NDArray[np.float64], total: int, shift: int = 15) -> Self:
        """With as many fraction bits as a 32-bit sum allows, and a gain at 0 Hz of exactly `total`."""
        while np.abs(taps).sum() * 2**shift + len(taps) > 0xFFFF or np.abs(taps).max() * 2**shift > 0x7F00:
            shift -= 1
        scaled = taps * 2**shift
        integers = np.round(scaled).astype(np.int64)
        missing = (total << shift) - int(integers.sum())
        # What rounding lost goes to the taps that were closest to rounding the other way.
        closest = np.argsort((integers - scaled) * np.sign(missing), kind="stable")
        np.add.at(integers, np.resize(closest, abs(missing)), np.sign(missing))
        return cls(integers, shift)

    @property
    def values(self) -> NDArray[np.float64]:
        return self.integers / 2**self.shift

    @property
    def packed(self) -> str:
        return base64.b64encode(self.integers[::-1].astype("<i2").tobytes()).decode()


@dataclass(frozen=True)
class Decimator:
    cic_factors: tuple[int, ...]
    fir_factor: int
    fir: Taps

    @property
    def factor(self) -> int:
        return math.prod(self.cic_factors) * self.fir_factor

    @property
    def response(self) -> NDArray[np.float64]:
        """All stages as one impulse response at the input's rate."""
        from scipy.signal import upfirdn

        taps = self.fir.values
        for factor in reversed(self.cic_factors):
            taps = upfirdn([1.0], taps, factor)
            for _ in range(_CIC_ORDER):
                taps = np.convolve(taps, np.full(factor, 1 / factor))
        return taps

    def meets_its_limits(self) -> bool:
        taps = self.response
        size = 1 << (16 * len(taps)).bit_length()
        gains_db = 20 * np.log10(np.abs(np.fft.rfft(taps, size)) + 1e-12)
        # In units of the new rate, whose multiples all land on 0 Hz.
        frequencies = np.fft.rfftfreq(size) * self.factor
        lands_in_band = np.abs(frequencies - np.round(frequencies)) <= FLAT_SHARE / 2
        return bool(
            np.abs(gains_db[frequencies <= FLAT_SHARE / 2]).max() <= _FLAT_DB
            and gains_db[lands_in_band & (frequencies > 0.5)].max() <= -_ALIAS_DB
        )

    def fixed(self) -> list[list[Any]]:
        steps: list[list[Any]] = []
        for factor in self.cic_factors:
            shift = math.ceil(_CIC_ORDER * math.log2(factor)) - 1
            steps.append(["cic", factor, round(2 ** (15 + shift) / factor**_CIC_ORDER), shift])
        return [*steps, ["fir", self.fir_factor, self.fir.shift, self.fir.packed]]

    def floating(self) -> list[Any]:
        return ["decimate", list(self.cic_factors), self.fir_factor, [self.fir.shift, self.fir.packed]]


def _cic_stages(factor: int) -> tuple[int, ...] | None:
    if factor == 1:
        return ()
    for first in _CIC_FACTORS:
        rest = _cic_stages(factor // first) if factor % first == 0 else None
        if rest is not None:
            return (first, *rest)
    return None


@cache
def decimator_if_any(factor: int) -> Decimator | None:
    """CIC stages take all they can, and one FIR takes the rest and makes up for their droop."""
    from scipy.signal import firls

    for fir_factor in range(2, MAX_TAPS // 17 + 1):
        cic_factors = _cic_stages(factor // fir_factor) if factor % fir_factor == 0 else None
        if cic_factors is None:
            continue
        edges = np.repeat(np.linspace(0, FLAT_SHARE / 2, 9), 2)[1:-1]
        cic = factor // fir_factor
        droop = (
            (np.sinc(edges / fir_factor) / np.sinc(edges / factor)) ** _CIC_ORDER
            if cic > 1
            else 1 + 0 * edges
        )
        bands, gains = [*edges, 1 - FLAT_SHARE / 2, fir_factor / 2], [*1 / droop, 0, 0]
        for length in range(16 * fir_factor, min(22 * fir_factor, MAX_TAPS), fir_factor):
            taps = firls(length | 1, bands, gains, weight=[1] * 8 + [1000], fs=fir_factor)
            candidate = Decimator(cic_factors, fir_factor, Taps.nearest(taps / taps.sum(), 1, 18))
            if candidate.meets_its_limits():
                return candidate
    return None


def decimator(factor: int) -> Decimator:
    designed = decimator_if_any(factor)
    if designed is None:
        lower = next(other for other in range(factor, 1, -1) if decimator_if_any(other))
        higher = next(other for other in range(factor, 2 * factor) if decimator_if_any(other))
        raise InputError(
            f"filter.decimate is {factor}, which does not divide into stages that fixed point can hold; "
            f"{lower} or {higher} would"
        )
    return designed


def linear_phase(edges: dict[str, float], rate_hz: float, *, passes_zero: bool) -> Taps:
    """A band between one or two edges, by their settings' names. Each edge is 6 dB down."""
    from scipy.signal import firwin

    setting, lowest_hz = min(edges.items(), key=lambda edge: edge[1])
    # A Hamming window's transition is 3.3 / length wide. It is made as wide as the lowest edge is high.
    length = max(15, round(3.3 * rate_hz / lowest_hz)) | 1
    if length > MAX_TAPS:
        raise InputError(
            f"{setting} is {lowest_hz:g}, but with filter.linear_phase at {rate_hz:g} Hz the lowest is "
            f"{math.ceil(33 * rate_hz / MAX_TAPS) / 10:g}; raise it, decimate, or do without linear phase"
        )
    taps = firwin(length, sorted(edges.values()), pass_zero=passes_zero, fs=rate_hz)
    window = np.hamming(length)
    return Taps.nearest(taps + (passes_zero - taps.sum()) * window / window.sum(), passes_zero, 18)
