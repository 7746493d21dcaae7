"""Signals for the codecs, and one way to encode them on CPython, the unix port and the emulator."""

import inspect
from dataclasses import dataclass, field

import numpy as np

from host_tools.codecs import create_decoder
from host_tools.codecs.table import MAX_SHIFT, MAX_TAPS, Table, window_frames
from host_tools.simulator import node_module

COMPRESSING = ("fast", "mcf", "mcs", "fitted")
RATE_HZ = 100


def related_channels(frames, channels, amplitude=8.0, seed=0):
    """Smooth noise that neighbouring channels partly share, as EEG does."""
    random = np.random.default_rng(seed)
    steps = np.cumsum(random.normal(0, amplitude, (frames, channels)), axis=1)
    signal = np.zeros((frames + 2, channels))
    for frame, step in enumerate(steps):
        signal[frame + 2] = 1.3 * signal[frame + 1] - 0.5 * signal[frame] + step
    return np.rint(signal[2:] + random.integers(-500, 500, channels)).clip(-32768, 32767).astype(np.int16)


def _spiky(random, shape):
    return related_channels(*shape, 1) + (random.random(shape) < 0.02) * random.integers(-30000, 30000, shape)


SIGNALS = {
    "related": lambda random, shape: related_channels(*shape, seed=random.integers(1000)),
    "constant": lambda random, shape: np.full(shape, random.choice([-32768, -1, 0, 32767])),
    "rail to rail": lambda random, shape: random.choice([-32768, 32767], shape),
    "noise": lambda random, shape: random.integers(-32768, 32768, shape),
    "loud": lambda random, shape: random.normal(0, 2.0 ** random.integers(6, 14, shape[1]), shape),
    "faint": lambda random, shape: random.normal(0, 0.3, shape),
    "clipped": lambda random, shape: related_channels(*shape) + random.choice([-32700, 32700], shape[1]),
    "spiky": _spiky,
}


def signal(kind, frames, channels, seed=0):
    values = SIGNALS[kind](np.random.default_rng(seed), (frames, channels))
    return np.rint(values).clip(-32768, 32767).astype(np.int16)


def every_signal(frames_each, channels):
    """Each kind in turn, with a calm stretch after it."""
    kinds = [kind for hard in SIGNALS for kind in (hard, "related")]
    return np.vstack([signal(kind, frames_each, channels, seed) for seed, kind in enumerate(kinds)])


def random_table(channels, seed, largest_weight=32767):
    random = np.random.default_rng(seed)
    table = Table.empty(channels)
    window = channels * window_frames(channels)
    for channel in range(channels):
        taps = random.integers(0, MAX_TAPS + 1)
        table.distances[channel, :taps] = random.permutation(window)[:taps] + 1
        table.weights[channel, :taps] = random.integers(-largest_weight, largest_weight + 1, taps)
    table.shifts[:] = random.integers(0 if largest_weight > 100 else 6, MAX_SHIFT + 1, channels)
    return table.to_bytes()


def encode_blocks(encoder, blocks, steps, out, ends, lock, unlock):
    """Runs on MicroPython too. Payloads follow each other in `out`, so most start unaligned."""
    end = 1
    for number, (samples, frames) in enumerate(blocks):
        if steps.get(number) == "restart":
            encoder.restart()
        elif number in steps:
            encoder.load_table(steps[number])
        room = out[: end + encoder.max_bytes(frames)]
        # The format string for raw samples is made once for each block length.
        encoder.copy(samples, frames, room, end)
        lock()
        end = encoder.encode(samples, frames, room, end)
        unlock()
        ends.append(end)


@dataclass
class Run:
    codec: str
    max_error: int
    samples: np.ndarray
    block_frames: int
    # Before a block's number: "restart", or a table to load.
    steps: dict = field(default_factory=dict)
    rate_hz: float = RATE_HZ

    @property
    def channels(self):
        return self.samples.shape[1]

    @property
    def blocks(self):
        starts = range(0, len(self.samples), self.block_frames)
        return [self.samples[start : start + self.block_frames] for start in starts]

    @property
    def room_bytes(self):
        return self.samples.nbytes * 5 // 4 + len(self.blocks) * (64 + 24 * self.channels) + 12000

    def decoder(self):
        return create_decoder(self.codec, self.channels, self.max_error)

    def payloads(self):
        create = node_module("protocols.codecs").create
        encoder = create(self.codec, self.channels, self.rate_hz, self.max_error, False)
        blocks = [(memoryview(block.flatten()), len(block)) for block in self.blocks]
        out, ends = memoryview(bytearray(b"\xaa" * self.room_bytes)), []
        encode_blocks(encoder, blocks, self.steps, out, ends, int, int)
        return self.split(out, ends)

    def script(self, thumb):
        """MicroPython that encodes the bytes `data` into `out` with the heap locked, and prints the ends."""
        size = 2 * self.channels * self.block_frames
        return (
            f"{inspect.getsource(encode_blocks)}"
            "import micropython\n"
            "from protocols import codecs\n"
            f"encoder = codecs.create{(self.codec, self.channels, self.rate_hz, self.max_error, thumb)}\n"
            f"parts = (memoryview(data)[at : at + {size}] for at in range(0, len(data), {size}))\n"
            f"blocks = ((part, len(part) // {2 * self.channels}) for part in parts)\n"
            f"out, ends = memoryview(bytearray({self.room_bytes})), []\n"
            f"encode_blocks(encoder, blocks, {self.steps}, out, ends,"
            " micropython.heap_lock, micropython.heap_unlock)\n"
            "print(ends)\n"
        )

    @staticmethod
    def split(out, ends):
        return [bytes(out[start:end]) for start, end in zip([1, *ends], ends, strict=False)]


def largest_error(decoded, samples):
    assert decoded.dtype == np.int16 and decoded.shape == samples.shape
    return np.abs(decoded.astype(int) - samples).max()
