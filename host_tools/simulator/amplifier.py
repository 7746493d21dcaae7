"""A neural amplifier as its input sees it: bandwidth, white noise and soft clipping, at a gain of one."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from host_tools.simulator.signals import Microvolts

# A corner above this share of the sample rate is left out: the input holds nothing up there.
_HIGHEST_CORNER = 0.45


def band_pass(highpass_hz: float | None, lowpass_hz: float | None, rate_hz: float) -> NDArray[np.float64]:
    """First-order edges that are 3 dB below the peak at exactly these corners, as filter sections."""
    if lowpass_hz and lowpass_hz >= _HIGHEST_CORNER * rate_hz:
        lowpass_hz = None
    if highpass_hz and lowpass_hz:
        return signal.butter(1, [highpass_hz, lowpass_hz], "bandpass", fs=rate_hz, output="sos")
    if highpass_hz:
        return signal.butter(1, min(highpass_hz, _HIGHEST_CORNER * rate_hz), "high", fs=rate_hz, output="sos")
    if lowpass_hz:
        return signal.butter(1, lowpass_hz, "low", fs=rate_hz, output="sos")
    return np.array([[1.0, 0, 0, 1, 0, 0]])


class Amplifier:
    """`linear_uv` is the amplitude of the sine that comes out with 1 % distortion."""

    def __init__(
        self, sections: Any, channels: int, random: np.random.Generator, linear_uv: float | None = None
    ) -> None:
        self._sections = sections
        self._state = np.zeros((len(sections), 2, channels))
        self._random = random
        self._noise_gain = np.sqrt(np.mean(np.abs(signal.sosfreqz(sections, 1 << 14)[1]) ** 2))
        # A sine of amplitude A leaves tanh(x / k) with a third harmonic of A² / 12k².
        self._knee_uv = linear_uv and linear_uv / np.sqrt(12 * 0.01)

    def amplify(self, microvolts: Microvolts, noise_uv: Any) -> Microvolts:
        """`noise_uv`, for all channels or for each, is the RMS that shorted inputs would give."""
        noisy = microvolts + self._random.standard_normal(microvolts.shape) * noise_uv / self._noise_gain
        filtered, self._state = signal.sosfilt(self._sections, noisy, axis=0, zi=self._state)
        return self._knee_uv * np.tanh(filtered / self._knee_uv) if self._knee_uv else filtered
