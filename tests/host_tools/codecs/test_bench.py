import json
import shutil
from fractions import Fraction

import pytest

from host_tools.files import open_writer
from host_tools.model import Block, End, RecordingInfo, StreamInfo
from tests.support.codec_runs import related_channels


@pytest.fixture
def recording(tmp_path):
    scales = [(value,) * 5 for value in ("uV", 1.0, 0.0, (-32768, 32767))]
    path = tmp_path / "source.ntap"
    writer = open_writer(
        path, RecordingInfo((StreamInfo("signal", Fraction(2000), tuple("abcde"), *scales),))
    )
    writer.write(Block(0, 0, related_channels(6000, 5)))
    writer.write(End("stopped"))
    writer.close()
    return path


def rows_of(result):
    assert result.exit_code == 0, result.output
    return {(row["codec"], row["max_error"]): row for row in json.loads(result.stdout)["codecs"]}


def test_sizes_are_those_of_the_files_that_replay_writes(cli, recording, tmp_path):
    options = ("--codec", "raw", "--codec", "fast", "--max-error", 0, "--max-error", 4, "--no-cycles")
    rows = rows_of(cli("bench", "codec", recording, *options, "--json"))
    assert ("raw", 4) not in rows and rows["fast", 4]["largest_error"] == 4
    cli("replay", recording, "-o", tmp_path / "fast.ntap", "--set", "codec.name=fast")
    replayed_bits = 8 * (tmp_path / "fast.ntap").stat().st_size / 30000
    assert rows["fast", 0]["bits_per_sample"] == pytest.approx(replayed_bits, abs=0.02)
    for program in filter(shutil.which, ("flac", "wavpack")):
        assert 4 < rows[program, 0]["bits_per_sample"] < 9


@pytest.mark.emulator
def test_cycles_come_from_the_emulator(cli, recording):
    rows = rows_of(cli("bench", "codec", recording, "--codec", "fast", "--codec", "fitted", "--json"))
    assert 0 < rows["fast", 0]["encoder_cycles_per_sample"] < rows["fitted", 0]["encoder_cycles_per_sample"]


def test_the_table_is_for_people(cli, recording):
    lines = cli("bench", "codec", recording, "--codec", "raw", "--no-cycles").stdout.splitlines()
    assert "bits/sample" in lines[0] and lines[1].split()[:2] == ["raw", "0"]


@pytest.mark.parametrize("options", [("missing.edf",), ("--codec", "raw", "--max-error", 1)])
def test_a_mistake_is_refused(cli, recording, options):
    assert cli("bench", "codec", recording, *options).exit_code == 2
