"""`struct`, whose `s` takes the bytes of any buffer, as MicroPython's does."""

import struct
from types import SimpleNamespace
from typing import Any

from host_tools.simulator.hardware import Hardware


def _pack_into(layout: str, buffer: Any, offset: int, *values: Any) -> None:
    if layout[-1] == "s":
        values = tuple(bytes(value) if isinstance(value, memoryview) else value for value in values)
    struct.pack_into(layout, buffer, offset, *values)


def build(hardware: Hardware) -> SimpleNamespace:
    return SimpleNamespace(
        calcsize=struct.calcsize,
        pack=struct.pack,
        pack_into=_pack_into,
        unpack=struct.unpack,
        unpack_from=struct.unpack_from,
    )
