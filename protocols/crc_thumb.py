"""CRC-32 for Arm boards, in a third of the time. Its twin is `packets.append_crc`, which uses `binascii`.

r0  address of the next byte        r3  the table
r1  scratch                         r4  the remainder
r2  address of the end              r5  address of the end of the last whole word
"""

# mypy: ignore-errors

from array import array
from binascii import crc32

import micropython
from micropython import const

# Instructions that MicroPython's assembler does not know.
_LDR_R1_R3_R1 = const(0x5859)
_LDM_R0_R1 = const(0xC802)

# What each value of the remainder's low byte leaves once it is shifted out.
_TABLE = array("I", range(256))
for _byte in range(256):
    _TABLE[_byte] = crc32(bytes((_byte,)), 0xFFFFFFFF) ^ 0xFFFFFFFF


def append_crc(buffer, start, end):
    _append(buffer, start, end, _TABLE)


@micropython.asm_thumb
def _append(r0, r1, r2, r3):
    add(r2, r0, r2)
    add(r0, r0, r1)
    mov(r4, 0)
    mvn(r4, r4)
    lsr(r5, r2, 2)
    lsl(r5, r5, 2)
    b(choose)

    label(word)
    data(2, _LDM_R0_R1)
    eor(r4, r1)
    lsl(r1, r4, 24)
    lsr(r1, r1, 22)
    data(2, _LDR_R1_R3_R1)
    lsr(r4, r4, 8)
    eor(r4, r1)
    lsl(r1, r4, 24)
    lsr(r1, r1, 22)
    data(2, _LDR_R1_R3_R1)
    lsr(r4, r4, 8)
    eor(r4, r1)
    lsl(r1, r4, 24)
    lsr(r1, r1, 22)
    data(2, _LDR_R1_R3_R1)
    lsr(r4, r4, 8)
    eor(r4, r1)
    lsl(r1, r4, 24)
    lsr(r1, r1, 22)
    data(2, _LDR_R1_R3_R1)
    lsr(r4, r4, 8)
    eor(r4, r1)
    cmp(r0, r5)
    bne(word)
    b(choose)

    label(byte)
    ldrb(r1, [r0, 0])
    add(r0, 1)
    eor(r4, r1)
    lsl(r1, r4, 24)
    lsr(r1, r1, 22)
    data(2, _LDR_R1_R3_R1)
    lsr(r4, r4, 8)
    eor(r4, r1)

    # Bytes up to a word boundary, then words, then the bytes that are left.
    label(choose)
    cmp(r0, r2)
    beq(done)
    lsl(r1, r0, 30)
    bne(byte)
    cmp(r0, r5)
    bne(word)
    b(byte)

    label(done)
    mvn(r4, r4)
    strb(r4, [r2, 0])
    lsr(r4, r4, 8)
    strb(r4, [r2, 1])
    lsr(r4, r4, 8)
    strb(r4, [r2, 2])
    lsr(r4, r4, 8)
    strb(r4, [r2, 3])
