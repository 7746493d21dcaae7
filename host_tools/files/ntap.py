"""`.ntap`: an append-only log of a recording's packets. docs/wire-format.md has the layout."""

import json
import os
import struct
import threading
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from host_tools.errors import InputError
from host_tools.model import Block, End, Event, Gap, Item, RecordingInfo
from host_tools.recording.clock_fit import ClockMap, Probe
from host_tools.recording.decoder import MALFORMED, MAX_DURATION_S, Decoder
from host_tools.recording.merge import as_one
from host_tools.simulator import node_module
from protocols import packets
from protocols.packets import Packet

VERSION = 1
_MAGIC = b"NTAP\r\n\x1a\n"
_HEADER = struct.Struct("<8sH")
# Nothing decodes without its description, so a compressed copy follows it at growing distances.
_SPARE_DESCRIPTION = 0x21
_FIRST_SPARE_AFTER_BYTES = 8192
_SPARE_SPACING = 128
_READ_BYTES = 1 << 18
_MAX_NODES = 64


class PacketLog:
    """Several threads may append. Each packet reaches the operating system before `append` returns."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file = path.open("wb", buffering=0)
        self._lock = threading.Lock()
        self._spares: dict[int, bytes] = {}
        self._size = 0
        self._next_spare_at = _FIRST_SPARE_AFTER_BYTES
        self._write(_HEADER.pack(_MAGIC, VERSION))

    def append(self, packet: Packet) -> None:
        with self._lock:
            if packet.kind == packets.DESCRIPTION:
                spare = packets.build(
                    _SPARE_DESCRIPTION, zlib.compress(packet.payload, 9), packet.recording_id
                )
                self._spares[packet.recording_id] = spare
            elif self._size >= self._next_spare_at:
                self._next_spare_at *= _SPARE_SPACING
                self._write(b"".join(self._spares.values()))
            self._write(packet.wire)

    def sync(self) -> None:
        """Wait until the disk has it, which matters when the power fails."""
        if self.path.is_file():
            os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()

    def _write(self, data: bytes) -> None:
        self._size += len(data)
        while data:
            data = data[self._file.write(data) :]


def _packets_in(path: Path, parser: packets.Parser) -> Iterator[Packet]:
    with path.open("rb") as file:
        header = file.read(_HEADER.size)
        if header[:8] == _MAGIC and len(header) == _HEADER.size:
            version = _HEADER.unpack(header)[1]
            if version != VERSION:
                raise InputError(
                    f"{path} has version {version}, and this neurotap reads {VERSION}; update it"
                )
        else:
            file.seek(0)
        while data := file.read(_READ_BYTES):
            yield from parser.feed(data)
    yield from parser.flush()


class _Survey:
    """What a first pass, without decoding, finds of one node's recording."""

    def __init__(self) -> None:
        self.description: Packet | None = None
        self.opening: dict[str, Any] = {}
        self.clock: ClockMap | None = None
        self.frames: dict[int, int] = {}
        self.ending: Packet | None = None

    def add(self, packet: Packet) -> None:
        if packet.kind == packets.DATA:
            self._reach(packet, int.from_bytes(packet.payload[:2], "little"))
        elif packet.kind == packets.GAP:
            self._reach(packet, json.loads(packet.payload)["frames"])
        elif packet.kind == packets.DESCRIPTION:
            self.description = packet
        elif packet.kind == _SPARE_DESCRIPTION and self.description is None:
            payload = zlib.decompressobj().decompress(packet.payload, packets.MAX_PAYLOAD_BYTES)
            self.description = Packet(packets.build(packets.DESCRIPTION, payload, packet.recording_id))
        elif packet.kind == packets.HOST_NOTE:
            note = json.loads(packet.payload)
            if "start_time" in note:
                self.opening = note
            for probe in note.get("probes", ()):
                sent_s, node_s, received_s = map(float, probe)
                self.clock = self.clock or ClockMap(sent_s - node_s)
                self.clock.add(Probe(sent_s, node_s, received_s))
        elif packet.kind == packets.END:
            self.ending = packet

    def _reach(self, packet: Packet, frames: int) -> None:
        if self.ending is None:
            self.frames[packet.stream] = max(self.frames.get(packet.stream, 0), packet.index + frames)


class _NodeReader:
    def __init__(self, path: Path, description: Packet, survey: _Survey) -> None:
        self._path, self._description, self._opening = path, description, survey.opening
        self.info = Decoder(description, survey.opening).info
        self.clock = survey.clock
        spans = (
            survey.frames.get(number, 0) / stream.rate_hz for number, stream in enumerate(self.info.streams)
        )
        self.duration_s = min(max(spans, default=0.0), MAX_DURATION_S)
        self.remarks = (
            [] if survey.ending else [f"{path} is cut off: it holds the first {self.duration_s:g} s"]
        )

    def items(self) -> Iterator[Item]:
        decoder = Decoder(self._description, self._opening)
        end = End("cut-off", "the file ends before the recording did")
        for packet in _packets_in(self._path, packets.Parser()):
            if packet.recording_id == self._description.recording_id:
                for item in decoder.decode(packet):
                    if isinstance(item, End):
                        end = item
                    else:
                        yield item
        remark = f"{self._path}: {decoder.malformed_packets} packets could not be decoded"
        if decoder.malformed_packets and remark not in self.remarks:
            self.remarks.append(remark)
        measured_ratio = self.clock.ratio(self.duration_s) if self.clock else None
        yield replace(end, clock_ratio=measured_ratio or end.clock_ratio)


