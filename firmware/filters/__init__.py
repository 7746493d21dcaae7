"""The `filter` part: a reference, then decimation and filters, into one stream or two.

`host_tools.design.filter` designs the tables. Each of their `streams` holds the steps of one chain
for either engine, and what the chain changes in the stream's description. `checks` has their limits.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.node import Node
    from firmware.part import Part
    from firmware.pipeline import Pipeline, Tap

KEYS = {
    "reference": (None, str),
    "bipolar": (None, object),
    "decimate": (None, int, 1, 4096),
    "highpass_hz": (None, float, 0, 250_000),
    "highpass_order": (2, int, 1, 8),
    "lowpass_hz": (None, float, 0, 250_000),
    "lowpass_order": (4, int, 1, 8),
    "notch_hz": (None, float, 0, 250_000),
    "notch_q": (30, float, 1, 1000),
    "notch_harmonics": (1, int, 1, 8),
    "split_hz": (None, float, 0, 250_000),
    "linear_phase": (False, bool),
    "engine": ("auto", str, "auto", "ulab", "fixed"),
}


def create(node: "Node", settings: "dict[str, Any]", tables: "dict[str, Any] | None") -> "Part":
    from drivers.borrow import borrow

    borrow("firmware.filters.checks").check(settings["engine"], tables)
    # Imported here, since the detectors use this package without it.
    from firmware.filters.part import Filter

    return Filter(settings["engine"], tables)


def source_for(pipeline: "Pipeline", section: str, tables: "Any") -> "Tap":
    """The front end's signal in linear counts, if that is what the tables were designed and checked for."""
    source = pipeline.raw
    numerator, denominator = source.info["rate"]
    designed = tables["source"]
    if designed[0] * denominator != designed[1] * numerator or designed[2] != source.channels:
        raise ValueError("the %s settings were not designed for this front end; send them again" % section)
    if "expand" in source.info:
        from firmware.linear import linear_tap

        return linear_tap(pipeline)
    return source
