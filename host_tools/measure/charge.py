"""A stimulator's charge balance, from the voltage that its pulses make across a resistor."""

import numpy as np

from host_tools.errors import InputError
from host_tools.measure import Curve, Measurement, Values
from host_tools.measure.traces import Trace

_ENOUGH_SAMPLES = 10


def _phases(current: Values, step: float) -> tuple[Values, Values]:
    """The current about its baseline, and for each whole phase (first sample, end, sum of samples)."""
    current = current - np.median(current)
    noise = max(1.4826 * float(np.median(np.abs(current))), step / 2)
    current = current - current[np.abs(current) <= 4 * noise].mean()
    # A phase reaches well above the noise, and lasts until it is back down in it.
    signs = np.sign(current) * (np.abs(current) > noise)
    firsts = np.flatnonzero(np.diff(signs, prepend=2))
    ends = np.append(firsts[1:], len(current))
    heights = np.maximum.reduceat(np.abs(current), firsts)
    real = (heights > max(8 * noise, 0.02 * heights.max())) & (firsts > 0) & (ends < len(current))
    return current, np.column_stack([firsts, ends, np.add.reduceat(current, firsts)])[real]


def _pulses(phases: Values) -> Values:
    """For each pulse (first sample, end, leading sum, trailing sum)."""
    signs = np.sign(phases[:, 2])
    if len(set(signs)) == 1:
        return np.column_stack([phases, np.zeros(len(phases))])
    # The recording may begin between the two phases of a pulse, which lie closer than two pulses do.
    turns, pauses = signs[1:] != signs[:-1], phases[1:, 0] - phases[:-1, 1]
    pairings = [np.flatnonzero(turns & (signs[:-1] == sign)) for sign in (1, -1)]
    leading = min(
        (pairs for pairs in pairings if len(pairs)), key=lambda pairs: float(np.median(pauses[pairs]))
    )
    return np.column_stack(
        [phases[leading, 0], phases[leading + 1, 1], phases[leading, 2], phases[leading + 1, 2]]
    )


def measure_charge(trace: Trace, load_ohm: float) -> Measurement:
    current_ua, phases = _phases(trace.microvolts / load_ohm, abs(trace.step_uv) / load_ohm)
    if not len(phases):
        raise InputError(
            "there is no whole pulse; pulses must stand out from a baseline that fills most of the time"
        )
    pulses, remarks = _pulses(phases), trace.cautions()
    leading_nc, trailing_nc = 1000 * pulses[:, 2:].T / trace.rate_hz
    imbalances = 100 * (leading_nc + trailing_nc) / leading_nc
    net_nc = float(np.mean(leading_nc + trailing_nc))
    rate_hz = trace.rate_hz / float(np.diff(pulses[:, 0]).mean()) if len(pulses) > 1 else None
    shortest = np.median(phases[:, 1] - phases[:, 0])
    if shortest < _ENOUGH_SAMPLES:
        remarks.append(
            f"a phase has only {shortest:g} samples, so single pulses are measured poorly; sample faster"
        )
    unpaired = len(phases) - 2 * len(pulses)
    if unpaired > 2 and trailing_nc.any():
        remarks.append(f"{unpaired} phases have no partner of the other sign, and are left out")
    figures = {
        "pulses": len(pulses),
        "rate_hz": rate_hz,
        "leading_nc": float(leading_nc.mean()),
        "trailing_nc": float(trailing_nc.mean()),
        "net_nc": net_nc,
        "imbalance_percent": 100 * net_nc / float(leading_nc.mean()),
        "worst_imbalance_percent": float(imbalances[np.abs(imbalances).argmax()]),
        "dc_ua": rate_hz and net_nc * rate_hz / 1000,
    }
    first, end = pulses[0, :2].astype(int)
    shown = np.arange(max(0, first - (end - first) // 2), min(len(current_ua), end + (end - first) // 2))
    curves = [
        Curve(
            "Time in the first pulse (µs)",
            "Current (µA)",
            1e6 * (shown - first) / trace.rate_hz,
            current_ua[shown],
        ),
        Curve("Pulse", "Imbalance (%)", np.arange(1.0, len(pulses) + 1), imbalances),
    ]
    return Measurement(figures, curves, remarks)
