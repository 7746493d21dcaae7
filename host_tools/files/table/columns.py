"""Decides from their names and contents what a table's columns are."""

import re
from dataclasses import dataclass, field
from itertools import pairwise

from host_tools.files.table.sheet import Sheet, clock_seconds, is_missing, is_number
from host_tools.files.units import microvolts_per, plain_spelling

_SECONDS = {"s": 1.0, "sec": 1.0, "secs": 1.0, "second": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3}
_SECONDS |= {"milliseconds": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "min": 60.0}
_TIME = re.compile(
    r"t|times?|time ?stamps?|elapsed( time)?|zeit|temps|tiempo|tempo|tijd|tid|seconds?|secs?|ms"
)
_COUNTER = re.compile(r"|#|n|nr|no|index|idx|unnamed: 0|(sample|frame)s?( (index|number|no|nr))?")
_MARKERS = re.compile(r"(markers?|events?|triggers?|annotations?|labels?|comments?|notes?)( channel)?")
_BRACKETED_UNIT = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]")
_TRAILING_UNIT = re.compile(r"(.+?)\s*(?:[_/ ]| in )\s*([^\W\d_]+)")


@dataclass
class Columns:
    signals: list[int] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    # Empty where the file names none.
    units: list[str] = field(default_factory=list)
    markers: list[int] = field(default_factory=list)
    time: int | None = None
    # None where the file names none.
    time_unit_s: float | None = None
    counter: int | None = None
    ignored: list[str] = field(default_factory=list)
    why_ignored: str = ""


def _name_and_unit(heading: str) -> tuple[str, str]:
    if match := _BRACKETED_UNIT.fullmatch(heading):
        return match[1], match[2].strip()
    if match := _TRAILING_UNIT.fullmatch(heading):
        is_time = match[2].lower() in _SECONDS and _TIME.fullmatch(match[1].lower())
        if is_time or (len(match[2]) > 1 and microvolts_per(match[2])):
            return match[1], match[2]
    return heading, ""


def classify(sheet: Sheet) -> Columns:
    columns = Columns()
    has_header = any(sheet.names)
    for index, heading in enumerate(sheet.names):
        name, unit = _name_and_unit(heading)
        unit = unit or sheet.units[index]
        key = " ".join(name.lower().replace("_", " ").split())
        cells = [row[index] for row in sheet.sample if not is_missing(row[index])]
        numeric = 2 * sum(map(is_number, cells)) > len(cells)
        if _MARKERS.fullmatch(key) and not microvolts_per(unit):
            columns.markers.append(index)
        elif _TIME.fullmatch(key) and cells and columns.time is None and clock_seconds(cells[0]) is not None:
            columns.time, columns.time_unit_s = index, 1.0
        elif not numeric and (cells or not microvolts_per(unit)):
            columns.ignored += [heading or f"column {index + 1}"] * bool(heading or cells)
            if words := [cell for cell in cells if not is_number(cell)]:
                columns.why_ignored = (
                    columns.why_ignored or f" ({heading!r} has {words[0][:40]!r} for a number)"
                )
        elif _TIME.fullmatch(key) and not microvolts_per(unit):
            if columns.time is None:
                columns.time, columns.time_unit_s = index, _SECONDS.get(unit.lower() or key)
        elif has_header and _COUNTER.fullmatch(key) and not unit and _counts_up(cells):
            columns.counter = index
        else:
            columns.signals.append(index)
            columns.labels.append(name or f"ch{len(columns.signals)}")
            columns.units.append(plain_spelling(unit))
    return columns


def _counts_up(cells: list[str]) -> bool:
    """An amplifier's counts may stand under "sample" too, but they do not keep rising."""
    values = [float(cell) for cell in cells if re.fullmatch(r"\s*\d+(\.0*)?\s*", cell)]
    rises = sum(later > earlier for earlier, later in pairwise(values))
    return rises >= 0.9 * (len(cells) - 1)


def classify_openbci(sheet: Sheet) -> Columns:
    """The GUI writes a counter, the electrodes in µV, then other sensors. Old files have no header."""
    names = [name.lower() for name in sheet.names]
    signals = [index for index, name in enumerate(names) if name.startswith("exg")]
    labels = [sheet.names[index] for index in signals]
    if not signals:
        stated = re.search(r"number of channels\s*=\s*(\d+)", sheet.preamble, re.IGNORECASE)
        count = int(stated[1]) if stated else max(n for n in (1, 4, 8, 16) if n == 1 or n + 4 <= sheet.width)
        signals = list(range(1, min(count + 1, sheet.width)))
        labels = [f"EXG Channel {index - 1}" for index in signals]
    columns = Columns(signals, labels, ["uV"] * len(signals), counter=0)
    columns.markers = [index for index, name in enumerate(names) if _MARKERS.fullmatch(name)]
    columns.time = names.index("timestamp") if "timestamp" in names else None
    columns.ignored = [
        name
        for index, name in enumerate(sheet.names)
        if name.lower().startswith(("accel", "analog", "digital")) and index not in signals
    ]
    return columns
