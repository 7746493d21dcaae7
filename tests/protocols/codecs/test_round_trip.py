import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from host_tools.simulator import node_module
from tests.support.codec_runs import (
    COMPRESSING,
    RATE_HZ,
    SIGNALS,
    Run,
    every_signal,
    largest_error,
    random_table,
    related_channels,
    signal,
)

VERBATIM, CONTINUED, KEY = 0x10, 0x11, 0x12


def decoded(run, payloads=None):
    decoder = run.decoder()
    return np.vstack([decoder.decode(payload) for payload in payloads or run.payloads()])


def bits_per_sample(run):
    return 8 * sum(map(len, run.payloads())) / run.samples.size


def encoder(codec, channels=4, max_error=0):
    return node_module("protocols.codecs").create(codec, channels, RATE_HZ, max_error, False)


@pytest.mark.parametrize("codec", ["raw", *COMPRESSING])
@given(
    kind=st.sampled_from(sorted(SIGNALS)),
    channels=st.sampled_from([1, 2, 3, 16, 33, 128]),
    block_frames=st.integers(1, 24),
    frames=st.integers(1, 120),
    max_error=st.sampled_from([0, 0, 1, 2, 10, 255]),
    seed=st.integers(0, 1000),
)
@example(kind="noise", channels=1, block_frames=1, frames=1, max_error=0, seed=0)
@example(kind="rail to rail", channels=1, block_frames=3072, frames=3072, max_error=1, seed=0)
def test_no_sample_is_off_by_more_than_the_bound(
    codec, kind, channels, block_frames, frames, max_error, seed
):
    max_error *= codec != "raw"
    run = Run(codec, max_error, signal(kind, frames, channels, seed), block_frames)
    assert largest_error(decoded(run), run.samples) <= max_error


@pytest.mark.parametrize("codec", COMPRESSING)
@pytest.mark.parametrize("max_error", [0, 3])
def test_a_signal_that_keeps_changing_its_nature(codec, max_error):
    run = Run(codec, max_error, every_signal(300, 6), 25)
    payloads = run.payloads()
    assert {payload[2] for payload in payloads} == {VERBATIM, CONTINUED, KEY}
    assert largest_error(decoded(run, payloads), run.samples) == max_error


@given(
    kind=st.sampled_from(sorted(SIGNALS)),
    channels=st.sampled_from([1, 5, 40]),
    max_error=st.sampled_from([0, 1, 7]),
    largest_weight=st.sampled_from([3, 300, 32767]),
    seed=st.integers(0, 1000),
)
def test_a_bad_table_costs_only_bits(kind, channels, max_error, largest_weight, seed):
    steps = {block: random_table(channels, seed + block, largest_weight) for block in (0, 2)}
    run = Run("fitted", max_error, signal(kind, 200, channels, seed), 50, steps)
    assert largest_error(decoded(run), run.samples) <= max_error


@pytest.mark.parametrize("codec", COMPRESSING)
@pytest.mark.parametrize("kind", ["noise", "rail to rail"])
def test_a_block_that_would_grow_is_sent_raw(codec, kind):
    run = Run(codec, 0, signal(kind, 960, 32), 96)
    assert all(len(payload) <= 3 + 2 * 96 * 32 for payload in run.payloads())


@pytest.mark.parametrize("codec", COMPRESSING)
def test_compression_comes_back_after_noise_even_for_a_loud_signal(codec):
    loud = np.random.default_rng(0).normal(0, 1000, (240, 128)).astype(np.int16)
    run = Run(codec, 0, np.vstack([signal("noise", 48, 128), loud]), 24)
    kinds = [payload[2] for payload in run.payloads()]
    assert kinds[1] == VERBATIM and VERBATIM not in kinds[3:]


@pytest.mark.parametrize("codec", COMPRESSING)
def test_blocks_of_one_frame_are_compressed_too(codec):
    run = Run(codec, 0, related_channels(600, 32, amplitude=2), 1)
    assert bits_per_sample(run) < 9


@pytest.mark.parametrize("codec", COMPRESSING)
def test_small_residuals_take_less_than_any_rice_code(codec):
    samples = np.random.default_rng(0).normal(0, 2, (2000, 8)).astype(np.int16)
    assert bits_per_sample(Run(codec, 10, samples, 200, rate_hz=1000)) < 0.5


@pytest.mark.parametrize("codec", COMPRESSING)
def test_a_channel_at_its_rail_stays_cheap_beside_lively_ones(codec):
    samples = related_channels(1000, 4)
    lively = bits_per_sample(Run(codec, 2, samples, 100))
    samples[500:, 2] = 32767
    assert bits_per_sample(Run(codec, 2, samples, 100)) < 1.15 * lively


@pytest.mark.parametrize("codec", ["raw", *COMPRESSING])
def test_an_empty_block_is_a_payload_too(codec):
    out = memoryview(bytearray(200))
    end = encoder(codec).encode(memoryview(np.zeros(4, np.int16)), 0, out, 0)
    assert Run(codec, 0, np.zeros((0, 4)), 1).decoder().decode(bytes(out[:end])).shape == (0, 4)


def test_raw_refuses_an_error_bound():
    with pytest.raises(ValueError, match="max_error is 2, but the raw codec is always exact"):
        encoder("raw", max_error=2)


@pytest.mark.parametrize(("codec", "max_error"), [("raw", 0), ("fast", 0), ("fast", 2), ("mcs", 0)])
def test_only_fitted_takes_a_table(codec, max_error):
    with pytest.raises(ValueError, match="takes no table"):
        encoder(codec, max_error=max_error).load_table(random_table(4, 0))


@pytest.mark.parametrize("has_table", [False, True])
def test_a_refused_table_leaves_the_stream_sound(has_table):
    run = Run("fitted", 0, related_channels(300, 4), 50)
    node, decoder, out = encoder("fitted"), run.decoder(), memoryview(bytearray(2000))
    if has_table:
        node.load_table(random_table(4, 0, largest_weight=3))
    table = random_table(4, 1)
    refused = [b"", table[:-1], table + b"\0", b"\x02" + table[1:], random_table(5, 1), bytes(5000)]
    for block, bad in zip(run.blocks, refused, strict=True):
        with pytest.raises(ValueError, match="table"):
            node.load_table(bad)
        end = node.encode(memoryview(block.flatten()), len(block), out, 0)
        assert out[2] != VERBATIM
        assert largest_error(decoder.decode(bytes(out[:end])), block) == 0
