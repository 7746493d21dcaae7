import zlib

import numpy as np
import pytest


@pytest.mark.emulator
def test_the_assembly_gives_zlibs_crc_at_every_alignment_and_touches_nothing_else():
    from host_tools.emulator.board import EmulatedBoard

    board = EmulatedBoard()
    board.run("from protocols.crc_thumb import append_crc")
    expected = bytearray(np.random.default_rng(0).bytes(6000))
    board.put("data", expected)
    spans = [(24 * case + case % 4, case // 4) for case in range(56)] + [(1501, 4095)]
    for start, length in spans:
        end = start + length
        expected[end : end + 4] = zlib.crc32(expected[start:end]).to_bytes(4, "little")
    board.run(f"for start, length in {spans}: append_crc(data, start, start + length)")
    assert board.get("data") == expected
