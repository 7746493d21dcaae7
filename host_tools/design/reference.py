"""Which channel is subtracted from which, for the `filter` section and the detectors behind it."""

import difflib
import json
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

from host_tools.errors import InputError
from host_tools.model import INT16_RANGE, StreamInfo

# In place of the column to subtract, as in `firmware.filters.reference`.
AVERAGE = -1


def column_of(setting: str, channel: Any, labels: tuple[str, ...]) -> int:
    """A channel given by its label, or by its place among those recorded."""
    if type(channel) is int and 0 <= channel < len(labels):
        return channel
    if channel in labels:
        return labels.index(channel)
    nearest = difflib.get_close_matches(str(channel), labels, 1) if isinstance(channel, str) else []
    advice = f"did you mean {nearest[0]}?" if nearest else f"the labels run from {labels[0]} to {labels[-1]}"
    raise InputError(
        f"{setting} names {json.dumps(channel)}, which is neither a label nor a number "
        f"from 0 to {len(labels) - 1}; {advice}"
    )


@dataclass(frozen=True)
class Reference:
    source: StreamInfo
    pairs: tuple[tuple[int, int], ...]
    bipolar: bool
    # The output's. Where the channels' steps differ, all are brought to the coarsest.
    step: float = 0

    @classmethod
    def of(cls, values: dict[str, Any] | None, source: StreamInfo) -> Self | None:
        """The reference that a `filter` section asks for, if any."""
        common, bipolar = (values["reference"], values["bipolar"]) if values else (None, None)
        if common is None and bipolar is None:
            return None
        if common is not None and bipolar is not None:
            raise InputError("filter.reference and filter.bipolar exclude each other; set one of them")
        if source.channels < 2:
            raise InputError("a reference needs at least 2 channels, and there is 1")
        if bipolar is not None:
            pairs = _bipolar_pairs(bipolar, source.labels)
        else:
            minus = AVERAGE if common == "average" else column_of("filter.reference", common, source.labels)
            pairs = [(plus, minus) for plus in range(source.channels) if plus != minus]
        reference = cls(source, tuple(pairs), bipolar is not None)
        units = {source.units[column] for column in reference._columns}
        if len(units) > 1:
            raise InputError(
                f"a reference cannot mix channels in {' and '.join(sorted(units))}; "
                "leave some out with front_end.channels"
            )
        return replace(reference, step=max(abs(source.steps[column]) for column in reference._columns))

    @property
    def _columns(self) -> list[int]:
        used = {column for pair in self.pairs for column in pair}
        return list(range(self.source.channels)) if AVERAGE in used else sorted(used)

    @property
    def stream(self) -> StreamInfo:
        source, count = self.source, len(self.pairs)
        # With the mean at its end, the list also answers to AVERAGE.
        offsets = [*source.offsets, sum(source.offsets) / source.channels]
        return replace(
            source,
            labels=tuple(
                f"{source.labels[plus]}-{source.labels[minus]}" if self.bipolar else source.labels[plus]
                for plus, minus in self.pairs
            ),
            units=(source.units[self.pairs[0][0]],) * count,
            steps=(self.step,) * count,
            offsets=tuple(round(offsets[plus] - offsets[minus], 9) for plus, minus in self.pairs),
            ranges=(INT16_RANGE,) * count,
        )

    def only(self, outputs: list[int]) -> Self:
        return replace(self, pairs=tuple(self.pairs[output] for output in outputs))

    def table(self) -> dict[str, Any]:
        stream, used = self.stream, self._columns
        described = stream.to_wire()
        table = {
            "pairs": [list(pair) for pair in self.pairs],
            "bipolar": self.bipolar,
            "info": {key: described[key] for key in ("unit", "step", "offset")}
            | {"range": list(INT16_RANGE)},
        }
        gains = [
            round(32768 * step / self.step) if column in used else 32768
            for column, step in enumerate(self.source.steps)
        ]
        return table if set(gains) == {32768} else table | {"gains": gains}


def _bipolar_pairs(given: Any, labels: tuple[str, ...]) -> list[tuple[int, int]]:
    if given == "adjacent":
        return list(pairwise(range(len(labels))))
    if not (isinstance(given, list) and given and all(isinstance(p, list) and len(p) == 2 for p in given)):
        raise InputError(
            f'filter.bipolar is {json.dumps(given)}, but must be "adjacent" or a list of pairs, '
            f"such as {json.dumps([labels[:2]])}"
        )
    pairs = [
        (column_of("filter.bipolar", plus, labels), column_of("filter.bipolar", minus, labels))
        for plus, minus in given
    ]
    if len(set(pairs)) < len(pairs) or any(plus == minus for plus, minus in pairs):
        raise InputError("filter.bipolar must list each pair once, and each of two different channels")
    if len(pairs) > 2 * len(labels):
        raise InputError(
            f"filter.bipolar has {len(pairs)} pairs; {2 * len(labels)} is the most for this front end"
        )
    return pairs
