"""Wires a node together from its settings: the parts, and the pipeline of a recording."""

import sys

from micropython import const

from drivers.board import SHORT_IDLE_MS, load
from drivers.borrow import borrow
from firmware import budget
from firmware.memory import forget_modules
from firmware.pipeline import Pipeline
from firmware.settings import CHIPS, INSTALLED_SECTIONS, PARTS
from firmware.stream import Stream
from protocols import codecs

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.board import Board
    from drivers.front_end import FrontEnd
    from firmware.node import Node
    from firmware.settings import Settings

_LONG_IDLE_MS = const(10)
# For settings that would not fit otherwise. The ring still outlasts a garbage collection and a command.
_FRUGAL_BLOCK_MS = const(20)
_FRUGAL_RING_S = 0.08
_FRUGAL_RING_BYTES = const(6144)
_CORE_DRIVERS = (
    "drivers.board",
    "drivers.borrow",
    "drivers.ring",
    "drivers.switch",
    "drivers.ticks",
    "drivers.watchdog",
)


def front_end_for(board: "Board", settings: "dict[str, Any]") -> "FrontEnd":
    front_end = load(CHIPS[settings["chip"]]).create(board, settings)
    labels = settings["labels"]
    if labels is not None:
        channels = len(front_end.info["labels"])
        if len(labels) != channels or not all(isinstance(label, str) and label for label in labels):
            raise ValueError("front_end.labels must be %d names, one for each channel" % channels)
        if len(set(labels)) != channels:
            raise ValueError("front_end.labels must all differ")
        front_end.info["labels"] = labels
    return front_end


def check_pins(node: "Node", settings: "Settings") -> None:
    """Called before any part touches a pin. An installed stimulator keeps its pins even when left out."""
    wired = dict(settings)
    for name, stim in (("stim", settings.get("stim")), ("the installed stim", node.installed.get("stim"))):
        if stim is not None:
            pin = {"pin": load("firmware.stim").with_defaults(stim)["pin"]}
            if name == "stim" or pin != wired.get("stim"):
                wired[name] = pin
    if any(section in wired for section, _ in PARTS) or len(wired) > len(settings):
        front_end_pins = front_end_for(node.board, settings["front_end"]).pins
        borrow("firmware.pins").check(node.board.name, wired, front_end_pins)


def update_parts(node: "Node", settings: "Settings", tables: "dict[str, Any]") -> None:
    """Give the node the parts that `settings` asks for, keeping those whose section is unchanged."""
    for section, _ in reversed(PARTS):
        unchanged = settings.get(section) == node.settings.get(section) and tables.get(
            section
        ) == node.tables.get(section)
        if section in node.parts and not unchanged:
            node.parts.pop(section).close()
        elif section in node.parts and section in tables:
            # Equal is not the same: 1.0 equals 1, and only the part's own tables have been checked.
            tables[section] = node.tables.get(section)
    node.settings, node.tables = settings, tables
    try:
        for section, module in PARTS:
            if section in settings and section not in node.parts:
                node.parts[section] = load(module).create(node, settings[section], tables.get(section))
    finally:
        node.ordered_parts = [node.parts[section] for section, _ in PARTS if section in node.parts]


def forget_unused_code(settings: "Settings") -> None:
    """Drop the modules that only earlier settings, or a preview, have needed."""
    for section, module in PARTS:
        # The stimulation code holds the dose and any latched fault, so it stays until the next boot.
        if section not in settings and section not in INSTALLED_SECTIONS and section != "stim":
            forget_modules(module)
    driver = CHIPS[settings["front_end"]["chip"]]
    # A stimulator's driver shares modules with the front end's, and is still in use.
    if "stim" not in settings and any(other in sys.modules and other != driver for other in CHIPS.values()):
        forget_modules("drivers.", _CORE_DRIVERS)


def build_pipeline(
    node: "Node", codec_choices: "tuple[str, ...]", is_frugal: bool
) -> "tuple[Pipeline, list[Stream]]":
    settings = node.settings
    node.board.uses_wifi = "wifi" in settings
    front_end = front_end_for(node.board, settings["front_end"])
    block_ms = (
        min(settings["node"]["block_ms"], _FRUGAL_BLOCK_MS) if is_frugal else settings["node"]["block_ms"]
    )
    pipeline = Pipeline(node.board, front_end, block_ms, node.outbox)
    for part in node.ordered_parts:
        part.attach(pipeline)
    if getattr(front_end, "bank_frames", 0):
        load("firmware.banks").attach(pipeline)
    if is_frugal:
        short_bytes = front_end.ring_bytes(int(_FRUGAL_RING_S * pipeline.raw.rate_hz), pipeline.chunk_frames)
        pipeline.ring_bytes = min(
            pipeline.ring_bytes, max(_FRUGAL_RING_BYTES, short_bytes, pipeline.least_ring_bytes)
        )
    # A radio or a stimulator needs the main loop at short notice. A cable wakes it by itself.
    is_alert = node.server.door is not None or "stim" in settings
    block_ms = 1000 * pipeline.block_frames / pipeline.raw.rate_hz
    node.board.idle_ms = (
        SHORT_IDLE_MS if is_alert else max(SHORT_IDLE_MS, min(_LONG_IDLE_MS, int(block_ms / 4)))
    )
    codec = budget.add_costs(pipeline, codec_choices, settings["codec"]["max_error"])
    if (codec, settings["codec"]["max_error"] > 0) != node.loaded_codec:
        node.loaded_codec = codec, settings["codec"]["max_error"] > 0
        forget_modules("protocols.codecs.")
    is_fast = node.board.runs_thumb and budget.uses_quick_crc(pipeline, pipeline.bytes_per_second)
    node.outbox.append_crc = load("protocols.crc_thumb" if is_fast else "protocols.packets").append_crc
    streams = []
    for number, tap in enumerate(pipeline.outputs):
        # A tap of counts or codes, where an error bound makes no sense, declares max_error itself.
        max_error: Any = tap.info.get("max_error", settings["codec"]["max_error"])
        encoder = codecs.create(codec, tap.channels, tap.rate_hz, max_error, node.board.runs_thumb)
        info = dict(tap.info, name=tap.name, codec=codec, max_error=max_error)
        streams.append(Stream(number, info, encoder, node.outbox, pipeline.frames_per_block(tap)))
        tap.stages.append(streams[-1])
    return pipeline, streams
