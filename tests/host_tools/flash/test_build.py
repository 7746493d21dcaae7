"""Every node module compiles, loads on real MicroPython, and is in each list that installs it."""

import json
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from firmware import VERSION
from host_tools.errors import NeurotapError
from host_tools.flash import build, frozen

ROOT = Path(__file__).resolve().parents[3]
MODULES = sorted(
    path.relative_to(ROOT).as_posix()
    for package in ("drivers", "firmware", "protocols")
    for path in (ROOT / package).rglob("*.py")
)


def modules_of(port):
    if port == "rp2":
        return [path for path in MODULES if "/esp32/" not in path]
    return [path for path in MODULES if "/rp2/" not in path and not path.endswith("_thumb.py")]


@pytest.mark.parametrize("architecture", build.ARCHITECTURES)
def test_every_module_cross_compiles(architecture):
    paths = [path for path in MODULES if architecture.startswith("arm") or not path.endswith("_thumb.py")]
    for path in [*paths, "boot.py", "main.py"]:
        assert build.compile_source((ROOT / path).read_bytes(), path, architecture).startswith(b"M\x06")


@pytest.mark.parametrize(("port", "architecture"), [("rp2", "armv6m"), ("esp32", "xtensawin")])
def test_flash_installs_every_module_of_the_port(port, architecture):
    installed = [name.replace(".mpy", ".py") for name in build.firmware_files(port, architecture)]
    assert installed == modules_of(port)


def test_a_compile_error_names_the_file_and_line():
    with pytest.raises(NeurotapError, match=r'(?s)drivers/broken\.py", line 2.*SyntaxError'):
        build.compile_source(b"x = 1\nx = = 2\n", "drivers/broken.py", "armv6m")


def test_package_json_misses_no_file():
    package = json.loads((ROOT / "package.json").read_text())
    stale = "regenerate it: python -m host_tools.flash.package"
    assert sorted(package["urls"]) == sorted([path, path] for path in [*MODULES, "boot.py", "main.py"]), stale
    assert package["version"] == VERSION, stale


@pytest.fixture
def run_manifest(tmp_path, monkeypatch):
    """Runs manifest.py as MicroPython's build does, and returns the sources that it asks to freeze."""
    monkeypatch.chdir(ROOT)
    monkeypatch.setitem(sys.modules, "manifestfile", SimpleNamespace(__file__=tmp_path / "manifestfile.py"))

    def run(port, alignment=4):
        (tmp_path / "mpy-tool.py").write_text(f"__attribute__ ((aligned ({alignment})))")
        sources = {}
        runpy.run_path(
            "manifest.py",
            {
                "options": SimpleNamespace(port=port, defaults=lambda **_: None),
                "module": lambda path, base_path: sources.update(
                    {path: Path(base_path, path).read_text("utf-8")}
                ),
            },
        )
        return sources

    return run


@pytest.mark.parametrize("port", ["rp2", "esp32"])
def test_the_manifest_freezes_every_module_and_the_stamp(port, run_manifest):
    sources = run_manifest(port)
    assert frozen.source_digest(port) in sources.pop("_neurotap_frozen.py")
    assert sources == {path: (ROOT / path).read_text("utf-8") for path in modules_of(port)}


def test_the_manifest_refuses_to_have_arm_code_misaligned(run_manifest):
    with pytest.raises(ValueError, match=r"aligned \(4\).*mpy-tool.py"):
        run_manifest("rp2", alignment=2)
    assert run_manifest("esp32", alignment=2)


@pytest.mark.emulator
def test_every_module_imports_on_the_emulated_pico_w():
    from host_tools.emulator.board import EmulatedBoard

    board = EmulatedBoard("pico-w")
    names = [
        path.removesuffix(".py").removesuffix("/__init__").replace("/", ".") for path in modules_of("rp2")
    ]
    names.remove("firmware.filters.ulab_engine")  # stock MicroPython has no ulab; that tier runs it
    # All of them together are more than any settings load, and more than the heap need hold.
    for first in range(0, len(names), 12):
        board.run(f"for name in {names[first : first + 12]}: __import__(name)")
        assert set(names[first : first + 12]) <= set(board.evaluate("list(__import__('sys').modules)"))
        board.soft_reset()
