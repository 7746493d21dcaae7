"""The codecs in the whole path, from a simulated node to a file."""

import numpy as np
import pytest

from host_tools.codecs.fitted import table_in
from host_tools.files import open_reader
from host_tools.model import Block
from host_tools.recording.decoder import Decoder
from host_tools.recording.offline import capture
from host_tools.simulator.node import SimulatedNode
from protocols import packets
from tests.support.codec_runs import largest_error

EEG = "data/eeg-motor/S006R04.edf"


def samples_of(path):
    return np.vstack([item.samples for item in open_reader(path).items() if isinstance(item, Block)])


@pytest.mark.parametrize(("codec", "max_error"), [("fast", 0), ("mcf", 5), ("mcs", 0), ("fitted", 2)])
def test_replay_keeps_real_eeg_within_the_bound_and_records_it(cli, shared, tmp_path, codec, max_error):
    out = tmp_path / "eeg.ntap"
    settings = ("--set", f"codec.name={codec}", "--set", f"codec.max_error={max_error}")
    assert cli("replay", shared / EEG, "-o", out, "--duration", 5, *settings).exit_code == 0
    assert largest_error(samples_of(out), samples_of(shared / EEG)[:800]) == max_error
    stream = open_reader(out).info.streams[0]
    assert (stream.codec, stream.max_error) == (codec, max_error)


@pytest.fixture(scope="module")
def recording():
    with SimulatedNode({"front_end": {"channels": 8, "rate_hz": 200}}) as node:
        return capture(node, duration_s=60)


def test_fitted_is_the_default_and_its_tables_travel_in_the_stream(recording):
    assert recording.info.streams[0].codec == "fitted"
    assert any(table_in(packet.payload) for packet in recording.packets if packet.kind == packets.DATA)


@pytest.mark.parametrize("damaged_s", [0.25, 3, 8])
def test_damage_that_takes_a_new_table_costs_at_most_2_s_more(recording, damaged_s):
    rate_hz, expected = recording.info.streams[0].rate_hz, recording.samples()
    data = [packet for packet in recording.packets if packet.kind == packets.DATA]
    tables = [table_in(packet.payload) for packet in data]
    start = data[tables.index(next(filter(None, reversed(tables))))].index
    decoder = Decoder(recording.packets[0], {})
    kept = [packet for packet in data if not start <= packet.index < start + damaged_s * rate_hz]
    blocks = [item for packet in kept for item in decoder.decode(packet) if isinstance(item, Block)]
    for block in blocks:
        assert largest_error(block.samples, expected[block.first_index :][: block.frames]) == 0
    assert len(expected) - sum(block.frames for block in blocks) <= (damaged_s + 2) * rate_hz
