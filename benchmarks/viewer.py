"""Times the live window on 64 channels at 1 kHz, and saves a picture of it if a file is named.

python -m benchmarks.viewer [PICTURE.png]
"""

import sys
import time
from typing import Any

import pyqtgraph as pg
from PySide6.QtCore import QEvent, QObject, QTimer

from host_tools.model import Block
from host_tools.recording.offline import capture
from host_tools.simulator.node import SimulatedNode
from host_tools.viewer.store import Store
from host_tools.viewer.window import Window

FILLED_S, TIMED_S = 10, 10


class PaintCounter(QObject):
    """Counts the paints that show the signal at a new place."""

    def __init__(self, window: Window) -> None:
        super().__init__()
        self.count = 0
        self._window, self._shown_s = window, window.end_s

    def eventFilter(self, watched: Any, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Paint and self._window.end_s != self._shown_s:
            self.count += 1
            self._shown_s = self._window.end_s
        return False


def main() -> None:
    settings = {"front_end": {"channels": 64, "rate_hz": 1000}, "codec": {"name": "raw"}}
    with SimulatedNode(settings) as node:
        recorded = capture(node, duration_s=FILLED_S + TIMED_S + 1)
    blocks = [item for item in recorded.items if isinstance(item, Block)]
    application, store = pg.mkQApp(), Store(recorded.info, is_live=True)
    window = Window("benchmark", lambda *_: None)
    painted = PaintCounter(window)
    window.stores.append(store)
    window.show()

    def feed(until_s: float) -> None:
        while blocks[0].first_index < 1000 * until_s:
            store.add(blocks.pop(0))

    feed(FILLED_S)
    window.redraw()
    application.processEvents()
    window.traces.viewport().installEventFilter(painted)
    started_s, started_cpu_s = time.monotonic(), time.process_time()
    feeder = QTimer(interval=20)
    feeder.timeout.connect(lambda: feed(FILLED_S + time.monotonic() - started_s))
    feeder.start()
    QTimer.singleShot(1000 * TIMED_S, application.exit)
    application.exec()
    cpu_ms = 1000 * (time.process_time() - started_cpu_s) / painted.count
    print(
        f"{painted.count / (time.monotonic() - started_s):.1f} frames a second, {cpu_ms:.1f} ms of CPU each"
    )
    if sys.argv[1:]:
        window.grab().save(sys.argv[1])


if __name__ == "__main__":
    main()
