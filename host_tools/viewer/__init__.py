"""The window of `neurotap view` and `record --view`."""

import os
import sys

from host_tools.errors import NeurotapError
from host_tools.extras import require


def check_available() -> None:
    """Qt would abort the whole process instead."""
    require("PySide6", "view")
    require("pyqtgraph", "view")
    screens = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    if sys.platform == "linux" and not any(os.environ.get(name) for name in screens):
        raise NeurotapError("there is no display to open a window on; `neurotap report` needs none")
