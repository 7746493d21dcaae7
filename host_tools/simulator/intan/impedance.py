"""The impedance test in continuous time: a DAC's staircase, through a capacitor, into an electrode."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from host_tools.simulator.intan.amplifiers import AmplifierSetup

_DAC_VOLTS_PER_STEP = 1.225 / 256
_DAC_FILTER_HZ = 10_000


@dataclass(frozen=True)
class Electrode:
    """The tissue's resistance, in series with the interface: a capacitor and its leak."""

    series_ohm: float = 20e3
    leak_ohm: float = 50e6
    farad: float = 0.5e-9

    def impedance(self, frequency_hz: float) -> complex:
        return self.series_ohm + self.leak_ohm / (1 + 2j * np.pi * frequency_hz * self.leak_ohm * self.farad)


class ImpedanceCircuit:
    """Every step of the DAC rings in each of the circuit's poles, and the amplifier shows their sum."""

    def __init__(
        self, electrode: Electrode, test_farad: float, input_farad: float, setup: AmplifierSetup
    ) -> None:
        interface = np.poly1d([electrode.leak_ohm * electrode.farad, 1])
        electrode_ohms = interface * electrode.series_ohm + electrode.leak_ohm
        numerator = np.poly1d([test_farad, 0]) * electrode_ohms
        denominator = interface + np.poly1d([test_farad + input_farad, 0]) * electrode_ohms
        zeros, poles = list(numerator.roots), list(denominator.roots)
        gain = numerator.coeffs[0] / denominator.coeffs[0]
        for order, hz, kind in (
            (2, _DAC_FILTER_HZ, "low"),
            (3, setup.upper_hz, "low"),
            (1, setup.lower_hz, "high"),
        ):
            more_zeros, more_poles, more_gain = signal.butter(order, 2 * np.pi * hz, kind, True, "zpk")
            zeros, poles, gain = [*zeros, *more_zeros], [*poles, *more_poles], gain * more_gain
        self._poles = np.array(poles, complex)
        self._step_response = np.array(
            [
                gain * np.prod(pole - np.array(zeros)) / np.prod(pole - np.delete(self._poles, index)) / pole
                for index, pole in enumerate(self._poles)
            ]
        )
        self._ringing = np.zeros(len(poles), complex)
        self._time_ns = 0.0

    def step(self, dac_steps: int, time_ns: float) -> None:
        self._advance(time_ns)
        self._ringing += dac_steps * _DAC_VOLTS_PER_STEP * self._step_response

    def microvolts(self, time_ns: float) -> float:
        self._advance(time_ns)
        return 1e6 * self._ringing.sum().real

    def _advance(self, time_ns: float) -> None:
        self._ringing *= np.exp(self._poles * (max(0, time_ns - self._time_ns) * 1e-9))
        self._time_ns = time_ns
