"""The `fitted` predictor's kernel. `taps` describes the rows that it works through."""

# Viper cannot spell `-> None`, so a kernel with no result says `-> object`.
# mypy: disable-error-code="return"

import micropython
from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr16, ptr32

# The job, in the words before the first row.
_FIRST = const(0)
_STOP = const(1)
_RESIDUALS = const(2)
_CURSOR = const(3)
_WINDOW = const(4)
_ROWS_END = const(5)
_ROWS = const(8)


# The history holds every step twice, a window apart, so that no tap has to wrap around.
@micropython.viper
def run(history: ptr16, rows: ptr32, samples: ptr16, out: ptr16) -> object:
    """Leave the folded residual of `samples[index]` at `out[rows[_RESIDUALS] + index]`."""
    index = rows[_FIRST]
    cursor = rows[_CURSOR]
    window = rows[_WINDOW]
    row = _ROWS
    while index < rows[_STOP]:
        total = rows[row]
        taps_end = row + 2 + (rows[row + 1] >> 2)
        row += 2
        while row < taps_end:
            tap = rows[row]
            row += 1
            if tap >> 16:
                step = history[cursor - 0x8000 + ((tap & 0xFFFF) >> 1)]
                total += ((step ^ 0x8000) - 0x8000) * (((tap >> 16 & 0xFFFF) ^ 0x8000) - 0x8000)
        control = rows[row]
        previous = rows[row + 1]
        total >>= control & 0xFF
        sample = samples[index]
        residual = sample - previous - total
        max_error = control >> 8 & 0xFF
        if max_error:
            predicted = ((previous & 0xFFFF) ^ 0x8000) + ((total & 0xFFFF) ^ 0x8000) - 0x8000
            predicted = 0 if predicted < 0 else 0xFFFF if predicted > 0xFFFF else predicted
            error = (sample ^ 0x8000) - predicted
            step = 2 * max_error + 1
            residual = (error + max_error) // step
            sample = predicted + residual * step
            sample = (0 if sample < 0 else 0xFFFF if sample > 0xFFFF else sample) ^ 0x8000
        rows[row + 1] = sample
        history[cursor] = sample - previous
        history[cursor - window] = sample - previous
        out[rows[_RESIDUALS] + index] = (residual << 1) ^ (0 - (residual >> 15 & 1))
        index += 1
        cursor += 1
        row += 2
        if row == rows[_ROWS_END]:
            row = _ROWS
            if cursor == 2 * window:
                cursor = window
    rows[_CURSOR] = cursor
