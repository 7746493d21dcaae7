"""Shows a file while a thread unpacks it to a temporary one, in which any place is at hand at once."""

import signal
import threading

import pyqtgraph as pg

from host_tools.errors import InputError, NeurotapError
from host_tools.files import Reader
from host_tools.files.export import items_with_progress
from host_tools.viewer.store import Store
from host_tools.viewer.window import Window


class FileView:
    def __init__(self, reader: Reader, title: str) -> None:
        if not reader.info.streams:
            raise InputError(f"{title} holds no signal; `neurotap events` lists its events")
        self._application = pg.mkQApp("neurotap")
        self._reader, self._store = reader, Store(reader.info, is_live=False)
        self._is_closed = False
        self.window = Window(title)
        self.window.stores.append(self._store)
        self.loader = threading.Thread(target=self._load, daemon=True)
        self.loader.start()
        self.window.show()

    def run(self) -> None:
        previous = signal.signal(signal.SIGINT, lambda *_: self.window.close())
        try:
            self._application.exec()
        finally:
            signal.signal(signal.SIGINT, previous)
            self.close()

    def close(self) -> None:
        self.window.close()
        self._is_closed = True
        self.loader.join()
        self._store.close()

    def _load(self) -> None:
        window, total_s = self.window, self._reader.duration_s

        def show_progress(done_s: float) -> None:
            window.status = f"reading: {done_s:.0f} of {total_s:.0f} s"

        try:
            for item in items_with_progress(self._reader, show_progress):
                if self._is_closed:
                    return
                self._store.add(item)
            window.status = "; ".join([f"{total_s:g} s", *self._reader.remarks])
        except (OSError, NeurotapError) as error:
            window.status, window.is_troubled = f"only the start can be shown: {error}", True
