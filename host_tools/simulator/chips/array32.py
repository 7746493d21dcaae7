"""Wattanapanitch's 32-channel recording IC: eight modules of four amplifiers and an 8-bit ADC."""

from typing import Any

import numpy as np

from host_tools.simulator.amplifier import Amplifier, band_pass
from host_tools.simulator.clocked_chip import ClockedChip, Levels, ProtocolViolation, plug_into

_HEADER = "1111100110101"
_SYNC_WORDS = ("1111100110101001", "1111100110101010")
_FRONT_END_GAIN_DB = 40
_PGA_GAINS_DB = np.array([9.5, 10.8, 12.7, 14, 15.6, 17.7, 20.8, 26.4])
_LFP_NOISE_UV = 3.14
# The front end's power, and the spike band's noise, at the lowest and the highest bias code.
_POWER_UW = (2.1, 16.6)
_SPIKE_NOISE_UV = (11.2, 5.4)
_STROBE_CLOCKS = 4


def front_end_power_uw(bias: Any) -> Any:
    return np.interp(bias, (0, 15), _POWER_UW)


def spike_noise_uv(bias: Any) -> Any:
    """Thermal noise power falls as one over the current, down to a floor."""
    inverse_powers = 1 / np.array(_POWER_UW[::-1])
    return np.sqrt(np.interp(1 / front_end_power_uw(bias), inverse_powers, np.square(_SPIKE_NOISE_UV[::-1])))


class Array32(ClockedChip):
    channels = 32
    clock_ns = 100
    frame_clocks = 320

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._serial = self.settings["bus"] == "serial"
        self.output_pins = 1 if self._serial else 14
        self._lose_state()
        self._wires.watch(self.settings["power_pin"], lambda level: self._switch(bool(level)))
        self._wires.watch(self.settings["program_clock_pin"], self._shift)

    def _lose_state(self) -> None:
        super()._lose_state()
        self.bias, self.gain, self.spike_band = np.zeros((3, 32), int)
        self._register = ""
        self._amplifiers: dict[bool, tuple[Any, Amplifier]] = {}
        # The frame counter wakes up anywhere.
        self._pending = np.zeros(self._random.integers(8, 312), np.uint16)

    def _shift(self, level: bool) -> None:
        if not level or not self._is_listening():
            return
        if not self.powered:
            raise ProtocolViolation("a programming clock edge came while the supply was off")
        word = self._register = (
            self._register[-55:] + "01"[self._wires.level(self.settings["program_data_pin"])]
        )
        if len(word) == 56 and word.startswith(_HEADER) and 1 <= int(word[13:21], 2) <= 8:
            for number in range(4):
                channel, byte = int(word[13:21], 2) - 1 + 8 * number, word[21 + 8 * number :][:8]
                if self.spike_band[channel] != int(byte[7]):
                    self._amplifiers = {}
                self.bias[channel], self.gain[channel] = int(byte[:4], 2), int(byte[4:7], 2)
                self.spike_band[channel] = int(byte[7])
            self._register = ""

    def _convert(self, frames: int) -> Any:
        if not self._amplifiers:
            for spike, highpass_hz, lowpass_hz in ((False, 0.126, 293), (True, 350, 11_700)):
                members = np.flatnonzero(self.spike_band == spike)
                if len(members):
                    sections = band_pass(highpass_hz, lowpass_hz, self.rate_hz)
                    self._amplifiers[spike] = members, Amplifier(sections, len(members), self._random)
        microvolts = self._electrodes(frames)
        for spike, (members, amplifier) in self._amplifiers.items():
            noise_uv = spike_noise_uv(self.bias[members]) if spike else _LFP_NOISE_UV
            microvolts[:, members] = amplifier.amplify(microvolts[:, members], noise_uv)
        volts = 0.5 - microvolts / 1e6 * 10 ** ((_FRONT_END_GAIN_DB + _PGA_GAINS_DB[self.gain]) / 20)
        return np.clip(np.rint(volts * 256), 0, 255).astype(np.uint8)

    def _encode(self, converted: Any) -> Levels:
        halves = converted.reshape(-1, 2, 16)
        levels = np.zeros((len(halves), 2, 160), np.uint16)
        if self._serial:
            levels[:, :, :16] = [[int(bit) for bit in word] for word in _SYNC_WORDS]
            words = np.empty((*halves.shape, 9), np.uint8)
            words[..., :8] = np.unpackbits(halves).reshape(*halves.shape, 8)
            words[..., 8] = np.bitwise_xor.reduce(words[..., :8], axis=-1)
            levels[:, :, 16:] = words.reshape(-1, 2, 144)
        else:
            words = halves + (np.arange(32, dtype=np.uint16).reshape(2, 16) << 8)
            strobe = (np.arange(9) - 2) % 9 < _STROBE_CLOCKS
            levels[:, :, :144] = (words[..., None] | strobe.astype(np.uint16) << 13).reshape(-1, 2, 144)
        return levels.ravel()


def attach(node: Any, settings: dict[str, Any]) -> Array32:
    return plug_into(node, Array32, settings)
