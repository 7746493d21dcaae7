"""Nodes and streams as `info` and `check` print them."""

from collections.abc import Mapping
from typing import Any

from host_tools.model import StreamInfo


def describe_stream(stream: StreamInfo) -> dict[str, Any]:
    wire = stream.to_wire()
    return (
        {"name": stream.name, "channels": stream.channels, "rate_hz": stream.rate_hz}
        | {key: value for key, value in wire.items() if key not in ("rate", "source_max_error")}
        | {"codec": stream.codec, "max_error": stream.max_error}
    )


def describe_node(description: Mapping[str, Any]) -> dict[str, Any]:
    streams = [describe_stream(StreamInfo.from_wire(stream)) for stream in description.get("streams", ())]
    return {key: value for key, value in description.items() if key != "rate"} | {"streams": streams}
