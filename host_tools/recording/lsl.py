"""Publishes a running recording on the Lab Streaming Layer."""

import json
import time
from typing import Any

import numpy as np

from host_tools.extras import require
from host_tools.model import Block, Event, Gap, Item, StreamInfo
from host_tools.recording.receiver import Receiver
from host_tools.recording.recorder import Listener

# Importers refit time stamps by index, so a gap is filled, unless it is longer than this.
_LONGEST_FILLED_GAP_S = 10.0
# For liblsl's own threads to send what is queued.
_LINGER_S = 0.5


class LslPublisher(Listener):
    def __init__(self) -> None:
        self._pylsl = require("pylsl", "lsl")
        self._nodes: dict[int, _Outlets] = {}

    def begin(self, node: int, receiver: Receiver) -> None:
        name = receiver.info.node["name"]
        taken = any(outlets.name == name for outlets in self._nodes.values())
        self._nodes[node] = _Outlets(self._pylsl, f"{name}-{node + 1}" if taken else name, receiver)

    def write(self, node: int, item: Item) -> None:
        self._nodes[node].write(item)

    def close(self) -> None:
        time.sleep(_LINGER_S if self._nodes else 0)
        self._nodes.clear()


class _Outlets:
    def __init__(self, pylsl: Any, name: str, receiver: Receiver) -> None:
        self.name = name
        self._pylsl, self._receiver = pylsl, receiver
        self._local_minus_host_s = pylsl.local_clock() - receiver.now_s()
        self._signals = [
            self._signal_outlet(number, stream) for number, stream in enumerate(receiver.info.streams)
        ]
        markers = pylsl.StreamInfo(f"{name}-markers", "Markers", 1, 0, "string", f"neurotap/{name}/markers")
        self._markers = pylsl.StreamOutlet(markers)

    def write(self, item: Item) -> None:
        if isinstance(item, Event):
            details = {"kind": item.kind, "channel": item.channel, "duration_s": float(item.duration_s)}
            text = item.fields["text"] if item.kind == "marker" else json.dumps(details | dict(item.fields))
            self._markers.push_sample(
                [text.encode(errors="replace").decode()], self._stamp(float(item.onset_s))
            )
        elif isinstance(item, Block | Gap):
            stream = self._receiver.info.streams[item.stream]
            if isinstance(item, Block):
                values = stream.scaled(item.samples)
            else:
                gap = {"kind": "gap", "stream": stream.name, "frames": item.frames, "cause": item.cause}
                self._markers.push_sample([json.dumps(gap)], self._stamp(item.first_index / stream.rate_hz))
                if item.frames > _LONGEST_FILLED_GAP_S * stream.rate_hz:
                    return
                values = np.full((item.frames, stream.channels), np.nan)
            node_s = (item.first_index + np.arange(item.frames)) / stream.rate_hz - stream.delay_s
            self._signals[item.stream].push_chunk(values.astype(np.float32), self._stamp(node_s).tolist())

    def _stamp(self, node_s: Any) -> Any:
        clock = self._receiver.clock
        return (clock.start_s + self._local_minus_host_s) + clock.ratio * node_s

    def _signal_outlet(self, number: int, stream: StreamInfo) -> Any:
        name = f"{self.name}-{stream.name}" if number else self.name
        source_id = f"neurotap/{self.name}/{stream.name}"
        info = self._pylsl.StreamInfo(name, "EEG", stream.channels, stream.rate_hz, "float32", source_id)
        channels = info.desc().append_child("channels")
        for label, unit, step in zip(stream.labels, stream.units, stream.steps, strict=True):
            channel = channels.append_child("channel")
            channel.append_child_value("label", label)
            channel.append_child_value(
                "unit", {"uV": "microvolts", "mV": "millivolts", "V": "volts"}.get(unit, unit)
            )
            channel.append_child_value("type", "EEG" if unit.endswith("V") else "misc")
            channel.append_child_value("resolution", repr(step))
        node = self._receiver.info.node
        acquisition = info.desc().append_child("acquisition")
        described = {
            "manufacturer": "neurotap",
            "model": node["board"],
            "firmware": node["firmware"],
            "max_error": stream.max_error,
            "compensated_lag": stream.delay_s,
        } | {key: getattr(stream, key) for key in ("highpass_hz", "lowpass_hz", "notch_hz")}
        for key, value in described.items():
            if value is not None:
                acquisition.append_child_value(key, str(value))
        return self._pylsl.StreamOutlet(info)
