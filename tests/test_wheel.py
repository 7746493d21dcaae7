"""The built wheel, used from outside the checkout."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from host_tools.flash import build

ROOT = Path(__file__).parents[1]


def test_the_wheel_runs_the_demo_and_has_what_flash_installs(tmp_path):
    builder = pytest.importorskip("hatchling.builders.wheel").WheelBuilder(str(ROOT))
    (wheel,) = builder.build(directory=str(tmp_path), versions=["standard"])
    site = tmp_path / "site"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)

    def python(*arguments):
        result = subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(site)},
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stderr
        return result.stdout.splitlines()

    listing = python(
        "-c",
        "from host_tools.flash import build;"
        "print(build.ROOT, *build.firmware_files('rp2', 'armv6m'), *build.startup_files(), sep='\\n')",
    )
    assert listing == [str(site.resolve()), *build.firmware_files("rp2", "armv6m"), "boot.py", "main.py"]
    python("-m", "host_tools", "demo", "--out", "demo")
    assert any((tmp_path / "demo").glob("*.edf"))
