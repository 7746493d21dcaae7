"""`machine.PWM` as a clock. Its edges are not simulated: `devices["pwm", gpio]` holds its frequency."""

from typing import Any

from host_tools.simulator.hardware import Hardware


def build(hardware: Hardware) -> type:
    class PWM:
        def __init__(self, pin: Any, *, freq: int, duty_u16: int) -> None:
            self._key = ("pwm", pin.number)
            hardware.devices[self._key] = freq if 0 < duty_u16 < 65535 else 0
            hardware.on_close.append(self.deinit)

        def deinit(self) -> None:
            hardware.devices.pop(self._key, None)

    return PWM
