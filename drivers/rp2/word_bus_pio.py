# mypy: ignore-errors
"""The PIO program of the word bus. Side-set is SCLK, `set` the chip selects, `out` MOSI, `in` MISO.

For each slot it pulls, from the top bit down: which chip (if there are two), the command, whether
to keep the reply, and the pause before the next slot. A 32-bit command fills a word of its own, and
is followed by one more bit, which swaps the halves of the reply.

MISO is read by the instruction that makes the edge after which it changes. That is as late as can
be, so cables and level shifters have a whole bit in which to settle.
"""

from rp2 import PIO, asm_pio


def program(chips, command_bits, double_rate):
    @asm_pio(
        sideset_init=PIO.OUT_LOW,
        out_init=PIO.OUT_LOW,
        set_init=(PIO.OUT_HIGH,) * chips,
        autopull=True,
        in_shiftdir=PIO.SHIFT_RIGHT if double_rate or command_bits == 32 else PIO.SHIFT_LEFT,
    )
    def words():
        jmp("next slot").side(0)
        if double_rate:
            # Rotating by half a word between bits sorts the two streams into the two halves.
            wrap_target()
            label("send")
            out(pins, 1).side(0)
            in_(pins, 1).side(1)
            in_(isr, 16).side(1)
            in_(pins, 1).side(0)
            in_(isr, 15).side(0)
            jmp(y_dec, "send").side(0)
            in_(pins, 1).side(0)
            set(pins, 0b11).side(0)
            in_(isr, 16).side(0)
            mov(isr, reverse(isr)).side(0)
        else:
            label("receive")
            in_(pins, 1).side(0)
            wrap_target()
            label("send")
            out(pins, 1).side(0)
            jmp(y_dec, "receive").side(1)
            in_(pins, 1).side(0)
            set(pins, 0b11).side(0)
        if command_bits == 32:
            out(x, 1).side(0)
            jmp(not_x, "in order").side(0)
            in_(isr, 16).side(0)
            label("in order")
            mov(isr, reverse(isr)).side(0)
        out(x, 1).side(0)
        jmp(not_x, "discard").side(0)
        push(noblock).side(0)
        label("discard")
        out(x, 30 if command_bits == 32 else 16 - chips).side(0)
        label("pause")
        jmp(x_dec, "pause").side(0)
        # With nothing to send, the machine waits just below, and no chip is selected.
        label("next slot")
        set(y, command_bits - 1).side(0)
        if chips == 2:
            out(x, 1).side(0)
            jmp(not_x, "first chip").side(0)
            set(pins, 0b01).side(0)
            jmp("send").side(0)
            label("first chip")
            set(pins, 0b10).side(0)[1]
        else:
            pull(block).side(0)
            set(pins, 0).side(0)

    return words
