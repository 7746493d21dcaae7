"""Records from a simulated or emulated node into memory, for tests and measurements."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from host_tools.design import Settings
from host_tools.link.connection import Connection
from host_tools.model import Block, End, Event, Gap, Item, RecordingInfo
from host_tools.recording.receiver import Receiver
from host_tools.transport import Transport
from protocols.packets import Packet


@dataclass
class Capture:
    info: RecordingInfo
    items: list[Item]
    packets: list[Packet]
    # The node's status after the recording.
    status: dict[str, Any]

    @property
    def events(self) -> list[Event]:
        return [item for item in self.items if isinstance(item, Event)]

    @property
    def gaps(self) -> list[Gap]:
        return [item for item in self.items if isinstance(item, Gap)]

    @property
    def end(self) -> End:
        return next(item for item in self.items if isinstance(item, End))

    def samples(self, stream: int = 0) -> NDArray[np.int16]:
        """Counts, shaped (frames, channels), with zeros in the gaps."""
        channels = self.info.streams[stream].channels
        pieces = [
            item.samples if isinstance(item, Block) else np.zeros((item.frames, channels), np.int16)
            for item in self.items
            if isinstance(item, Block | Gap) and item.stream == stream
        ]
        return np.concatenate([np.zeros((0, channels), np.int16), *pieces])

    def microvolts(self, stream: int = 0) -> NDArray[np.float64]:
        return self.info.streams[stream].scaled(self.samples(stream))


def capture(node: Any, settings: Settings | None = None, duration_s: float | None = None) -> Capture:
    """Record until the duration or the source ends. `node` is a transport, or has `transport()`."""
    with Connection(node if isinstance(node, Transport) else node.transport()) as connection:
        receiver = Receiver(connection, settings, duration_s, offline=True)
        kept: list[Packet] = []
        receiver.on_packet = kept.append
        receiver.start()
        items: list[Item] = []
        while not receiver.finished:
            items += receiver.poll()
        is_reachable = connection.link_state == "connected"
        return Capture(receiver.info, items, kept, connection.command("status") if is_reachable else {})
