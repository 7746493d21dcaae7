"""Events and gaps as EDF+ annotations, and back.

An event's first annotation is its plain name, so that other programs can select by it: a marker's text, or
the kind, with `@@channel` as MNE spells it. Its other fields follow as a second one, `↳{json}`. Text that is
too long for one annotation goes on in further ones that start with `⋯`. Control characters, which would
break the file, appear as their Unicode pictures (`␊`), and `␦` makes the next character an ordinary one.
"""

import copy
import json
import re
import struct
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from tempfile import SpooledTemporaryFile
from typing import Any, NamedTuple

from host_tools.files.edf.header import decode_text
from host_tools.model import Event

TICKS_PER_S = 10_000_000
# EDFlib, and so pyedflib, cuts longer texts.
MAX_TEXT_BYTES = 500
# The most that an onset, a duration and the separators take.
OVERHEAD_BYTES = 40
PADDING = "BAD_padding"
GAP_PATTERN = re.compile(r"BAD_gap (?P<cause>.*) \((?P<frames>\d{1,15}) samples(?: of (?P<stream>\S+))?\)")
PADDING_PATTERN = re.compile(rf"{PADDING}(?: of (?P<stream>\S+))?")

_FIELDS, _CONTINUED, _QUOTE = "↳", "⋯", "␦"
_PICTURES = 0x2400
_SPECIAL = re.compile(
    f"[\0-\x1f␀-␟{_FIELDS}{_CONTINUED}{_QUOTE}]|@(?=@|\\Z)|(?<=@)@|^B(?=AD_gap |AD_padding)"
)
_ESCAPED = re.compile(f"{_QUOTE}.|[␀-␟]")
_NAME = re.compile(f"^(?:{_QUOTE}.|(?!@@).)*", re.DOTALL)
_LIST = re.compile(
    rb"([+-]\d{1,12}(?:\.\d{0,30})?)(?:\x15(\d{1,12}(?:\.\d{0,30})?)?)?\x14(.*)\x14", re.DOTALL
)


class Annotation(NamedTuple):
    onset_s: Fraction
    duration_s: Fraction
    text: str


def escape(text: str) -> str:
    return _SPECIAL.sub(lambda m: chr(_PICTURES + ord(m[0])) if m[0] < " " else _QUOTE + m[0], text)


def unescape(text: str) -> str:
    return _ESCAPED.sub(lambda m: m[0][1:] or chr(ord(m[0]) - _PICTURES), text)


def gap_text(cause: str, frames: int, stream_name: str | None) -> str:
    return f"BAD_gap {escape(cause[:80])} ({frames} samples{f' of {stream_name}' if stream_name else ''})"


def event_texts(event: Event) -> Iterator[bytes]:
    """The texts of an event's annotations."""
    # Spikes are too many for more than their times, and a marker's host time says no more than its onset.
    fields = {} if event.kind == "spike" else dict(event.fields)
    fields.pop("host_time_s", None)
    text = fields.get("text")
    name = fields.pop("text") if event.kind == "marker" and isinstance(text, str) and text else event.kind
    yield from _pieces(escape(name or "event") + (f"@@{escape(event.channel)}" if event.channel else ""))
    if fields:
        yield from _pieces(_FIELDS + escape(json.dumps(fields, ensure_ascii=False, separators=(",", ":"))))


def _pieces(text: str) -> Iterator[bytes]:
    raw = text.encode(errors="backslashreplace")
    while len(raw) > MAX_TEXT_BYTES:
        piece = raw[:MAX_TEXT_BYTES].decode(errors="ignore").encode()
        yield piece
        raw = _CONTINUED.encode() + raw[len(piece) :]
    yield raw


def foreign_event(annotation: Annotation, labels: Collection[str]) -> Event:
    """The event for an annotation that another program wrote."""
    onset_s, duration_s, text = annotation
    name, separator, channel = text.rpartition("@@")
    if separator and channel in labels:
        return Event(name, onset_s, duration_s, channel)
    return Event(text, onset_s, duration_s)


