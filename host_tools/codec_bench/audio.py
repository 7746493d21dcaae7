"""What the best-known lossless audio coders make of the same samples, where they are installed."""

import shutil
import subprocess

import numpy as np
from numpy.typing import NDArray

from host_tools.errors import NeurotapError

# Each reads raw samples from its input. The rate that they are told only labels the file.
_OPTIONS = {
    "flac": "-8 --silent --no-padding --no-seektable --force-raw-format --endian=little --sign=signed"
    " --bps=16 --sample-rate=44100 --channels={channels} --stdout -",
    "wavpack": "-hh -x3 -q -y --raw-pcm=44100,16,{channels} - -o -",
}


def sizes(samples: NDArray[np.int16]) -> dict[str, int]:
    """Bytes by program. Channels go in as stereo pairs, since neither program relates more than two."""
    pairs = [samples[:, first : first + 2] for first in range(0, samples.shape[1], 2)]
    return {name: sum(_size(name, pair) for pair in pairs) for name in _OPTIONS if shutil.which(name)}


def _size(program: str, samples: NDArray[np.int16]) -> int:
    command = [program, *_OPTIONS[program].format(channels=samples.shape[1]).split()]
    result = subprocess.run(command, input=samples.astype("<i2").tobytes(), capture_output=True)
    if result.returncode:
        raise NeurotapError(f"{program} failed: {result.stderr.decode(errors='replace').strip()}")
    return len(result.stdout)
