# mypy: ignore-errors
"""Two PIO programs on one pin: one makes pulses, and the other ends them unless it keeps being fed.

Either raises flag 4 to say that no further pulse will begin.
"""

import rp2


@rp2.asm_pio(set_init=rp2.PIO.OUT_LOW)
def pulses():
    # Takes three words: the number of pulses, the high time less 3 cycles, and the low time less 6.
    # Y counts the pulses that have not begun.
    pull()
    mov(y, osr)
    pull()
    mov(isr, osr)
    pull()
    wrap_target()
    wait(0, irq, 4)
    jmp(y_dec, "rise")
    label("rise")
    set(pins, 1)
    mov(x, isr)
    label("high")
    jmp(x_dec, "high")
    set(pins, 0)
    mov(x, osr)
    jmp(not_y, "over")
    label("low")
    jmp(x_dec, "low")
    wrap()
    label("over")
    irq(block, 4)


@rp2.asm_pio(set_init=rp2.PIO.OUT_LOW)
def lease():
    # Counts down from the newest word that it was given, 3 cycles a step; with none new, `pull` copies X.
    # At zero it gives a pulse that has begun 512 cycles to end, and then holds the pin low.
    pull()
    mov(x, osr)
    label("count")
    pull(noblock)
    mov(x, osr)
    jmp(x_dec, "count")
    irq(4)
    set(x, 31)
    label("grace")
    jmp(x_dec, "grace")[15]
    wrap_target()
    set(pins, 0)[31]
    wrap()
