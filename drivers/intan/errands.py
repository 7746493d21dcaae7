"""Errands for the service slot that are seldom needed. Each command is repeated until the next."""

from micropython import const

from drivers.borrow import borrow
from drivers.intan.ring import CHECK_VALUE
from drivers.ring import COUNT_MASK

TYPE_CHECKING = False
if TYPE_CHECKING:
    from drivers.intan.front_end import Errand, Intan
    from drivers.intan.setup import Setup

_RETRY_MS = const(20)


def begin_fast_settle(front_end: "Intan") -> None:
    if not front_end.is_sampling or front_end.is_lost:
        raise ValueError("the amplifiers can only be settled while they record")
    if not front_end.is_settling:
        front_end.begin_errand(_marked_settle(front_end, borrow("drivers.intan.setup").Setup(front_end)))
        front_end.is_settling = True


def _marked_settle(front_end: "Intan", setup: "Setup") -> "Errand":
    first = front_end.position()
    yield from _settle(front_end, setup)
    front_end.report("fast-settle", first, frames=(front_end.position() - first) & COUNT_MASK)


def _settle(front_end: "Intan", setup: "Setup") -> "Errand":
    """Short the amplifiers' filters for a moment."""
    for settling in (True, False):
        for chip in range(front_end.chips):
            yield chip, setup.family.settle_command(front_end, settling)
        yield settling * (setup.band.settle_us // 1000 + 1)
    for chip in range(front_end.chips):
        yield chip, setup.family.service_command(front_end)


def revive(front_end: "Intan") -> "Errand":
    """Set the chips up again without stopping the bus, so that the sample index keeps time.

    The check register is written first. So a chip that loses power again meanwhile, and then holds
    who knows what, fails its next check and comes here again.
    """
    chips = range(front_end.chips)
    for chip in chips:
        while True:
            yield chip, front_end.write(front_end.check_register, CHECK_VALUE)
            if (yield chip, front_end.read_register(front_end.check_register)) == CHECK_VALUE:
                break
            yield _RETRY_MS
    setup = borrow("drivers.intan.setup").Setup(front_end)
    for chip in chips:
        for command in setup.commands[chip]:
            if command != front_end.idle_command:
                yield chip, command
        # However short the frame, these are the nine words that a calibration needs.
        for _ in range(3):
            yield chip, front_end.idle_command
    for chip in chips:
        for number, value in setup.registers[chip].items():
            if (
                number < setup.family.FIRST_HIGH_REGISTER
                and (yield chip, front_end.read_register(number)) != value
            ):
                front_end.ring.needs_setup = True
                return
    yield from _settle(front_end, setup)
    front_end.ring.trust_from(front_end.position())
