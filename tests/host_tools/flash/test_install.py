"""`neurotap flash` as users run it, through mpremote, against the emulated Pico."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

from host_tools.files import open_reader
from host_tools.link import keys
from host_tools.model import Block, Gap
from tests.support.emulated_port import run_against

pytestmark = pytest.mark.emulator

RECORDER = {"front_end": {"chip": "rhd2132", "channels": 32, "rate_hz": 1000}}


def neurotap(board, *arguments, status=0):
    result = run_against(board, "host_tools", *arguments)
    assert result.returncode == status, result.stderr
    assert "Traceback" not in result.stderr
    return result


def make_node(settings, **options):
    from host_tools.emulator.node import EmulatedNode

    return EmulatedNode(settings, **options)


def stored_settings(board):
    return json.loads(board.files()["neurotap.json"])["settings"]


def test_flash_then_reset_then_record_32_channels_at_1_khz(tmp_path):
    node = make_node(RECORDER, installed=False)
    config = tmp_path / "node.toml"
    config.write_text('[front_end]\nchip = "rhd2132"\nchannels = 32\nrate_hz = 1000\n')
    flashed = json.loads(neurotap(node, "flash", "PORT", "--config", config, "--json").stdout)
    assert (flashed["board"], flashed["architecture"], flashed["settings"]) == ("pico", "armv6m", RECORDER)
    assert node.files()[keys.NODE_FILE] == keys.registered()[0].node_file()

    node.reset()
    node.run_for(1)
    neurotap(node, "record", "PORT", "-o", tmp_path / "out.ntap", "--duration", 0.6)
    items = list(open_reader(tmp_path / "out.ntap").items())
    samples = np.concatenate([item.samples for item in items if isinstance(item, Block)])
    chip = node.models["front_end"]
    assert not any(isinstance(item, Gap) for item in items)
    assert samples.shape == (600, 32)
    assert samples.std() > 10
    np.testing.assert_array_equal(samples, chip.expected()[:600])
    assert not chip.violations


def test_a_second_flash_keeps_the_settings_and_clears_what_is_in_the_way():
    own = {"firmware/gone/old.mpy": b"M", "drivers/ring.py": b"# an experiment\n", "notes.txt": b"mine"}
    node = make_node(RECORDER | {"node": {"name": "mouse-7"}}, files=own)
    result = neurotap(node, "flash", "PORT", "--set", "front_end.rate_hz=2000", "--json")
    assert json.loads(result.stdout)["files_written"] == 3  # the settings, the key and main.py
    assert stored_settings(node) == {
        "front_end": RECORDER["front_end"] | {"rate_hz": 2000},
        "node": {"name": "mouse-7"},
    }
    assert own.keys() & node.files().keys() == {"notes.txt"}
    (backup,) = Path(os.environ["NEUROTAP_HOME"]).glob("backups/*/drivers/ring.py")
    assert backup.read_bytes() == own["drivers/ring.py"]

    result = neurotap(node, "flash", "PORT", "--fresh")
    assert "No longer set" in result.stderr
    assert "node.name" in result.stderr
    assert stored_settings(node) == {}
    assert len(keys.registered()) == 1


def test_refused_settings_change_nothing_and_no_password_is_shown():
    from host_tools.link.connection import Connection

    node = make_node(RECORDER)
    before = node.files()
    wifi = ("--set", "wifi.ssid=lab", "--set", "wifi.password=hunter2-hunter2")
    result = neurotap(node, "flash", "PORT", *wifi, status=2)
    assert "wifi" in result.stderr.lower()
    assert "hunter2" not in result.stdout + result.stderr
    assert node.files() == before
    with Connection(node.transport()) as connection:
        assert connection.command("status")["state"] == "idle"


def test_a_recording_is_not_ended_without_force():
    from host_tools.link.connection import Connection

    node = make_node({"front_end": {"channels": 1, "rate_hz": 100}})
    with Connection(node.transport()) as connection:
        connection.start()
        assert "is recording" in neurotap(node, "flash", "PORT", status=2).stderr
        assert connection.command("status")["state"] == "recording"
        neurotap(node, "flash", "PORT", "--force")
        assert connection.command("status")["state"] == "idle"


def test_unreadable_settings_are_not_replaced_silently():
    node = make_node(RECORDER, files={"neurotap.json": b'{"version": 1, "sett'})
    assert "--fresh" in neurotap(node, "flash", "PORT", status=2).stderr
    assert node.files()["neurotap.json"] == b'{"version": 1, "sett'
