"""Digital sync inputs, whose edges become events, and the button that starts and stops a recording."""

from array import array

from machine import Pin
from micropython import const

from drivers.ring import COUNT_MASK
from drivers.switch import Switch
from drivers.ticks import ticks_diff, ticks_ms, ticks_us
from firmware.part import Part

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.node import Node
    from firmware.recording import Recording

KEYS: "dict[str, tuple]" = {
    "sync_pins": ([], list),
    "sync_labels": (None, list),
    "button_pin": (None, int, 0, 48),
}

_MAX_SYNC_PINS = const(6)
_QUEUED_EDGES = const(128)
# Each event costs about a millisecond of CPU, so a chattering input must not get more than this.
_MS_PER_EDGE = const(5)
_EDGES_PER_TURN = const(4)


def create(node: "Node", settings: "dict[str, Any]", tables: None) -> "Inputs":
    return Inputs(node, settings)


class Inputs(Part):
    def __init__(self, node: "Node", settings: "dict[str, Any]") -> None:
        numbers = settings["sync_pins"]
        if len(numbers) > _MAX_SYNC_PINS or not all(type(number) is int for number in numbers):
            raise ValueError("inputs.sync_pins must be a list of %d GPIO numbers at most" % _MAX_SYNC_PINS)
        self._labels = settings["sync_labels"] or ["sync%d" % (line + 1) for line in range(len(numbers))]
        if len(self._labels) != len(numbers) or not all(isinstance(label, str) for label in self._labels):
            raise ValueError("inputs.sync_labels must be %d names, one for each pin" % len(numbers))
        self._node = node
        self._pins = [Pin(number, Pin.IN, Pin.PULL_DOWN) for number in numbers]
        self._button = None if settings["button_pin"] is None else Switch(settings["button_pin"], 0)
        self.alarms = ("button",) if self._button and self._button.is_on else ()
        self._pipeline: Any = None
        self._levels = bytearray(len(numbers))
        # For each edge: the ticks, and twice the line plus the level.
        self._edges = array("i", bytes(8 * _QUEUED_EDGES if numbers else 0))
        # The interrupt moves `_put` and `_dropped` alone, the main loop `_taken` and `_counted`.
        self._put = self._taken = self._dropped = self._counted = 0
        self._served_ms = 0

    def started(self, recording: "Recording") -> None:
        self._pipeline = recording.pipeline
        self._taken, self._counted, self._served_ms = self._put, self._dropped, ticks_ms()
        # An ESP32 has only soft interrupts.
        options = {"hard": True} if self._node.board.port == "rp2" else {}
        for line, pin in enumerate(self._pins):
            self._levels[line] = pin.value()
            if self._levels[line]:
                self._pipeline.emit("sync-high", 0, channel=self._labels[line])
            pin.irq(self._handler_for(line), Pin.IRQ_RISING | Pin.IRQ_FALLING, **options)

    def stopping(self, reason: str) -> None:
        self.close()
        if self._pipeline is not None:
            self._report_edges(_QUEUED_EDGES)
            self._pipeline = None

    def poll(self, now_ms: int) -> None:
        if self._put != self._taken and self._pipeline is not None:
            # Taken modulo the ticks' period, since the last edge may be weeks old.
            allowed = min(_EDGES_PER_TURN, (ticks_diff(now_ms, self._served_ms) & COUNT_MASK) // _MS_PER_EDGE)
            if allowed:
                self._served_ms = now_ms
                self._report_edges(allowed)
        if self._button is not None and self._button.update(now_ms):
            self.alarms = ("button",) if self._button.is_on else ()
            if self._button.is_on:
                self._press()

    def close(self) -> None:
        for pin in self._pins:
            pin.irq(None)

    def _handler_for(self, line: int) -> "Any":
        def on_edge(pin: "Any") -> None:
            """Interrupt."""
            now_us, level = ticks_us(), pin.value()
            if level == self._levels[line]:
                # A pulse that was over before the interrupt ran.
                self._queue(now_us, 2 * line + 1 - level)
            self._levels[line] = level
            self._queue(now_us, 2 * line + level)

        return on_edge

    def _queue(self, now_us: int, line_and_level: int) -> None:
        """Interrupt."""
        following = (self._put + 1) % _QUEUED_EDGES
        if following == self._taken:
            self._dropped = (self._dropped + 1) & COUNT_MASK
            return
        self._edges[2 * self._put] = now_us
        self._edges[2 * self._put + 1] = line_and_level
        self._put = following

    def _report_edges(self, most: int) -> None:
        pipeline = self._pipeline
        numerator, denominator = pipeline.raw.info["rate"]
        period = denominator * 1_000_000
        # Ticks wrap, so each edge is counted from a recent sample, whose time since sample 0 is known.
        recent_us = pipeline.next_index * period // numerator
        recent_ticks_us = (pipeline.front_end.started_ticks_us + recent_us) & COUNT_MASK
        for _ in range(min(most, (self._put - self._taken) % _QUEUED_EDGES)):
            edge_ticks_us, line_and_level = self._edges[2 * self._taken : 2 * self._taken + 2]
            self._taken = (self._taken + 1) % _QUEUED_EDGES
            edge_us = max(0, recent_us + ticks_diff(edge_ticks_us, recent_ticks_us))
            index, rest = divmod(edge_us * numerator, period)
            kind = "sync-rise" if line_and_level & 1 else "sync-fall"
            pipeline.emit(kind, index, channel=self._labels[line_and_level >> 1], offset_us=rest // numerator)
        dropped = self._dropped
        pipeline.lost_events += (dropped - self._counted) & COUNT_MASK
        self._counted = dropped

    def _press(self) -> None:
        node = self._node
        if node.recording is not None:
            node.recording.pipeline.report("button")
        # A press that stops stimulation does nothing else: what follows it must still be recorded.
        if node.alarm("button"):
            return
        if node.recording is not None:
            node.stop_recording("button")
            return
        try:
            node.server.check_not_taken(None)
            node.start_recording()
        except ValueError:
            pass  # the state refuses it, or a host is still fetching the last recording
