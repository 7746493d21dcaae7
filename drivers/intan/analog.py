"""Register codes for the amplifiers' bandwidth, the on-chip high-pass and the ADC's bias.

Resistors set the band edges. Intan fits each as log10(ohms / factor) = a polynomial in log10(Hz).
"""

from math import log, log10, pi, sqrt

TYPE_CHECKING = False
if TYPE_CHECKING:
    from drivers.intan.front_end import Intan

# (factor, polynomial, fixed ohms, ohms per fine step, most fine steps, ohms per coarse step, most of those)
_RH1 = (0.9730, (8.0968, -1.1892, 0.04767), 2200, 600, 63, 29400, 31)
_RH2 = (1.0191, (8.1009, -1.0821, 0.03383), 8700, 763, 63, 38400, 31)
_RL = (1.0061, (4.7351, -0.5916, 0.08482), 3500, 175, 127, 12700, 63)
_RL_BELOW_4_HZ = (4.9391, -1.2088, 0.5698, 0.1442)
_RL_ABOVE_30_KILOHM = (4.9873, -1.2100, 0.3303)
_RL_EXTRA_OHMS = 3_000_000

# (most thousands of words a second, ADC buffer bias, multiplexer bias). Above these, each chip has its own.
_BIASES = ((120, 32, 40), (140, 16, 40), (175, 8, 40), (220, 8, 32), (280, 8, 26), (350, 4, 18), (440, 3, 16))


def _steps(resistor: tuple, polynomial: tuple, hz: float, extra_ohms: int = 0) -> "tuple[int, int, int]":
    """(fine steps, coarse steps, ohms) nearest to what a frequency asks for."""
    factor, _, fixed_ohms, fine_ohms, most_fine, coarse_ohms, most_coarse = resistor
    exponent = sum(weight * log10(hz) ** power for power, weight in enumerate(polynomial))
    fixed_ohms += extra_ohms
    rest_ohms = factor * 10**exponent - fixed_ohms + fine_ohms / 2
    coarse = max(0, min(most_coarse, int(rest_ohms / coarse_ohms)))
    fine = max(0, min(most_fine, int((rest_ohms - coarse * coarse_ohms) / fine_ohms)))
    return fine, coarse, fixed_ohms + fine * fine_ohms + coarse * coarse_ohms


def _hz(factor: float, polynomial: tuple, ohms: int) -> float:
    constant, slope, curve = polynomial
    constant -= log10(ohms / factor)
    return 10 ** ((-slope - sqrt(slope * slope - 4 * curve * constant)) / (2 * curve))


def upper_edge(hz: float) -> "tuple[int, int, int, int, float]":
    """RH1's fine and coarse steps, RH2's, and the frequency that they give."""
    fine1, coarse1, ohms1 = _steps(_RH1, _RH1[1], hz)
    fine2, coarse2, ohms2 = _steps(_RH2, _RH2[1], hz)
    return fine1, coarse1, fine2, coarse2, sqrt(_hz(_RH1[0], _RH1[1], ohms1) * _hz(_RH2[0], _RH2[1], ohms2))


def lower_edge(hz: float) -> "tuple[int, int, float]":
    """RL's fine steps, its coarse steps with the 3 MΩ switch as bit 6, and the frequency that they give."""
    extra = hz < 0.15
    fine, coarse, ohms = _steps(_RL, _RL_BELOW_4_HZ if hz < 4 else _RL[1], hz, extra * _RL_EXTRA_OHMS)
    polynomial = _RL[1] if ohms < 30_000 else _RL_ABOVE_30_KILOHM
    return fine, extra << 6 | coarse, _hz(_RL[0], polynomial, max(ohms, 5100))


def dsp_hz(code: int, rate_hz: float) -> float:
    return -rate_hz * log(1 - 1 / (1 << code)) / (2 * pi)


def dsp_code(hz: float, rate_hz: float) -> int:
    """The code whose cutoff is nearest on a logarithmic scale."""
    return min(range(1, 16), key=lambda code: abs(log(dsp_hz(code, rate_hz) / hz)))


def biases(words_per_second: float, faster: tuple) -> "tuple[int, int]":
    """(ADC buffer bias, multiplexer bias). `faster` continues the table."""
    return next(row[1:] for row in _BIASES + faster if words_per_second <= 1000 * row[0])


class Band:
    """The codes for a band, and the edges that they give. `dsp_hz` is 0 with the DSP off."""

    def __init__(self, lower_hz: float, upper_hz: float, dsp: int, rate_hz: float) -> None:
        self.rh1_fine, self.rh1_coarse, self.rh2_fine, self.rh2_coarse, self.upper_hz = upper_edge(upper_hz)
        self.rl_fine, self.rl_coarse, self.lower_hz = lower_edge(lower_hz)
        self.dsp_hz = dsp_hz(dsp, rate_hz) if dsp else 0
        # Two's complement, and the DSP.
        self.output_format = 0x50 | dsp if dsp else 0x40
        self.settle_us = int(2.5e6 / self.upper_hz)


def recording_band(front_end: "Intan") -> Band:
    settings, rate_hz = front_end.settings, front_end.rate_hz
    lower_hz, wanted_dsp_hz = settings["highpass_hz"], settings["dsp_highpass_hz"] or 0
    upper_hz = settings["lowpass_hz"] or max(100, min(20_000, 0.4 * rate_hz))
    lowest_hz, highest_hz = dsp_hz(15, rate_hz), dsp_hz(1, rate_hz)
    if wanted_dsp_hz and not lowest_hz / 1.5 <= wanted_dsp_hz <= highest_hz * 1.5:
        raise ValueError(
            "front_end.dsp_highpass_hz is %g, but at this rate the chip offers %.3g to %.3g"
            % (wanted_dsp_hz, lowest_hz, highest_hz)
        )
    for key, hz in (("highpass_hz", lower_hz), ("dsp_highpass_hz", wanted_dsp_hz)):
        if hz >= min(upper_hz, rate_hz / 2):
            raise ValueError(
                "front_end.%s is %g, but must be below %g, to stay under the low-pass and half the rate"
                % (key, hz, min(upper_hz, rate_hz / 2))
            )
    return Band(lower_hz, upper_hz, wanted_dsp_hz and dsp_code(wanted_dsp_hz, rate_hz), rate_hz)
