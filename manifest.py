"""Freezes the node's packages into a MicroPython build. docs/flashing.md shows how to include it."""

from pathlib import Path

options.defaults(port="rp2")
# The other port's board code is left out, and so is Arm assembly where it would not compile.
unwanted = ("drivers/esp32/*",) if options.port == "rp2" else ("drivers/rp2/*", "*_thumb.py")

for name in ("drivers", "firmware", "protocols"):
    sources = [path for path in sorted(Path(name).rglob("*.py")) if not any(map(path.match, unwanted))]
    package(name, files=[path.relative_to(name).as_posix() for path in sources])
