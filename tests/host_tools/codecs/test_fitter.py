from fractions import Fraction

import numpy as np
import pytest
from scipy.signal import lfilter

from host_tools import codecs
from host_tools.codecs import least_squares
from host_tools.codecs.table import Table, window_frames
from host_tools.model import StreamInfo
from host_tools.simulator import node_module
from tests.support.codec_runs import SIGNALS, largest_error, signal

NOISE_COUNTS = 4
# The entropy of the noise alone, which nothing can predict.
NOISE_BITS = np.log2(NOISE_COUNTS * np.sqrt(2 * np.pi * np.e))


def mixture(frames, channels, seed=0):
    """Each channel is a resonance, driven by its own noise and by two channels before it."""
    random = np.random.default_rng(seed)
    drive = random.normal(0, NOISE_COUNTS, (frames, channels))
    for channel in range(2, channels):
        drive[:, channel] += drive[:, random.choice(channel, 2, replace=False)] @ random.choice(
            [-0.7, 0.7], 2
        )
    return np.rint(lfilter([1], [1, -1.5, 0.7], drive, axis=0)).astype(np.int16)


class Loop:
    """A node's encoder, and the host's decoder and fitter."""

    def __init__(self, channels, rate_hz, max_error=0):
        same = [(value,) * channels for value in ("", "uV", 1.0, 0.0, (-32768, 32767))]
        self.stream = StreamInfo("signal", Fraction(rate_hz), *same, codec="fitted", max_error=max_error)
        self.encoder = node_module("protocols.codecs").create("fitted", channels, rate_hz, max_error, False)
        self.decoder = codecs.decoder_for(self.stream)
        self.fitter = codecs.fitter_for(self.stream, self.decoder)
        self.tables = []
        self.tables_to_lose = 0

    def bits_per_sample(self, samples):
        frames = min(int(self.stream.rate_hz / 4), 3072 // samples.shape[1])
        out, size = memoryview(bytearray(20000)), 0
        for start in range(0, len(samples), frames):
            block = samples[start : start + frames]
            end = self.encoder.encode(memoryview(block.flatten()), len(block), out, 0)
            size += end
            decoded = self.decoder.decode(bytes(out[:end]))
            assert largest_error(decoded, block) <= self.stream.max_error
            if table := self.fitter.feed(decoded):
                self.tables.append(table)
                if len(self.tables) > self.tables_to_lose:
                    self.encoder.load_table(table)
        return 8 * size / samples.size


def test_weights_agree_with_numpys_least_squares():
    channels = 6
    steps = np.diff(mixture(4000, channels).astype(float), axis=0)
    rows = np.lib.stride_tricks.sliding_window_view(steps.ravel(), (window_frames(channels) + 1) * channels)
    rows = rows[::channels]
    table = least_squares.fit(rows.T @ rows, channels, floor=1.0, tap_price=0.002, bit_price=1e-7)
    for channel in range(channels):
        used = table.weights[channel] != 0
        present = rows.shape[1] - channels + channel
        expected = np.linalg.lstsq(rows[:, present - table.distances[channel, used]], rows[:, present])[0]
        assert used.sum() >= 2
        assert table.weights[channel, used] / 2 ** table.shifts[channel] == pytest.approx(expected, abs=0.003)


@pytest.mark.parametrize(("channels", "rate_hz"), [(1, 30000), (4, 1000), (16, 250)])
def test_a_fitted_stream_comes_close_to_the_entropy(channels, rate_hz):
    samples = mixture(24000, channels)
    loop = Loop(channels, rate_hz)
    loop.bits_per_sample(samples[:12000])
    assert NOISE_BITS < loop.bits_per_sample(samples[12000:]) < NOISE_BITS + 0.45
    assert len(loop.tables) <= 4


def test_a_new_table_follows_a_change_in_the_signal():
    loop = Loop(8, 500)
    loop.bits_per_sample(mixture(6000, 8, seed=1))
    changed = mixture(24000, 8, seed=2)
    at_first = loop.bits_per_sample(changed[:500])
    loop.bits_per_sample(changed[500:20000])
    assert loop.bits_per_sample(changed[20000:]) < min(at_first - 0.3, NOISE_BITS + 0.5)


def test_a_table_that_was_lost_is_made_again():
    loop = Loop(4, 500)
    loop.tables_to_lose = 3
    samples = mixture(12000, 4)
    loop.bits_per_sample(samples[:8000])
    assert loop.bits_per_sample(samples[8000:]) < NOISE_BITS + 0.45


def test_a_table_for_128_channels_fits_the_nodes_console():
    loop = Loop(128, 30000)
    loop.bits_per_sample(mixture(3100, 128))
    assert 500 < len(loop.tables[0]) <= 2048
    assert Table.from_bytes(loop.tables[0], 128).to_bytes() == loop.tables[0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", sorted(SIGNALS))
@pytest.mark.parametrize("max_error", [0, 5])
def test_any_signal_can_be_fitted_even_with_dead_and_shorted_channels(kind, max_error):
    samples = signal(kind, 700, 5)
    samples[:, 1], samples[:, 3] = 0, samples[:, 0]
    assert Loop(5, 160, max_error).bits_per_sample(samples) < 16.2
