"""Designs the `filter` section: the chain of each stream, for the engines that can hold it."""

from dataclasses import dataclass
from typing import Any

from host_tools.design import taps
from host_tools.design.reference import Reference
from host_tools.design.sections import (
    HIGHEST_CORNER,
    Section,
    butterworth,
    check_corner,
    group_delay_s,
    notches,
)
from host_tools.errors import InputError
from host_tools.model import INT16_RANGE, StreamInfo

# As in `firmware.filters.checks`.
_TABLES_VERSION = 1
_SPLIT_ORDER = 4


@dataclass(frozen=True)
class Chain:
    """A stream's filters, in the order in which they run."""

    name: str
    source: StreamInfo
    decimator: taps.Decimator | None
    sections: list[Section]
    linear_phase: taps.Taps | None
    highpass_hz: float | None
    lowpass_hz: float | None
    notch_hz: float | None

    @property
    def factor(self) -> int:
        return self.decimator.factor if self.decimator else 1

    @property
    def lag_frames(self) -> int:
        """The delay of the filters with a finite response, in the source's frames."""
        lag = len(self.decimator.response) // 2 if self.decimator else 0
        return lag + (len(self.linear_phase.integers) // 2 * self.factor if self.linear_phase else 0)

    def info(self) -> dict[str, Any]:
        """What the chain changes in the source's description. The node works out the rate."""
        source, rate = self.source, self.source.rate / self.factor
        delay_s = group_delay_s(self.sections, self.highpass_hz or 0, self.lowpass_hz or float(rate) / 2)
        anti_alias_hz = taps.FLAT_SHARE * float(rate) / 2 if self.decimator else None
        info = {
            "range": list(INT16_RANGE),
            "delay_s": round(source.delay_s + self.lag_frames / source.rate_hz + delay_s, 7),
            "highpass_hz": max(filter(None, (source.highpass_hz, self.highpass_hz)), default=None),
            "lowpass_hz": min(
                filter(None, (source.lowpass_hz, self.lowpass_hz, anti_alias_hz)), default=None
            ),
            "notch_hz": self.notch_hz,
            "offset": 0 if self.highpass_hz else None,
        }
        return {key: value for key, value in info.items() if value is not None}

    def fixed(self) -> list[Any]:
        steps = self.decimator.fixed() if self.decimator else []
        if self.sections:
            steps.append(["iir", [section.fixed() for section in self.sections]])
        if self.linear_phase:
            steps.append(["fir", 1, self.linear_phase.shift, self.linear_phase.packed])
        return steps

    def floating(self) -> list[Any]:
        steps = [self.decimator.floating()] if self.decimator else []
        if self.sections:
            steps.append(["iir", [section.floating() for section in self.sections]])
        if self.linear_phase:
            steps.append(["fft", self.linear_phase.shift, self.linear_phase.packed])
        return steps

    def table(self, engine: str) -> dict[str, Any]:
        table = {"name": self.name, "lag_frames": self.lag_frames, "info": self.info()}
        if engine != "ulab":
            table["fixed"] = self.fixed()
        if engine != "fixed":
            try:
                table["ulab"] = self.floating()
            except InputError:
                if engine == "ulab":
                    raise
        return table


def source_key(stream: StreamInfo) -> list[int]:
    """By this the node knows that tables were designed for its front end and its firmware."""
    return [stream.rate.numerator, stream.rate.denominator, stream.channels, _TABLES_VERSION]


def design(settings: dict[str, dict[str, Any]], stream: StreamInfo) -> dict[str, Any]:
    values = settings["filter"]
    reference = Reference.of(values, stream)
    designed = chains(values, reference.stream if reference else stream)
    tables: dict[str, Any] = {"source": source_key(stream), "streams": []}
    if reference:
        tables["reference"] = reference.table()
    if reference or any(chain.decimator or chain.sections or chain.linear_phase for chain in designed):
        tables["streams"] = [chain.table(values["engine"]) for chain in designed]
    return tables


def chains(values: dict[str, Any], source: StreamInfo) -> list[Chain]:
    """The chains that a resolved `filter` section asks for."""
    highpass, lowpass = (
        ("filter.highpass_hz", values["highpass_hz"]),
        ("filter.lowpass_hz", values["lowpass_hz"]),
    )
    factor, split = values["decimate"], ("filter.split_hz", values["split_hz"])
    if not values["split_hz"]:
        return [_chain("signal", values, source, factor or 1, highpass, lowpass)]
    check_corner(*split, source.rate_hz)
    if factor is None:
        most = min(int(source.rate_hz / (10 / 3 * values["split_hz"])), 4096)
        factor = next((each for each in range(most, 1, -1) if taps.decimator_if_any(each)), 1)
    if not values["lowpass_hz"] and values["split_hz"] <= HIGHEST_CORNER * source.rate_hz / factor:
        lowpass = split
    spike_values = values | {"notch_hz": None, "highpass_order": _SPLIT_ORDER}
    return [
        _chain("lfp", values, source, factor, highpass, lowpass),
        _chain("spike-band", spike_values, source, 1, split, ("", None)),
    ]


def _chain(
    name: str,
    values: dict[str, Any],
    source: StreamInfo,
    factor: int,
    highpass: tuple[str, Any],
    lowpass: tuple[str, Any],
) -> Chain:
    """`highpass` and `lowpass` are a setting's name and its value."""
    rate_hz = source.rate_hz / factor
    highpass_hz, lowpass_hz, notch_hz = highpass[1] or None, lowpass[1] or None, values["notch_hz"] or None
    if highpass_hz and lowpass_hz and highpass_hz >= lowpass_hz:
        raise InputError(f"{highpass[0]} is {highpass_hz:g}, but must be below {lowpass[0]}, {lowpass_hz:g}")
    edges = {setting: edge_hz for setting, edge_hz in (highpass, lowpass) if edge_hz}
    for setting, corner_hz in (edges | {"filter.notch_hz": notch_hz or 0}).items():
        check_corner(setting, corner_hz, rate_hz)
    sections, linear_phase = notches(values, rate_hz), None
    if values["linear_phase"] and edges:
        linear_phase = taps.linear_phase(edges, rate_hz, passes_zero=not highpass_hz)
    else:
        # The high-pass comes first, so that no offset uses up the range of the others.
        if highpass_hz:
            sections[:0] = butterworth(*highpass, rate_hz, values["highpass_order"], highpass=True)
        if lowpass_hz:
            sections += butterworth(*lowpass, rate_hz, values["lowpass_order"], highpass=False)
    decimator = taps.decimator(factor) if factor > 1 else None
    return Chain(name, source, decimator, sections, linear_phase, highpass_hz, lowpass_hz, notch_hz)
