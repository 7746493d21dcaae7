"""Assembly twins of the kernels in `fixed_viper`, which explains them. Each takes at least one sample."""

# mypy: ignore-errors
import micropython
from micropython import const

# Instructions that MicroPython's assembler lacks.
_LDRSH_R6_R1_R2 = const(0x5E8E)  # r6 = the int16 at r1 + r2
_LDMIA_R3_R7 = const(0xCB80)  # r7 = the word at r3, and r3 += 4
_SXTH_R6_R5 = const(0xB22E)  # r6 = the low half of r5, with its sign


# r0 table    r1 source    r2 target    r3 this channel's states
# r4 the value on its way through the section    r5, r6 scratch    r7 the output
# Scratch in the table: byte 40 the source's end, 44 the states' start, 48 their end.
@micropython.asm_thumb
def run_section(r0, r1, r2, r3):
    ldr(r4, [r0, 0])
    lsl(r4, r4, 1)
    add(r4, r4, r1)
    str(r4, [r0, 40])
    str(r3, [r0, 44])
    ldr(r4, [r0, 4])
    lsl(r4, r4, 4)
    add(r4, r4, r3)
    str(r4, [r0, 48])
    b(SAMPLE)

    # Feeds r4 to the integrator at r3. Leaves its output in r4, and r3 at the next integrator.
    label(INTEGRATE)
    ldr(r5, [r0, 16])  # gain
    lsl(r6, r4, 17)
    lsr(r6, r6, 17)
    mul(r6, r5)
    lsr(r6, r6, 15)
    asr(r4, r4, 15)
    mul(r4, r5)
    add(r4, r4, r6)
    ldr(r5, [r3, 4])
    add(r5, r5, r4)
    ldr(r6, [r0, 20])  # shift
    mov(r4, r5)
    asr(r4, r6)
    lsl(r4, r6)
    sub(r5, r5, r4)
    str(r5, [r3, 4])  # the new remainder
    asr(r4, r6)
    ldr(r5, [r3, 0])
    add(r5, r5, r4)
    add(r4, r4, r5)
    ldr(r6, [r0, 24])  # sign
    mul(r4, r6)
    str(r4, [r3, 0])
    mov(r4, r5)
    add(r3, 8)
    bx(lr)

    label(SAMPLE)
    ldr(r4, [r3, 0])
    ldr(r5, [r0, 8])  # damping
    lsl(r6, r4, 18)
    lsr(r6, r6, 17)
    mul(r6, r5)
    lsr(r6, r6, 15)
    asr(r4, r4, 14)
    mul(r4, r5)
    add(r4, r4, r6)
    ldrh(r5, [r1, 0])
    lsl(r5, r5, 16)
    asr(r5, r5, 8)
    sub(r4, r5, r4)
    ldr(r5, [r3, 8])
    sub(r4, r4, r5)
    ldr(r5, [r0, 12])  # scale
    lsl(r6, r4, 17)
    lsr(r6, r6, 17)
    mul(r6, r5)
    lsr(r6, r6, 15)
    asr(r4, r4, 15)
    mul(r4, r5)
    add(r4, r4, r6)
    ldr(r7, [r0, 28])  # high
    mul(r7, r4)
    bl(INTEGRATE)
    ldr(r5, [r0, 32])  # band
    mul(r5, r4)
    add(r7, r7, r5)
    bl(INTEGRATE)
    ldr(r5, [r0, 36])  # low
    mul(r5, r4)
    add(r5, r5, r7)
    add(r5, 128)
    asr(r5, r5, 8)
    data(2, _SXTH_R6_R5)
    cmp(r6, r5)
    beq(STORE)
    asr(r5, r5, 31)  # saturate: 0x7FFF, or its complement
    mov(r6, 0)
    mvn(r6, r6)
    lsr(r6, r6, 17)
    eor(r6, r5)
    label(STORE)
    strh(r6, [r2, 0])
    add(r1, 2)
    add(r2, 2)
    ldr(r4, [r0, 48])
    cmp(r3, r4)
    bne(SAMPLE)
    ldr(r3, [r0, 44])
    ldr(r4, [r0, 40])
    cmp(r1, r4)
    bne(SAMPLE)


# r0 table    r1 one frame past this output's newest sample    r2 offset from r1, rising to 0
# r3 next tap    r4 bytes per frame    r5 the sum    r6, r7 scratch
# On the stack: the taps' start, and the target. In the table: byte 24 the target's end, 28 the frame's end.
@micropython.asm_thumb
def run_fir(r0, r1, r2, r3):
    ldr(r4, [r0, 4])
    lsl(r4, r4, 1)
    ldr(r5, [r0, 0])
    lsl(r5, r5, 1)
    add(r5, r5, r3)
    str(r5, [r0, 24])
    ldr(r5, [r0, 8])  # oldest
    lsl(r5, r5, 1)
    add(r1, r1, r5)
    ldr(r5, [r0, 16])  # taps
    mul(r5, r4)
    add(r1, r1, r5)

    label(FRAME)
    add(r5, r3, r4)
    str(r5, [r0, 28])
    label(CHANNEL)
    push({r2, r3})
    mov(r3, r2)
    ldr(r2, [r0, 16])
    mul(r2, r4)
    neg(r2, r2)
    mov(r5, 0)
    label(TAP)
    data(2, _LDRSH_R6_R1_R2)
    data(2, _LDMIA_R3_R7)
    mul(r6, r7)
    add(r5, r5, r6)
    add(r2, r2, r4)
    bmi(TAP)
    ldr(r6, [r0, 20])  # shift, with rounding
    sub(r6, 1)
    asr(r5, r6)
    add(r5, 1)
    asr(r5, r5, 1)
    data(2, _SXTH_R6_R5)
    cmp(r6, r5)
    beq(STORE)
    asr(r5, r5, 31)  # saturate: 0x7FFF, or its complement
    mvn(r6, r2)
    lsr(r6, r6, 17)
    eor(r6, r5)
    label(STORE)
    pop({r2, r3})
    strh(r6, [r3, 0])
    add(r3, 2)
    add(r1, 2)
    ldr(r5, [r0, 28])
    cmp(r3, r5)
    bne(CHANNEL)
    ldr(r5, [r0, 12])  # factor; the channels have moved r1 by one frame already
    sub(r5, 1)
    mul(r5, r4)
    add(r1, r1, r5)
    ldr(r5, [r0, 24])
    cmp(r3, r5)
    bne(FRAME)
