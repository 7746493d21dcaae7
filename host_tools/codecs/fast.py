"""Decodes the lossless `fast` codec."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from host_tools.codecs.predictive import Payload, PredictiveDecoder
from host_tools.codecs.residuals import read_rice


@njit("void(uint16[:, ::1], int64[:, ::1], int16[:, ::1])", cache=True, nogil=True)
def _rebuild(folded: NDArray[np.uint16], state: NDArray[np.int64], samples: NDArray[np.int16]) -> None:
    sources, gains, previous, remainders = state[0], state[1], state[2], state[3]
    for frame in range(samples.shape[0]):
        for channel in range(samples.shape[1]):
            code = np.int64(folded[channel, frame])
            remainders[channel] += (code >> 1) ^ -(code & 1)
            # An earlier channel's entry already holds its present sample.
            share = gains[channel] * previous[channel - sources[channel]] >> 3
            previous[channel] = samples[frame, channel] = np.int16(remainders[channel] + share)


class FastDecoder(PredictiveDecoder):
    def read_key(self, payload: Payload) -> NDArray[np.int64]:
        first = self.read_shared_columns(payload)
        sources, gains = payload.sources_and_gains(self.channels)
        remainders = first - (gains * first[np.arange(self.channels) - sources] >> 3)
        self._state = np.array([sources, gains, first, remainders])
        return first

    def read_frames(self, code: bytes, samples: NDArray[np.int16]) -> None:
        _rebuild(read_rice(code, self.levels, len(samples)), self._state, samples)
