# mypy: ignore-errors
"""Thumb twins of `ring.gather`. Both take (target, source, plan, frames), with frames above 0."""

import micropython


@micropython.asm_thumb
def gather(r0, r1, r2, r3):
    # r0 target    r2 plan, then the next channel's entry    r4 source stride, bytes    r6 frames left
    # r1 source    r3 frames                                 r5 target stride, bytes    r7 scratch
    ldrh(r7, [r2, 0])
    add(r0, r0, r7)
    add(r0, r0, r7)
    ldrh(r7, [r2, 2])
    add(r1, r1, r7)
    add(r1, r1, r7)
    ldrh(r4, [r2, 4])
    add(r4, r4, r4)
    ldrh(r5, [r2, 6])
    mov(r6, r5)
    add(r5, r5, r5)
    label(CHANNEL)
    push({r0, r1, r6})
    ldrh(r7, [r2, 16])
    add(r1, r1, r7)
    add(r1, r1, r7)
    mov(r6, r3)
    label(FRAME)
    ldrh(r7, [r1, 0])
    strh(r7, [r0, 0])
    add(r1, r1, r4)
    add(r0, r0, r5)
    sub(r6, 1)
    bne(FRAME)
    pop({r0, r1, r6})
    add(r0, 2)
    add(r2, 2)
    sub(r6, 1)
    bne(CHANNEL)


@micropython.asm_thumb
def copy_rows(r0, r1, r2, r3):
    """For channels that lead the frame, in order and in eights, and an even stride."""
    # r0 target    r2 plan, then the end of the target's row    r4-r7 eight samples
    # r1 source    r3 frames left    r8 bytes in a row    r9 bytes of a frame to skip
    mov(r4, r8)
    mov(r5, r9)
    push({r4, r5})
    ldrh(r7, [r2, 0])
    add(r0, r0, r7)
    add(r0, r0, r7)
    ldrh(r7, [r2, 2])
    add(r1, r1, r7)
    add(r1, r1, r7)
    ldrh(r4, [r2, 4])
    ldrh(r5, [r2, 6])
    sub(r4, r4, r5)
    add(r4, r4, r4)
    add(r5, r5, r5)
    mov(r8, r5)
    mov(r9, r4)
    label(ROW)
    mov(r2, r8)
    add(r2, r2, r0)
    label(EIGHT)
    data(2, 0xC9F0)  # ldmia r1!, {r4-r7}
    data(2, 0xC0F0)  # stmia r0!, {r4-r7}
    cmp(r0, r2)
    bne(EIGHT)
    mov(r2, r9)
    add(r1, r1, r2)
    sub(r3, 1)
    bne(ROW)
    pop({r4, r5})
    mov(r8, r4)
    mov(r9, r5)
