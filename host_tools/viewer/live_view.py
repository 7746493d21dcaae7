"""The window's process in a live view. It takes items on standard input, and sends requests back."""

import os
import pickle
import threading
from contextlib import suppress
from typing import IO, Any

import pyqtgraph as pg

from host_tools.viewer.store import Store
from host_tools.viewer.window import Window


def open_window(items_pipe: IO[bytes], requests_pipe: IO[bytes]) -> Window:
    def send(*request: Any) -> None:
        with suppress(OSError):
            pickle.dump(request, requests_pipe)
            requests_pipe.flush()

    window = Window("live", send)
    threading.Thread(target=_receive, args=(items_pipe, window), daemon=True).start()
    window.show()
    return window


def _receive(pipe: IO[bytes], window: Window) -> None:
    stores: dict[int, Store] = {}
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            infos, items, window.status, window.is_troubled = pickle.load(pipe)
            for node, info in infos.items():
                stores[node] = Store(info, is_live=True)
                window.stores.append(stores[node])
            for node, item in items:
                stores[node].add(item)
    window.status = "The recorder has ended, and the stop button cannot reach the node."
    window.is_troubled = True


if __name__ == "__main__":
    if hasattr(os, "nice"):
        os.nice(5)
    # The requests get standard output to themselves, whatever a library may print.
    requests = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    application = pg.mkQApp("neurotap")
    shown = open_window(os.fdopen(os.dup(0), "rb"), requests)
    application.exec()
