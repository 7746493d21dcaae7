"""Runs scripts on MicroPython's unix port, where they can import the node's packages."""

import os
import shutil
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def executable():
    return shutil.which("micropython", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


def run_micropython(script, *, files=None, heap_bytes=None, cwd=None):
    """What the script printed. It runs in `cwd` or an empty folder, beside `files` (name -> bytes)."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(cwd or temporary)
        for name, content in (files or {}).items():
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else bytes(content))
        path = Path(temporary, "script.py")
        path.write_text(textwrap.dedent(script), encoding="utf-8")
        result = subprocess.run(
            [executable(), "-X", f"heapsize={heap_bytes or 16_000_000}", path],
            cwd=folder,
            env=os.environ | {"MICROPYPATH": f"{folder}:{ROOT}:.frozen"},
            capture_output=True,
            encoding="utf-8",
            errors="replace",
        )
    assert result.returncode == 0, (
        f"micropython exited with {result.returncode}:\n{result.stdout}{result.stderr}"
    )
    return result.stdout
