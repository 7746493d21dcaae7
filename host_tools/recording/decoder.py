"""Turns a recording's packets, from a link or a file, into blocks, gaps and events."""

import json
import struct
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import datetime
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from host_tools import codecs
from host_tools.errors import InputError
from host_tools.model import Block, End, Event, Gap, Item, RecordingInfo, StreamInfo
from protocols import packets
from protocols.packets import Packet

# What a packet can raise if its CRC holds but its content makes no sense.
MALFORMED = (ValueError, KeyError, IndexError, TypeError, AttributeError, ArithmeticError, struct.error)
_MAX_REFUSED_PACKETS = 1024
MAX_CHANNELS = 4096
MAX_RATE_HZ = 10_000_000
MAX_DURATION_S = 367 * 86400


class Decoder:
    """`opening` is the host's first note on the recording, with its `start_time` and `notes`."""

    def __init__(self, description: Packet, opening: Mapping[str, Any]) -> None:
        try:
            node = json.loads(description.payload)
            streams = tuple(StreamInfo.from_wire(stream) for stream in node["streams"])
            for stream in streams:
                if not (0 < stream.channels <= MAX_CHANNELS and 0 < stream.rate <= MAX_RATE_HZ):
                    raise ValueError(
                        f"it has {stream.channels} channels at {stream.rate_hz:g} Hz, "
                        f"and the limits are {MAX_CHANNELS} and {MAX_RATE_HZ} Hz"
                    )
            # Events count the front end's samples, whatever the rates of the streams.
            self.event_rate = 1 / Fraction(*reversed(node["rate"]))
            self._tables = [np.array(stream.get("expand", ()), np.int16) for stream in node["streams"]]
            self.codecs = [codecs.decoder_for(stream) for stream in streams]
            start_time = datetime.fromisoformat(opening["start_time"]) if opening.get("start_time") else None
        except MALFORMED as error:
            raise InputError(f"the recording's description cannot be used: {error}") from error
        self.coded_streams = streams
        # What was replayed or exported still has the error of the file that it came from.
        streams = tuple(
            replace(stream, max_error=stream.max_error + described.get("source_max_error", 0))
            for stream, described in zip(streams, node["streams"], strict=True)
        )
        self.info = RecordingInfo(streams, start_time, node, opening.get("notes", {}))
        self.next_indices = [0] * len(streams)
        self._refused: list[deque[Packet]] = [deque(maxlen=_MAX_REFUSED_PACKETS) for _ in streams]
        # Called with (stream, samples as the codec carried them).
        self.on_decoded: Callable[[int, NDArray[np.int16]], None] | None = None
        self.malformed_packets = 0

    def decode(self, packet: Packet) -> list[Item]:
        """What a packet holds. Frames that it skips or spoils become a gap before the next good ones."""
        try:
            return self._items_of(packet)
        except MALFORMED:
            self.malformed_packets += 1
            return []

    def _items_of(self, packet: Packet) -> list[Item]:
        match packet.kind:
            case packets.DATA:
                return self._data(packet)
            case packets.GAP:
                gap = json.loads(packet.payload)
                frames, cause = int(gap["frames"]), str(gap["cause"])
                self._check_place(packet.stream, packet.index, frames)
                items = self._missing_before(packet.stream, packet.index)
                return items + self._missing_before(packet.stream, packet.index + frames, cause)
            case packets.EVENT:
                return [self._event(packet.index, json.loads(packet.payload))]
            case packets.SPIKES:
                from host_tools.recording import spike_packets

                return list(spike_packets.decode(packet, self.info))
            case packets.HOST_NOTE:
                note = json.loads(packet.payload)
                return [self._event(packet.index, note["event"])] if "event" in note else []
            case packets.END:
                ending = json.loads(packet.payload)
                items = []
                for stream, frames in enumerate(ending.get("frames", ())):
                    self._check_place(stream, frames, 0)
                    items += self._missing_before(stream, frames)
                return [*items, End(ending["reason"], ending.get("error"), ending.get("clock_ratio"))]
        return []

    def _data(self, packet: Packet) -> list[Item]:
        stream, decoder = packet.stream, self.codecs[packet.stream]
        self._check_place(stream, packet.index, 0)
        if packet.index > self.next_indices[stream]:
            decoder.restart()
        try:
            samples = decoder.decode(packet.payload)
        except ValueError:
            self._refused[stream].append(packet)
            raise
        if self._refused[stream]:
            return self._retry(stream) + self._data(packet)
        if self.on_decoded is not None:
            self.on_decoded(stream, samples)
        if len(self._tables[stream]):
            samples = self._tables[stream].take(samples, mode="clip")
        skipped = packet.index - self.next_indices[stream]
        gaps = [Gap(stream, packet.index - skipped, skipped, "damaged")] if skipped else []
        self.next_indices[stream] = packet.index + len(samples)
        return [*gaps, Block(stream, packet.index, samples)]

    def _retry(self, stream: int) -> list[Item]:
        """Decode refused packets again: the one after them may have brought the codec table they lacked."""
        refused = list(self._refused[stream])
        self.malformed_packets -= len(refused)
        self.codecs[stream].restart()
        items = []
        for packet in refused:
            self._refused[stream].clear()
            items += self.decode(packet)
        self._refused[stream].clear()
        return items

    def _check_place(self, stream: int, first_index: int, frames: int) -> None:
        limit = self.info.streams[stream].rate_hz * MAX_DURATION_S
        if not self.next_indices[stream] <= first_index <= first_index + frames <= limit:
            raise ValueError("a packet is out of place")

    def _missing_before(self, stream: int, index: int, cause: str = "damaged") -> list[Item]:
        first, self.next_indices[stream] = self.next_indices[stream], index
        if first == index:
            return []
        self.codecs[stream].restart()
        return [Gap(stream, first, index - first, cause)]

    def _event(self, sample_index: int, fields: dict[str, Any]) -> Event:
        kind, channel, frames = fields.pop("kind"), fields.pop("channel", None), fields.pop("frames", 0)
        onset_s, duration_s = sample_index / self.event_rate, Fraction(frames) / self.event_rate
        # How long after that sample it was, where the node knows better than to the sample.
        onset_s += Fraction(fields.pop("offset_us", 0), 10**6)
        return Event(
            str(kind), onset_s, duration_s, None if channel is None else str(channel), fields, sample_index
        )
