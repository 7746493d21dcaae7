"""Record from a neurotap node, and read its recordings. docs/api.md is the manual.

Only the names here are public; the packages behind them may change.
"""

from firmware import VERSION as __version__
from host_tools.api import Node, Recording, connect, read, simulate, to_mne
from host_tools.errors import InputError, LinkError, NeurotapError
from host_tools.model import Block, End, Event, Gap, RecordingInfo, StreamInfo

__all__ = [
    "Block",
    "End",
    "Event",
    "Gap",
    "InputError",
    "LinkError",
    "NeurotapError",
    "Node",
    "Recording",
    "RecordingInfo",
    "StreamInfo",
    "__version__",
    "connect",
    "read",
    "simulate",
    "to_mne",
]
