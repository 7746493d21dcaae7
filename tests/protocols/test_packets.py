import zlib
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols import packets

# Payloads full of sync words try hardest to mislead the parser.
payloads = st.binary(max_size=200) | st.lists(st.sampled_from([packets.SYNC, b"\x01", b"\0"])).map(b"".join)
wires = st.lists(payloads, min_size=1, max_size=6).map(
    lambda contents: [
        packets.build(packets.DATA, each, 7, number, 1 << 40) for number, each in enumerate(contents)
    ]
)


def parse(*pieces):
    parser = packets.Parser()
    return [packet.wire for piece in pieces for packet in parser.feed(piece)] + [
        p.wire for p in parser.flush()
    ]


def test_layout_is_as_documented():
    header = bytes.fromhex("a54e 01 02 0300 e9 05 04030201 0706 ffeeddccbbaa")
    expected = header + b"abc" + zlib.crc32(header + b"abc").to_bytes(4, "little")
    assert packets.build(packets.DATA, b"abc", 0x01020304, 0x0607, 0xAABBCCDDEEFF, 5) == expected
    packet = packets.Packet(expected)
    assert (packet.stream, packet.recording_id, packet.index) == (5, 0x01020304, 0xAABBCCDDEEFF)


@given(wires, st.lists(st.integers(0, 1400)))
def test_packets_survive_any_splitting(sent, cuts):
    data = b"".join(sent)
    edges = [0, *sorted(cuts), len(data) + 1400]
    assert parse(*(data[start:end] for start, end in pairwise(edges))) == sent


@given(wires, st.data())
def test_a_cut_packet_costs_only_itself(sent, data):
    victim = data.draw(st.integers(0, len(sent) - 1))
    cut = sent[victim][: data.draw(st.integers(0, len(sent[victim]) - 2))]
    assert parse(*sent[:victim], cut, *sent[victim + 1 :]) == sent[:victim] + sent[victim + 1 :]


@given(wires, st.data())
def test_a_flipped_bit_costs_only_its_packet(sent, data):
    victim = data.draw(st.integers(0, len(sent) - 1))
    bit = data.draw(st.integers(0, 8 * len(sent[victim]) - 1))
    damaged = bytearray(sent[victim])
    damaged[bit // 8] ^= 1 << bit % 8
    assert parse(*sent[:victim], bytes(damaged), *sent[victim + 1 :]) == sent[:victim] + sent[victim + 1 :]


@given(wires, payloads)
def test_garbage_is_skipped_and_counted(sent, garbage):
    parser = packets.Parser()
    found = parser.feed(garbage + garbage.join(sent) + garbage) + parser.flush()
    assert [packet.wire for packet in found] == sent
    assert parser.skipped_bytes == len(garbage) * (len(sent) + 1)


def test_a_packet_past_the_limit_is_not_waited_for():
    long, short = packets.build(packets.COMMAND, bytes(101)), packets.build(packets.STATUS)
    assert [packet.wire for packet in packets.Parser(100).feed(long[:30] + short)] == [short]
    with pytest.raises(ValueError, match="32768 bytes at most"):
        packets.build(packets.DATA, bytes(32769))


def test_another_version_is_recognised_and_not_read():
    body = bytearray(packets.build(packets.STATUS)[:-4])
    body[2] += 1
    body[6] -= 1
    parser = packets.Parser()
    assert parser.feed(bytes(body) + zlib.crc32(body).to_bytes(4, "little")) == []
    assert parser.foreign_version == 2
