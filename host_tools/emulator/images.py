"""What goes into the emulated flash: a MicroPython image, and a littlefs with our files."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from host_tools.errors import InputError, NeurotapError
from host_tools.extras import require
from host_tools.flash.frozen import source_digest

MICROPYTHON_VERSION = "1.25.0"
# Our name for a board: rp2040py's name for it, and the image's file.
_IMAGES = {
    "pico": ("pico", "RPI_PICO-20250415-v1.25.0.uf2"),
    "pico-w": ("pico_w", "RPI_PICO_W-20250415-v1.25.0.uf2"),
}
BOARD_NAMES = tuple(_IMAGES)
_UF2_MAGIC = b"UF2\n"
_UF2_BLOCK_BYTES, _UF2_HEADER_BYTES, _UF2_PAYLOAD_BYTES = 512, 32, 256


def image_path(board: str) -> Path:
    """Where rp2040py keeps the image once it has been downloaded."""
    return Path.home() / ".cache" / "rp2040py" / _IMAGES[board][1]


def board_spec(board: str, image: Path | None = None) -> Any:
    """rp2040py's description of a board. Without `image`, downloads the stock one if it is not cached."""
    if board not in _IMAGES:
        raise InputError(f"the emulator has no {board}; it has {' and '.join(BOARD_NAMES)}")
    boards = require("rp2040py.boards", "emulator")
    spec = boards.BOARDS[_IMAGES[board][0]]
    if image is not None:
        _read_uf2(image)
        return boards.resolve_firmware(dataclasses.replace(spec, image=image), "micropython")
    spec = boards.resolve_firmware(spec, "micropython", MICROPYTHON_VERSION)
    if spec.image is None:
        raise NeurotapError(
            f"MicroPython {MICROPYTHON_VERSION} could not be downloaded."
            f" Get it from micropython.org, and save it as {image_path(board)}"
        )
    return spec


def has_firmware(image: Path | None) -> bool:
    """True if this very firmware is frozen into the image."""
    return image is not None and source_digest("rp2").encode() in _read_uf2(image)


def _read_uf2(image: Path) -> bytes:
    try:
        blocks = Path(image).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {image}: {error.strerror}") from error
    if not blocks.startswith(_UF2_MAGIC) or len(blocks) % _UF2_BLOCK_BYTES:
        raise InputError(f"{image} is no whole UF2 file")
    starts = range(_UF2_HEADER_BYTES, len(blocks), _UF2_BLOCK_BYTES)
    return b"".join(blocks[start : start + _UF2_PAYLOAD_BYTES] for start in starts)


def write_files(flash: memoryview, layout: Any, files: Mapping[str, bytes]) -> None:
    """Replace the file system in `flash` by one that holds `files`."""
    image = bytearray(b"\xff" * layout.fs_blocksize * layout.fs_blockcount)
    littlefs = _littlefs(image, layout)
    littlefs.format()
    littlefs.mount()
    for name, content in files.items():
        folder = PurePosixPath(name).parent
        if folder.name:
            littlefs.makedirs(str(folder), exist_ok=True)
        with littlefs.open(name, "wb") as file:
            file.write(content)
    littlefs.unmount()
    flash[layout.fs_start : layout.fs_start + len(image)] = image


def read_files(flash: memoryview, layout: Any) -> dict[str, bytes]:
    size = layout.fs_blocksize * layout.fs_blockcount
    littlefs = _littlefs(bytearray(flash[layout.fs_start : layout.fs_start + size]), layout)
    littlefs.mount()
    files = {}
    for folder, _, names in littlefs.walk("/"):
        for name in names:
            path = f"{folder}/{name}".lstrip("/")
            with littlefs.open(path, "rb") as file:
                files[path] = file.read()
    littlefs.unmount()
    return files


def _littlefs(image: bytearray, layout: Any) -> Any:
    littlefs = require("littlefs", "emulator")
    context = littlefs.UserContext(buffsize=len(image))
    context.buffer = image
    return littlefs.LittleFS(
        context=context,
        block_size=layout.fs_blocksize,
        block_count=layout.fs_blockcount,
        prog_size=256,
        mount=False,
    )
