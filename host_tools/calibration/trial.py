"""A recording and the settings that are being fitted to it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from host_tools.design import Settings, overlay
from host_tools.errors import NeurotapError
from host_tools.files import Reader
from host_tools.link.connection import Connection
from host_tools.model import End, Item, RecordingInfo
from host_tools.recording.receiver import Receiver
from host_tools.simulator.node import SimulatedNode


@dataclass(frozen=True)
class Trial:
    reader: Reader
    settings: Settings

    def with_detect(self, values: dict[str, Any]) -> "Trial":
        return Trial(self.reader, overlay(self.settings, {"detect": values}))

    @property
    def replay_settings(self) -> Settings:
        """Only what decides the events. A chip's settings describe how the recording was made."""
        kept: Settings = {name: self.settings[name] for name in ("filter", "detect") if name in self.settings}
        front_end = self.settings.get("front_end", {})
        if front_end.get("chip", "replay") == "replay":
            kept["front_end"] = front_end
        return kept | {"node": {"block_ms": 1000}, "codec": {"name": "raw"}}

    def replay(self, on_start: Callable[[Any, RecordingInfo], None] | None = None) -> Iterator[Item]:
        """What the firmware sends. `on_start` gets the detector, before it has seen any sample."""
        with SimulatedNode(self.replay_settings, source=self.reader) as node:
            node.longest_idle_ns = 250_000_000
            with Connection(node.transport()) as connection:
                receiver = Receiver(connection, None, None, offline=True)
                receiver.start()
                if on_start is not None:
                    on_start(node.firmware.parts["detect"].detector, receiver.info)
                while not receiver.finished:
                    for item in receiver.poll():
                        if isinstance(item, End) and item.error:
                            raise NeurotapError(f"the replay failed: {item.error}")
                        yield item
