"""The RHD family's registers. `rhs_registers` offers the same names."""

from drivers.intan.ring import CHECK_VALUE

TYPE_CHECKING = False
if TYPE_CHECKING:
    from drivers.intan.analog import Band
    from drivers.intan.front_end import Intan

# The end of the table in `analog.biases`.
FAST_BIASES = ((525, 3, 7), (2000, 2, 4))
# The flag that makes a conversion clear the on-chip high-pass.
CLEAR_DSP = 1
# Between an input and ground.
INPUT_PF = 12
# Registers from here on are read back in the high half of a reply, an RHD2164's second stream.
FIRST_HIGH_REGISTER = 18

_IDS = {"rhd2132": 1, "rhd2216": 2, "rhd2164": 4}
_CALIBRATE = 0x5500


def registers(front_end: "Intan", chip: int, band: "Band", biases: "tuple[int, int]") -> "dict[int, int]":
    # A lone chip holds MISO weakly between words. Two must let go of it.
    output = band.output_format | (0x80 if front_end.chips == 1 else 0)
    # The supply sensor and the auxiliary inputs are on, and the auxiliary output floats.
    values = [0xDE, 0x40 | biases[0], biases[1], 0x02, output, 0x40, CHECK_VALUE, 0]
    values += [band.rh1_fine, 0x80 | band.rh1_coarse, band.rh2_fine, 0x80 | band.rh2_coarse]
    values += [band.rl_fine, 0x80 | band.rl_coarse]
    powered = sum(1 << channel for channel in front_end.channels) >> chip * front_end.amplifiers
    for first in range(0, front_end.amplifiers, 8):
        eight = powered >> first & 0xFF
        # Intan's documents disagree on the order of the bits for amplifiers 32 to 63.
        values.append(0xFF if eight and first >= 32 else eight)
    return dict(enumerate(values))


def setup_commands(front_end: "Intan", writes: "list[int]") -> "list[int]":
    """Two words wake the chip's logic, and calibration takes nine."""
    return [front_end.idle_command] * 2 + writes + [_CALIBRATE] + [front_end.idle_command] * 9


def sleep_commands(front_end: "Intan") -> "list[int]":
    write = front_end.write
    amplifiers_off = [write(14 + byte, 0) for byte in range(front_end.amplifiers // 8)]
    return [front_end.idle_command] * 2 + amplifiers_off + [write(0, 0xCE), write(3, 0x02), write(5, 0)]


def service_command(front_end: "Intan") -> int:
    """What the service slot holds between errands."""
    return front_end.idle_command


def settle_command(front_end: "Intan", settling: bool) -> int:
    return front_end.write(0, 0xFE if settling else 0xDE)


def impedance_commands(front_end: "Intan", number: int, capacitor: int, negative: bool) -> "list[int]":
    return [front_end.write(7, number), front_end.write(5, 0x41 | capacitor << 3 | negative << 1)]


def is_present(front_end: "Intan", chip: int) -> bool:
    replies = front_end.ask(
        chip, [front_end.read_register(number) for number in (40, 41, 42, 43, 44, 63, 59)]
    )
    identity = [reply & 0xFFFF for reply in replies[:6]]
    # Register 59 shows that both of an RHD2164's streams are read at the right moment.
    return identity == list(b"INTAN") + [_IDS[front_end.settings["chip"]]] and (
        front_end.amplifiers < 64 or replies[6] == 0x3A0035
    )
