"""Freezes the node's packages into a MicroPython build. docs/flashing.md shows how to include it."""

import atexit
import runpy
import shutil
import tempfile
from pathlib import Path

import manifestfile

options.defaults(port="rp2")

# Viper code for Arm loads large constants relative to the PC, which is right only if a function starts
# on a word. MicroPython freezes it on halfwords, and such a function computes nonsense without a fault.
freezer = Path(manifestfile.__file__).with_name("mpy-tool.py")
if options.port == "rp2" and "aligned (2)" in freezer.read_text(encoding="utf-8"):
    raise ValueError(f"change `aligned (2)` to `aligned (4)` in {freezer}, or frozen viper code miscomputes")

frozen_files = runpy.run_path("host_tools/flash/frozen.py")["frozen_files"]

# Fresh copies, because the build goes by dates, and could put stale code under a new stamp.
folder = tempfile.mkdtemp()
atexit.register(shutil.rmtree, folder)
for path, source in frozen_files(options.port).items():
    copy = Path(folder, path)
    copy.parent.mkdir(parents=True, exist_ok=True)
    copy.write_bytes(source)
    module(path, base_path=folder)
