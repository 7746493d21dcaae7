"""Errands for the service slot that are seldom needed. Each command is repeated until the next."""

from micropython import const

from drivers.intan.ring import CHECK_VALUE
from drivers.ring import COUNT_MASK

TYPE_CHECKING = False
if TYPE_CHECKING:
    from drivers.intan.front_end import Errand, Intan

_RETRY_MS = const(20)


def fast_settle(front_end: "Intan") -> "Errand":
    """Short the amplifiers' filters, and mark the frames in which they show nothing."""
    first = front_end.position()
    yield from _settle(front_end)
    front_end.report("fast-settle", first, frames=(front_end.position() - first) & COUNT_MASK)


def _settle(front_end: "Intan") -> "Errand":
    for settling in (True, False):
        for chip in range(front_end.chips):
            yield chip, front_end.settle_command(chip, settling)
        yield settling * (front_end.settle_us() // 1000 + 1)
    for chip in range(front_end.chips):
        yield chip, front_end.service_command()


def revive(front_end: "Intan") -> "Errand":
    """Set the chips up again without stopping the bus, so that the sample index keeps time.

    The check register is written first and tested last. So a chip that is lost again meanwhile, and
    holds who knows what, fails its next check and comes here again.
    """
    for chip in range(front_end.chips):
        while True:
            yield chip, front_end.write(front_end.check_register, CHECK_VALUE)
            if (yield chip, front_end.read_register(front_end.check_register)) == CHECK_VALUE:
                break
            yield _RETRY_MS
    for chip in range(front_end.chips):
        for command in front_end.setup_commands(chip):
            if command != front_end.idle_command:
                yield chip, command
        # Enough words for a calibration to end, however short the frame.
        for _ in range(3):
            yield chip, front_end.idle_command
    yield from _settle(front_end)
    for chip in range(front_end.chips):
        for register, value in front_end.registers(chip).items():
            reply = yield chip, front_end.read_register(register)
            if reply != value and front_end.reads_back_in_service(register):
                front_end.ring.needs_setup = True
                return
        yield chip, front_end.service_command()
    front_end.ring.trust_from(front_end.position())
