import tracemalloc
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from host_tools.errors import InputError
from host_tools.files import open_reader
from host_tools.model import End, Gap
from host_tools.recording.replaying import run_into_files
from host_tools.simulator.node import SimulatedNode
from protocols import packets
from tests.support import recordings
from tests.support.radios import Noise

SOURCE = Noise(20)


@pytest.fixture(scope="module")
def content(tmp_path_factory):
    path = tmp_path_factory.mktemp("ntap") / "whole.ntap"
    with SimulatedNode(source=SOURCE) as node:
        run_into_files(node, [path])
    return path.read_bytes()


def read(folder, content):
    (folder / "file.ntap").write_bytes(content)
    return recordings.read(folder / "file.ntap")


def test_a_file_of_version_1_opens_whole():
    kept = recordings.read(Path(__file__).parent / "samples" / "version-1.ntap")
    frames = np.arange(3000)[:, None]
    expected = (frames * [3, 7] % 1001 - 500).astype(np.int16)
    expected[1000:1250] = 0
    np.testing.assert_array_equal(kept.samples[0], expected)
    assert kept.gaps == [Gap(0, 1000, 125, "link"), Gap(0, 1125, 125, "link")]
    assert [(event.kind, event.onset_s) for event in kept.events] == [
        ("marker", 2),
        ("sync-rise", Fraction(30005, 10000)),
    ]
    assert (kept.info.streams[0].labels, kept.info.streams[0].rate) == (("Fz", "Cz"), 500)
    assert (kept.info.start_time.year, kept.end.reason, kept.remarks) == (2024, "source-ended", [])


def test_a_file_that_is_cut_anywhere_yields_all_that_is_whole(content, tmp_path):
    for size in range(1500, len(content), 1777):
        cut = read(tmp_path, content[:size])
        frames = len(cut.samples[0])
        np.testing.assert_array_equal(cut.samples[0], SOURCE.samples[:frames])
        assert frames >= len(SOURCE.samples) * (size - 2000) / len(content)
        assert cut.end.reason == "cut-off"
        assert any("cut off" in remark for remark in cut.remarks)


@pytest.mark.parametrize("position", [3, 100, 20_000])
def test_damage_costs_two_seconds_at_most_even_in_the_description(content, tmp_path, position):
    damaged = read(tmp_path, content[:position] + bytes([content[position] ^ 1]) + content[position + 1 :])
    expected = SOURCE.samples.copy()
    for gap in damaged.gaps:
        assert gap.cause == "damaged"
        expected[gap.first_index : gap.first_index + gap.frames] = 0
    np.testing.assert_array_equal(damaged.samples[0], expected)
    assert sum(gap.frames for gap in damaged.gaps) <= (2 * 250 if position > 1000 else 0)
    assert any("damaged" in remark for remark in damaged.remarks)


def test_a_senseless_packet_is_reported_and_passed_over(content, tmp_path):
    recording_id = packets.Packet(content[10:]).recording_id
    kinds = (packets.DATA, packets.GAP, packets.EVENT, packets.HOST_NOTE)
    senseless = [packets.build(kind, b"{1", recording_id, index=1 << 47) for kind in kinds]
    found = read(tmp_path, content + b"".join(senseless))
    np.testing.assert_array_equal(found.samples[0], SOURCE.samples)
    assert "4 packets could not be decoded" in found.remarks[0]
    assert open_reader(tmp_path / "file.ntap").duration_s == 20


def test_other_files_and_later_versions_are_refused(content, tmp_path):
    with pytest.raises(InputError, match="version 2"):
        read(tmp_path, content[:8] + b"\2\0" + content[10:])
    with pytest.raises(InputError, match=r"not a \.ntap"):
        read(tmp_path, b"time,Fz\n0,1\n")


def test_what_is_exported_to_ntap_comes_back(tmp_path):
    stream, samples = recordings.stream_info(rate=Fraction(17361, 100), max_error=3), recordings.noise(9000)
    gap, marker = Gap(0, 9000, 5, "link"), recordings.marker(Fraction(100, 17361), "größer\n")
    items = [*recordings.blocks(samples, frames=5000), gap, marker, End("stopped", clock_ratio=1.00001)]
    assert recordings.write(tmp_path / "file.ntap", stream, items) == []
    back = recordings.read(tmp_path / "file.ntap")
    np.testing.assert_array_equal(back.samples[0][:9000], samples)
    assert (back.gaps, back.end, back.info.start_time) == ([gap], items[-1], recordings.START)
    assert (back.events[0].onset_s, back.events[0].fields) == (marker.onset_s, marker.fields)
    assert (back.info.streams[0].rate, back.info.streams[0].max_error) == (stream.rate, 3)


def test_memory_does_not_grow_with_the_length(tmp_path):
    peaks = []
    for duration_s in (1, 15, 60):
        source = Noise(duration_s, channels=32, rate_hz=1000)
        tracemalloc.start()
        with SimulatedNode({"codec": {"name": "raw"}}, source=source) as node:
            run_into_files(node, [tmp_path / "long.ntap", tmp_path / "long.edf"], force=True)
        assert sum(1 for _ in open_reader(tmp_path / "long.ntap").items()) > duration_s
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 500_000  # of 2.9 MB more signal
