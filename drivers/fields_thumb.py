# mypy: ignore-errors
"""`drivers.fields.unpack` in assembly. 32 channels at 31.25 kHz leave 125 cycles a sample in all."""

import micropython


@micropython.asm_thumb
def unpack(r0, r1, r2, r3):
    # Arguments: r0 raw, r1 samples, r2 plan, r3 table.
    #          going down a mark                   going down a channel
    #   r0     byte with the field's first bit     the same
    #   r1     mask, shifted to the field          where the sample goes
    #   r2 r4  scratch                             scratch
    #   r3     value, shifted to the field         table
    #   r5     the mark's offset in the plan       left shift that brings the field to the top
    #   r6     frames left, less one               the same
    #   r7                                         bytes per frame of samples
    #   r12    bytes per frame                     the same
    ldr(r4, [r2, 4])
    mov(r12, r4)
    mov(r5, 16)

    label(mark)
    push({r0, r1, r2, r3})
    add(r7, r2, r5)
    ldr(r6, [r2, 8])
    ldr(r2, [r2, 0])
    ldr(r4, [r7, 0])
    add(r2, r2, r4)
    lsr(r4, r2, 3)
    add(r0, r0, r4)
    mov(r4, 7)
    and_(r2, r4)
    ldr(r1, [r7, 4])
    lsl(r1, r2)
    ldr(r3, [r7, 8])
    lsl(r3, r2)
    b(count_mark)
    label(check)
    ldrb(r2, [r0, 2])
    lsl(r2, r2, 8)
    ldrb(r4, [r0, 1])
    orr(r2, r4)
    lsl(r2, r2, 8)
    ldrb(r4, [r0, 0])
    orr(r2, r4)
    and_(r2, r1)
    cmp(r2, r3)
    bne(end_mark)
    data(2, 0x4460)  # add r0, r12
    label(count_mark)
    sub(r6, 1)
    bpl(check)
    label(end_mark)
    pop({r0, r1, r2, r3})
    bl(cut_frames)
    add(r5, 12)
    cmp(r5, 40)
    bne(mark)

    ldr(r7, [r2, 12])
    lsl(r7, r7, 1)
    mov(r5, 0)
    b(count_channel)

    label(channel)
    push({r0, r1, r2, r5})
    add(r1, r1, r5)
    lsl(r4, r5, 1)
    add(r4, r4, r2)
    ldr(r4, [r4, 40])
    ldr(r6, [r2, 8])
    ldr(r2, [r2, 0])
    add(r2, r2, r4)
    lsr(r4, r2, 3)
    add(r0, r0, r4)
    mov(r4, 7)
    and_(r2, r4)
    mov(r5, 23)
    sub(r5, r5, r2)
    b(count_frame)
    label(take)
    ldrb(r2, [r0, 0])
    ldrb(r4, [r0, 1])
    lsl(r4, r4, 8)
    orr(r2, r4)
    lsl(r2, r5)
    lsr(r2, r2, 23)
    lsl(r2, r2, 1)
    data(2, 0x5E9A)  # ldrsh r2, [r3, r2]
    cmp(r2, 255)
    bgt(end_channel)
    strh(r2, [r1, 0])
    data(2, 0x4460)  # add r0, r12
    add(r1, r1, r7)
    label(count_frame)
    sub(r6, 1)
    bpl(take)
    label(end_channel)
    pop({r0, r1, r2, r5})
    bl(cut_frames)
    add(r5, 2)
    label(count_channel)
    cmp(r5, r7)
    blt(channel)
    b(done)

    # Take the frames that this field did not get through off the plan.
    label(cut_frames)
    ldr(r4, [r2, 8])
    sub(r4, r4, r6)
    sub(r4, 1)
    str(r4, [r2, 8])
    bx(lr)

    label(done)
    ldr(r0, [r2, 8])
