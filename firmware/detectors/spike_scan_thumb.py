"""The assembly twin of `spike_scan.scan_group`, which explains the table and the states."""

# mypy: ignore-errors
import micropython
from micropython import const

# Instructions that MicroPython's assembler lacks.
_LDRSH_R0_R1_R4 = const(0x5F08)  # r0 = the int16 at r1 + r4
_STRH_R0_R2_R4 = const(0x5310)  # the int16 at r2 + r4 = r0
_STRH_R6_R1_R4 = const(0x530E)
_LDR_R6_SP = const(0x9E00)  # r6 = the top of the stack
_CMP_R0_R12 = const(0x4560)
_LDMIA_R2_R7 = const(0xCA80)  # r7 = the word at r2, and r2 += 4
_STMIA_R3_R7 = const(0xC380)  # the word at r3 = r7, and r3 += 4
_SXTH_R6_R7 = const(0xB23E)  # r6 = the low half of r7, with its sign


# Between the loops, r0 is the table and r3 the channel's state. Each loop keeps them on the stack.
#
#        taking a group in       smoothing              scanning
#  r0    sample                  sample                 sample
#  r1    the samples' end        the group's end        the group's end
#  r2    the group's end         next tap               the baseline
#  r3    lowest count            next state word        its slope
#  r4    offset from those ends, rising to 0
#  r5    bytes per frame         the state's end        bytes per frame
#  r6    sum                     scratch                cap
#  r7    sum of sums             scratch                sum of magnitudes
#  r12   span, or r4 once passed first tap              level, or r4 once passed
#  lr                            first state word
#
# Scratch in the table: byte 52 the samples, 56 the ring, 60 channels left, 64 the result.
@micropython.asm_thumb
def scan_group(r0, r1, r2, r3):
    str(r1, [r0, 52])
    str(r2, [r0, 56])
    ldr(r4, [r0, 28])
    str(r4, [r0, 60])
    mov(r4, 0)
    str(r4, [r0, 64])
    b(CHANNEL)

    # Sets r4 and r5 for a loop, and r1 to the end of this channel's part of the group at word r1 of the ring.
    label(GROUP)
    ldr(r5, [r0, 24])
    lsl(r5, r5, 1)
    ldr(r6, [r0, 32])
    mov(r4, r5)
    lsl(r4, r6)
    ldr(r7, [r3, 0])  # column
    add(r1, r1, r7)
    lsl(r1, r1, 1)
    add(r1, r1, r4)
    ldr(r7, [r0, 56])
    add(r1, r1, r7)
    neg(r4, r4)
    bx(lr)

    label(CLIPPED)
    mov(r12, r4)
    b(TAKEN)

    label(CHANNEL)
    ldr(r1, [r0, 4])
    bl(GROUP)
    mov(r2, r1)
    ldr(r1, [r0, 0])
    ldr(r7, [r3, 0])
    add(r1, r1, r7)
    lsl(r1, r1, 1)
    sub(r1, r1, r4)
    ldr(r7, [r0, 52])
    add(r1, r1, r7)
    ldr(r7, [r3, 8])
    mov(r12, r7)
    push({r0, r3})
    ldr(r3, [r3, 4])
    mov(r6, 0)
    mov(r7, 0)
    label(TAKE)
    data(2, _LDRSH_R0_R1_R4)
    data(2, _STRH_R0_R2_R4)
    sub(r0, r0, r3)
    data(2, _CMP_R0_R12)
    bhi(CLIPPED)
    label(TAKEN)
    add(r6, r6, r0)
    add(r7, r7, r6)
    add(r4, r4, r5)
    bmi(TAKE)
    pop({r1, r4})  # the table and the state, out of the filter's way
    mov(r2, r12)
    cmp(r2, 0)
    bge(TRIANGLE)
    ldr(r2, [r1, 40])
    str(r2, [r4, 16])  # quiet

    label(TRIANGLE)
    ldr(r5, [r1, 32])
    ldr(r0, [r4, 12])  # carry
    add(r0, r0, r7)
    lsl(r6, r5)
    sub(r6, r6, r7)
    str(r6, [r4, 12])
    lsl(r5, r5, 1)
    sub(r5, 2)
    asr(r0, r5)
    add(r0, 1)
    asr(r0, r0, 1)
    ldr(r5, [r1, 44])
    mov(r2, r1)
    add(r2, 128)
    mov(r3, r4)
    add(r3, 72)
    label(BASELINE_TAP)
    data(2, _LDMIA_R2_R7)
    mul(r7, r0)
    ldr(r6, [r3, 4])
    add(r7, r7, r6)
    data(2, _STMIA_R3_R7)
    sub(r5, 1)
    bne(BASELINE_TAP)
    mov(r12, r2)  # the smoothing's taps and state follow the baseline's
    add(r2, r3, 4)
    mov(r0, r1)
    mov(r3, r4)
    ldr(r7, [r3, 72])
    asr(r7, r7, 6)
    ldr(r6, [r3, 4])
    lsl(r6, r6, 8)
    add(r7, r7, r6)
    ldr(r6, [r0, 12])
    lsl(r6, r6, 2)
    add(r6, r6, r3)
    str(r7, [r6, 0])  # the new knot

    ldr(r5, [r0, 48])
    cmp(r5, 0)
    beq(SMOOTHED)
    ldr(r1, [r0, 4])
    bl(GROUP)
    mov(lr, r2)
    push({r0, r3})
    push({r5})
    ldr(r5, [r0, 48])
    lsl(r5, r5, 2)
    add(r5, r5, r2)
    label(SMOOTH)
    mov(r2, r12)
    mov(r3, lr)
    data(2, _LDRSH_R0_R1_R4)
    label(SMOOTHING_TAP)
    data(2, _LDMIA_R2_R7)
    mul(r7, r0)
    ldr(r6, [r3, 4])
    add(r7, r7, r6)
    data(2, _STMIA_R3_R7)
    cmp(r3, r5)
    bne(SMOOTHING_TAP)
    mov(r3, lr)
    ldr(r7, [r3, 0])
    asr(r7, r7, 12)
    add(r7, 1)
    asr(r7, r7, 1)
    data(2, _SXTH_R6_R7)
    cmp(r6, r7)
    beq(STORE)
    asr(r7, r7, 31)  # saturate: 0x7FFF, or its complement
    mov(r6, 0)
    mvn(r6, r6)
    lsr(r6, r6, 17)
    eor(r6, r7)
    label(STORE)
    data(2, _STRH_R6_R1_R4)
    data(2, _LDR_R6_SP)
    add(r4, r4, r6)
    bmi(SMOOTH)
    pop({r5})
    pop({r0, r3})

    label(SMOOTHED)
    ldr(r4, [r3, 16])
    sub(r4, 1)
    bmi(LOOK)
    str(r4, [r3, 16])
    mov(r4, 0)
    str(r4, [r3, 36])  # holds
    b(NEXT)

    label(LARGE)
    data(2, _CMP_R0_R12)
    mov(r0, r6)  # leaves the flags alone
    bls(ADD)
    mov(r12, r4)
    b(ADD)

    label(LOOK)
    ldr(r1, [r0, 8])
    bl(GROUP)
    ldr(r2, [r0, 16])
    lsl(r2, r2, 2)
    add(r2, r2, r3)
    ldr(r2, [r2, 0])  # the first knot
    ldr(r7, [r0, 20])
    lsl(r7, r7, 2)
    add(r7, r7, r3)
    ldr(r7, [r7, 0])  # and the last
    sub(r7, r7, r2)
    asr(r7, r6)
    ldr(r6, [r3, 24])
    mov(r12, r6)
    ldr(r6, [r3, 20])
    push({r0, r3})
    mov(r3, r7)
    mov(r7, 0)
    label(SCAN)
    data(2, _LDRSH_R0_R1_R4)
    lsl(r0, r0, 8)
    sub(r0, r0, r2)
    bpl(MAGNITUDE)
    neg(r0, r0)
    label(MAGNITUDE)
    cmp(r0, r6)
    bgt(LARGE)
    label(ADD)
    add(r7, r7, r0)
    add(r2, r2, r3)
    add(r4, r4, r5)
    bmi(SCAN)
    pop({r0, r3})
    ldr(r6, [r0, 32])
    asr(r7, r6)
    ldr(r6, [r3, 28])
    add(r6, r6, r7)
    str(r6, [r3, 28])  # the noise's sum
    ldr(r6, [r3, 32])
    add(r6, 1)
    str(r6, [r3, 32])  # and its groups
    mov(r7, r12)
    lsr(r6, r7, 31)
    ldr(r5, [r3, 36])  # holds
    orr(r6, r5)
    beq(NEXT)
    str(r7, [r3, 40])  # crossing
    ldr(r7, [r0, 64])
    str(r7, [r3, 44])  # link
    ldr(r7, [r0, 60])
    str(r7, [r0, 64])

    label(NEXT)
    ldr(r4, [r0, 36])
    lsl(r4, r4, 2)
    add(r3, r3, r4)
    ldr(r4, [r0, 60])
    sub(r4, 1)
    str(r4, [r0, 60])
    beq(DONE)
    b(CHANNEL)
    label(DONE)
    ldr(r0, [r0, 64])
