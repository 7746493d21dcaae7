"""Decodes `mcf` and `mcs`. Their predictors learn as they go, so the node's own kernels retrace them."""

import numpy as np
from numpy.typing import NDArray

from host_tools.codecs.predictive import Payload, PredictiveDecoder
from host_tools.codecs.residuals import read_range, read_rice
from host_tools.simulator import node_module

_MAX_COARSE_COEFFICIENT = 256


class BlendDecoder(PredictiveDecoder):
    def __init__(self, channels: int, max_error: int, adaptive: bool) -> None:
        super().__init__(channels)
        kernels = self._kernels = node_module("protocols.codecs.blend")
        self._coefficients = kernels.COEFFICIENTS if adaptive else 0
        self._read_residuals = read_range if max_error else read_rice
        self._memory = np.zeros(kernels.JOB_WORDS + channels * kernels.RECORD_WORDS, np.int32)
        # With no channels yet, these calls only compile the kernels, before a recording has to wait for it.
        kernels.begin(self._memory, self._memory)
        kernels.run(self._memory, self._memory, self._memory, 0, 0, 0)
        job = [kernels.CHANNELS, kernels.ADAPTIVE, kernels.MAX_ERROR, kernels.DECODING]
        self._memory[job] = channels, adaptive, max_error, True

    def read_key(self, payload: Payload) -> NDArray[np.int64]:
        first = self.read_shared_columns(payload)
        parents = payload.column(self.channels, np.arange(self.channels))
        coarse = [payload.column(self.channels, _MAX_COARSE_COEFFICIENT) for _ in range(self._coefficients)]
        unused = np.zeros(self.channels)
        self._kernels.begin(
            self._memory, np.array([unused, unused, first + 0x8000, parents, *coarse], np.int32)
        )
        return first

    def read_frames(self, code: bytes, samples: NDArray[np.int16]) -> None:
        folded = self._read_residuals(code, self.levels, len(samples))
        self._kernels.run(self._memory, samples, folded, 0, len(samples), 0)
