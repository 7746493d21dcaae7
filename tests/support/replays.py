"""Arrays of counts through the real firmware, for tests and measurements of filters and detectors."""

import numpy as np

from host_tools.model import Block, End, Gap, RecordingInfo
from host_tools.recording.offline import capture
from host_tools.simulator.node import SimulatedNode
from tests.support.recordings import read, stream_info


class ArrayReader:
    """`gaps` lists (first frame, frames) of `samples` that are missing."""

    def __init__(self, samples, rate, gaps=(), **described):
        samples = np.asarray(samples).reshape(len(samples), -1)
        self._samples = np.clip(np.round(samples), -32768, 32767).astype(np.int16)
        self._gaps = gaps
        self.info = RecordingInfo((stream_info(samples.shape[1], rate, **{"step": 1.0} | described),))
        self.remarks, self.duration_s = [], len(samples) / float(rate)

    def items(self):
        done = 0
        for first, frames in [*self._gaps, (len(self._samples), 0)]:
            if first > done:
                yield Block(0, done, self._samples[done:first])
            if frames:
                yield Gap(0, first, frames, "overrun")
            done = first + frames
        yield End("stopped")


def node_for(samples, rate, *, gaps=(), block_ms=1000, described=None, **sections):
    settings = {"node": {"block_ms": block_ms}, "codec": {"name": "raw"}} | sections
    node = SimulatedNode(settings, source=ArrayReader(samples, rate, gaps, **described or {}))
    node.longest_idle_ns = 250_000_000
    return node


def replay(samples, rate, **options):
    """The capture of a replay. Keywords that `node_for` does not name are sections of settings."""
    with node_for(samples, rate, **options) as node:
        result = capture(node)
    assert result.end.error is None
    return result


def shared_recording(path):
    """A file's counts, and its rate."""
    contents = read(path)
    return contents.samples[0], contents.info.streams[0].rate


def indices(result, kind, channel=None):
    return np.array(
        [e.sample_index for e in result.events if e.kind == kind and channel in (None, e.channel)], int
    )


def tone(amplitude, frequency_hz, rate, duration_s):
    return amplitude * np.sin(2 * np.pi * frequency_hz * np.arange(round(rate * duration_s)) / rate)


def white(deviation, frames, channels=1, seed=0):
    return np.random.default_rng(seed).normal(0, deviation, (frames, channels))
