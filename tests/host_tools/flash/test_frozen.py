"""`flash` and `check` for a board that has the firmware frozen into its MicroPython."""

import contextlib
import hashlib
import json
import shutil
from types import SimpleNamespace

import pytest

from host_tools.emulator import images
from host_tools.errors import InputError
from host_tools.flash import build, frozen, install
from host_tools.flash.remote import BoardFacts, RemoteBoard

WIRELESS_LOOP = [
    *("--set", "front_end.channels=4", "--set", "detect.kind=seizure"),
    *("--set", "stim.device=ttl", "--set", "stim.controller=responsive"),
    *("--set", "wifi.ssid=lab", "--set", "wifi.password=long-enough"),
]
STARTUP = {"boot.py", "main.py", "neurotap.json", "neurotap.key"}


class FakePicoW:
    def __init__(self):
        self.digest = frozen.source_digest("rp2")
        self.files = {}
        self.pruned = []
        self.read, self.write, self.remove = self.files.get, self.files.__setitem__, self.files.pop
        self.remove_empty_folders = self.pruned.extend

    def identify(self):
        return BoardFacts("pico-w", "rp2", "armv6m", "1.25.0", "01")

    def frozen_digest(self):
        return self.digest

    def digests(self, paths):
        paths = set(paths)
        return {
            path: hashlib.sha256(content).hexdigest()
            for path, content in self.files.items()
            if {path, path.partition("/")[0]} & paths
        }

    def restart(self):
        pass


@pytest.fixture
def board(monkeypatch):
    fake = FakePicoW()
    monkeypatch.setattr(install, "remote_board", lambda port: contextlib.nullcontext(fake))
    monkeypatch.setattr(install, "_check_idle", lambda *_: None)
    monkeypatch.setattr(install, "_confirm", lambda port, *_: port)
    return fake


def test_a_frozen_board_takes_a_wireless_loop_and_loses_its_modules(board, cli):
    board.files.update(build.firmware_files("rp2", "armv6m") | {"notes.txt": b"mine"})
    result = cli("flash", "fake", *WIRELESS_LOOP, "--json")
    assert json.loads(result.stdout)["frozen"] is True
    assert set(board.files) == STARTUP | {"safe_pins.txt", "notes.txt"}
    assert board.pruned == ["drivers", "firmware", "protocols"]


@pytest.mark.parametrize("digest", [None, "of other sources"])
def test_any_other_board_gets_files_and_is_judged_so(board, cli, digest):
    board.digest = digest
    refused = cli("flash", "fake", *WIRELESS_LOOP)
    assert (refused.exit_code, board.files) == (2, {})
    assert "check --frozen" in refused.stderr
    flashed = cli("flash", "fake", "--json")
    assert json.loads(flashed.stdout)["frozen"] is False
    assert set(board.files) == STARTUP | set(build.firmware_files("rp2", "armv6m"))
    for result in (refused, flashed):
        assert ("is not this neurotap's" in result.stderr) == bool(digest)


@pytest.mark.parametrize("path", ["drivers/gains.csv", "firmware.py", "protocols.mpy"])
def test_a_users_file_that_would_hide_the_firmware_is_named_and_kept(board, cli, path):
    board.files[path] = b"mine"
    result = cli("flash", "fake")
    assert (result.exit_code, board.files) == (2, {path: b"mine"})
    assert f"{path} would hide" in result.stderr


def test_check_judges_a_frozen_board_when_told_to(cli):
    assert "check --frozen" in cli("check", *WIRELESS_LOOP).stderr
    assert cli("check", "--frozen", *WIRELESS_LOOP).exit_code == 0
    assert "frozen" not in cli("check", "--set", "front_end.channels=999").stderr


def test_the_digest_follows_the_code_but_not_its_line_ends(tmp_path, monkeypatch):
    digest = frozen.source_digest("rp2")
    assert digest != frozen.source_digest("esp32")
    for package in build.PACKAGES:
        shutil.copytree(build.ROOT / package, tmp_path / package)
    monkeypatch.setattr(frozen, "_ROOT", tmp_path)
    module = tmp_path / "firmware" / "node.py"
    module.write_text(module.read_text("utf-8"), "utf-8", newline="\r\n")
    assert frozen.source_digest("rp2") == digest
    module.write_bytes(module.read_bytes().replace(b"True", b"None", 1))
    assert frozen.source_digest("rp2") != digest


def test_the_emulator_knows_a_frozen_image_by_its_stamp(tmp_path):
    def image_of(flash):
        blocks = [b"UF2\n".ljust(32) + flash[start : start + 256] for start in range(0, len(flash), 256)]
        (tmp_path / "image.uf2").write_bytes(b"".join(block.ljust(512) for block in blocks))
        return tmp_path / "image.uf2"

    # The stamp lies across two blocks.
    assert images.has_firmware(image_of(bytes(230) + frozen.source_digest("rp2").encode()))
    assert not images.has_firmware(image_of(bytes(230) + frozen.source_digest("esp32").encode()))
    with pytest.raises(InputError, match="no whole UF2"):
        images.has_firmware(image_of(b""))
    with pytest.raises(InputError, match="cannot read"):
        images.has_firmware(tmp_path / "absent.uf2")


@pytest.mark.emulator
def test_a_file_is_no_stamp_and_only_empty_folders_are_removed():
    from host_tools.emulator.board import EmulatedBoard

    files = {"_neurotap_frozen.py": b"DIGEST = 'a file'", "drivers/kept/gains.csv": b"1"}
    pico = EmulatedBoard(files=files, firmware=False)
    remote = RemoteBoard(SimpleNamespace(exec=pico.run, eval=pico.evaluate))
    assert remote.frozen_digest() is None
    assert pico.evaluate("sys.path") == ["", ".frozen", "/lib"]
    pico.run("for path in ('firmware', 'firmware/stim', 'drivers/rp2'): os.mkdir(path)")
    remote.remove_empty_folders(build.PACKAGES)
    assert pico.evaluate("[os.listdir(), os.listdir('drivers')]") == [
        ["_neurotap_frozen.py", "drivers"],
        ["kept"],
    ]
