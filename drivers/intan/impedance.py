"""The node's half of the impedance test: one electrode's answer to a sine. The host does the sums.

The test has its own sample rate and band, so it is the same whatever a recording would use. Its
frames are one step of the DAC and one conversion, and the ring holds a whole number of periods.
"""

from math import pi, sin

from micropython import const

from drivers.borrow import borrow
from drivers.ring import SampleRing, int16_buffer
from drivers.ticks import sleep_us, ticks_diff, ticks_ms
from drivers.word_bus import DISCARD

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.intan.front_end import Intan

_PERIOD_FRAMES = const(32)
_SETTLING_PERIODS = const(8)
_PERIODS = const(16)
_LOWEST_HZ = const(20)
_HIGHEST_HZ = const(4000)
_ATTEMPTS = const(3)
# picofarads: code
_CAPACITORS = {0.1: 0, 1: 1, 10: 3}


def serve(front_end: "Intan", request: "dict[str, Any]") -> "dict[str, Any]":
    """Without a `channel`, says what can be measured."""
    if front_end.is_sampling:
        raise ValueError("the node is recording; stop it before measuring impedances")
    highest_hz = min(_HIGHEST_HZ, front_end.bus.max_words_per_second // (2 * _PERIOD_FRAMES))
    is_differential = front_end.settings["chip"] == "rhd2216"
    if "channel" not in request:
        return {
            "channels": front_end.channels,
            "labels": front_end.info["labels"][: len(front_end.channels)],
            "differential": is_differential,
            "highest_hz": highest_hz,
        }
    channel, picofarads, hz = request["channel"], request.get("capacitor_pf"), request.get("frequency_hz")
    negative = request.get("negative", False)
    if type(channel) is not int or channel not in front_end.channels:
        raise ValueError("channel must be one of front_end.channels")
    if picofarads not in tuple(_CAPACITORS) or negative not in (False, is_differential):
        raise ValueError("capacitor_pf must be 0.1, 1 or 10, and only an rhd2216 has negative inputs")
    if not isinstance(hz, (int, float)) or not _LOWEST_HZ <= hz <= highest_hz:
        raise ValueError(
            "the test's frequency is %s Hz, but the %s offers %d to %d"
            % (hz, front_end.board.name, _LOWEST_HZ, highest_hz)
        )
    # A front end of its own, so that the one planned for recording keeps its pace.
    tester = type(front_end)(front_end.board, front_end.settings)
    try:
        return _measure(tester, channel, _CAPACITORS[picofarads], bool(negative), hz)
    finally:
        tester.stop()


def _measure(front_end: "Intan", channel: int, capacitor: int, negative: bool, hz: float) -> "dict[str, Any]":
    bus = front_end.bus
    numerator, denominator = bus.pace(2, hz * _PERIOD_FRAMES)
    front_end.words_per_second = bus.peak_words_per_second
    # The upper edge removes the images of the DAC's staircase, and the lower one lets it settle quickly.
    band = borrow("drivers.intan.analog").Band(hz / 10, 5 * hz, 0, 0)
    setup = borrow("drivers.intan.setup").Setup(front_end, band)
    setup.wake()
    chip, number = divmod(channel, front_end.amplifiers)
    front_end.ask(chip, setup.family.impedance_commands(front_end, number, capacitor, negative))
    codes = [128 + round(127 * sin(2 * pi * step / _PERIOD_FRAMES)) for step in range(_PERIOD_FRAMES)]
    convert = (chip, front_end.convert(number % 32), front_end.sample_keep)
    ring = _sample(
        front_end,
        [[(chip, front_end.write(front_end.check_register, code), DISCARD), convert] for code in codes],
        hz,
    )
    setup.identify(chip)
    first, stride = int(number >= 32), ring.stride
    words = range(first, len(ring.samples), stride)
    wave = [0] * _PERIOD_FRAMES
    for word in words:
        wave[word // stride % _PERIOD_FRAMES] += ring.samples[word]
    return {
        "frequency_hz": numerator / denominator / _PERIOD_FRAMES,
        # One period of the DAC, and of the amplifier's mean output in counts.
        "codes": codes,
        "wave": [total / _PERIODS for total in wave],
        "peak": max(abs(ring.samples[word]) for word in words),
        # From sample k to the moment at which the DAC takes code k, in frames.
        "dac_delay": 0 if bus.in_bursts else 0.5,
        "band_hz": [band.lower_hz, band.upper_hz],
        "input_pf": setup.family.INPUT_PF,
    }


def _sample(front_end: "Intan", frames: "list[Any]", hz: float) -> SampleRing:
    """A ring that is full of the steady state, wherever in it sampling stopped."""
    bus, stride = front_end.bus, front_end.bus.wires.reply_words
    memory = int16_buffer(_PERIODS * _PERIOD_FRAMES * stride)
    needed = (_SETTLING_PERIODS + _PERIODS) * _PERIOD_FRAMES
    longest_ms = 100 + int(2000 * (_SETTLING_PERIODS + _PERIODS) / hz)
    for _ in range(_ATTEMPTS):
        ring = SampleRing(memory, stride, len(memory) // stride // 8)
        started_ms = ticks_ms()
        bus.start(ring, [], frames)
        while bus.position() < needed and ticks_diff(ticks_ms(), started_ms) < longest_ms + 200:
            sleep_us(2000)
        bus.stop()
        if ring.written >= needed and not ring.missed_frames:
            return ring
    raise OSError("the board could not keep the impedance test's pace; try a lower frequency")
