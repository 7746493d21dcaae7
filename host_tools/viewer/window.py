"""The viewer's window: controls, keys, and the redrawing of traces and spectrum."""

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6 import QtWidgets
from PySide6.QtCore import Qt, QTimer
from PySide6.QtGui import QKeySequence, QShortcut

from host_tools.viewer import curves
from host_tools.viewer.store import Store, Track
from host_tools.viewer.traces import GAP, SELECTED, Traces

_FRAME_MS = 25
_SPECTRUM_EVERY_S = 0.5
_PAGE_CHANNELS = 64
_MAX_DRAWN_SPANS = 600
_LADDER = [digit * 10.0**power for power in range(-2, 8) for digit in (1, 2, 5)]
# Samples come a block at a time. The picture moves evenly, and stays at most this far behind them.
_MAX_LAG_S = 0.6
_KEYS = "↑↓ gain    + − time span    ←→ Home End scroll    PgUp PgDn channels    click: spectrum"
_LIVE_KEYS = "    Space hold    M or 1–9 marker    Esc stop stimulation"


class Window(QtWidgets.QWidget):
    """`send(request, *arguments)` reaches the recorder of a live view. A file has none."""

    def __init__(self, title: str, send: Callable[..., None] | None = None) -> None:
        pg.setConfigOptions(background="white", foreground="#303030", antialias=False)
        super().__init__()
        # Other threads append to `stores` and set `status` and `is_troubled`.
        self.stores: list[Store] = []
        self.status = ""
        self.is_troubled = False
        self.row_uv: float | None = None
        self.span_s = 10.0
        self.end_s = 0.0
        self.channel = 0
        self.is_following = send is not None
        self._send = send
        self._choices: list[tuple[Store, Track]] = []
        self._drawn_state: object = None
        self._labels: tuple[str, ...] = ()
        self._moved_s = self._spectrum_s = time.monotonic()
        self.setWindowTitle(f"{title} – neurotap")
        self.resize(1400, 900)
        self._build()
        self._bind_keys()
        self._timer = QTimer(self, timerType=Qt.TimerType.PreciseTimer, interval=_FRAME_MS)
        self._timer.timeout.connect(self.redraw)
        self._timer.start()

    def redraw(self) -> None:
        self._status_label.setText(self.status)
        style = f"color: {GAP.name()}; font-weight: bold" if self.is_troubled else ""
        if style != self._status_label.styleSheet():
            self._status_label.setStyleSheet(style)
        for store in list(self.stores):
            for track in store.tracks:
                if (store, track) not in self._choices:
                    self._choices.append((store, track))
                    self.chooser.addItem(
                        f"{store.name} {track.stream.name}, {track.stream.rate_hz:g} Hz".strip()
                    )
        if self._choices:
            store, track = self._choices[self.chooser.currentIndex()]
            self._move(track)
            with store.lock:
                self._draw(store, track)

    def closeEvent(self, event: Any) -> None:
        self._timer.stop()
        super().closeEvent(event)

    def _move(self, track: Track) -> None:
        now_s = time.monotonic()
        first_s, last_s = track.time_s(track.first_frame), track.time_s(track.frames)
        self.span_s = min(self.span_s, track.max_span_s)
        if self.is_following:
            self.end_s = max(self.end_s + now_s - self._moved_s, last_s - _MAX_LAG_S)
        self.end_s = max(
            min(self.end_s, last_s), min(first_s + self.span_s, last_s) * (not self.is_following)
        )
        self._moved_s = now_s
        # In hundredths of a second, which a scroll bar can count for half a year.
        bar = self.scroll_bar
        bar.blockSignals(True)
        bar.setRange(round(100 * min(first_s + self.span_s, last_s)), min(round(100 * last_s), 2**31 - 1))
        bar.setPageStep(round(100 * self.span_s))
        bar.setValue(min(round(100 * self.end_s), bar.maximum()))
        bar.blockSignals(False)

    def _draw(self, store: Store, track: Track) -> None:
        self.channel = min(max(self.channel, 0), track.stream.channels - 1)
        state = (track, track.frames, self.end_s, self.span_s, self.row_uv, self.channel, self.traces.size())
        if state == self._drawn_state:
            return
        is_at_rest = self._drawn_state is None or not self.is_following
        self._drawn_state = state
        page = slice(self.channel - self.channel % _PAGE_CHANNELS, None)
        labels = track.stream.labels[page][:_PAGE_CHANNELS]
        if labels != self._labels:
            self._labels = labels
            self.traces.set_labels(labels)
        start_s = max(self.end_s - self.span_s, track.time_s(0))
        gaps = track.gaps.between(start_s, self.end_s, 1 << 20)
        times_s, microvolts = curves.envelope(track, start_s, self.end_s, self.traces.width(), gaps)
        microvolts = microvolts[page][:_PAGE_CHANNELS]
        if self.row_uv is None and np.isfinite(microvolts).sum() > 20 * len(labels):
            usual_uv = 4 * np.median(np.nanstd(microvolts, axis=1))
            self.row_uv = next((step for step in _LADDER if step >= usual_uv), 100.0) if usual_uv else 100.0
        self.traces.show_signal(times_s, microvolts, self.row_uv or 100.0, self.channel % _PAGE_CHANNELS)
        events = store.events.between(start_s, start_s + self.span_s, _MAX_DRAWN_SPANS)
        self.traces.show_spans(start_s, start_s + self.span_s, gaps[:_MAX_DRAWN_SPANS], events)
        if is_at_rest or time.monotonic() - self._spectrum_s > _SPECTRUM_EVERY_S:
            self._spectrum_s = time.monotonic()
            self.spectrum_curve.setData(*curves.spectrum(track, self.channel, start_s, self.end_s, gaps))
            self._spectrum_label.setText(f"Spectrum of {track.stream.labels[self.channel]}")

    def _build(self) -> None:
        self.chooser = QtWidgets.QComboBox()
        self.chooser.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.chooser.setSizeAdjustPolicy(QtWidgets.QComboBox.SizeAdjustPolicy.AdjustToContents)
        self.chooser.currentIndexChanged.connect(lambda _: setattr(self, "row_uv", None))
        self._status_label, self._spectrum_label = (
            QtWidgets.QLabel(textFormat=Qt.TextFormat.PlainText) for _ in range(2)
        )
        keys = QtWidgets.QLabel(_KEYS + (_LIVE_KEYS if self._send else ""))
        # No text may push the stop button out of a narrow window.
        for label in (self._status_label, self._spectrum_label, keys):
            label.setSizePolicy(QtWidgets.QSizePolicy.Policy.Ignored, QtWidgets.QSizePolicy.Policy.Preferred)
        self.marker_box = QtWidgets.QLineEdit(placeholderText="Marker, then Enter", maxLength=2000)
        self.marker_box.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.marker_box.setMaximumWidth(200)
        self.marker_box.returnPressed.connect(self._send_typed_marker)
        self.stop_button = QtWidgets.QPushButton("Stop stimulation")
        self.stop_button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.stop_button.setStyleSheet(
            f"*:enabled {{background: {GAP.name()}; color: white}} * {{font-weight: bold; padding: 8px 16px}}"
        )
        self.stop_button.pressed.connect(lambda: self._request("stop-stimulation"))
        for control in (self.marker_box, self.stop_button):
            control.setEnabled(self._send is not None)
        self.traces = Traces()
        self.traces.scene().sigMouseClicked.connect(self._select_clicked)
        spectrum = pg.PlotWidget(labels={"bottom": "Hz", "left": "µV/√Hz"}, enableMenu=False)
        spectrum.setLogMode(y=True)
        spectrum.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        spectrum.getAxis("left").enableAutoSIPrefix(False)
        self.spectrum_curve = spectrum.plot(pen=SELECTED)
        self.scroll_bar = QtWidgets.QScrollBar(Qt.Orientation.Horizontal)
        self.scroll_bar.setSingleStep(100)
        self.scroll_bar.valueChanged.connect(lambda hundredths: self._scroll_to(hundredths / 100))

        top = QtWidgets.QHBoxLayout()
        for widget in (self.chooser, self._status_label, self.marker_box, self.stop_button):
            top.addWidget(widget, stretch=widget is self._status_label)
        grid = QtWidgets.QGridLayout(self)
        grid.addLayout(top, 0, 0, 1, 2)
        grid.addWidget(self.traces, 1, 0, 3, 1)
        grid.addWidget(self._spectrum_label, 1, 1)
        grid.addWidget(spectrum, 2, 1)
        grid.addWidget(self.scroll_bar, 4, 0)
        grid.addWidget(keys, 5, 0, 1, 2)
        grid.setColumnStretch(0, 7)
        grid.setColumnStretch(1, 2)
        grid.setRowStretch(2, 1)
        grid.setRowStretch(3, 1)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.setFocus()

    def _bind_keys(self) -> None:
        actions: dict[str, Callable[[], object]] = {
            "Up": lambda: setattr(self, "row_uv", _stepped(self.row_uv or 100.0, -1)),
            "Down": lambda: setattr(self, "row_uv", _stepped(self.row_uv or 100.0, 1)),
            "+": lambda: setattr(self, "span_s", _stepped(self.span_s, -1)),
            "-": lambda: setattr(self, "span_s", _stepped(self.span_s, 1)),
            "Left": lambda: self._scroll_to(self.end_s - self.span_s / 2),
            "Right": lambda: self._scroll_to(self.end_s + self.span_s / 2),
            "Home": lambda: self._scroll_to(0),
            "End": lambda: self._scroll_to(np.inf, follow=self._send is not None),
            "PgUp": lambda: setattr(self, "channel", self.channel - _PAGE_CHANNELS),
            "PgDown": lambda: setattr(self, "channel", self.channel + _PAGE_CHANNELS),
            "Space": lambda: self._scroll_to(
                self.end_s, follow=self._send is not None and not self.is_following
            ),
            "Escape": lambda: self._request("stop-stimulation"),
        }
        actions["="] = actions["+"]
        for key in "M123456789":
            actions[key] = functools.partial(self._mark, key if key.isdigit() else "mark")
        for key, action in actions.items():
            shortcut = QShortcut(QKeySequence(key), self)
            shortcut.setAutoRepeat(key not in "M123456789")
            shortcut.activated.connect(action)

    def _scroll_to(self, end_s: float, follow: bool = False) -> None:
        self.end_s, self.is_following = end_s, follow

    def _select_clicked(self, click: Any) -> None:
        row = round(self.traces.getViewBox().mapSceneToView(click.scenePos()).y())
        self.channel += min(max(row, 0), len(self._labels) - 1) - self.channel % _PAGE_CHANNELS
        self._drawn_state = None
        self.setFocus()

    def _send_typed_marker(self) -> None:
        self._mark(self.marker_box.text() or "mark")
        self.marker_box.clear()
        self.setFocus()

    def _mark(self, text: str) -> None:
        self._request("mark", text, time.time())

    def _request(self, *request: Any) -> None:
        if self._send is not None:
            self._send(*request)


def _stepped(value: float, direction: int) -> float:
    """The next step of 1, 2, 5, 10 in that direction."""
    return next((step for step in _LADDER[::direction] if (step - value) * direction > 1e-9), value)
