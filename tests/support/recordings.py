"""Small recordings for tests of files, and what comes back from a reader."""

from dataclasses import dataclass
from datetime import UTC, datetime
from fractions import Fraction

import numpy as np

from host_tools.files import open_reader, open_writer
from host_tools.model import INT16_RANGE, Block, End, Event, Gap, RecordingInfo, StreamInfo

START = datetime(2024, 3, 5, 14, 7, 9, 250_000, UTC)


def stream_info(channels=3, rate=1000, step=0.195, name="signal", labels=None, **others):
    labels = tuple(labels or (f"{name[0].upper()}{number}" for number in range(channels)))
    count = len(labels)
    described = {"units": ("uV",) * count, "offsets": (0.0,) * count, "ranges": (INT16_RANGE,) * count}
    return StreamInfo(name, Fraction(rate), labels, steps=(step,) * count, **described | others)


def noise(frames, channels=3, seed=0):
    return np.random.default_rng(seed).integers(-32768, 32768, (frames, channels)).astype(np.int16)


def blocks(samples, stream=0, first_index=0, frames=97):
    return [Block(stream, first_index + i, samples[i : i + frames]) for i in range(0, len(samples), frames)]


def marker(onset_s, text):
    return Event("marker", Fraction(onset_s), fields={"text": text})


def write(path, streams, items, start_time=START, **described):
    """Write a file, and return what the writer could not keep."""
    streams = (streams,) if isinstance(streams, StreamInfo) else tuple(streams)
    writer = open_writer(path, RecordingInfo(streams, start_time, **described))
    for item in items:
        writer.write(item)
    return writer.close()


@dataclass
class Contents:
    info: RecordingInfo
    samples: list  # by stream, with 0 in gaps
    gaps: list
    events: list
    end: End
    remarks: list

    def scaled(self, stream=0):
        return self.info.streams[stream].scaled(self.samples[stream])


def read(path):
    """Read a file whole, and check that its blocks and gaps leave no hole."""
    reader = open_reader(path)
    items = list(reader.items())
    samples = []
    for number, stream in enumerate(reader.info.streams):
        pieces, next_index = [np.zeros((0, stream.channels), np.int16)], 0
        for item in items:
            if isinstance(item, Block | Gap) and item.stream == number:
                assert item.first_index == next_index
                next_index += item.frames
                is_block = isinstance(item, Block)
                pieces.append(
                    item.samples if is_block else np.zeros((item.frames, stream.channels), np.int16)
                )
        samples.append(np.concatenate(pieces))
        assert samples[-1].dtype == np.int16
    gaps, events = ([item for item in items if isinstance(item, kind)] for kind in (Gap, Event))
    assert isinstance(items[-1], End)
    return Contents(reader.info, samples, gaps, events, items[-1], reader.remarks)
