"""`neurotap simulate`: a node on this computer."""

import contextlib
import functools
import signal
import threading
from pathlib import Path
from typing import Any

import click

from host_tools.cli.common import json_option, print_result, say, settings_options
from host_tools.cli.reading import open_recordings, rate_option, say_remarks
from host_tools.errors import InputError

_FAULT_HELP = (
    "A link fault. drop, corrupt, duplicate, stall and disconnect are chances for each packet; "
    "there are also stall_s, outage_s, latency_ms, jitter_ms and drift_ppm."
)


@click.command()
@click.option(
    "--listen",
    default="127.0.0.1:7420",
    show_default=True,
    metavar="HOST:PORT",
    help="Port 0 picks a free one.",
)
@click.option("--source", type=click.Path(path_type=Path), metavar="FILE", help="A recording to play.")
@rate_option
@click.option("--speed", default="1", metavar="X|max", help="Times real time, while recording.")
@click.option("--board", metavar="NAME", help="Keep to this board's buffers, CPU and link limits.")
@click.option("--fault", "fault_texts", multiple=True, metavar="NAME=VALUE", help=_FAULT_HELP)
@click.option("--seed", type=click.IntRange(0), default=0, help="For the faults and the generated signal.")
@settings_options
@json_option
def command(
    listen: str,
    source: Path | None,
    rate_hz: float | None,
    speed: str,
    board: str | None,
    fault_texts: tuple[str, ...],
    seed: int,
    settings: dict[str, Any],
    as_json: bool,
) -> None:
    """Run a simulated node until Ctrl-C.

    The source starts when a recording starts, and its end ends the recording.
    """
    from host_tools.simulator.faults import Faults
    from host_tools.simulator.node import SimulatedNode
    from host_tools.simulator.serve import serve
    from host_tools.transports import host_and_port

    host, port = host_and_port(listen.removeprefix("tcp://"))
    factor = _speed_factor(speed)
    faults = Faults.parse(fault_texts, seed)

    def announce(address: str) -> None:
        say(f"Listening on {address}")
        if as_json:
            print_result({"address": address}, as_json)

    reader = source and open_recordings([source], rate_hz)
    node = SimulatedNode(settings, source=reader, board=board, seed=seed, clock_ppm=faults.drift_ppm)
    say_remarks(node.source_remarks)
    stop = threading.Event()
    if threading.current_thread() is threading.main_thread():
        # Between two turns of the main loop, so that the firmware is not cut off in the middle of one.
        for number in (signal.SIGINT, signal.SIGTERM):
            click.get_current_context().call_on_close(
                functools.partial(signal.signal, number, signal.signal(number, lambda *_: stop.set()))
            )
    with node:
        serve(node, host, port, factor, faults if fault_texts else None, announce, stop)


def _speed_factor(text: str) -> float | None:
    if text.lower() == "max":
        return None
    with contextlib.suppress(ValueError):
        if 0.01 <= float(text) <= 10_000:
            return float(text)
    raise InputError(f"--speed is {text}, but must be max or a number from 0.01 to 10000")
