"""Decoders after a loss, on damaged payloads, and on payloads that were stored long ago."""

import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from host_tools.codecs import create_decoder
from host_tools.codecs.table import Table
from host_tools.simulator import node_module
from tests.support.codec_runs import COMPRESSING, RATE_HZ, Run, largest_error, random_table, related_channels

KEPT = json.loads(Path(__file__).with_name("payloads_v1.json").read_text())


def run_with_tables(codec, max_error, block_frames=25):
    tables = {block: random_table(3, block, largest_weight=2) for block in (4, 30)}
    return Run(codec, max_error, related_channels(1200, 3), block_frames, tables if codec == "fitted" else {})


@pytest.mark.parametrize("codec", COMPRESSING)
@pytest.mark.parametrize(("max_error", "block_frames"), [(0, 25), (2, 30)])
def test_whichever_payload_is_lost_decoding_resumes_within_2_s(codec, max_error, block_frames):
    run = run_with_tables(codec, max_error, block_frames)
    payloads, blocks = run.payloads(), run.blocks
    for lost in range(len(payloads)):
        decoder, missing = run.decoder(), []
        for number in range(min(len(payloads), lost + 12)):
            if number == lost:
                decoder.restart()
                missing.append(number)
                continue
            try:
                assert largest_error(decoder.decode(payloads[number]), blocks[number]) <= max_error
            except ValueError:
                missing.append(number)
        assert missing == list(range(lost, lost + len(missing)))
        assert len(missing) * block_frames <= 2 * RATE_HZ


@pytest.mark.parametrize("codec", COMPRESSING)
def test_after_a_loss_on_the_node_the_very_next_payload_decodes(codec):
    run = run_with_tables(codec, 0)
    run.steps[19] = "restart"
    decoder = run.decoder()
    for number, (payload, block) in enumerate(zip(run.payloads(), run.blocks, strict=True)):
        if number == 19:
            decoder.restart()
        assert largest_error(decoder.decode(payload), block) == 0


def test_at_high_rates_every_key_holds_the_table():
    steps = {0: random_table(1, 0, largest_weight=2)}
    run = Run("fitted", 0, related_channels(80_000, 1), 1000, steps, rate_hz=4000)
    for payload, block in list(zip(run.payloads(), run.blocks, strict=True))[::8]:
        assert largest_error(run.decoder().decode(payload), block) == 0


@pytest.mark.parametrize("codec", ["raw", *COMPRESSING])
@pytest.mark.parametrize("max_error", [0, 3])
def test_a_damaged_payload_gives_samples_or_a_value_error(codec, max_error):
    run = run_with_tables(codec, max_error * (codec != "raw"))
    payloads, decoder, random = run.payloads(), run.decoder(), np.random.default_rng(0)
    for _ in range(300):
        key = random.choice([0, 4 if codec == "fitted" else 8])
        number = key + random.integers(2)
        if number != key:
            decoder.decode(payloads[key])
        damaged = np.frombuffer(payloads[number], np.uint8).copy()
        start = random.integers(len(damaged))
        spoiled = damaged[start : start + random.choice([1, 1, 4, 1000])]
        spoiled[:] = (
            random.integers(0, 256, len(spoiled)) if random.random() < 0.6 else random.choice([0, 255])
        )
        with suppress(ValueError):
            assert decoder.decode(damaged.tobytes()).shape[1] == run.channels
    assert largest_error(decoder.decode(payloads[0]), run.blocks[0]) <= run.max_error


@pytest.mark.parametrize("codec", ["raw", "fast", "mcs"])
def test_a_lossless_payload_of_the_wrong_length_is_refused(codec):
    run = run_with_tables(codec, 0)
    payload = run.payloads()[0]
    for wrong in [payload[:size] for size in range(len(payload))] + [payload + b"\0"]:
        with pytest.raises(ValueError):
            run.decoder().decode(wrong)


def test_node_and_host_refuse_the_same_tables():
    node = node_module("protocols.codecs").create("fitted", 3, RATE_HZ, 0, False)
    random, verdicts = np.random.default_rng(0), set()

    def accepts(read, *arguments):
        with suppress(ValueError):
            read(*arguments)
            return True
        return False

    for seed in range(400):
        table = bytearray(random_table(3, seed, largest_weight=random.choice([5, 32767])))
        table[random.integers(len(table))] ^= 1 << random.integers(8)
        verdict = accepts(node.load_table, bytes(table))
        assert verdict == accepts(Table.from_bytes, bytes(table), 3)
        verdicts.add(verdict)
    assert verdicts == {False, True}


def test_what_no_node_sends_is_refused():
    with pytest.raises(ValueError, match="no codec called 'zip'"):
        create_decoder("zip", 4, 0)
    with pytest.raises(ValueError, match="max_error of 300"):
        create_decoder("fitted", 4, 300)
    with pytest.raises(ValueError, match="no payload of kind 0x22"):
        create_decoder("fast", 1, 0).decode(b"\x01\x00\x22\x00\x00")


@pytest.mark.parametrize("kept", KEPT["streams"], ids=lambda kept: f"{kept['codec']}-{kept['max_error']}")
def test_stored_payloads_still_decode(kept):
    samples = np.array(KEPT["channels"], np.int16).T
    decoder = create_decoder(kept["codec"], samples.shape[1], kept["max_error"])
    decoded = np.vstack([decoder.decode(bytes.fromhex(payload)) for payload in kept["payloads"]])
    assert largest_error(decoded, samples) == kept["max_error"]
