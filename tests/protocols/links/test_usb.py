import base64
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from host_tools.simulator.hardware import Hardware
from host_tools.simulator.sandbox import Sandbox


def cable(bytes_per_second):
    hardware = Hardware("pico")
    link = Sandbox(hardware).load("protocols.links.usb").UsbLink(*[hardware.console] * 2, bytes_per_second)
    return SimpleNamespace(link=link, type=hardware.console.typed.extend, typed=hardware.console.typed)


def drain(usb):
    received = b""
    while usb.typed:
        received += usb.link.receive()
    return received


def plain_line(piece):
    return b"#" + base64.b64encode(piece) + b"\n"


def whole_line(piece):
    return b"#\x1f" + base64.b64encode(piece).ljust(61, b".") + b"\n"


@pytest.mark.parametrize("bytes_per_second", [850_000, 11_000])
@given(lines=st.lists(st.tuples(st.sampled_from([plain_line, whole_line]), st.binary(max_size=45))))
def test_both_kinds_of_line_carry_any_bytes(bytes_per_second, lines):
    usb = cable(bytes_per_second)
    usb.type(b"".join(line(piece) for line, piece in lines))
    assert drain(usb) == b"".join(piece for _, piece in lines)


@pytest.mark.parametrize("typed", [b"#", b"\x1f", b"# hello", b"help()\r", b"#abcde\n", b"x" * 1000])
def test_typing_at_the_console_neither_blocks_nor_spoils_the_next_line(typed):
    usb = cable(850_000)
    usb.type(typed)
    drain(usb)
    usb.type(whole_line(b"\x03\x04"))
    assert drain(usb) == b"\x03\x04"


def test_a_uart_console_does_not_wait_for_the_end_of_a_line_that_was_cut():
    usb = cable(11_000)
    usb.type(whole_line(b"lost")[:5])
    assert drain(usb) == b""
    usb.type(whole_line(b"next"))
    assert drain(usb) == b"next"
