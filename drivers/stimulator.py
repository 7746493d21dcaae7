"""What every stimulator offers to the closed loop.

A driver module has `create(board, settings, front_end)`, which gets the `stim` settings and returns
a `Stimulator`. Creating one touches no hardware, and raises ValueError where the board or the front
end cannot pace it. A driver knows nothing of safety limits. It promises two things: hardware times
every phase, and a train ends by itself unless `refresh` keeps being called.
"""

from micropython import const

# A train outlives a `refresh` by at least the first time, and no current flows after the second.
LEASE_MS = const(60)
OUTPUT_ENDS_MS = const(95)


class Pulse:
    """What one contact delivers once every `period_us`: a phase, a gap, and a phase that reverses it."""

    def __init__(
        self,
        channel: int,
        amplitude_ua: float,
        phase_us: float,
        period_us: float,
        gap_us: float = 0,
        anodic_first: bool = False,
    ) -> None:
        self.channel = channel
        self.amplitude_ua = amplitude_ua
        self.phase_us = phase_us
        self.period_us = period_us
        self.gap_us = gap_us
        self.anodic_first = anodic_first
        # The second phase. A driver whose rounding makes it differ from the first says so here.
        self.reverse_ua = amplitude_ua
        self.reverse_us = phase_us

    def charge_nc(self) -> float:
        return self.amplitude_ua * self.phase_us / 1000

    def length_us(self) -> float:
        return self.phase_us + self.gap_us + self.reverse_us


def steps_within(value: float, step: float) -> int:
    """The most whole steps that do not exceed `value`, allowing for single-precision error."""
    return int(value / step * 1.0000005)


def steps_covering(value: float, step: float) -> int:
    """The fewest whole steps that reach `value`, allowing for single-precision error."""
    steps = int(value / step)
    return steps if steps * step * 1.0000005 >= value else steps + 1


class Stimulator:
    # The device's own limits. `max_current_ua` is None if it is not the source of the current.
    channels = 1
    max_current_ua: "float | None" = None
    max_rate_hz = 0.0
    # Whether it only works while the front end samples.
    needs_sampling = False
    # The longest time from `start` to the first edge, and from any later pulse's turn to its edge.
    start_delay_us = 0
    # How often a detector in the interrupt should look. One that costs the main loop more asks for longer.
    watch_every_us = 400
    # From a pulse's last edge to the end of charge recovery and amplifier settling.
    recovery_us = 0
    # Once a train is over: the pulses that it left out because it had missed their turn.
    skipped = 0

    def fit(self, wanted: "list[Pulse]") -> "list[Pulse]":
        """What the device would deliver for these pulses, in the same order. Touches no hardware.

        Amplitudes and phases are rounded down and periods up, so the charge never grows. What
        cannot be met in that way raises ValueError, with the value, the limit and what would fit.
        """
        raise NotImplementedError

    def enable(self) -> None:
        """Take the hardware and make stimulation possible. No current flows yet."""
        raise NotImplementedError

    def load(self, pulses: "list[Pulse]") -> None:
        """Prepare what `fit` returned for any number of trains. Only when enabled and not running."""
        raise NotImplementedError

    def catch_up(self) -> bool:
        """Do a few milliseconds of the work that `enable` and `load` left. True once `start` may follow."""
        return True

    def start(self, count: int, stale_ms: int) -> None:
        """Hard interrupt: begin `count` periods of the first loaded pulse, from 1 to 2**30 - 1.

        Only when loaded and not running. The lease counts from `stale_ms` ago, less than LEASE_MS,
        when the main loop was last seen alive: interrupts go on after Python has hung.
        """
        raise NotImplementedError

    def refresh(self) -> None:
        """Renew the lease. Called on every turn of the main loop; a train that has expired stays ended."""
        raise NotImplementedError

    def stop(self) -> None:
        """Begin no further pulse. One that has begun is completed, so that it stays balanced."""
        raise NotImplementedError

    def running(self) -> bool:
        """True from `start` until the last pulse is over and `load` or `start` may be called again."""
        raise NotImplementedError

    def delivered(self) -> int:
        """The pulses that the latest train began, once it is over. Never an underestimate."""
        raise NotImplementedError

    def fault(self) -> "str | None":
        """What went wrong since the last call, in one word such as "compliance"."""
        return None

    def disable(self) -> None:
        """Stop, wait for a pulse that has begun, and leave the hardware safe and free. Safe to repeat."""
        raise NotImplementedError
