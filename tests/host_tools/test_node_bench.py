import json

import numpy as np
import pytest

from host_tools.errors import NeurotapError
from host_tools.model import Block, RecordingInfo, StreamInfo
from host_tools.node_bench.source import FillingSignal
from host_tools.node_bench.verify import _Counts, verify
from tests.support.emulated_port import run_against

COUNTS = np.arange(40, dtype=np.int16).reshape(20, 2)


def stream(**more):
    return StreamInfo.from_wire({"rate": [100, 1], "labels": ["a", "b"], "unit": "uV", "step": 1} | more)


def test_one_wrong_sample_fails_the_benchmark_unless_max_error_allows_it():
    received = COUNTS[10:].copy()
    received[3, 1] += 2
    blocks = [Block(0, 0, COUNTS[:10]), Block(0, 10, received)]
    with pytest.raises(NeurotapError, match="sample 13 of b arrived as 29, and should be 27"):
        verify(RecordingInfo((stream(max_error=1),)), blocks, [COUNTS])
    assert verify(RecordingInfo((stream(max_error=2),)), blocks, [COUNTS]) == 40
    with pytest.raises(NeurotapError, match="more of its signal than the chip gave"):
        verify(RecordingInfo((stream(),)), blocks, [COUNTS[:15]])


def test_a_source_fills_every_input_and_turns_round_at_its_end():
    signal = FillingSignal(_Counts(stream(), COUNTS), frame_for_frame=True)
    signal.rewind(5000, 4)
    microvolts = np.concatenate([signal.read(7), signal.read(15)])
    assert signal.rate_hz == 5000
    assert microvolts[0].tolist() == [0, 1, 20, 21]
    assert microvolts[:, 0].tolist() == [*range(0, 40, 2), 38, 36]


@pytest.mark.parametrize("option", [("--wifi",), ("--source", "a.edf"), ("--board", "pico")])
def test_the_emulators_options_are_refused_with_a_port(cli, option):
    result = cli("bench", "node", "--port", "COM9", *option)
    assert result.exit_code == 2
    assert option[0] in result.stderr


def sets(*assignments):
    return [word for assignment in assignments for word in ("--set", assignment)]


@pytest.mark.emulator
@pytest.mark.parametrize(
    "settings",
    [
        sets("front_end.channels=8", "node.block_ms=50"),
        sets("front_end.channels=4", "filter.decimate=2", "filter.notch_hz=50", "detect.kind=threshold"),
    ],
)
def test_every_sample_is_checked_and_the_prediction_is_near(cli, settings):
    result = cli("bench", "node", "--json", "--profile", "--duration", 0.8, *settings)
    assert result.exit_code == 0, result.stderr
    figures = json.loads(result.stdout)
    assert figures["samples_per_second"] == pytest.approx(1000 * figures["channels"], rel=1e-3)
    assert figures["verified_samples"] >= 400 * figures["channels"]
    assert (figures["overruns"], figures["lost_frames"]) == (0, 0)
    assert 50 < figures["codec_cycles_per_sample"] < 1000
    assert figures["cpu_load"] == pytest.approx(figures["predicted"]["cpu_load"], abs=0.1)
    assert figures["cpu_load"] == pytest.approx(sum(figures["profile"].values()), abs=0.05)
    assert figures["heap_free"] == pytest.approx(figures["predicted"]["heap_free"], abs=8000)


@pytest.mark.emulator
def test_a_board_on_a_port_is_measured_by_its_own_counters():
    from host_tools.emulator.node import EmulatedNode

    node = EmulatedNode({"front_end": {"channels": 2, "rate_hz": 250}})
    result = run_against(node, "host_tools", "bench", "node", "--port", "PORT", "--duration", 3, "--json")
    assert result.returncode == 0, result.stderr
    figures = json.loads(result.stdout)
    assert (figures["emulated"], figures["verified_samples"], figures["overruns"]) == (False, 0, 0)
    assert 0 < figures["cpu_load"] <= 1
    assert figures["heap_free"] > 30_000
