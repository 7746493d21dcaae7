"""`os`. Its random bytes are truly random, since keys and boot identifiers rest on them."""

import os
from types import SimpleNamespace

from host_tools.simulator.hardware import Hardware


def build(hardware: Hardware) -> SimpleNamespace:
    return SimpleNamespace(urandom=os.urandom, listdir=lambda: list(hardware.files))
