"""Wires the model of a `ttl` or `log-dbs` stimulator, and the monitor, to an emulated node."""

from typing import Any

from host_tools.simulator import node_module
from host_tools.simulator.electrodes import Electrodes
from host_tools.simulator.monitor import Monitor
from host_tools.simulator.stimulators import ExternalStimulator, LogDbsOutputs


def attach(emulated: Any, settings: dict[str, Any]) -> Monitor:
    stim = node_module("firmware.stim").with_defaults(settings["stim"])
    chip = emulated.models.get("front_end")
    if stim["device"] == "rhs2116":
        return Monitor(chip.electrodes)
    electrodes = Electrodes()
    if stim["device"] == "ttl":
        emulated.watch(stim["pin"], ExternalStimulator(emulated, electrodes).set_pin)
    else:
        outputs = LogDbsOutputs(emulated, electrodes, lambda: chip.clock_running)
        chip.write_listeners.append(outputs.write)
        emulated.watch(stim["pin"], outputs.set_pin)
    return Monitor(electrodes)
