"""Electrode impedances, from what an Intan chip's amplifier shows while its DAC drives a sine."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from host_tools.errors import InputError, NeurotapError

USUAL_HZ = 1000
# For a board that cannot reach the usual frequency.
SLOW_HZ = 100

_CAPACITORS_PF = (0.1, 1, 10)
_DAC_VOLTS_PER_STEP = 1.225 / 256
_DAC_FILTER_HZ = 10_000
_VOLTS_PER_COUNT = 0.195e-6
# About 4 mV. The amplifiers are linear up to 5.
_MOST_COUNTS = 20_000


@dataclass(frozen=True)
class Impedance:
    label: str
    magnitude_ohm: float
    phase_deg: float
    frequency_hz: float


def measure_impedances(
    command: Callable[..., Any],
    frequency_hz: float | None = None,
    on_progress: Callable[[float], None] = lambda share: None,
) -> list[Impedance]:
    """Every recorded electrode of the node that `command` reaches. The node must not be recording."""
    try:
        offer = command("impedance")
    except InputError as error:
        if "no command called" in str(error):
            raise InputError("only Intan chips can measure impedances; see front_end.chip") from error
        raise
    if frequency_hz is None:
        frequency_hz = USUAL_HZ if offer["highest_hz"] >= USUAL_HZ else SLOW_HZ
    electrodes = [
        (f"{label} (-)" if negative else label, {"channel": channel, "negative": negative})
        for label, channel in zip(offer["labels"], offer["channels"], strict=True)
        for negative in (False, True)[: 1 + offer["differential"]]
    ]
    results: list[Impedance] = []
    for label, electrode in electrodes:
        results.append(_measure(command, label, electrode | {"frequency_hz": frequency_hz}))
        on_progress(len(results) / len(electrodes))
    return results


def _measure(command: Callable[..., Any], label: str, request: dict[str, Any]) -> Impedance:
    """The smallest capacitor, which can drive anything, shows the largest one that will not clip."""
    picofarads = smallest_pf = _CAPACITORS_PF[0]
    answer = command("impedance", capacitor_pf=smallest_pf, **request)
    counts = abs(_fundamental(answer["wave"]))
    for larger_pf in _CAPACITORS_PF[:0:-1]:
        if counts * larger_pf / smallest_pf < _MOST_COUNTS:
            louder = command("impedance", capacitor_pf=larger_pf, **request)
            # Mains hum or the body's own signals may fill the rest of the range.
            if louder["peak"] < 32_000:
                picofarads, answer = larger_pf, louder
                break
    if not answer["peak"]:
        raise NeurotapError(f"the amplifier of {label} shows nothing at all, not even noise")
    if request["negative"]:
        answer["wave"] = [-counts for counts in answer["wave"]]
    ohms = electrode_ohms(answer, picofarads)
    return Impedance(
        label, float(f"{abs(ohms):.4g}"), round(float(np.angle(ohms, deg=True)), 1), answer["frequency_hz"]
    )


def _fundamental(period: list[float]) -> complex:
    return complex(2 * np.fft.rfft(period)[1] / len(period))


def electrode_ohms(answer: dict[str, Any], capacitor_pf: float) -> complex:
    """Volts over amperes at the test's frequency, less the capacitance that lies across the electrode.

    The DAC holds each code for a frame, which delays its sine by half a frame and shrinks it a
    little. Its filter and the amplifier's band then act on the result.
    """
    hz, frames = answer["frequency_hz"], len(answer["codes"])
    held = np.sinc(1 / frames) * np.exp(-2j * np.pi * (answer["dac_delay"] + 0.5) / frames)
    lower, upper, dac = (1j * hz / edge_hz for edge_hz in (*answer["band_hz"], _DAC_FILTER_HZ))
    dac_volts = _fundamental(answer["codes"]) * _DAC_VOLTS_PER_STEP * held / (1 + 2**0.5 * dac + dac**2)
    band = lower / (1 + lower) / ((1 + upper) * (1 + upper + upper**2))
    volts = _fundamental(answer["wave"]) * _VOLTS_PER_COUNT / band
    siemens_per_pf = 2j * np.pi * hz * 1e-12
    amperes = (dac_volts - volts) * capacitor_pf * siemens_per_pf - volts * answer[
        "input_pf"
    ] * siemens_per_pf
    return complex(volts / amperes)