class EventAssembler:
    """Puts the annotations of `event_texts` together again. An event is whole once the next begins."""

    def __init__(self) -> None:
        self._first: Annotation | None = None
        self._texts: list[str] = []

    def add(self, annotation: Annotation) -> Iterator[Event]:
        text = annotation.text
        if self._first and text.startswith(_CONTINUED):
            self._texts[-1] += text[1:]
        elif self._first and text.startswith(_FIELDS):
            self._texts.append(text[1:])
        else:
            yield from self.finish()
            self._first, self._texts = annotation, [text]

    def finish(self) -> Iterator[Event]:
        if self._first is None:
            return
        name = _NAME.findall(self._texts[0])[0]
        channel = self._texts[0][len(name) + len("@@") :]
        event = Event(unescape(name), *self._first[:2], unescape(channel) or None)
        self._first = None
        yield replace(event, fields=_fields(unescape(self._texts[1]))) if self._texts[1:] else event


def _fields(text: str) -> dict[str, Any]:
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError):
        return {"text": text}


def _seconds(ticks: int) -> bytes:
    """From integers, because floats lose digits late in a long recording."""
    return (b"%d.%07d" % divmod(ticks, TICKS_PER_S)).rstrip(b"0").rstrip(b".")


def encode(onset_ticks: int, duration_ticks: int, text: bytes) -> bytes:
    """One time-stamped annotation list. With no text, it is the one that states a record's time."""
    duration = b"\x15" + _seconds(duration_ticks) if duration_ticks > 0 else b""
    sign = b"-" if onset_ticks < 0 else b"+"
    return sign + _seconds(abs(onset_ticks)) + duration + b"\x14" + text + b"\x14\0"


def decode(raw: bytes) -> tuple[list[Annotation], int]:
    """A record's annotations, its time stamp (without text) first, and how many lists were unreadable."""
    annotations, damaged = [], 0
    for entry in filter(None, raw.rstrip(b"\0").split(b"\0")):
        if match := _LIST.fullmatch(entry):
            onset_s, duration_s = Fraction(match[1].decode()), Fraction((match[2] or b"0").decode())
            annotations += [Annotation(onset_s, duration_s, decode_text(t)) for t in match[3].split(b"\x14")]
        else:
            damaged += 1
    return annotations, damaged


class Waiting(NamedTuple):
    """An annotation in true time from the file's first sample, on the clock of one stream."""

    stream: int
    onset_ticks: int
    duration_ticks: int
    text: bytes


class AnnotationQueue:
    """Annotations that wait for room in a record. It lives on disk, and remembers all for a second pass."""

    _ENTRY = struct.Struct("<HqqH")

    def __init__(self) -> None:
        self.total_bytes = self.waiting_bytes = self.longest_bytes = 0
        self._spool = SpooledTemporaryFile(1 << 18)  # noqa: SIM115
        self._position = 0

    def put(self, stream: int, onset_s: Fraction, duration_s: Fraction, texts: Iterable[bytes]) -> None:
        onset_ticks, duration_ticks = round(onset_s * TICKS_PER_S), round(duration_s * TICKS_PER_S)
        self._spool.seek(0, 2)
        for text in texts:
            self._spool.write(self._ENTRY.pack(stream, onset_ticks, duration_ticks, len(text)) + text)
            self.total_bytes += len(text) + OVERHEAD_BYTES
            self.waiting_bytes += len(text) + OVERHEAD_BYTES
            self.longest_bytes = max(self.longest_bytes, len(text) + OVERHEAD_BYTES)
            duration_ticks = 0

    def peek(self) -> Waiting | None:
        if not self.waiting_bytes:
            return None
        self._spool.seek(self._position)
        stream, onset_ticks, duration_ticks, length = self._ENTRY.unpack(self._spool.read(self._ENTRY.size))
        return Waiting(stream, onset_ticks, duration_ticks, self._spool.read(length))

    def drop(self, peeked: Waiting) -> None:
        self._position += self._ENTRY.size + len(peeked.text)
        self.waiting_bytes -= len(peeked.text) + OVERHEAD_BYTES

    def replay(self) -> "AnnotationQueue":
        """A second view of the finished queue, in which everything waits again."""
        again = copy.copy(self)
        again.waiting_bytes, again._position = self.total_bytes, 0
        return again

    def close(self) -> None:
        self._spool.close()
