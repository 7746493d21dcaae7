"""Finds the serial port that a board is on."""

from serial.tools import list_ports

from host_tools.errors import InputError

# USB vendors: Raspberry Pi, Espressif and MicroPython itself, then the serial bridges on ESP32 boards.
_BOARD_VENDORS = (0x2E8A, 0x303A, 0xF055)
_BRIDGE_VENDORS = (0x10C4, 0x1A86, 0x0403)


def find_port() -> str:
    """The one port that looks like a board. A bridge could be anything, so it comes second."""
    ports = sorted(list_ports.comports())
    for vendors in (_BOARD_VENDORS, _BRIDGE_VENDORS):
        found = [port for port in ports if port.vid in vendors]
        if len(found) == 1:
            return found[0].device
        if found:
            listed = ", ".join(f"{port.device} ({port.description})" for port in found)
            raise InputError(f"several boards are plugged in: {listed}. Name one: neurotap flash PORT")
    raise InputError(
        "no board was found on USB. It needs a data cable and MicroPython 1.24 or later, from "
        "micropython.org/download. If it has both, name its port: neurotap flash PORT"
    )


def serial_number_at(port: str) -> str | None:
    return next((each.serial_number for each in list_ports.comports() if each.device == port), None)


def port_after_reset(port: str, serial_number: str | None) -> str:
    """A board that has left the bus and come back may have been given another port."""
    ports = [each.device for each in list_ports.comports() if each.serial_number == serial_number]
    return ports[0] if serial_number and len(ports) == 1 else port
