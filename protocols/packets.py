"""The packet: a 20-byte header, a payload and a CRC-32. docs/wire-format.md has the layout.

The node and the host both import this module, so it uses nothing that either lacks.
"""

import struct
from binascii import crc32

VERSION = 1
SYNC = b"\xa5\x4e"
HEADER_BYTES = 20
OVERHEAD_BYTES = HEADER_BYTES + 4
MAX_PAYLOAD_BYTES = 32768
MAX_COMMAND_BYTES = 8192
SEQUENCE_MASK = 0xFFFF

# A recording: numbered, acknowledged and resent.
DESCRIPTION = 0x01
DATA = 0x02
GAP = 0x03
EVENT = 0x04
SPIKES = 0x05
END = 0x0F
# The conversation around it.
COMMAND = 0x10
REPLY = 0x11
ACK = 0x12
STATUS = 0x13
CODEC_TABLE = 0x14
PROBE = 0x15
HANDSHAKE = 0x16
# Written by the host, into files only.
HOST_NOTE = 0x20

# In an ACK, asks for everything from the acknowledged packet on.
RESEND_ALL = 0xFFFF

_HEADER = "<2sBBHBBIHHI"


def _header_check(version: int, kind: int, length: int) -> int:
    # Without it, one flipped length bit would leave a parser waiting for bytes that never come.
    return ~(version + 3 * kind + 5 * (length & 0xFF) + 7 * (length >> 8)) & 0xFF


def write_header(
    buffer: memoryview,
    start: int,
    length: int,
    kind: int,
    stream: int,
    recording_id: int,
    sequence: int,
    index: int,
) -> None:
    """For a payload of `length` bytes at `start + HEADER_BYTES`."""
    check = _header_check(VERSION, kind, length)
    struct.pack_into(
        _HEADER, buffer, start, SYNC, VERSION, kind, length, check, stream, recording_id, sequence,
        index & 0xFFFF, index >> 16,
    )  # fmt: skip


def append_crc(buffer: memoryview, start: int, end: int) -> None:
    struct.pack_into("<I", buffer, end, crc32(buffer[start:end]))


def build(
    kind: int, payload: bytes = b"", recording_id: int = 0, sequence: int = 0, index: int = 0, stream: int = 0
) -> bytes:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise ValueError("a packet holds %d bytes at most, not %d" % (MAX_PAYLOAD_BYTES, len(payload)))
    buffer = memoryview(bytearray(OVERHEAD_BYTES + len(payload)))
    buffer[HEADER_BYTES : HEADER_BYTES + len(payload)] = payload
    write_header(buffer, 0, len(payload), kind, stream, recording_id, sequence, index)
    append_crc(buffer, 0, HEADER_BYTES + len(payload))
    return bytes(buffer)


class Packet:
    """A packet whose CRC was right. `wire` holds all of its bytes."""

    def __init__(self, wire: bytes) -> None:
        fields = struct.unpack_from(_HEADER, wire)
        self.wire = wire
        self.kind: int = fields[2]
        self.stream: int = fields[5]
        self.recording_id: int = fields[6]
        self.sequence: int = fields[7]
        self.index: int = fields[8] | fields[9] << 16
        self.payload = wire[HEADER_BYTES:-4]


class Parser:
    """Finds packets in a byte stream, and its place again after anything else."""

    def __init__(self, max_payload_bytes: int = MAX_PAYLOAD_BYTES) -> None:
        self.skipped_bytes = 0
        # The version of the last whole packet that this parser was too old or too new to read.
        self.foreign_version: int | None = None
        self._max_payload_bytes = max_payload_bytes
        self._pending = b""

    def feed(self, data: bytes) -> "list[Packet]":
        return self._scan(self._pending + data, False)

    def flush(self) -> "list[Packet]":
        """No more is coming: give up on a cut-off packet, and return whole ones hidden behind it."""
        return self._scan(self._pending, True)

    def _scan(self, data: bytes, final: bool) -> "list[Packet]":
        packets = []
        accepted_bytes = 0
        start = 0
        while True:
            found = data.find(SYNC, start)
            if found < 0:
                # The last byte may be the first half of a sync word.
                start = max(start, len(data) - (not final and data[-1:] == SYNC[:1]))
                break
            start = found
            size = self._size_at(data, start)
            end = start + size
            if end > len(data) and not final:
                break
            if size and end <= len(data) and _crc_holds(data, start, end):
                if data[start + 2] == VERSION:
                    packets.append(Packet(data[start:end]))
                    accepted_bytes += size
                else:
                    self.foreign_version = data[start + 2]
                start = end
            else:
                start += 1
        self.skipped_bytes += start - accepted_bytes
        self._pending = data[start:]
        return packets

    def _size_at(self, data: bytes, start: int) -> int:
        """The size that the header here claims, 0 if it is no header, or the least size if it is cut."""
        if len(data) - start < 7:
            return OVERHEAD_BYTES
        length = data[start + 4] | data[start + 5] << 8
        if length > self._max_payload_bytes or data[start + 6] != _header_check(
            data[start + 2], data[start + 3], length
        ):
            return 0
        return OVERHEAD_BYTES + length


def _crc_holds(data: bytes, start: int, end: int) -> bool:
    return crc32(memoryview(data)[start : end - 4]) == struct.unpack_from("<I", data, end - 4)[0]
