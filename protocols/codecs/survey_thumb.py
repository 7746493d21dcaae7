"""The survey for Arm boards. Its viper twin is `survey_viper.run`.

r0  address of the sample               r8   bytes per frame
r1  2 × channel, counting down          r9   agreement
r2  best strength so far                r10  total
r3  bytes from a sample to the other    r11  where r0 stops
r4  last sample                         r12  address of frame 1
r5  last other, then its step           lr   bytes from frame 1 to the last frame
r6, r7  scratch                         stack: the address of the sources
"""

# mypy: ignore-errors

import micropython
from micropython import const

# Instructions that MicroPython's assembler does not know.
_ADD_R0_R8 = const(0x4440)
_ADD_R7_R8 = const(0x4447)
_ADD_R9_R7 = const(0x44B9)
_ADD_R10_R5 = const(0x44AA)
_CMP_R0_R11 = const(0x4558)
_LDRSH_R4_R0_R4 = const(0x5F04)
_LDRSH_R5_R0_R3 = const(0x5EC5)
_LDRSH_R6_R0_R3 = const(0x5EC6)
_LDRSH_R6_R0_R6 = const(0x5F86)


@micropython.asm_thumb
def run(r0, r1, r2, r3):
    mov(r4, r8)
    mov(r5, r9)
    mov(r6, r10)
    mov(r7, r11)
    push({r4, r5, r6, r7})
    mov(r4, 12)
    mul(r4, r3)
    add(r4, r4, r1)
    push({r4})
    lsl(r1, r3, 1)
    mov(r8, r1)
    add(r0, r0, r1)
    mov(r12, r0)
    sub(r2, 2)
    mul(r2, r1)
    mov(lr, r2)

    label(channel)
    sub(r1, 2)
    mov(r2, 0)
    mvn(r2, r2)
    mov(r3, r8)
    neg(r3, r3)
    label(candidate)
    mov(r0, r12)
    add(r0, r0, r1)
    mov(r4, lr)
    add(r4, r4, r0)
    mov(r11, r4)
    mov(r4, 0)
    mov(r9, r4)
    mov(r5, 1)
    mov(r10, r5)
    data(2, _LDRSH_R4_R0_R4)
    data(2, _LDRSH_R5_R0_R3)

    label(sample)
    data(2, _ADD_R0_R8)
    mov(r6, 0)
    data(2, _LDRSH_R6_R0_R6)
    sub(r7, r6, r4)
    mov(r4, r6)
    data(2, _LDRSH_R6_R0_R3)
    sub(r5, r6, r5)
    beq(counted)
    bpl(rising)
    neg(r5, r5)
    neg(r7, r7)
    label(rising)
    data(2, _ADD_R9_R7)
    data(2, _ADD_R10_R5)
    label(counted)
    mov(r5, r6)
    data(2, _CMP_R0_R11)
    bne(sample)

    mov(r4, r9)
    asr(r5, r4, 31)
    eor(r4, r5)
    sub(r4, r4, r5)
    cmp(r4, r2)
    ble(judged)
    mov(r2, r4)
    # The gain is 8 at most, so it is divided out by subtraction.
    mov(r6, r10)
    lsr(r7, r6, 1)
    lsl(r4, r4, 3)
    add(r4, r4, r7)
    mov(r0, 0)
    label(divide)
    sub(r4, r4, r6)
    bmi(divided)
    add(r0, 1)
    cmp(r0, 8)
    bne(divide)
    label(divided)
    eor(r0, r5)
    sub(r0, r0, r5)
    add(r0, 8)
    pop({r7})
    push({r7})
    add(r7, r7, r1)
    add(r7, r7, r1)
    mov(r4, r8)
    add(r4, r4, r3)
    beq(source_known)
    mov(r4, 1)
    label(source_known)
    str(r4, [r7, 0])
    data(2, _ADD_R7_R8)
    data(2, _ADD_R7_R8)
    str(r0, [r7, 0])

    label(judged)
    cmp(r1, 0)
    beq(done)
    add(r4, r3, 2)
    beq(channel)
    mov(r3, 1)
    mvn(r3, r3)
    b(candidate)

    label(done)
    pop({r3, r4, r5, r6, r7})
    mov(r8, r4)
    mov(r9, r5)
    mov(r10, r6)
    mov(r11, r7)
