"""Plans the free-running ADC's divider. It touches no hardware."""

from drivers.ratio import lowest_terms

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# The divider counts in 1/256 of a period of the 48 MHz ADC clock.
UNITS_PER_SECOND = 48_000_000 * 256
_LONGEST_DIVIDER = 65_536 * 256
# A conversion takes 96 clocks, and the divider needs a few more.
_MAX_CONVERSIONS_HZ = 480_000
_DEFAULT_RATE_HZ = 20_000


class AdcTiming:
    """The ADC goes round `pins` in rising order, `scans_per_frame` times a frame, and the first scan is kept.

    More than one scan is needed where the divider cannot go as slowly as asked.
    """

    step_v = 3.3 / 4096
    # The ADC's own offset lifts a grounded input by up to this much.
    lowest, highest = 24, 4095
    cycles_per_sample = 10

    def __init__(self, pins: "list[int]", rate_hz: "float | None") -> None:
        self.pins = sorted(pins)
        self._rate_hz = rate_hz or _DEFAULT_RATE_HZ
        self.shared_pin: int | None = None
        self._check_speed()
        frame_units = UNITS_PER_SECOND * 1000 // round(self._rate_hz * 1000)
        self.scans_per_frame = 1
        while frame_units > _LONGEST_DIVIDER * len(pins) * self.scans_per_frame:
            self.scans_per_frame *= 2
        # It divides evenly with one more pin too, so that `share` leaves the rate as it is.
        self._frame_units = frame_units - frame_units % (self.scans_per_frame * len(pins) * (len(pins) + 1))
        self.rate = lowest_terms(UNITS_PER_SECOND, self._frame_units)

    @property
    def divider(self) -> int:
        return self._frame_units // (self.scans_per_frame * len(self.pins))

    def share(self, gpio: int) -> "Any":
        """Scan one more pin, since `machine.ADC` would disturb the order of the others."""
        if gpio not in (26, 27, 28, 29):
            raise ValueError("GP%d has no ADC" % gpio)
        self.shared_pin = gpio
        self.pins = sorted(self.pins + [gpio])
        self._check_speed()
        return self

    def read_u16(self) -> int:
        """The shared pin's latest reading, as `machine.ADC` gives it."""
        raise NotImplementedError

    def _check_speed(self) -> None:
        if self._rate_hz * len(self.pins) > _MAX_CONVERSIONS_HZ:
            raise ValueError(
                "front_end.rate_hz is %g, but the ADC makes %d conversions a second: for %d pins, %d Hz"
                % (self._rate_hz, _MAX_CONVERSIONS_HZ, len(self.pins), _MAX_CONVERSIONS_HZ // len(self.pins))
            )
