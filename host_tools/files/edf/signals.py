"""A stream's description as EDF signal headers, and back.

What EDF has no field for goes into the free text of the transducer field (`stream=lfp rate=31250/3
delay=0.012`) and of the prefilter field (`MaxError:2`).
"""

import re
from collections import Counter
from collections.abc import Sequence
from fractions import Fraction

from host_tools.files.edf.header import ANNOTATION_LABELS, Signal, eight_characters, to_ascii
from host_tools.files.units import plain_spelling
from host_tools.model import INT16_RANGE, StreamInfo

_LABEL_CHARACTERS = 16
_NAME_CHARACTERS = 20
_MAX_RATE_DENOMINATOR = 10**9
_DESCRIPTION = re.compile(r"stream=(\S+) rate=([1-9]\d*(?:/[1-9]\d*)?)(?: delay=(-?\d+\.?\d*))?")
_FILTERS = {"highpass_hz": "HP", "lowpass_hz": "LP", "notch_hz": "N"}
_SCALE_TOLERANCE = 1e-5


def _shortened(texts: Sequence[str], characters: int, taken: set[str]) -> list[str]:
    """ASCII of limited length, with a number added where two texts would become one."""
    shorts = [to_ascii(text).strip()[:characters].strip() or "unnamed" for text in texts]
    kept = {text for text, short in zip(texts, shorts, strict=True) if text == short} - taken
    taken = taken | kept
    result = []
    for text, short in zip(texts, shorts, strict=True):
        name, number = short, 1
        while text not in kept and name in taken:
            number += 1
            name = f"{short[: characters - len(str(number)) - 1]}~{number}"
        taken.add(name)
        result.append(name)
    return result


def fitted_labels(labels: Sequence[str]) -> list[str]:
    return _shortened(labels, _LABEL_CHARACTERS, set(ANNOTATION_LABELS.values()))


def renaming_remarks(given: Sequence[str], fitted: Sequence[str]) -> list[str]:
    renamed = [f"{old!r} is {new!r}" for old, new in zip(given, fitted, strict=True) if old != new]
    more = f", and {len(renamed) - 4} more" if len(renamed) > 4 else ""
    return [f"labels hold 16 ASCII characters: {', '.join(renamed[:4])}{more}"] if renamed else []


def stream_names(streams: Sequence[StreamInfo]) -> list[str]:
    """One word for each stream, no two alike."""
    names = [re.sub(r"\s", "_", stream.name) for stream in streams]
    counts = Counter(names)
    names = [f"{number}-{name}" if counts[name] > 1 else name for number, name in enumerate(names)]
    return _shortened(names, _NAME_CHARACTERS, set())


def describe(streams: Sequence[StreamInfo], samples: Sequence[int]) -> tuple[list[Signal], list[str]]:
    """The signals of all streams, given each one's samples per record, and what they could not keep."""
    given = [label for stream in streams for label in stream.labels]
    labels = fitted_labels(given)
    signals: list[Signal] = []
    scale_error = 0.0
    for stream, name, count in zip(streams, stream_names(streams), samples, strict=True):
        transducer = f"stream={name} rate={stream.rate.limit_denominator(_MAX_RATE_DENOMINATOR)}"
        if stream.delay_s:
            transducer += f" delay={stream.delay_s:.7f}".rstrip("0")
        prefilter = " ".join(
            [f"{word}:{hz:g}Hz" for key, word in _FILTERS.items() if (hz := getattr(stream, key))]
            + [f"MaxError:{stream.max_error}"] * bool(stream.max_error)
        )
        for unit, step, offset, (low, high) in zip(
            stream.units, stream.steps, stream.offsets, stream.ranges, strict=True
        ):
            low, high = (low, high) if low < high else INT16_RANGE
            ends = [low * step + offset, high * step + offset]
            bottom, top = (float(eight_characters(end)) for end in ends)
            span = abs(ends[1] - ends[0]) or 1
            scale_error = max(scale_error, abs(bottom - ends[0]) / span, abs(top - ends[1]) / span)
            top = top if top != bottom else float(eight_characters(bottom + abs(bottom) * 1e-3 + 1e-6))
            label = labels[len(signals)]
            signals.append(Signal(label, transducer, unit, bottom, top, low, high, prefilter, count))

    remarks = renaming_remarks(given, labels)
    if scale_error > _SCALE_TOLERANCE:
        remarks.append(f"ranges hold 8 characters: the scale is off by up to {scale_error:.1e} of the range")
    return signals, remarks


def stream_of(signals: Sequence[Signal], name: str, record_s: Fraction, ours: bool) -> StreamInfo:
    """The stream that signals of one rate make. `ours` says that the free text follows our convention."""
    first = signals[0]
    rate, delay_s = first.samples / record_s, 0.0
    if ours and (described := _DESCRIPTION.fullmatch(first.transducer)):
        name, rate, delay_s = described[1], Fraction(described[2]), float(described[3] or 0)
    steps, offsets = zip(*map(_scale, signals), strict=True)
    max_error = re.search(r"MaxError:(\d+)", first.prefilter)
    return StreamInfo(
        name=name,
        rate=rate,
        labels=tuple(signal.label for signal in signals),
        units=tuple(plain_spelling(signal.unit) for signal in signals),
        steps=steps,
        offsets=offsets,
        ranges=tuple(_range(signal) for signal in signals),
        delay_s=delay_s,
        highpass_hz=_corner(signals, "HP"),
        lowpass_hz=_corner(signals, "LP"),
        notch_hz=_corner(signals, "N"),
        max_error=int(max_error[1]) if max_error else 0,
    )


def has_scale(signal: Signal) -> bool:
    return signal.digital_min != signal.digital_max and signal.physical_min != signal.physical_max


def _scale(signal: Signal) -> tuple[float, float]:
    if not has_scale(signal):
        return 1.0, 0.0
    # In fractions, so that a step of 0.195 comes out as that and an offset of 0 as 0.
    bottom, top = Fraction(repr(signal.physical_min)), Fraction(repr(signal.physical_max))
    step = (top - bottom) / (signal.digital_max - signal.digital_min)
    return float(step), float(bottom - signal.digital_min * step)


def _range(signal: Signal) -> tuple[int, int]:
    low, high = sorted((signal.digital_min, signal.digital_max))
    return (low, high) if INT16_RANGE[0] <= low < high <= INT16_RANGE[1] else INT16_RANGE


def _corner(signals: Sequence[Signal], word: str) -> float | None:
    """A filter's frequency, if all signals state the same."""
    found = [
        re.search(rf"\b{word}: *(\d+\.?\d*(?:e[+-]\d\d)?) *(k?)", signal.prefilter) for signal in signals
    ]
    corners = {float(match[1]) * (1000 if match[2] else 1) if match else 0.0 for match in found}
    return corners.pop() or None if len(corners) == 1 else None
