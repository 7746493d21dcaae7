"""What a frozen build holds, and the stamp by which `flash` knows it.

manifest.py runs this file inside MicroPython's build, so it needs only the standard library.
"""

import hashlib
from pathlib import Path

STAMP_MODULE = "_neurotap_frozen"

_ROOT = Path(__file__).resolve().parents[2]
_PACKAGES = ("drivers", "firmware", "protocols")
# The other port's board code is left out, and so is Arm assembly where it would not compile.
_UNWANTED = {"rp2": ("drivers/esp32/*",), "esp32": ("drivers/rp2/*", "*_thumb.py")}


def with_advice(refusal: str) -> str:
    """For a node that is not frozen: if it refuses for want of memory, say what would give it more."""
    if "need more memory" not in refusal:
        return refusal
    return (
        f"{refusal}. Firmware that is frozen into MicroPython leaves far more memory:"
        " see docs/flashing.md, and try `neurotap check --frozen`"
    )


def frozen_files(port: str) -> dict[str, bytes]:
    """The sources to freeze, by their path on the board."""
    return _sources(port) | {f"{STAMP_MODULE}.py": f'DIGEST = "{source_digest(port)}"\n'.encode()}


def source_digest(port: str) -> str:
    """Changes with any node module, which the version number need not."""
    digest = hashlib.sha256()
    for path, source in sorted(_sources(port).items()):
        digest.update(f"{path} {len(source)}\n".encode() + source)
    return digest.hexdigest()


def _sources(port: str) -> dict[str, bytes]:
    if port not in _UNWANTED:
        raise ValueError(f"neurotap has no port {port!r}; it has {' and '.join(_UNWANTED)}")
    return {
        # A checkout on Windows has other line ends than the one in which the image was built.
        path.relative_to(_ROOT).as_posix(): path.read_bytes().replace(b"\r\n", b"\n")
        for package in _PACKAGES
        for path in sorted((_ROOT / package).rglob("*.py"))
        if not any(map(path.match, _UNWANTED[port]))
    }
