"""Runs the benchmark on the emulator, or on a board."""

import os
from collections.abc import Callable, Iterable
from itertools import takewhile
from typing import Any

from host_tools import design
from host_tools.design import Settings
from host_tools.errors import NeurotapError
from host_tools.extras import require
from host_tools.files import open_reader
from host_tools.link import keys
from host_tools.link.connection import Connection
from host_tools.model import Gap, Item, StreamInfo
from host_tools.node_bench.measure import MEANT_GAPS, figures, stream_for
from host_tools.node_bench.source import FillingSignal
from host_tools.node_bench.verify import references_for, verify
from host_tools.transports import transport_for

_BOARD_DURATION_S = 10.0
# The emulator's time goes into the pins, so a run is sized by its samples.
_EMULATED_SAMPLES = 250_000
_EMULATED_DURATION_S = (0.3, 3.0)
_PROFILE_FLOOR = 0.002
_WIFI_TIMEOUT_S = 10.0

Progress = Callable[[float], None]


def bench_board(
    address: str, settings: Settings, duration_s: float | None, on_progress: Progress
) -> dict[str, Any]:
    """Nobody knows what a real chip sent, so the samples are checked only by their packets' CRCs."""
    with Connection(transport_for(address)) as connection:
        if settings:
            connection.configure(settings)
        run = stream_for(connection, lambda _: duration_s or _BOARD_DURATION_S, on_progress)
    return figures(run) | {"emulated": False, "verified_samples": 0}


def bench_emulator(
    settings: Settings,
    duration_s: float | None,
    on_progress: Progress,
    *,
    board: str = "pico",
    wifi: bool = False,
    source: str | os.PathLike[str] | None = None,
    frame_for_frame: bool = False,
    profile: bool = False,
) -> dict[str, Any]:
    require("rp2040py", "emulator")
    from host_tools.emulator.cpu import CPU_HZ
    from host_tools.emulator.profiler import Profiler

    signal = None if source is None else FillingSignal(open_reader(os.fspath(source)), frame_for_frame)
    node = _emulated_node(settings, board, wifi, signal)
    profiler = Profiler(node) if profile else None
    with Connection(node.wifi_transport() if wifi else node.transport()) as connection:
        run = stream_for(
            connection,
            lambda front_end: duration_s or _default_duration_s(front_end),
            on_progress,
            lambda: node.busy_cycles / CPU_HZ,
            profiler.switch if profiler else lambda timing: None,
        )
    result = figures(run) | {"emulated": True, "verified_samples": 0}
    chip = node.models["front_end"]
    if getattr(chip, "violations", None):
        raise NeurotapError(f"the node broke the chip's rules: {chip.violations[0]}")
    items: Iterable[Item] = run.items
    if "filter" in settings or "detect" in settings:
        # A gap changes what a filter gives from then on, which the reference cannot follow.
        items = takewhile(lambda item: not isinstance(item, Gap) or item.cause in MEANT_GAPS, items)
    references = references_for(run.info, run.front_end, chip.expected())
    result["verified_samples"] = verify(run.info, items, references)
    if profiler:
        shares = profiler.shares().items()
        result["profile"] = {name: round(share, 4) for name, share in shares if share >= _PROFILE_FLOOR}
    return result


def _emulated_node(settings: Settings, board: str, wifi: bool, signal: Any) -> Any:
    from host_tools.emulator.node import EmulatedNode
    from host_tools.emulator.wifi import SSID

    files = {}
    if wifi:
        settings = design.overlay({}, settings) | {"wifi": {"ssid": SSID, "password": "emulated"}}
        files[keys.NODE_FILE] = keys.key_for("emulator", "emulator").node_file()
    node = EmulatedNode(settings, board=board, source=signal, files=files)
    if "front_end" not in node.models:
        raise NeurotapError("the emulator has no model of this front end")
    if wifi:
        access_point: Any = node.access_point
        node.run_until(lambda: access_point.has_guest, _WIFI_TIMEOUT_S)
    return node


def _default_duration_s(stream: StreamInfo) -> float:
    shortest_s, longest_s = _EMULATED_DURATION_S
    return min(max(_EMULATED_SAMPLES / (stream.channels * stream.rate_hz), shortest_s), longest_s)
