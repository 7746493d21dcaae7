"""`gc`. The heap is not modelled, so there is no free figure to give."""

from types import SimpleNamespace

from host_tools.simulator.hardware import Hardware


def build(hardware: Hardware) -> SimpleNamespace:
    return SimpleNamespace(collect=lambda: None, threshold=lambda size: None, mem_free=lambda: None)
