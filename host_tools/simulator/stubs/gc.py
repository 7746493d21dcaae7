"""`gc`. For a Pico, `host_tools.simulator.heap` supplies an estimate of the free heap."""

from types import SimpleNamespace

from host_tools.simulator.hardware import Hardware


def build(hardware: Hardware) -> SimpleNamespace:
    return SimpleNamespace(collect=lambda: None, threshold=lambda size: None, mem_free=lambda: None)
