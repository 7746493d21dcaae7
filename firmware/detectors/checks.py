"""What the `detect` tables may hold. Borrowed like `firmware.filters.checks`, which explains the rules."""

from drivers.borrow import borrow

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

rules = borrow("firmware.filters.checks")

# These stay small integers, which an interrupt can use.
_FRAMES = (0, 1 << 28)
_COUNT = (1, 1 << 28)
_WORD = (0, 0xFFFF)


def check(kind: str, tables: "Any") -> None:
    channels, rule = rules.source("detect", tables)
    count = rules.reference("detect", tables, channels, rule)
    # Behind a reference, the threshold detector's interrupt takes every channel to be watched.
    if "columns" in tables and "reference" not in tables:
        rule["columns"] = ((0, channels - 1), 1, channels)
        rules.require("detect.columns", tables["columns"], rule["columns"])
        count = len(tables["columns"])
    rule["send"] = (str, 1, 1000)
    rules.require("detect.send", tables.get("send"), rule["send"])
    rule["step_uv"] = rules.each(rules.NUMBER, count)
    if kind in ("threshold", "spike"):
        rule["polarity"] = rules.each((-1, 1), count)
    if kind == "spike":
        _spike(tables, count, rule)
    else:
        _feed(kind, tables, count, rule)
    rules.require("detect", tables, rule)


def _feed(kind: str, tables: "Any", count: int, rule: "dict[str, Any]") -> None:
    """Add the rules of a detector that listens through a `Feed`."""
    rule["trigger"] = ([(0.0, 20)] * 2,)
    rule["feed"] = {
        "factor": (1, 1 if kind == "threshold" else 0x7FFF),
        "bridge": _FRAMES,
        "settle": _FRAMES,
        "leak": (1, 0x2000),
        "steady": (0, 1),
        "sections": (rules.SECTION, 0, 16),
    }
    if kind == "seizure":
        rule.update(
            band=(rules.SECTION, 1, 16),
            hop=_COUNT,
            weights=[(0, 256)] * 3,
            onset_score=_WORD,
            offset_score=_WORD,
            ceiling=_WORD,
            onset_hops=_COUNT,
            min_channels=(1, count),
            longest=(0, 1 << 40),
            learn_hops=_COUNT,
            memory_hops=_COUNT,
        )
        return
    rule["levels"] = rules.each(_WORD, count)
    rule["background"] = [(1, 1024), _COUNT, _COUNT, _WORD, _WORD]
    if kind == "threshold":
        rule["dead"] = _COUNT
        return
    rule["band"] = rules.fir((1, 64), 2)
    if kind == "beta":
        rule["shortest"] = _COUNT
        if "envelope" in tables["send"]:
            rule["envelope"] = {
                "unit": rules.each(str, count),
                "step": rule["step_uv"],
                "delay_s": rules.NUMBER,
            }
        return
    # Window, shortest, span, dead, signal span, allowance. The window looks into the span's history.
    shape = rule["shape"] = [(1, 128), (1, 128), (1, 256), _COUNT, (1, 8192), _WORD]
    rules.require("detect.shape", tables.get("shape"), shape)
    shape[0] = (1, tables["shape"][2])


def _spike(tables: "Any", count: int, rule: "dict[str, Any]") -> None:
    shape = rule["shape"] = [
        (1, 6),  # a group's bits
        (1, 512),  # quiet groups
        (25, 100_000),  # a bin's frames
        (1, 256),  # the ring's groups
        (0, 255),  # the knot's lag
        (0, 255),  # and the scan's
        (1, 1000),  # dead frames
        (0, 255),  # frames before the peak
        (0, 255),  # a snippet's frames
        (1, 480),  # the threshold; a level that overflowed would be taken for a crossing's place
        _COUNT,  # epochs to learn
        _COUNT,  # and to remember
    ]
    rules.require("detect.shape", tables.get("shape"), shape)
    bits, _, _, groups, _, _, dead, before, snippet = tables["shape"][:9]
    shape[4] = shape[5] = (0, groups - 1)
    # The records have room for two spikes in a group, on each channel.
    shape[6] = ((1 << bits - 1) - 1, 1000)
    if snippet:
        # A snippet's start must still be in the ring.
        shape[3] = (-(-(dead + before) >> bits), 256)
    word = (-0x10000, 0x10000)
    rule.update(
        # The baseline's and the smoothing's. The assembly takes at least one of the first.
        taps=[(word, 1, 128), (word, 0, 128)],
        header=[(0, 255), (snippet, snippet), (before, before), (0, 0)] if tables.get("header") else [],
        levels=rules.each((0, 0x7FFFFF), count),
        cycles_per_second=[(0, 1 << 50)] * 2,
        bytes_per_second=(0, 1 << 50),
    )
    if "decoder" in tables:
        value = tables["decoder"]
        rules.require("detect.decoder", value, {"fir": (lambda value: None, 4, 35), "info": dict})
        outputs = len(value["fir"]) - 3
        number = [rules.NUMBER] * outputs
        rule["decoder"] = {
            "fir": rules.fir((count, count), outputs),
            "info": {"labels": [str] * outputs, "unit": str, "step": number, "offset": number},
        }
