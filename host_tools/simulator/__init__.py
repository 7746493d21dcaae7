"""Runs the unchanged firmware on CPython. Only the hardware is modelled."""

from functools import cache
from typing import Any

from host_tools.simulator.hardware import Hardware
from host_tools.simulator.sandbox import Sandbox


@cache
def _idle_board() -> Sandbox:
    return Sandbox(Hardware("pico"))


def node_module(name: str) -> Any:
    """A firmware module for the host's own use, such as its settings tables or its kernels."""
    return _idle_board().load(name)
