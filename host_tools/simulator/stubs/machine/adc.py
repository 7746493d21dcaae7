"""`machine.ADC`: 12 bits over 3.3 V."""

from typing import Any

from host_tools.simulator.hardware import Hardware

_ADC_PINS = {"esp32": (0, 2, 4, *range(12, 16), *range(25, 28), *range(32, 40)), "esp32-s3": range(1, 21)}
_RP2_ADC_PINS = range(26, 30)
_FULL_SCALE_V = 3.3


def build(hardware: Hardware) -> type:
    class ADC:
        def __init__(self, pin: Any, **options: Any) -> None:
            number = getattr(pin, "number", pin)
            if number not in _ADC_PINS.get(hardware.board_name, _RP2_ADC_PINS):
                raise ValueError("Pin doesn't have ADC capabilities")
            if options and hardware.port == "rp2":
                raise TypeError("function doesn't take keyword arguments")
            self._state = hardware.pin(number)

        def read_u16(self) -> int:
            volts = self._state.volts() if callable(self._state.volts) else self._state.volts
            code = min(max(int(volts / _FULL_SCALE_V * 4096), 0), 4095)
            return code << 4 | code >> 8

        if hardware.port == "esp32":
            ATTN_11DB = 3

            def read_uv(self) -> int:
                return round(self.read_u16() / 65535 * _FULL_SCALE_V * 1e6)

    return ADC
