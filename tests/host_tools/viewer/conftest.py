import os
import shutil
import subprocess

import pytest


@pytest.fixture(scope="session")
def screen():
    """A real X server where there is one to start. It ends by itself when this process does."""
    if shutil.which("Xvfb"):
        options = ["-displayfd", "1", "-screen", "0", "1600x1000x24", "-nolisten", "tcp", "-terminate"]
        server = subprocess.Popen(["Xvfb", *options], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        with server.stdout:
            os.environ.update(DISPLAY=f":{int(server.stdout.readline())}", QT_QPA_PLATFORM="xcb")
    else:
        os.environ["QT_QPA_PLATFORM"] = "offscreen"
    return pytest.importorskip("pyqtgraph", exc_type=ImportError).mkQApp()
