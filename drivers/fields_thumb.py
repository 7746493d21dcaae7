# mypy: ignore-errors
"""`drivers.fields.gather` in assembly. 32 channels at 31.25 kHz leave 125 cycles a sample in all."""

import micropython


@micropython.asm_thumb
def gather(r0, r1, r2, r3):
    # Arguments: r0 raw, r1 samples, r2 plan, r3 table. Going down a channel:
    #   r0  byte that holds the field's first bit    r5   left shift that brings the field to the top
    #   r1  where its sample goes                    r6   bytes per frame
    #   r2  scratch                                  r7   bytes per frame of samples
    #   r3  table                                    r12  r1 after the last good frame
    #   r4  scratch
    # The stack holds raw, the channel's first sample, its entry in the plan less 16, the plan,
    # and where the second frame of samples begins.
    ldr(r6, [r2, 4])
    ldr(r7, [r2, 12])
    lsl(r7, r7, 1)
    ldr(r4, [r2, 8])
    mul(r4, r7)
    add(r4, r4, r1)
    mov(r12, r4)
    add(r4, r1, r7)
    push({r4})
    push({r2})

    label(channel)
    push({r0, r1, r2})
    mov(r4, r13)
    ldr(r4, [r4, 12])
    ldr(r4, [r4, 0])
    ldr(r2, [r2, 16])
    add(r2, r2, r4)
    lsr(r4, r2, 3)
    add(r0, r0, r4)
    mov(r4, 7)
    and_(r2, r4)
    mov(r5, 23)
    sub(r5, r5, r2)
    b(more)

    label(frame)
    ldrb(r2, [r0, 0])
    ldrb(r4, [r0, 1])
    lsl(r4, r4, 8)
    orr(r2, r4)
    lsl(r2, r5)
    lsr(r2, r2, 23)
    lsl(r2, r2, 1)
    data(2, 0x5E9A)  # ldrsh r2, [r3, r2]
    cmp(r2, 255)
    bgt(invalid)
    strh(r2, [r1, 0])
    add(r0, r0, r6)
    add(r1, r1, r7)
    label(more)
    data(2, 0x4561)  # cmp r1, r12
    bcc(frame)

    label(invalid)
    # Good or not, the next channel stops one sample beyond where this one did.
    add(r4, r1, 2)
    mov(r12, r4)
    pop({r0, r1, r2})
    add(r1, 2)
    add(r2, 4)
    mov(r5, r13)
    ldr(r5, [r5, 4])
    cmp(r1, r5)
    bcc(channel)

    # r4 - r1 is the good frames' length in bytes. There is no divide instruction.
    pop({r2, r5})
    ldr(r0, [r2, 8])
    mov(r2, r0)
    mul(r2, r7)
    add(r2, r2, r1)
    b(compare)
    label(fewer)
    sub(r0, 1)
    sub(r2, r2, r7)
    label(compare)
    cmp(r2, r4)
    bhi(fewer)
