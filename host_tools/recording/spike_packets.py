"""Reads SPIKES packets, whose layout is in docs/detectors.md."""

from fractions import Fraction

import numpy as np

from host_tools.model import Event, RecordingInfo
from protocols.packets import Packet

VERSION = 1
_HEADER_BYTES = 4


def decode(packet: Packet, info: RecordingInfo) -> list[Event]:
    """The packet's spikes in order of time. Raises ValueError if it is malformed."""
    payload = packet.payload
    if len(payload) < _HEADER_BYTES or payload[0] != VERSION:
        raise ValueError(f"a SPIKES packet is cut short, or is not of version {VERSION}")
    snippet_frames, peak_frame = payload[1], payload[2]
    layout = [("offset", "<i4"), ("channel", "<u2"), ("peak", "<i2"), ("snippet", "<i2", (snippet_frames,))]
    records = np.frombuffer(payload, np.dtype(layout), offset=_HEADER_BYTES)
    try:
        notes, rate = info.node["notes"]["detect"], Fraction(*info.node["rate"])
        labels = notes["labels"]
        steps_uv = np.broadcast_to(np.array(notes["step_uv"], float), len(labels))
    except (KeyError, TypeError, ZeroDivisionError) as error:
        raise ValueError("the recording has spikes, but does not describe their channels") from error
    if (records["channel"] >= len(labels)).any():
        raise ValueError(f"a spike names a channel beyond the {len(labels)} that are watched")
    events = []
    for record in np.sort(records, order=["offset", "channel"]):
        index, step_uv = packet.index + int(record["offset"]), steps_uv[record["channel"]]
        fields = {"amplitude_uv": round(float(record["peak"] * step_uv), 3)}
        if snippet_frames:
            fields |= {
                "peak_frame": peak_frame,
                "waveform": np.round(record["snippet"] * step_uv, 3).tolist(),
            }
        events.append(Event("spike", index / rate, Fraction(0), labels[record["channel"]], fields, index))
    return events
