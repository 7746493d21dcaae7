"""Every runtime, and the assembly too, writes what CPython writes, without allocating."""

import ast

import pytest

from tests.support.codec_runs import COMPRESSING, Run, every_signal, random_table
from tests.support.unix_port import run_micropython

SETTINGS = [("raw", 0)] + [(codec, max_error) for codec in COMPRESSING for max_error in (0, 1, 6, 255)]


def runs(codec, max_error):
    for channels, frames_each, block_frames in ((5, 150, 37), (1, 200, 64), (33, 16, 9), (7, 12, 1)):
        steps = {3: "restart"}
        if codec == "fitted":
            steps |= {5: random_table(channels, 1), 9: random_table(channels, 2, largest_weight=9)}
        yield Run(codec, max_error, every_signal(frames_each, channels), block_frames, steps)


@pytest.mark.unix_port
@pytest.mark.parametrize(("codec", "max_error"), SETTINGS)
def test_unix_port(codec, max_error):
    for run in runs(codec, max_error):
        script = f"data = open('samples', 'rb').read()\n{run.script(False)}print(bytes(out))"
        ends, out = map(
            ast.literal_eval, run_micropython(script, files={"samples": run.samples}).splitlines()
        )
        assert run.split(out, ends) == run.payloads()


@pytest.fixture(scope="module")
def board():
    from host_tools.emulator.board import EmulatedBoard

    return EmulatedBoard()


@pytest.mark.emulator
@pytest.mark.parametrize(
    ("codec", "max_error", "thumb"),
    [(*setting, True) for setting in SETTINGS if setting[0] in ("raw", "fast", "fitted")]
    + [("fast", 0, False), ("fitted", 2, False), ("mcf", 3, True), ("mcs", 0, True)],
)
def test_rp2040(board, codec, max_error, thumb):
    for run in runs(codec, max_error):
        board.soft_reset()
        board.put("data", run.samples)
        ends = ast.literal_eval(board.run(run.script(thumb)))
        assert run.split(board.get("out"), ends) == run.payloads()
