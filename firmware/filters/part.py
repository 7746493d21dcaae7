"""Puts the reference and the chains into a pipeline, with the engine that suits the board."""

from firmware.filters import source_for
from firmware.filters.chain import Chain
from firmware.part import Part

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.pipeline import Pipeline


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
