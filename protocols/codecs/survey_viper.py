"""Finds one step that each channel can lean on, where no host has fitted anything better.

The candidates are the channel's own last step (source 0) and the present step of the channel
before it (source 1). The gain is a regression on the candidate's sign, which cannot overflow and
is not thrown by a spike.
"""

# Viper cannot spell `-> None`, so a kernel with no result says `-> object`.
# mypy: disable-error-code="return"

import micropython

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr16, ptr32


@micropython.viper
def run(samples: ptr16, state: ptr32, frames: int, channels: int) -> object:
    """Fill the state's columns 3 (source) and 4 (gain in eighths, plus 8)."""
    stop = frames * channels
    for channel in range(channels):
        best = -1
        for source in range(2 if channel else 1):
            distance = 1 if source else channels
            index = channel + channels
            sample = samples[index] ^ 0x8000
            other = samples[index - distance] ^ 0x8000
            agreement = 0
            total = 1
            index += channels
            while index < stop:
                step = 0 - sample
                other_step = 0 - other
                sample = samples[index] ^ 0x8000
                other = samples[index - distance] ^ 0x8000
                other_step += other
                if other_step > 0:
                    agreement += step + sample
                    total += other_step
                elif other_step:
                    agreement -= step + sample
                    total -= other_step
                index += channels
            strength = agreement if agreement > 0 else 0 - agreement
            if strength > best:
                best = strength
                gain = 8 if strength > total else (8 * strength + (total >> 1)) // total
                state[3 * channels + channel] = source
                state[4 * channels + channel] = 8 + gain if agreement > 0 else 8 - gain
