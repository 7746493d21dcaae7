"""The ulab engine on real ulab gives what it gives on the stub, and the stub has ulab's ways."""

import json

import numpy as np
import pytest

from host_tools import design
from host_tools.simulator import node_module
from tests.support.recordings import stream_info
from tests.support.replays import replay, white
from tests.support.ulab_wasm import run_with_ulab

MODULES = [
    "drivers/__init__.py",
    "drivers/ring.py",
    "firmware/__init__.py",
    "firmware/filters/__init__.py",
    "firmware/filters/steps.py",
    "firmware/filters/ulab_engine.py",
]

SCRIPT = """
from array import array
from firmware.filters import ulab_engine

class Board:
    name = "esp32"

steps = [ulab_engine.create(table, 3, 100, Board) for table in TABLES]
samples, counts = memoryview(array("h", SAMPLES)), []
for start in range(0, len(samples), 3 * 97):
    block = samples[start : start + 3 * 97]
    frames = len(block) // 3
    for step in steps:
        frames = frames and step.run(block, frames)
        block = step.output
    counts += list(block[: 3 * frames])
print(counts + list(steps[-1].output[: 3 * steps[-1].flush()]))
"""


@pytest.mark.ulab
@pytest.mark.parametrize(
    "chain",
    [
        {"highpass_hz": 0.5, "notch_hz": 50, "lowpass_hz": 300},
        {"lowpass_hz": 3, "lowpass_order": 3},
        {"decimate": 3},
        {"decimate": 20, "highpass_hz": 1},
        {"highpass_hz": 40, "linear_phase": True},
    ],
)
def test_real_ulab_agrees_with_the_stub_and_with_the_fixed_engine(chain):
    samples = np.round(white(5000, 1500, 3) + np.array([0, 9000, -9000])).clip(-32768, 32767).astype(int)
    samples[700:900, 0] = [32767] * 100 + [-32768] * 100
    given = design.checked({"filter": chain | {"engine": "ulab"}})
    tables = design.tables(given, stream_info(3, 1000).to_wire())["filter"]["streams"][0]["ulab"]
    printed = run_with_ulab(f"TABLES, SAMPLES = {tables}, {samples.ravel().tolist()}\n{SCRIPT}", MODULES)
    real = np.reshape(json.loads(printed), (-1, 3))
    assert np.abs(real - replay(samples, 1000, **given).samples()).max() <= 1
    # The first channel saturates between the fixed engine's sections, which floats do not.
    assert np.abs(real - replay(samples, 1000, filter=chain).samples())[:, 1:].max() <= 3


@pytest.mark.ulab
def test_the_stub_converts_to_integers_as_ulab_does():
    values = [0.5, -0.5, 1.4, 2.5, -2.6, 40_000.0]
    real = run_with_ulab(
        f"from ulab import numpy as np\nprint(list(np.array(np.array({values}), dtype=np.int16)))", []
    )
    stub = node_module("ulab").numpy
    assert json.loads(real) == stub.array(stub.array(values), dtype=stub.int16).tolist()


def test_an_older_ulab_whose_transforms_come_in_pairs_works_too(monkeypatch):
    from host_tools.simulator.stubs import ulab

    def in_pairs(function):
        def transform(real, imaginary=0):
            result = function(real + 1j * imaginary).astype(np.complex64)
            return result.real, result.imag

        return transform

    samples, chain = white(3000, 600), {"lowpass_hz": 100, "linear_phase": True, "engine": "ulab"}
    newer = replay(samples, 1000, filter=chain).samples()
    monkeypatch.setattr(ulab, "_transform", in_pairs)
    assert np.abs(replay(samples, 1000, filter=chain).samples() - newer).max() <= 1
