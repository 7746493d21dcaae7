"""Intan's RHD2132, RHD2216 and RHD2164 amplifiers, one or two of a kind. `drivers.intan` does the work."""

from micropython import const

from drivers.intan.front_end import KEYS as SHARED_KEYS
from drivers.intan.front_end import Intan
from drivers.intan.ring import CHECK_VALUE

TYPE_CHECKING = False
if TYPE_CHECKING:
    from drivers.intan.front_end import Errand

KEYS = dict(SHARED_KEYS, aux=(None, object), sensors_s=(None, float, 1, 86_400))

_SUPPLY_CHANNEL = const(48)
_TEMPERATURE_CHANNEL = const(49)
_USUAL_SENSORS_S = const(10)


class Rhd(Intan):
    family = "drivers.intan.rhd_registers"
    command_bits = 16
    idle_command = 0xFF00
    check_register = 6

    def routine(self) -> "Errand":
        """Read each chip's supply, at 74.8 µV a count, and its temperature, at 98.9 counts a kelvin."""
        while True:
            volts, celsius, is_sound = [], [], True
            for chip in range(self.chips):
                volts.append(round((yield chip, self.convert(_SUPPLY_CHANNEL)) * 74.8e-6, 3))
                difference = 0
                # The sensor steps through four internal settings, whose mean is the reading.
                for _ in range(4):
                    for switches, sign in ((0x06, 0), (0x0E, 0), (0x1E, -1), (0x16, 1)):
                        yield chip, self.write(3, switches)
                        if sign:
                            difference += sign * (yield chip, self.convert(_TEMPERATURE_CHANNEL))
                yield chip, self.write(3, 0x02)
                celsius.append(round(difference / (4 * 98.9) - 273.15, 1))
                # A chip may have gone missing since the last block was read.
                is_sound &= (yield chip, self.read_register(self.check_register)) == CHECK_VALUE
            interval_s = self.settings["sensors_s"]
            if is_sound:
                self.readings = {"chip_supply_v": volts, "chip_temperature_c": celsius}
                if interval_s:
                    self.report("chip-sensors", supply_v=volts, temperature_c=celsius)
            yield int(1000 * (interval_s or _USUAL_SENSORS_S))


create = Rhd
