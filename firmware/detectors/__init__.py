"""The `detect` part: one detector, which listens to the front end's signal through a band of its own.

The defaults depend on the kind, so `host_tools.design.detect` fills them in with the tables.
`checks` has their limits.
"""

from drivers.board import load
from drivers.borrow import borrow
from firmware.part import Part

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.node import Node
    from firmware.pipeline import Pipeline

KINDS = ("threshold", "spike", "fast-ripple", "seizure", "beta")
KEYS = {
    "kind": (None, str) + KINDS,
    "channels": (None, object),
    "low_hz": (None, float, 0, 250_000),
    "high_hz": (None, float, 0, 250_000),
    "threshold": (None, float, 0.1, 30),
    "level_uv": (None, object),
    "polarity": (None, str, "negative", "positive", "both"),
    "dead_ms": (None, float, 0, 60_000),
    "min_ms": (None, float, 0, 60_000),
    "learn_s": (None, float, 0.01, 600),
    "adapt_s": (None, float, 0.5, 3600),
    "weights": (None, list),
    "min_channels": (None, int, 1, 256),
    "longest_s": (None, float, 10, 86_400),
    "send": (None, object),
    "before_s": (None, float, 0, 20),
    "after_s": (None, float, 0.01, 20),
    "bin_ms": (None, float, 5, 1000),
    "decoder_labels": (None, list),
    "decoder_weights": (None, list),
    "decoder_bias": (None, list),
}


def create(node: "Node", settings: "dict[str, Any]", tables: "dict[str, Any] | None") -> "Detect":
    return Detect(settings["kind"], tables)


class Detect(Part):
    def __init__(self, kind: "str | None", tables: "Any") -> None:
        if kind is None:
            raise ValueError("detect.kind must be set, to one of " + ", ".join(KINDS))
        borrow("firmware.detectors.checks").check(kind, tables)
        self.kind = kind
        self._tables = tables
        # The latest pipeline's `firmware.detectors.detector.Detector`.
        self.detector: Any = None

    def attach(self, pipeline: "Pipeline") -> None:
        self.detector = None  # so that its buffers can be collected to make room for the next one's
        module = load("firmware.detectors." + self.kind.replace("-", "_"))
        self.detector = module.create(pipeline, self._tables)

    def poll(self, now_ms: int) -> None:
        if self.detector is not None:
            self.detector.poll()
