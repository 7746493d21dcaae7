"""Checks an Intan front end's settings, and works out its wires, its pace and its description."""

from drivers.borrow import borrow
from drivers.front_end import chosen_channels
from drivers.word_bus import Wires

TYPE_CHECKING = False
if TYPE_CHECKING:
    from drivers.intan.front_end import Intan

# name: (amplifiers, most chips)
_CHIPS = {"rhd2132": (32, 2), "rhd2216": (16, 2), "rhd2164": (64, 2), "rhs2116": (16, 1)}
_MICROVOLTS_PER_COUNT = 0.195
_AUX_VOLTS_PER_COUNT = 37.4e-6
_USUAL_RATES_HZ = (1000, 500, 250, 200, 100)
# A stimulus changes only at a free slot. These counts divide the clock, and keep the frames small.
_TICK_CHOICES = (50, 40, 25, 20, 10, 8, 5, 4, 2, 1, 0)
_MOST_TICKS_PER_SECOND = 100_000

_PIN_KEYS = ("sclk_pin", "mosi_pin", "miso_pin", "cs_pin")
# The default for each key, and a mask of the pins that can drive and serve no flash, radio or console.
_PINS = {"esp32": ((18, 23, 19, 21), 0x30EEFF035), "esp32-s3": ((12, 11, 13, 9), 0x1E7FE0027FFFF)}
_PICO_PINS = ((2, 3, 4, 5), 0x1C7FFFFF)


def plan(front_end: "Intan") -> None:
    _choose_inputs(front_end)
    pins = front_end.pins = _choose_pins(front_end)
    wires = Wires(
        pins[0], pins[1], pins[2], list(pins[3:]), front_end.command_bits, front_end.amplifiers == 64
    )
    front_end.bus = front_end.board.peripheral("word_bus").Bus(front_end.board, wires)
    _describe(front_end, _choose_rate(front_end))


def _choose_inputs(front_end: "Intan") -> None:
    settings = front_end.settings
    name = settings["chip"]
    amplifiers, most_chips = _CHIPS[name]
    choice = amplifiers if settings["channels"] is None else settings["channels"]
    channels = chosen_channels(
        choice, most_chips * amplifiers, name if most_chips == 1 else "a pair of " + name
    )
    aux = settings.get("aux") or []
    if type(aux) is int and 0 < aux <= 3:
        aux = [1, 2, 3][:aux]
    if type(aux) is not list or not all(
        type(each) is int and 0 < each <= 3 and aux.count(each) == 1 for each in aux
    ):
        raise ValueError("front_end.aux is %s, but must count or list some of the inputs 1, 2 and 3" % (aux,))
    front_end.amplifiers, front_end.channels, front_end.aux = amplifiers, channels, aux
    front_end.chips = max(channels) // amplifiers + 1
    front_end.inputs = [[] for _ in range(front_end.chips)]
    for channel in channels:
        # One command converts two of an RHD2164's amplifiers, 32 apart.
        inputs, number = front_end.inputs[channel // amplifiers], channel % amplifiers % 32
        if number not in inputs:
            inputs.append(number)
    front_end.inputs[0] += [31 + number for number in aux]


def _choose_pins(front_end: "Intan") -> "tuple[int, ...]":
    settings, board_name = front_end.settings, front_end.board.name
    defaults, usable = _PINS.get(board_name, _PICO_PINS)
    pins = [default if settings[key] is None else settings[key] for key, default in zip(_PIN_KEYS, defaults)]
    names = ["front_end." + key for key in _PIN_KEYS]
    if front_end.chips == 2:
        pins.append(pins[-1] + 1)
        names.append("the second chip's CS (front_end.cs_pin + 1)")
    for index, pin in enumerate(pins):
        if not usable >> pin & 1:
            free = " ".join(str(each) for each in range(49) if usable >> each & 1)
            raise ValueError("%s is %d, but the %s offers %s" % (names[index], pin, board_name, free))
        if pins.index(pin) != index:
            raise ValueError("%s and %s are both %d" % (names[pins.index(pin)], names[index], pin))
    return tuple(pins)


def _choose_rate(front_end: "Intan") -> "list[int]":
    bus, wanted_hz = front_end.bus, front_end.settings["rate_hz"]
    # See `frame`: two more words for each chip, and in a burst two more to fetch their replies.
    least_words = sum(len(inputs) + (4 if bus.in_bursts else 2) for inputs in front_end.inputs)
    can_stimulate = front_end.command_bits == 32 and not bus.in_bursts
    for rate_hz in (wanted_hz,) if wanted_hz else _USUAL_RATES_HZ:
        for ticks in _TICK_CHOICES if can_stimulate else (0,):
            words = (1 - -least_words // ticks) * ticks if ticks else least_words
            if words * rate_hz <= bus.max_words_per_second and ticks * rate_hz <= _MOST_TICKS_PER_SECOND:
                rate = bus.pace(words, rate_hz, ticks or 1)
                front_end.ticks, front_end.rate_hz = ticks, rate[0] / rate[1]
                front_end.words_per_second = bus.peak_words_per_second
                front_end.cycles_per_sample = _cycles_per_sample(front_end, words)
                return rate
    raise ValueError(
        "front_end.rate_hz is %g, but the %s's bus carries %d words a second, and these channels take %d a "
        "frame; %d Hz or fewer channels would fit"
        % (rate_hz, front_end.board.name, bus.max_words_per_second, words, bus.max_words_per_second // words)
    )


def _cycles_per_sample(front_end: "Intan", words: int) -> int:
    """From benchmarks/intan.py: copying, a share of each block and interrupt, and each frame's work."""
    count = len(front_end.channels) + len(front_end.aux)
    in_rows = (
        front_end.channels == list(range(count)) and not count % 8 and front_end.bus.wires.reply_words == 1
    )
    copying = (3 if in_rows else 10) if front_end.board.has_thumb else 60
    frame = 45 * (front_end.chips + len(front_end.aux)) + words * front_end.bus.cycles_per_word
    return copying + 9 + frame // count


def _describe(front_end: "Intan", rate: "list[int]") -> None:
    band = borrow("drivers.intan.analog").recording_band(front_end)
    per_chip, count, aux = front_end.amplifiers, len(front_end.channels), len(front_end.aux)
    labels = ["%s-%03d" % ("AB"[channel // per_chip], channel % per_chip) for channel in front_end.channels]
    front_end.info = info = {
        "rate": rate,
        "labels": labels + ["A-AUX%d" % number for number in front_end.aux],
        "unit": "uV",
        "step": _MICROVOLTS_PER_COUNT,
        "highpass_hz": float("%.3g" % max(band.lower_hz, band.dsp_hz)),
        "lowpass_hz": float("%.4g" % band.upper_hz),
    }
    if aux:
        info["unit"] = ["uV"] * count + ["V"] * aux
        info["step"] = [_MICROVOLTS_PER_COUNT] * count + [_AUX_VOLTS_PER_COUNT] * aux
        info["offset"] = [0] * count + [32768 * _AUX_VOLTS_PER_COUNT] * aux
