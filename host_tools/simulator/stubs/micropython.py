"""`micropython`. The heap cannot be locked here; the unix port and the emulator test allocation."""

from types import SimpleNamespace
from typing import Any

from host_tools.simulator.hardware import Hardware
from host_tools.simulator.viper import Kernel


def build(hardware: Hardware) -> SimpleNamespace:
    def schedule(function: Any, argument: Any) -> None:
        if not hardware.interrupt(function, argument):
            raise RuntimeError("schedule queue full")

    return SimpleNamespace(
        const=lambda value: value,
        native=lambda function: function,
        viper=Kernel,
        schedule=schedule,
        kbd_intr=lambda character: None,
        alloc_emergency_exception_buf=lambda size: None,
    )
