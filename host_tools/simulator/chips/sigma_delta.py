"""Qian's channel: preamplifier, band-pass, second-order modulator, sinc³, elliptic IIR and serialiser."""

from typing import Any

import numpy as np
from numba import njit
from numpy.polynomial import Polynomial
from scipy import signal

from host_tools.simulator.amplifier import Amplifier, band_pass
from host_tools.simulator.clocked_chip import ClockedChip, Levels, ProtocolViolation, plug_into

DECIMATION = 64
IIR_SECTIONS = np.array(
    [[0.02459, 0.04871, 0.02459, 1, -0.85695, 0.25735], [1, 1.892, 1, 1, -0.70812, 0.65859]]
)
_FULL_SCALE_UV = 400_000
# The single-to-differential stage runs out of swing just before the modulator would latch up.
_OVERLOAD = 0.9
_DYNAMIC_RANGE_DB = 77
# By (S_AP, S_FR): the modulator's bias bits and clock period in ns, then gain in dB, noise in µV RMS,
# and the amplitude in µV that gives 1 % distortion.
_PATHS = {
    "10": ("11011", 500, 39.6, 5.86, 5000),
    "01": ("11110", 3000, 38.5, 2.48, 1700),
}


def sinc3_taps() -> Any:
    """The 190 taps, as the dissertation gives them."""
    m, n = DECIMATION, np.arange(190)
    rising, falling = (n + 1) * (n + 2) // 2, (3 * m - n - 2) * (3 * m - n - 1) // 2
    return np.select([n < 63, n < 127], [rising, m * (m + 1) // 2 + (n + 1 - m) * (2 * m - 2 - n)], falling)


def fast_ripple_sections(rate_hz: float) -> Any:
    """The follow-the-leader band-pass, at a gain of one in the middle of its band."""
    centre_hz, q = 353.55, 2.2318
    top, bottom = Polynomial([0, 1 / q]), Polynomial([1, 1 / q, 1])
    t1, t2, t3 = 2.3573 * top * bottom**2, 2.3573 * 2.186 * top**2 * bottom, 2.3573 * 2.186 * 2.0064 * top**3
    numerator, denominator = 0.1939 * t1 - 0.3878 * t2 + 1.1939 * t3, bottom**3 + 0.6517 * t2 + 0.238 * t3
    gain = numerator.coef[-1] / denominator.coef[-1] / abs(numerator(1j) / denominator(1j))
    # In these units the centre is at 1 rad/s, and this rate keeps it in its place.
    warped_rate = 0.5 / np.tan(np.pi * centre_hz / rate_hz)
    return signal.zpk2sos(*signal.bilinear_zpk(numerator.roots(), denominator.roots(), gain, warped_rate))


@njit(cache=True)
def modulate(inputs: Any, hold: int, integrators: Any) -> Any:
    """One bit for each clock, with each input, between -1 and 1, held for `hold` clocks."""
    bits = np.empty(len(inputs) * hold, np.float32)
    first, second = integrators[0], integrators[1]
    for clock in range(len(bits)):
        output = 1.0 if second >= 0 else -1.0
        second += 2 * (first - output)
        first += 0.5 * (inputs[clock // hold] - output)
        bits[clock] = output > 0
    integrators[0], integrators[1] = first, second
    return bits


class SigmaDelta(ClockedChip):
    output_pins = 2
    channels = 1
    clock_ns = 500
    frame_clocks = DECIMATION
    lead_frames = 64
    _oversampling = 4

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._shifted = ""
        # Three rows of 64, to go over the bits of three words at once. The sums stay exact in float32.
        self._taps = np.concatenate([[0, 0], sinc3_taps()]).reshape(3, DECIMATION).astype(np.float32)
        self._lose_state()
        self._wires.watch(self.settings["select_pin"], self._select)
        self._wires.watch(self.settings["program_clock_pin"], self._shift)
        self._wires.watch(self.settings["reset_pin"], lambda level: self._reset())

    @property
    def sending(self) -> bool:
        return super().sending and self._amplifier is not None and not self._in_reset

    def _lose_state(self) -> None:
        self._amplifier: Amplifier | None = None
        self._reset()

    def _reset(self) -> None:
        super()._lose_state()
        self._in_reset = self._wires.level(self.settings["reset_pin"])
        self._integrators = np.zeros(2)
        self._earlier_bits = np.zeros((2, DECIMATION), np.float32)
        self._iir_state = np.zeros((2, 2))
        self._unsent_bits = 8

    def _select(self, level: bool) -> None:
        shifted, self._shifted = self._shifted, ""
        if level and shifted and len(shifted) != 33:
            raise ProtocolViolation(f"a command took {len(shifted)} clocks, not 33")

    def _shift(self, level: bool) -> None:
        if level and not self._wires.level(self.settings["select_pin"]):
            if len(self._shifted) == 32:
                self._latch(self._shifted[17:])
            self._shifted += "01"[self._wires.level(self.settings["program_data_pin"])]

    def _latch(self, command: str) -> None:
        preamplifier, bandpass, modulator, switches = command[:4], command[4:8], command[8:13], command[13:]
        if command[:13] == "1" * 13:
            self._switch(False)
            return
        if switches not in _PATHS or preamplifier == "1111" or (bandpass == "1111") != (switches == "10"):
            raise ProtocolViolation(f"the command {command} connects no single, biased path")
        bias, self.clock_ns, gain_db, self._noise_uv, linear_uv = _PATHS[switches]
        if modulator != bias:
            raise ProtocolViolation(f"the modulator's bias is {modulator}, and this path needs {bias}")
        self._switch(True)
        if self._is_listening():
            rate_hz = self.rate_hz * self._oversampling
            sections = band_pass(0.8, 5200, rate_hz) if switches == "10" else fast_ripple_sections(rate_hz)
            self._amplifier = Amplifier(sections, 1, self._random, linear_uv)
            self._gain = 10 ** (gain_db / 20)

    def _convert(self, frames: int) -> Any:
        assert self._amplifier is not None
        inputs = -self._gain * self._amplifier.amplify(self._electrodes(frames), self._noise_uv)[:, 0]
        # The modulator's own noise: white, with the published share of it in the ADC's band.
        floor = 10 ** (-_DYNAMIC_RANGE_DB / 20) * np.sqrt(0.5 * 3.125 * self._oversampling)
        inputs = inputs / _FULL_SCALE_UV + floor * self._random.standard_normal(len(inputs))
        bits = modulate(
            np.clip(inputs, -_OVERLOAD, _OVERLOAD), DECIMATION // self._oversampling, self._integrators
        )
        bits = np.concatenate([self._earlier_bits, bits.reshape(frames, DECIMATION)])
        self._earlier_bits = bits[-2:]
        sums = sum(bits[row : row + frames] @ self._taps[row] for row in range(3))
        words, self._iir_state = signal.sosfilt(
            IIR_SECTIONS, np.asarray(sums, float) / 2**18, zi=self._iir_state
        )
        return np.floor(words * 2**28).astype(">i4")

    def _encode(self, converted: Any) -> Levels:
        bits = np.unpackbits(converted.view(np.uint8))[self._unsent_bits :].astype(np.uint16)
        self._unsent_bits = 0
        # DATA_CLK is the modulator's clock halved. Each bit is put out while it is low.
        return np.stack([bits, bits | 2], axis=1).ravel()


def attach(node: Any, settings: dict[str, Any]) -> SigmaDelta:
    return plug_into(node, SigmaDelta, settings)
