"""The `filter` part: a reference, then decimation and filters, into one stream or two.

`host_tools.design.filter` designs the tables. Each of their `streams` holds the steps of one chain
for either engine, and what the chain changes in the stream's description.
"""

from firmware.part import Part

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.node import Node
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


def create(node: "Node", settings: "dict[str, Any]", tables: "dict[str, Any] | None") -> "Filter":
    return Filter(settings["engine"], tables)


def source_for(pipeline: "Pipeline", section: str, tables: "Any") -> "Tap":
    """The front end's signal in linear counts, if that is what the tables were designed for."""
    source = pipeline.raw
    numerator, denominator = source.info["rate"]
    designed = tables["source"] if tables else (0, 1, 0)
    if designed[0] * denominator != designed[1] * numerator or designed[2] != source.channels:
        raise ValueError("the %s settings were not designed for this front end; send them again" % section)
    if "expand" in source.info:
        from firmware.linear import linear_tap

        return linear_tap(pipeline)
    return source


def _has_ulab() -> bool:
    try:
        __import__("ulab")
    except ImportError:
        return False
    return True


class Filter(Part):
    def __init__(self, engine: str, tables: "Any") -> None:
        self._engine = engine
        self._tables = tables

    def attach(self, pipeline: "Pipeline") -> None:
        from firmware.filters.chain import Chain

        tables = self._tables
        source = source_for(pipeline, "filter", tables)
        engine = self._choose_engine(pipeline.board.has_thumb)
        pipeline.notes["filter"] = {"engine": engine}
        if not tables["streams"]:
            return
        if pipeline.outputs != [pipeline.raw]:
            raise ValueError("this front end's mode sends streams of its own, which cannot be filtered")
        pipeline.outputs = []
        cycles = 0.0
        if "reference" in tables:
            from firmware.filters.reference import Reference

            reference = Reference(source, tables["reference"], False)
            source = reference.tap
            cycles += reference.cycles_per_second
        for design in tables["streams"]:
            chain = Chain(pipeline, source, design, engine)
            pipeline.outputs.append(chain.tap)
            cycles += chain.cycles_per_second
        pipeline.costs["filter"] = cycles

    def _choose_engine(self, has_thumb: bool) -> str:
        if self._engine == "auto":
            # The assembly kernels are quicker than floats, and they allocate nothing.
            holds = all("ulab" in design for design in self._tables["streams"])
            return "ulab" if not has_thumb and holds and _has_ulab() else "fixed"
        if self._engine == "ulab" and not _has_ulab():
            raise ValueError(
                "filter.engine is ulab, but this MicroPython was built without it; "
                "use fixed, or see docs/filters.md for firmware that has it"
            )
        return self._engine
