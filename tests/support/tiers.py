"""Which of the runtimes beyond CPython this machine has."""

import functools
import importlib.util

from host_tools.emulator import images
from tests.support import ulab_wasm, unix_port


@functools.cache
def missing(marker):
    """Why the tests with this marker cannot run here, or None if they can."""
    return {"emulator": _emulator, "unix_port": _unix_port, "ulab": ulab_wasm.missing}.get(
        marker, lambda: None
    )()


def _emulator():
    if not (importlib.util.find_spec("rp2040py") and importlib.util.find_spec("littlefs")):
        return "rp2040py is not installed"
    absent = [board for board in images.BOARD_NAMES if not images.image_path(board).exists()]
    if absent:
        return f"there is no {images.image_path(absent[0])}; `python -m host_tools.emulator` downloads it"
    return None


def _unix_port():
    return None if unix_port.executable() else "the `micropython` command is not installed"
