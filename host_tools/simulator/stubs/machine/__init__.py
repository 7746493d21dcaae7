"""`machine`. Each of its classes comes from the module here that has its name in lower case."""

from typing import Any

from host_tools.plugins import optional_module
from host_tools.simulator.hardware import Hardware, Reset


class _Registers:
    """`mem32`, for the watchdog's scratch registers and those that a stub has put into `hardware.devices`."""

    def __init__(self, hardware: Hardware) -> None:
        self._devices, self._retained = hardware.devices, hardware.retained
        watchdog = 0x400D8000 if "RP2350" in hardware.machine_name else 0x40058000
        self._scratch = range(watchdog + 0x0C, watchdog + 0x2C, 4) if hardware.port == "rp2" else range(0)

    def __getitem__(self, address: int) -> int:
        if address not in self._scratch:
            raise KeyError(f"the register at {address:#x} is not modelled")
        return self._retained.get(address, 0)

    def __setitem__(self, address: int, value: int) -> None:
        if address in self._scratch:
            self._retained[address] = value
        else:
            self._devices["register", address](value)


class _Machine:
    def __init__(self, hardware: Hardware) -> None:
        self._hardware = hardware
        self.mem32 = _Registers(hardware)

    def __getattr__(self, name: str) -> Any:
        stub = optional_module(f"{__name__}.{name.lower()}") if name[0].isupper() else None
        if stub is None:
            raise AttributeError(f"module 'machine' has no attribute '{name}'")
        setattr(self, name, stub.build(self._hardware))
        return getattr(self, name)

    def freq(self) -> int:
        return self._hardware.cpu_hz

    def unique_id(self) -> bytes:
        return b"simulate"

    def reset(self) -> None:
        raise Reset

    def disable_irq(self) -> int:
        """Nothing to do: simulated interrupts come only while the firmware waits."""
        return 0

    def enable_irq(self, state: int) -> None:
        pass


def build(hardware: Hardware) -> _Machine:
    return _Machine(hardware)
