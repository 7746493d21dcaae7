"""Finding a board's port, and telling what it is."""

import pytest
from serial.tools.list_ports_common import ListPortInfo

from host_tools.errors import InputError
from host_tools.flash import ports
from host_tools.flash.remote import board_facts

PICO, CP210X, ARDUINO = 0x2E8A, 0x10C4, 0x2341


@pytest.fixture
def plug_in(monkeypatch):
    def plug(*vendors):
        found = [ListPortInfo(f"port{number}", skip_link_detection=True) for number in range(len(vendors))]
        for port, vendor in zip(found, vendors, strict=True):
            port.vid, port.serial_number = vendor, f"serial of {vendor}"
        monkeypatch.setattr(ports.list_ports, "comports", lambda: list(found))

    return plug


@pytest.mark.parametrize(
    ("vendors", "expected"),
    [((None, ARDUINO, PICO), "port2"), ((CP210X, PICO), "port1"), ((CP210X,), "port0")],
)
def test_the_one_board_is_found(plug_in, vendors, expected):
    plug_in(*vendors)
    assert ports.find_port() == expected


@pytest.mark.parametrize(
    ("vendors", "message"),
    [((), "no board"), ((None, ARDUINO), "no board"), ((PICO, PICO), "port0 (n/a), port1")],
)
def test_flash_does_not_guess(plug_in, cli, vendors, message):
    plug_in(*vendors)
    result = cli("flash")
    assert result.exit_code == 2
    assert message in result.stderr


def test_a_board_is_followed_to_its_new_port(plug_in):
    plug_in(PICO)
    serial_number = ports.serial_number_at("port0")
    plug_in(CP210X, PICO)
    assert ports.port_after_reset("port0", serial_number) == "port1"


def test_a_radio_address_is_refused(cli):
    result = cli("flash", "tcp://127.0.0.1:9")
    assert result.exit_code == 2
    assert "USB cable" in result.stderr


@pytest.mark.parametrize(
    ("description", "mpy", "expected"),
    [
        ("Raspberry Pi Pico with RP2040", 4870, ("pico", "rp2", "armv6m")),
        ("Raspberry Pi Pico W with RP2040", 4870, ("pico-w", "rp2", "armv6m")),
        ("Raspberry Pi Pico 2 W with RP2350", 7942, ("pico2-w", "rp2", "armv7emsp")),
        ("Raspberry Pi Pico2 with RP2350-RISCV", 12038, ("pico2", "rp2", "rv32imc")),
        ("Generic ESP32S3 module with ESP32S3", 11014, ("esp32-s3", "esp32", "xtensawin")),
        ("ESP32C3 module with ESP32C3", 12038 | 1 << 16, ("esp32", "esp32", "rv32imc")),
    ],
)
def test_boards_are_told_apart(description, mpy, expected):
    facts = board_facts((1, 25, 0), description, mpy, b"\1")
    assert (facts.name, facts.port, facts.architecture) == expected


@pytest.mark.parametrize(
    ("version", "description", "mpy", "message"),
    [
        ((1, 23, 0), "Raspberry Pi Pico with RP2040", 4870, "1.23.0, and neurotap needs 1.24"),
        ((1, 25, 0), "PYBv1.1 with STM32F405RG", 7942, "not on PYBv1.1"),
        ((1, 25, 0), "ESP32C3 module with ESP32C3", 774, "cannot load the native code"),
        ((2, 0, 0), "Raspberry Pi Pico with RP2040", 4103, "cannot load the native code"),
    ],
)
def test_an_unfit_board_is_refused(version, description, mpy, message):
    with pytest.raises(InputError, match=message):
        board_facts(version, description, mpy, b"\1")
