"""Brings back a chip that was lost, through the service slot. Each command is repeated until the next."""

from micropython import const

from drivers.borrow import borrow
from drivers.intan.ring import CHECK_VALUE

TYPE_CHECKING = False
if TYPE_CHECKING:
    from drivers.intan.front_end import Errand, Intan

_RETRY_MS = const(20)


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
    for step in front_end.settling:  # noqa: UP028, since the replies are sent in
        yield step
    front_end.ring.trust_from(front_end.position())
