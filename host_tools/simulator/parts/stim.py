"""Wires a stimulator's model, the monitor and the tissue to a simulated node."""

from typing import Any

from host_tools.simulator import node_module
from host_tools.simulator.electrodes import electrodes_of
from host_tools.simulator.monitor import Monitor
from host_tools.simulator.signals import Background, Microvolts
from host_tools.simulator.stimulators import NOMINAL_TTL_UA, ExternalStimulator, LogDbsOutputs
from host_tools.simulator.tissue import Tissue


def attach(node: Any, settings: dict[str, Any]) -> "Preparation":
    """What is wired on stays when the settings change: a train may be running at that moment."""
    devices = node.hardware.devices
    if "preparation" not in devices:
        devices["preparation"] = Preparation(node)
    devices["preparation"].follow(settings)
    return devices["preparation"]


class Preparation:
    def __init__(self, node: Any) -> None:
        self._node = node
        self._electrodes = electrodes_of(node.hardware.devices)
        self._wired: dict[tuple[str, int], Any] = {}
        self.monitor = Monitor(self._electrodes)
        self.tissue = Tissue()
        self._electrodes.listeners.append(lambda *change: self.tissue.hear(*change))
        self._is_beginning = False
        node.analog.shapers.append(self._shape)
        node.analog.on_begin.append(lambda: setattr(self, "_is_beginning", True))

    def _shape(self, microvolts: Microvolts, rate_hz: float) -> Microvolts:
        if self._is_beginning:
            # Chip models work in arrears, so sample 0 was taken some time ago.
            self._is_beginning = False
            ticks = self._node.sandbox.load("drivers.ticks")
            ago_us = ticks.ticks_diff(ticks.ticks_us(), self._node.firmware.front_end.started_ticks_us)
            self.tissue.begin(self._node.hardware.clock.now_ns - 1000 * ago_us)
        return self.tissue.shape(microvolts, rate_hz)

    def follow(self, settings: dict[str, Any]) -> None:
        self.tissue = _tissue_for(self._node.analog.signal, settings.get("detect", {}).get("kind"))
        if settings["stim"]["device"] not in ("ttl", "log-dbs"):
            return  # the RHS2116's model is the front end's
        stim = node_module("firmware.stim").with_defaults(settings["stim"])
        wiring = stim["device"], stim["pin"]
        if wiring not in self._wired:
            pin = self._node.hardware.pin(stim["pin"])
            self._wired[wiring] = self._model(stim["device"])
            pin.listeners.append(self._wired[wiring].set_pin)
        if stim["device"] == "ttl":
            self._wired[wiring].microamps = stim["amplitude_ua"] or NOMINAL_TTL_UA

    def _model(self, device: str) -> ExternalStimulator | LogDbsOutputs:
        hardware, models = self._node.hardware, self._node.models
        if device == "ttl":
            return ExternalStimulator(hardware.clock, self._electrodes)
        outputs = LogDbsOutputs(
            hardware.clock, self._electrodes, lambda: getattr(models.get("front_end"), "clock_running", False)
        )
        hardware.devices["log-dbs writes"] = outputs.write
        return outputs


def _tissue_for(source: Any, detector_kind: str | None) -> Tissue:
    """The default source gets the disorder that the detector looks for, and any other only artifacts."""
    if isinstance(source, Tissue):
        return source
    if not isinstance(source, Background) or detector_kind is None:
        return Tissue()
    return Tissue(beta_uv=60) if detector_kind == "beta" else Tissue(first_seizure_s=20)
