import json

import pytest

from host_tools.recording.offline import capture
from host_tools.settings import load_settings
from host_tools.simulator.node import SimulatedNode
from tests.support.running import ROOT


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.toml")), ids=lambda path: path.stem)
def test_an_example_fits_its_board_and_records_without_loss(cli, path):
    checked = cli("check", "--config", path, "--json")
    assert checked.exit_code == 0, checked.stderr
    with SimulatedNode(load_settings(path), board=json.loads(checked.stdout)["board"]) as node:
        recorded = capture(node, duration_s=1)
    assert (recorded.end.reason, recorded.gaps) == ("time-limit", [])
    assert recorded.status["sample_index"] == load_settings(path)["front_end"]["rate_hz"]
