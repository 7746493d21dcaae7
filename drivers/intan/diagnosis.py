"""Says why a chip did not identify itself. Loaded only then."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from drivers.intan.front_end import Intan

_CHIP_NAMES = {1: "rhd2132", 2: "rhd2216", 4: "rhd2164", 32: "rhs2116"}
# Register 59 of an RHD2164's second stream, as a bus without double rate sees it: one bit late.
_DOUBLE_RATE_MARK = 0x3A >> 1


def explain_absence(front_end: "Intan", chip: int) -> str:
    wires = front_end.bus.wires
    is_rhs = wires.command_bits == 32
    registers = (251, 252, 253, 255) if is_rhs else (40, 41, 42, 43, 44, 63, 59)
    commands = [front_end.read_register(register) for register in registers]
    heard = front_end.bus.transfer(chip, commands + [front_end.idle_command] * 2)
    if wires.double_rate:
        heard = [word & 0xFFFF for word in heard]
    replies = heard[2:]
    name, chip_id = (replies[:3], replies[3]) if is_rhs else (replies[:5], replies[5])
    if name == ([0x494E, 0x5441, 0x4E00] if is_rhs else list(b"INTAN")):
        known = _CHIP_NAMES.get(chip_id)
        reason = "wrong chip: its id is %d, %s" % (
            chip_id,
            "so set front_end.chip = " + known if known else "which this firmware does not know",
        )
    elif all(word == (1 << wires.command_bits) - 1 for word in replies):
        reason = "no chip: nothing drives MISO, so it is missing, unpowered, or not wired to these pins"
    elif not any(replies):
        reason = "miswired: MISO stays low, so it is shorted, or the chip lacks its supply, SCLK or MOSI"
    elif heard[: len(commands)] == commands:
        reason = "miswired: MISO repeats MOSI, so the two are joined"
    elif not is_rhs and replies[6] & 0x7FFF == _DOUBLE_RATE_MARK:
        reason = "wrong chip: it answers at double rate, so set front_end.chip = rhd2164"
    else:
        reason = "miswired: its ROM should spell INTAN; check MOSI, ground, LVDS_en and the chip's family"
    return "the %s does not answer (SCLK %d, MOSI %d, MISO %d, CS %d); %s; registers %s read %s" % (
        front_end.settings["chip"],
        wires.sclk,
        wires.mosi,
        wires.miso,
        wires.selects[chip],
        reason,
        " ".join(str(register) for register in registers),
        " ".join("%04X" % word for word in replies),
    )
