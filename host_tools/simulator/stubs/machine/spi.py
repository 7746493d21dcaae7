"""`machine.SPI`. It leaves chip select to the caller, and fails if that stays low between words."""

from typing import Any

from host_tools.simulator.hardware import Hardware
from host_tools.simulator.intan.chip import ProtocolViolation


def build(hardware: Hardware) -> type:
    class SPI:
        MSB = 0

        def __init__(
            self,
            number: int,
            baudrate: int = 500_000,
            *,
            polarity: int = 0,
            phase: int = 0,
            bits: int = 8,
            firstbit: int = MSB,
            sck: Any,
            mosi: Any,
            miso: Any,
        ) -> None:
            if number not in ((0, 1) if hardware.port == "rp2" else (1, 2)):
                raise ValueError(f"SPI({number}) doesn't exist")
            self._pins = (sck.number, mosi.number, miso.number)
            self._is_mode_0 = (polarity, phase, bits, firstbit) == (0, 0, 8, SPI.MSB)
            self._baudrate = baudrate
            self._is_open = True
            self._used_select: Any = None

        def write_readinto(self, sent: Any, received: Any) -> None:
            if not self._is_open:
                raise OSError("transfer on deinitialized SPI")
            if len(sent) != len(received):
                raise ValueError("buffers must be the same length")
            received[:] = self._exchange(int.from_bytes(sent), 8 * len(sent)).to_bytes(len(sent))

        def write(self, sent: Any) -> None:
            self.write_readinto(sent, bytearray(len(sent)))

        def deinit(self) -> None:
            self._is_open = False

        def _exchange(self, command: int, bits: int) -> int:
            headstage = hardware.devices.get(("spi", self._pins[0]))
            if headstage is None or headstage.pins[:3] != self._pins:
                return (1 << bits) - 1
            selects = [hardware.pin(headstage.pins.cs + chip) for chip in range(len(headstage.chips))]
            chosen = [chip for chip, pin in enumerate(selects) if pin.is_output and not pin.level]
            if not chosen:
                return (1 << bits) - 1
            if len(chosen) > 1 or self._used_select is not None:
                raise ProtocolViolation("CS must rise after every word, and select one chip at a time")
            if not self._is_mode_0 or 0.5e9 / self._baudrate < headstage.chips[0].timing.pulse:
                raise ProtocolViolation("the chip takes SPI mode 0, most significant bit first, up to 25 MHz")
            self._used_select = selects[chosen[0]]
            self._used_select.listeners.append(self._on_deselect)
            return headstage.exchange(chosen[0], command, hardware.clock.now_ns, bits, False, keeps_time=True)

        def _on_deselect(self, level: int) -> None:
            self._used_select.listeners.remove(self._on_deselect)
            self._used_select = None

    return SPI
