"""INL and DNL from how often each code occurs while a ramp overdrives the converter at both ends."""

from typing import Any

import numpy as np

from host_tools.errors import InputError
from host_tools.measure import Curve, Measurement
from host_tools.measure.traces import Trace

_LOG_CODES = 128
_ENOUGH_HITS = 50


def _linear_codes(trace: Trace) -> Any:
    """A converter's codes may be stored a fixed number of counts apart."""
    counts = trace.counts.astype(np.int64) - int(trace.counts.min())
    return counts // max(1, np.gcd.reduce(np.unique(counts)))


def _logarithmic_codes(trace: Trace, log_c: float) -> Any:
    """The magnitudes' codes from values that were expanded, in the polarity that most of them have."""
    counts = trace.counts.astype(float)
    magnitudes = max(counts[counts > 0], -counts[counts < 0], key=len)
    positions = _LOG_CODES - 1 + _LOG_CODES / log_c * np.log10(magnitudes / max(map(abs, trace.limits)))
    codes = np.rint(positions).astype(int)
    if not len(codes) or codes.min() < 0 or np.abs(positions - codes).mean() > 0.15:
        raise InputError(f"these are not the expanded codes of a logarithmic ADC with C = {log_c:g}")
    return codes


def measure_linearity(trace: Trace, log_c: float | None = None) -> Measurement:
    """With `log_c`, the converter is logarithmic and the ramp exponential, which makes it look linear."""
    codes = _linear_codes(trace) if log_c is None else _logarithmic_codes(trace, log_c)
    # The two end codes also hold all that lay beyond them.
    hits = np.bincount(codes - codes.min())[1:-1]
    if np.count_nonzero(hits) < 4:
        raise InputError(f"the ramp reaches {len(np.unique(codes))} codes, and 6 are the least that will do")
    dnl = hits / hits.mean() - 1
    inl, numbers = np.cumsum(dnl), np.arange(len(hits)) + codes.min() + 1.0
    if log_c is None:
        inl -= np.polyval(np.polyfit(numbers, inl, 1), numbers)
    remarks = trace.cautions(clipping_matters=False)
    if hits.mean() < _ENOUGH_HITS:
        remarks.append(
            f"a code occurs {hits.mean():.2g} times on average, too few to tell DNL; record more ramps"
        )
    if np.abs(inl).max() > 0.03 * len(hits) + 1:
        shape = "linear" if log_c is None else "exponential"
        remarks.append(f"INL is so large that the input may not be whole {shape} ramps")
    figures = {
        "codes": len(hits) + 2,
        "missing_codes": int(np.count_nonzero(hits == 0)),
        "lowest_dnl_lsb": float(dnl.min()),
        "highest_dnl_lsb": float(dnl.max()),
        "lowest_inl_lsb": float(inl.min()),
        "highest_inl_lsb": float(inl.max()),
    }
    curves = [Curve("Code", "DNL (LSB)", numbers, dnl), Curve("Code", "INL (LSB)", numbers, inl)]
    return Measurement(figures, curves, remarks)
