"""A simulated node with a stimulator, a host that records from it, and the monitor on its electrodes."""

import numpy as np

from host_tools.design import overlay
from host_tools.link.connection import Connection
from host_tools.model import Block, Event
from host_tools.recording.receiver import Receiver
from host_tools.simulator.node import SimulatedNode
from host_tools.simulator.signals import Signal
from host_tools.stimulation import Stimulation

_RHD = {"chip": "rhd2132", "channels": 2, "rate_hz": 1000}
_CURRENT = {"amplitude_ua": 90, "phase_us": 200, "rate_hz": 100, "electrode_area_mm2": 0.5}
DEVICES = {
    "ttl": {"front_end": _RHD, "stim": {"device": "ttl", "phase_us": 200, "rate_hz": 100}},
    "rhs2116": {
        "front_end": {"chip": "rhs2116", "channels": 2, "rate_hz": 5000},
        "stim": {"device": "rhs2116"} | _CURRENT,
    },
    "log-dbs": {"front_end": {"chip": "log-dbs", "channels": 1}, "stim": {"device": "log-dbs"} | _CURRENT},
}


def settings_for(device, sections=None, **stim):
    return overlay(overlay(DEVICES[device] | {"codec": {"name": "raw"}}, sections or {}), {"stim": stim})


class Blips(Signal):
    """Silence, and a 2 ms step of -1 mV on the first channel for each `blip`."""

    _left = 0

    def rewind(self, rate_hz, channels):
        self.rate_hz, self.channels = rate_hz, channels

    def read(self, frames):
        return np.zeros((frames, self.channels))

    def blip(self):
        self._left = max(2, round(self.rate_hz / 500))

    def shape(self, microvolts, rate_hz):
        """The source is read far ahead, so the step is added as the frames are sampled."""
        count = min(self._left, len(microvolts))
        self._left -= count
        microvolts = microvolts.copy()
        microvolts[:count, 0] -= 1000
        return microvolts


THRESHOLD = {"detect": {"kind": "threshold", "channels": [0], "level_uv": 400, "polarity": "negative"}}


def with_blips(settings, **options):
    blips = Blips()
    experiment = Experiment(settings, source=blips, **options)
    experiment.node.analog.shapers.append(blips.shape)
    experiment.blip = blips.blip
    return experiment


class Experiment:
    def __init__(self, settings, record=True, node=None, **options):
        self.node = node or SimulatedNode(settings, **options)
        self.connection = Connection(self.node.transport())
        self.connection.open()
        self.stim = Stimulation(self.connection.command)
        self.receiver = None
        self.items = []
        if record:
            self.record()

    @property
    def monitor(self):
        # The model of an Intan bus works in arrears.
        getattr(self.node.models.get("front_end"), "catch_up", lambda: None)()
        return self.node.hardware.devices["preparation"].monitor

    @property
    def now_s(self):
        return self.node.hardware.clock.now_ns / 1e9

    @property
    def state(self):
        """Asked without a packet, so that it does not keep the node armed."""
        status = self.node.firmware.status()["stim"]
        return status["state"], status["reason"]

    def record(self):
        self.receiver = Receiver(self.connection, offline=True)
        self.receiver.start()
        self.started_s = self.now_s

    def run(self, duration_s):
        end_s = self.now_s + duration_s
        while self.now_s < end_s:
            wait_s = min(0.1, end_s - self.now_s)
            if self.receiver and not self.receiver.finished:
                self.items += self.receiver.poll(wait_s)
            else:
                self.connection.poll(wait_s)
        return self

    def finish(self):
        self.receiver.stop()
        while not self.receiver.finished:
            self.items += self.receiver.poll()
        return self

    def events(self, kind):
        return [item for item in self.items if isinstance(item, Event) and item.kind == kind]

    def microvolts(self):
        blocks = [item.samples for item in self.items if isinstance(item, Block) and item.stream == 0]
        return self.receiver.info.streams[0].scaled(np.concatenate(blocks))

    def phases(self, channel=0):
        return list(self.monitor.phases[channel])
