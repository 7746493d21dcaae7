"""The RHS2116's registers. `rhd_registers` offers the same names, and explains them."""

from drivers.intan.ring import CHECK_VALUE

TYPE_CHECKING = False
if TYPE_CHECKING:
    from drivers.intan.analog import Band
    from drivers.intan.front_end import Intan

FAST_BIASES = ((2000, 3, 5),)
CLEAR_DSP = 1 << 26
INPUT_PF = 10
FIRST_HIGH_REGISTER = 256

# Flags of any command: make the buffered registers take effect, and clear the compliance monitor.
_UPDATE = 1 << 29
_CLEAR_COMPLIANCE = 1 << 28
_CLEAR = 0x6A000000


def registers(front_end: "Intan", chip: int, band: "Band", biases: "tuple[int, int]") -> "dict[int, int]":
    return {
        0: biases[0] << 6 | biases[1],
        1: 0x0580 | band.output_format,  # both auxiliary outputs float, and MISO is held
        2: 0x0040,  # the impedance test is off
        3: CHECK_VALUE,
        4: band.rh1_coarse << 6 | band.rh1_fine,
        5: band.rh2_coarse << 6 | band.rh2_fine,
        6: band.rl_coarse << 7 | band.rl_fine,
        7: 0x000A,  # a second lower edge, at 1 kHz, for recovering from a stimulus
        8: sum(1 << channel for channel in front_end.channels),
        10: 0,  # no amplifier settles
        12: 0xFFFF,  # all use the first lower edge
        34: 0x69C0,  # steps of 10 nA, and their biases
        35: 0x0066,
        36: 0x0080,  # limited charge recovery would go to 0 V with 1 nA
        37: 0x4F00,
        38: 0xFFFF,  # a DC amplifier draws more current off than on
        42: 0,  # no source is on, and no recovery switch closed
        44: 0,
        46: 0,
        48: 0,
    }


def setup_commands(front_end: "Intan", writes: "list[int]") -> "list[int]":
    write, idle = front_end.write, front_end.idle_command
    no_current = [write(first + channel, 0x8000) for first in (64, 96) for channel in range(16)]
    commands = [idle] + _stimulators_off(front_end) + [write(38, 0xFFFF), _CLEAR] + writes + no_current
    return commands + [idle | _UPDATE | _CLEAR_COMPLIANCE]


def _stimulators_off(front_end: "Intan") -> "list[int]":
    return [front_end.write(32, 0), front_end.write(33, 0), front_end.write(42, 0) | _UPDATE]


def sleep_commands(front_end: "Intan") -> "list[int]":
    write = front_end.write
    return (
        [front_end.idle_command] + _stimulators_off(front_end) + [write(38, 0xFFFF), write(8, 0), write(2, 0)]
    )


def service_command(front_end: "Intan") -> int:
    """Read the compliance monitor."""
    return front_end.read_register(40)


def settle_command(front_end: "Intan", settling: bool) -> int:
    return front_end.write(10, 0xFFFF if settling else 0) | _UPDATE


def impedance_commands(front_end: "Intan", number: int, capacitor: int, negative: bool) -> "list[int]":
    return [front_end.write(2, number << 8 | 0x41 | capacitor << 3)]


def is_present(front_end: "Intan", chip: int) -> bool:
    replies = front_end.ask(chip, [front_end.read_register(number) for number in (251, 252, 253, 255)])
    return replies == [0x494E, 0x5441, 0x4E00, 32]
