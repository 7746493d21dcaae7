"""RHD2132, RHD2216 or RHD2164 chips on a simulated board."""

from typing import Any

from host_tools.simulator.intan.rhd import Rhd
from host_tools.simulator.intan.wiring import SimulatedHeadstage


def attach(node: Any, settings: dict[str, Any]) -> SimulatedHeadstage:
    front_end = settings["front_end"]
    return SimulatedHeadstage(node, front_end, lambda: Rhd(front_end["chip"], node.hardware.random))
