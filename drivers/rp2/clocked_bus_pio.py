# mypy: ignore-errors
"""PIO programs that capture what a research ASIC sends. Two instructions make one period of its clock."""

import rp2


def serial():
    """Make the clock, and take a bit as each rising edge goes out, before the chip can change it."""

    @rp2.asm_pio(
        sideset_init=rp2.PIO.OUT_LOW,
        in_shiftdir=rp2.PIO.SHIFT_RIGHT,
        autopush=True,
        fifo_join=rp2.PIO.JOIN_RX,
    )
    def program():
        in_(pins, 1).side(1)
        nop().side(0)

    return program


def strobed(width):
    """Make the clock, and take `width` bits whenever the chip's strobe has risen.

    A strobe that is missed would shift every later bit and close up the time between. So x counts
    down the clocks that the strobe may take, from y, and when it runs out the program stops for good.
    Single bits fill a word from the top, so that it reads as a number; wider fields from the bottom.
    """

    @rp2.asm_pio(
        sideset_init=rp2.PIO.OUT_LOW,
        in_shiftdir=rp2.PIO.SHIFT_LEFT if width == 1 else rp2.PIO.SHIFT_RIGHT,
        autopush=True,
        fifo_join=rp2.PIO.JOIN_RX,
    )
    def program():
        wrap_target()
        label("low")
        jmp(pin, "take").side(0)
        jmp(x_dec, "low").side(1)
        label("halt")
        jmp("halt").side(0)
        label("still_high")
        jmp(x_dec, "high").side(1)
        jmp("halt").side(0)
        label("take")
        in_(pins, width).side(1)
        label("high")
        jmp(pin, "still_high").side(0)
        mov(x, y).side(1)
        wrap()

    return program


def following(clock_gpio):
    """Take 16 pins at each falling edge of a clock that something else makes."""

    @rp2.asm_pio(in_shiftdir=rp2.PIO.SHIFT_RIGHT, autopush=True, fifo_join=rp2.PIO.JOIN_RX)
    def program():
        wait(1, gpio, clock_gpio)
        wait(0, gpio, clock_gpio)
        in_(pins, 16)

    return program
