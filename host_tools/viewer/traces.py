"""The stacked traces, with gaps, events and stimulation drawn in place."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QPointF, QRectF, Qt
from PySide6.QtGui import QColor, QPainter, QPen

from host_tools.viewer.curves import Floats
from host_tools.viewer.store import Span

TRACE, SELECTED, EVENT = QColor("#23405f"), QColor("#0a84ff"), QColor("#13843b")
GAP, STIMULATION, QUIET = QColor("#d62728"), QColor("#e07b00"), QColor("#808080")
_QUIET_NAMES = ("blanked", "untriggered", "not-started", "ended", "unread")
# A trace may reach this many rows beyond its own.
_MAX_SWING_ROWS = 3.0
_LABEL_ROWS = 3


class _Overlay(pg.GraphicsObject):
    """Paints in pixels, in one item, since an item for each event would be far too slow."""

    def __init__(self) -> None:
        super().__init__()
        self.spans: list[tuple[Span, QColor]] = []
        self.rows: dict[str | None, int] = {}
        self.scale_text = ""
        self.area = QRectF()

    def boundingRect(self) -> QRectF:
        return self.area

    def paint(self, painter: QPainter, *_: Any) -> None:
        to_pixels = painter.transform()
        area = to_pixels.mapRect(self.area)
        painter.resetTransform()
        metrics = painter.fontMetrics()
        free_from = [area.left()] * _LABEL_ROWS
        for span, colour in sorted(self.spans, key=lambda pair: pair[0].onset_s):
            row = self.rows.get(span.channel)
            top, height = (self.area.top(), self.area.height()) if row is None else (row - 0.5, 1.0)
            box = to_pixels.mapRect(QRectF(span.onset_s, top, span.end_s - span.onset_s, height))
            painter.setPen(QPen(colour, 1 if row is None else 2))
            painter.drawLine(box.topLeft(), box.bottomLeft())
            painter.fillRect(box, QColor(colour.red(), colour.green(), colour.blue(), 50))
            left = max(box.left(), area.left())
            line = next((n for n, edge in enumerate(free_from) if edge <= left), None)
            if line is not None and (row is None or span.name != "spike"):
                text = " ".join(span.name.split())[:40]
                label = QRectF(
                    left + 2,
                    area.top() + line * metrics.height(),
                    metrics.horizontalAdvance(text) + 4,
                    metrics.height(),
                )
                self._paint_label(painter, label, text)
                free_from[line] = label.right()
        self._paint_scale(painter, area, abs(to_pixels.m22()))

    def _paint_scale(self, painter: QPainter, area: QRectF, row_pixels: float) -> None:
        painter.setPen(QPen(QColor("black"), 3))
        foot = area.bottomRight() - QPointF(10, 8)
        width, height = (
            painter.fontMetrics().horizontalAdvance(self.scale_text) + 14,
            painter.fontMetrics().height(),
        )
        self._paint_label(
            painter, QRectF(foot.x() - width, foot.y() - height, width + 6, height), self.scale_text
        )
        painter.drawLine(foot, foot - QPointF(0, row_pixels))

    def _paint_label(self, painter: QPainter, box: QRectF, text: str) -> None:
        painter.fillRect(box, QColor(255, 255, 255, 225))
        painter.drawText(box.adjusted(2, 0, 0, 0), Qt.AlignmentFlag.AlignVCenter, text)


class Traces(pg.PlotWidget):
    def __init__(self) -> None:
        super().__init__()
        self.setMouseEnabled(False, False)
        self.setMenuEnabled(False)
        self.hideButtons()
        self.invertY(True)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setLabel("bottom", "seconds")
        self._others, self._selected = (
            pg.PlotCurveItem(pen=pg.mkPen(c), connect="finite") for c in (TRACE, SELECTED)
        )
        self._overlay = _Overlay()
        for item in (self._others, self._selected, self._overlay):
            self.addItem(item, ignoreBounds=True)

    def set_labels(self, labels: tuple[str, ...]) -> None:
        self._overlay.rows = {label: row for row, label in enumerate(labels)}
        axis = self.getAxis("left")
        font = self.font()
        font.setPixelSize(min(13, max(8, 700 // len(labels))))
        axis.setStyle(tickFont=font, tickLength=0, textFillLimits=[(0, 100)])
        axis.setTicks([[(row, label[:24]) for row, label in enumerate(labels)]])
        axis.setWidth(14 + max(len(label[:24]) for label in labels) * font.pixelSize() * 2 // 3)
        self._rows = (-1 - len(labels) / 20, len(labels))
        self.setYRange(*self._rows, padding=0)

    def show_signal(self, times_s: Floats, microvolts: Floats, row_uv: float, selected_row: int) -> None:
        rows = np.arange(len(microvolts))[:, None] - np.clip(
            microvolts / row_uv, -_MAX_SWING_ROWS, _MAX_SWING_ROWS
        )
        self._selected.setData(times_s, rows[selected_row])
        # One curve for all, with a break after each channel.
        others = np.pad(np.delete(rows, selected_row, axis=0), ((0, 0), (0, 1)), constant_values=np.nan)
        self._others.setData(np.tile(np.append(times_s, 0), len(others)), others.ravel())
        self._overlay.scale_text = f"{row_uv / 1000:g} mV" if row_uv >= 1000 else f"{row_uv:g} µV"

    def show_spans(self, start_s: float, end_s: float, gaps: list[Span], events: list[Span]) -> None:
        overlay = self._overlay
        overlay.spans = [(gap._replace(name=f"gap: {gap.name}"), _colour(gap.name, GAP)) for gap in gaps]
        overlay.spans += [(event, _colour(event.name, EVENT)) for event in events]
        overlay.prepareGeometryChange()
        overlay.area = QRectF(start_s, self._rows[0], end_s - start_s, self._rows[1] - self._rows[0])
        self.setXRange(start_s, end_s, padding=0)
        overlay.update()


def _colour(name: str, otherwise: QColor) -> QColor:
    return STIMULATION if name.startswith("stim-") else QUIET if name in _QUIET_NAMES else otherwise
