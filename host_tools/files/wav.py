"""Reads WAV through libsndfile. The format has no voltage scale, so full scale is taken as ±32,768 µV."""

import re
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from host_tools.errors import InputError
from host_tools.extras import require
from host_tools.files import limits
from host_tools.files.fitting import Fit, described
from host_tools.files.frames import finite_runs
from host_tools.model import End, Item, RecordingInfo

_FULL_SCALE_UV = 32768
_WIDE_BITS = {"PCM_24": 24, "PCM_32": 32}


class Reader:
    def __init__(self, path: Path) -> None:
        self._soundfile = require("soundfile", "formats")
        self._path = path
        try:
            self._header = header = self._soundfile.info(path)
        except self._soundfile.LibsndfileError as error:
            raise InputError(f"{path} is not a readable WAV file: {error.error_string}") from error
        limits.check_channels(path, header.channels)
        limits.check_rate(path, header.samplerate)
        # Integers are read as what they are, so that they stay exact where 16 bits can hold them.
        self._full_scale = 1 << _WIDE_BITS.get(header.subtype, 16) - 1
        labels = [f"ch{number + 1}" for number in range(header.channels)]
        step_uv = _FULL_SCALE_UV / self._full_scale
        self._fit = Fit.survey(self._chunks(), header.channels)
        stream = self._fit.apply(
            described(Fraction(header.samplerate), labels, ["uV"] * len(labels), step_uv)
        )
        self.info = RecordingInfo((stream,))
        self.duration_s: float = header.duration
        self.remarks = [f"WAV has no voltage scale: full scale is taken as ±{_FULL_SCALE_UV} µV"]
        self.remarks += self._fit.remarks(stream)
        if sizes := re.search(r"^data : (\d+) \(should be (\d+)\)", header.extra_info, re.MULTILINE):
            self.remarks.append(
                f"the file is cut off: {sizes[2]} of its {sizes[1]} bytes of samples are there"
            )

    def items(self) -> Iterator[Item]:
        first_index = 0
        for values in self._chunks():
            yield from finite_runs(first_index, values, self._fit)
            first_index += len(values)
        yield End("file-ended")

    def _chunks(self) -> Iterator[NDArray[np.float64] | NDArray[np.int32]]:
        frames = limits.chunk_frames(self._header.channels, self._header.samplerate)
        is_float = self._header.subtype in ("FLOAT", "DOUBLE")
        with self._soundfile.SoundFile(self._path) as file:
            while len(values := file.read(frames, always_2d=True) * self._full_scale):
                yield values if is_float else np.rint(values).astype(np.int32)
