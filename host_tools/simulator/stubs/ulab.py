"""The part of ulab that the firmware uses, over numpy, in the boards' single precision.

Where the two differ, this follows ulab: there are no 32- or 64-bit integers, and floats are rounded
on their way to an integer type, and wrap.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from host_tools.simulator.hardware import Hardware

_DTYPES = (np.uint8, np.int8, np.uint16, np.int16, np.float32)


def _floats(values: Any) -> Any:
    return np.asarray(values, np.float32)


def _array(values: Any, dtype: Any = np.float32) -> Any:
    if dtype not in _DTYPES:
        raise TypeError("data type not understood")
    if dtype is np.float32:
        return np.array(values, dtype)
    values = np.asarray(values)
    return np.trunc(values + np.copysign(0.5, values)).astype(np.int64).astype(dtype)


def _frombuffer(buffer: Any, *, dtype: Any = np.float32) -> Any:
    return np.frombuffer(buffer, dtype)


def _transform(function: Any) -> Any:
    def transform(values: Any) -> Any:
        if len(values) & (len(values) - 1):
            raise ValueError("input array length must be power of 2")
        return function(np.asarray(values, np.complex64))

    return transform


def _sosfilt(sos: Any, values: Any, *, zi: Any) -> Any:
    from scipy.signal import sosfilt

    if np.ndim(values) != 1:
        raise ValueError("input must be one-dimensional")
    if zi.dtype != np.float32:
        raise ValueError("zi must be of float type")
    return sosfilt(_floats(sos), _floats(values), zi=zi)


def build(hardware: Hardware) -> SimpleNamespace:
    from scipy import fft

    numpy = SimpleNamespace(
        float=np.float32,
        int16=np.int16,
        array=_array,
        frombuffer=_frombuffer,
        zeros=lambda shape: np.zeros(shape, np.float32),
        ones=lambda shape: np.ones(shape, np.float32),
        clip=np.clip,
        concatenate=np.concatenate,
        real=np.real,
        convolve=lambda first, second: np.convolve(_floats(first), _floats(second)),
        dot=lambda first, second: np.dot(_floats(first), _floats(second)),
        fft=SimpleNamespace(fft=_transform(fft.fft), ifft=_transform(fft.ifft)),
    )
    return SimpleNamespace(numpy=numpy, scipy=SimpleNamespace(signal=SimpleNamespace(sosfilt=_sosfilt)))