class Reader:
    """A file with several nodes reads as one recording, on one time base."""

    def __init__(self, path: Path) -> None:
        parser, surveys = packets.Parser(), dict[int, _Survey]()
        for packet in _packets_in(path, parser):
            if packet.recording_id not in surveys:
                if len(surveys) == _MAX_NODES:
                    raise InputError(f"{path} holds more than {_MAX_NODES} recordings")
                surveys[packet.recording_id] = _Survey()
            try:
                surveys[packet.recording_id].add(packet)
            except (*MALFORMED, zlib.error):
                continue  # the decoder counts it
        self.parts = [
            _NodeReader(path, s.description, s) for s in surveys.values() if s.description is not None
        ]
        if not self.parts:
            raise InputError(f"{path} is not a .ntap recording, or is cut off within its description")
        self._whole = as_one(self.parts)
        self.info, self.duration_s = self._whole.info, self._whole.duration_s
        self._damage = []
        if parser.skipped_bytes:
            self._damage.append(
                f"{path}: {parser.skipped_bytes} bytes are damaged or cut off; samples in them are marked as "
                "gaps where the file goes on, and any events in them are lost"
            )
        if len(self.parts) < len(surveys):
            self._damage.append(f"{path}: a node's description is lost, and so is its signal")

    @property
    def remarks(self) -> list[str]:
        return self._damage + self._whole.remarks

    def items(self) -> Iterator[Item]:
        return self._whole.items()


class Writer:
    """Encodes a recording that did not come as packets, without loss."""

    _CODEC = "fast"
    _BLOCK_SAMPLES = 8192

    def __init__(self, path: Path, info: RecordingInfo) -> None:
        if not info.streams:
            raise InputError(f"cannot write {path}: the recording holds no signal")
        self._info, self._event_rate = info, max(stream.rate for stream in info.streams)
        self._frames = [0] * len(info.streams)
        self._sequence = self._moved_events = 0
        create = node_module("protocols.codecs").create
        self._encoders = [
            create(self._CODEC, stream.channels, stream.rate_hz, 0, False) for stream in info.streams
        ]
        streams = [stream.to_wire() | {"name": stream.name, "codec": self._CODEC} for stream in info.streams]
        description = {**info.node, "rate": self._event_rate.as_integer_ratio(), "streams": streams}
        try:
            opening = {"start_time": info.start_time and info.start_time.isoformat(), "notes": info.notes}
            first = [self._packet(packets.DESCRIPTION, description), self._packet(packets.HOST_NOTE, opening)]
        except ValueError as error:
            raise InputError(f"cannot write {path}: its description is too long, since {error}") from error
        self._log = PacketLog(path)
        for packet in first:
            self._log.append(packet)

    def write(self, item: Item) -> None:
        if isinstance(item, Block):
            self._write_block(item)
        elif isinstance(item, Gap):
            self._encoders[item.stream].restart()
            self._frames[item.stream] += item.frames
            gap = {"frames": item.frames, "cause": item.cause}
            self._log.append(self._packet(packets.GAP, gap, item.first_index, item.stream))
        elif isinstance(item, Event):
            index, frames = item.onset_s * self._event_rate, item.duration_s * self._event_rate
            self._moved_events += index < 0 or index.denominator != 1 or frames.denominator != 1
            event = {**item.fields, "kind": item.kind, "channel": item.channel, "frames": round(frames)}
            self._log.append(self._packet(packets.EVENT, event, max(0, round(index))))
        else:
            ending = {"reason": item.reason, "error": item.error, "clock_ratio": item.clock_ratio}
            self._log.append(self._packet(packets.END, ending | {"frames": self._frames}))

    def close(self) -> list[str]:
        self._log.close()
        return [f"{self._moved_events} events were moved to the nearest sample"] if self._moved_events else []

    def _write_block(self, block: Block) -> None:
        encoder = self._encoders[block.stream]
        step = max(1, self._BLOCK_SAMPLES // self._info.streams[block.stream].channels)
        payload = memoryview(bytearray(encoder.max_bytes(step)))
        for first in range(0, block.frames, step):
            samples = np.array(block.samples[first : first + step], np.int16, order="C")
            end = encoder.encode(samples.ravel().data, len(samples), payload, 0)
            self._log.append(
                self._packet(packets.DATA, payload[:end], block.first_index + first, block.stream)
            )
        self._frames[block.stream] += block.frames

    def _packet(self, kind: int, content: Any, index: int = 0, stream: int = 0) -> Packet:
        payload = json.dumps(content).encode() if isinstance(content, dict) else bytes(content)
        self._sequence += 1
        return Packet(packets.build(kind, payload, 1, self._sequence & packets.SEQUENCE_MASK, index, stream))
