"""One recording from one node: its packets decoded, its clock fitted, and the host's notes added."""

import json
import logging
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from host_tools import codecs, design
from host_tools.design import Settings
from host_tools.errors import InputError, LinkError, NeurotapError
from host_tools.link.connection import Connection, NodeRebootedError
from host_tools.model import End, Item, RecordingInfo, StreamInfo
from host_tools.recording import notes
from host_tools.recording.clock_fit import WINDOW_PROBES, ClockFit, Probe, fit_clock
from host_tools.recording.decoder import Decoder
from protocols import packets
from protocols.packets import Packet

_TICKS_PERIOD_S = (1 << 30) / 1e6
_PROBES_PER_NOTE = 20
_FIRST_PROBE_WAIT_S = 0.3
_MAX_MARKER_CHARACTERS = 2000


class Receiver:
    """Offline, the clock is not probed, and `start_time` is the one given.

    One thread may `decode` while another calls everything else.
    """

    info: RecordingInfo

    def __init__(
        self,
        connection: Connection,
        settings: Settings | None = None,
        duration_s: float | None = None,
        *,
        offline: bool = False,
        start_time: datetime | None = None,
        epoch_s: float | None = None,
    ) -> None:
        self.connection = connection
        # The Unix time of the transport's zero. Taken once, so that a step of the wall clock bends nothing.
        self.epoch_s = time.time() - connection.transport.now_s() if epoch_s is None else epoch_s
        self.finished = False
        # Given every packet that belongs in the recording's file, in order.
        self.on_packet: Callable[[Packet], None] = lambda packet: None
        # In Unix time.
        self.clock = ClockFit(0.0, is_steady=False)
        self.received_bytes = 0
        # Told of failures that do not end the recording.
        self.on_warning: Callable[[str], None] = logging.getLogger("neurotap").warning
        self._settings, self._duration_s = settings, duration_s
        self._offline, self._start_time = offline, start_time
        self._is_prepared = False
        self._waiting: list[Packet] = []
        self._own_ending: Packet | None = None
        self._codec_tables: deque[bytes] = deque()
        self._probes: deque[Probe] = deque(maxlen=WINDOW_PROBES)
        self._unstored_probes: list[Probe] = []
        self._early_probes: list[tuple[float, Packet, float]] = []

    def now_s(self) -> float:
        """The host's time, on the scale of `clock`."""
        return self.connection.transport.now_s() + self.epoch_s

    def prepare(self, to_join: bool = False) -> None:
        if self._is_prepared:
            return
        if not to_join:
            self._make_way()
        connection = self.connection
        node = connection.configure(self._settings) if self._settings else connection.command("describe")
        # Empty settings ask for the installed ones: what an earlier run gave must not linger unseen.
        if (
            self._settings == {}
            and not to_join
            and node["settings"] != connection.command("installed")["settings"]
        ):
            node = connection.configure({})
        # Compiling a decoder takes longer than a fast node's buffer lasts, so it is done beforehand.
        for stream in node.get("streams", ()):
            codecs.decoder_for(StreamInfo.from_wire(stream))
        self._is_prepared = True

    def start(self) -> None:
        self.prepare()
        self.connection.start(self._duration_s)
        self._await_description()

    def join(self) -> bool:
        """Take up a recording that the node's button began. False if there is none yet."""
        self.prepare(to_join=True)
        joined = self.connection.join(self._duration_s)
        if joined:
            self._await_description()
        return joined

    def stop(self) -> None:
        """Ask the node to stop. Keep polling: the rest of the recording is still to come."""
        self.connection.stop()

    def stop_or_abandon(self) -> None:
        try:
            if not self.finished:
                self.stop()
        except NeurotapError as error:
            self._lose_node(error)

    def mark(self, text: str, host_s: float | None = None) -> None:
        """Add a marker at `host_s`, by default now."""
        check_marker(text)
        if self.finished:
            self.on_warning(f"the recording is over, so the marker {text!r} was not stored")
            return
        host_s = self.now_s() if host_s is None else host_s
        node_s = self.clock.node_s(host_s) if self.clock.is_steady else self.duration_s
        event = {"kind": "marker", "text": text}
        self._note({"event": event}, max(0, round(node_s * self._decoder.event_rate)))

    @property
    def duration_s(self) -> float:
        """How much signal has been received."""
        spans = zip(self._decoder.next_indices, self.info.streams, strict=True)
        return max((frames / stream.rate_hz for frames, stream in spans), default=self._latest_node_s)

    def poll(self, timeout_s: float = 0.1) -> list[Item]:
        """What has arrived. The last item of all is an `End`, also if the node is lost."""
        return self.decode(self.fetch(timeout_s))

    def fetch(self, timeout_s: float) -> list[Packet]:
        if self.finished:
            return []
        while self._codec_tables:
            self.connection.send(self._codec_tables.popleft())
        try:
            arrived = self.connection.poll(0 if self._waiting else timeout_s)
            self._waiting += arrived
        except LinkError as error:
            self._lose_node(error)
        return self.hand_over()

    def hand_over(self) -> list[Packet]:
        """The packets that wait, each given to `on_packet` first."""
        endings = [packet for packet in self._waiting if packet.kind == packets.END]
        endings += [self._own_ending] if self._own_ending and not self.finished else []
        if endings or len(self._unstored_probes) >= _PROBES_PER_NOTE:
            self._store_probes()
        # A note can be made while the last packets wait, and nothing may follow the end.
        fetched = [packet for packet in self._waiting if packet.kind != packets.END] + endings[:1]
        self._waiting = []
        if endings:
            self.finished = True
            self.connection.on_probe = None
        for packet in fetched:
            self.on_packet(packet)
        return fetched

    def decode(self, fetched: list[Packet]) -> list[Item]:
        self.received_bytes += sum(len(packet.wire) for packet in fetched)
        items = [item for packet in fetched for item in self._decoder.decode(packet)]
        if fetched and fetched[-1].kind == packets.END and (count := self._decoder.malformed_packets):
            self.on_warning(f"{count} packets from {self.connection.transport.address} could not be decoded")
        if items and isinstance(items[-1], End) and self.clock.knows_drift:
            items[-1] = replace(items[-1], clock_ratio=1 / self.clock.ratio)
        return items

    def abandon(self, reason: str, error: str) -> None:
        """End the recording without the node, unless its own end has already come."""
        payload = json.dumps({"reason": reason, "error": error}).encode()
        self._own_ending = Packet(packets.build(packets.END, payload, self.connection.recording_id))

    def _lose_node(self, error: NeurotapError) -> None:
        self.abandon("node-rebooted" if isinstance(error, NodeRebootedError) else "link-lost", str(error))

    def _make_way(self) -> None:
        """A start empties the node's buffer, so look at what is there."""
        connection = self.connection
        status, address = connection.command("status"), connection.transport.address
        if status["buffer_fill"] and not status["acknowledged"]:
            if connection.command("describe")["settings"].get("inputs", {}).get("button_pin") is not None:
                raise InputError(
                    f"{address} holds a recording that no computer has had, and a new one would wipe it;"
                    " `neurotap record --wait` stores it"
                )
        elif status["state"] == "recording":
            if self._settings:
                design.checked(design.overlay(connection.command("installed")["settings"], self._settings))
            # Refused if its computer is still there. If not, nothing else would let new settings in.
            connection.stop()
            self.on_warning(f"{address} was still recording after its computer had left, and was stopped")

    def _await_description(self) -> None:
        connection = self.connection
        started_s = self.now_s()
        if not self._offline:
            connection.on_probe = lambda *probe: self._early_probes.append(probe)
        while not self._waiting or not (
            self._offline or self._early_probes or self.now_s() - started_s > _FIRST_PROBE_WAIT_S
        ):
            self._waiting += connection.poll(0.02)
        description = self._waiting[0]
        self._decoder = Decoder(description, {})
        self._latest_node_s = 0.0
        opening: dict[str, Any] = {}
        if not self._offline:
            self.clock = ClockFit(started_s)
            connection.on_probe = self._on_probe
            for probe in self._early_probes:
                self._on_probe(*probe)
            self._start_time = datetime.fromtimestamp(self.clock.start_s, UTC).astimezone()
            name = self._decoder.info.node["name"]
            opening["notes"] = notes.waiting_notes(name)
            notes.forget_notes(name)
        opening["start_time"] = self._start_time and self._start_time.isoformat()
        self._note(opening)
        self._waiting.insert(1, self._waiting.pop())
        self.info = replace(self._decoder.info, start_time=self._start_time, notes=opening.get("notes", {}))
        self._fitters: dict[int, codecs.Fitter | None] = {}
        self._decoder.on_decoded = self._fit_codec

    def _fit_codec(self, stream: int, samples: NDArray[np.int16]) -> None:
        try:
            if stream not in self._fitters:
                self._fitters[stream] = codecs.fitter_for(
                    self._decoder.coded_streams[stream], self._decoder.codecs[stream]
                )
            fitter = self._fitters[stream]
            table = None if fitter is None else fitter.feed(samples)
        except Exception as error:
            self._fitters[stream] = table = None
            self.on_warning(f"the codec is no longer fitted to the signal: {error}")
        if table:
            recording_id = self.connection.recording_id
            self._codec_tables.append(packets.build(packets.CODEC_TABLE, table, recording_id, stream=stream))

    def _on_probe(self, sent_s: float, reply: Packet, received_s: float) -> None:
        ticks_s = int.from_bytes(reply.payload, "little") / 1e6
        wraps = round((reply.index / self._decoder.event_rate - ticks_s) / _TICKS_PERIOD_S)
        self._latest_node_s = ticks_s + wraps * _TICKS_PERIOD_S
        probe = Probe(sent_s + self.epoch_s, self._latest_node_s, received_s + self.epoch_s)
        self._probes.append(probe)
        self._unstored_probes.append(probe)
        if len(self._probes) < 4 * _PROBES_PER_NOTE or len(self._unstored_probes) == _PROBES_PER_NOTE:
            self.clock = fit_clock(self._probes)

    def _store_probes(self) -> None:
        if self._unstored_probes:
            self.clock = fit_clock(self._probes)
            self._note(
                {"probes": [[round(time_s, 6) for time_s in probe] for probe in self._unstored_probes]}
            )
            self._unstored_probes = []

    def _note(self, note: dict[str, Any], sample_index: int = 0) -> None:
        payload = json.dumps(note, separators=(",", ":")).encode()
        wire = packets.build(packets.HOST_NOTE, payload, self.connection.recording_id, index=sample_index)
        self._waiting.append(Packet(wire))


def check_marker(text: str) -> None:
    if not isinstance(text, str):
        raise InputError(f"a marker is text, not {text!r}")
    if len(text) > _MAX_MARKER_CHARACTERS:
        raise InputError(f"a marker has {len(text)} characters, and the limit is {_MAX_MARKER_CHARACTERS}")
