"""The firmware's files, as source and as compiled by mpy-cross."""

import functools
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

from host_tools.errors import NeurotapError
from host_tools.home import cache_folder

# The checkout, or site-packages.
ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ("drivers", "firmware", "protocols")
STARTUP_FILES = ("boot.py", "main.py")
ARCHITECTURES = ("armv6m", "armv7emsp", "xtensawin", "rv32imc")


def module_paths() -> list[str]:
    """Every node module, such as `firmware/node.py`."""
    return sorted(
        path.relative_to(ROOT).as_posix() for package in PACKAGES for path in (ROOT / package).rglob("*.py")
    )


def compiles_for(path: str, architecture: str) -> bool:
    return architecture.startswith("arm") or not path.endswith("_thumb.py")


def runs_on(path: str, port: str) -> bool:
    """False for the board code of another port."""
    return not path.startswith("drivers/esp32/" if port == "rp2" else "drivers/rp2/")


def firmware_files(port: str, architecture: str) -> dict[str, bytes]:
    """The compiled modules for a board, by their path on it."""
    return {
        path.removesuffix(".py") + ".mpy": compile_source((ROOT / path).read_bytes(), path, architecture)
        for path in module_paths()
        if runs_on(path, port) and compiles_for(path, architecture)
    }


def startup_files() -> dict[str, bytes]:
    """boot.py and main.py, which MicroPython runs only as source."""
    in_wheel = ROOT / "host_tools" / "startup"
    folder = in_wheel if in_wheel.is_dir() else ROOT
    return {name: (folder / name).read_bytes() for name in STARTUP_FILES}


def compile_source(source: bytes, name: str, architecture: str) -> bytes:
    """The .mpy for the module at the path `name`. Cached by content."""
    compiler, compiler_digest = _compiler()
    # Line numbers would take 6 kB of heap. A module's name is there anyway, unlike its path.
    module = name.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
    options = [f"-march={architecture}", "-O3", "-s", module]
    digest = hashlib.sha256(f"{compiler_digest} {options}\n".encode() + source).hexdigest()
    cached = cache_folder() / "mpy" / f"{digest}.mpy"
    if not cached.exists():
        cached.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cached.parent) as folder:
            source_path, output_path = Path(folder, "module.py"), Path(folder, "module.mpy")
            source_path.write_bytes(source)
            result = subprocess.run(
                [compiler, *options, "-o", output_path, source_path],
                capture_output=True,
                text=True,
            )
            if result.returncode:
                message = (result.stdout + result.stderr).replace(str(source_path), name).strip()
                raise NeurotapError(f"{name} does not compile for {architecture}:\n{message}")
            os.replace(output_path, cached)
    return cached.read_bytes()


@functools.cache
def _compiler() -> tuple[str, str]:
    import mpy_cross

    mpy_cross.fix_perms()
    return mpy_cross.mpy_cross, hashlib.sha256(Path(mpy_cross.mpy_cross).read_bytes()).hexdigest()
