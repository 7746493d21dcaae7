"""`neurotap bench latency`."""

from typing import Any

import click

from host_tools.cli.common import json_option, print_result, progress, settings_options


@click.command()
@click.option("--port", metavar="NODE", help="Measure this node, in sham mode and by its own clock.")
@click.option("--trials", type=click.IntRange(1, 10_000), default=50, show_default=True)
@settings_options
@json_option
def command(port: str | None, trials: int, settings: dict[str, Any], as_json: bool) -> None:
    """Time the closed loop, from the conversion of a crossing sample to the stimulus's edge.

    The node streams 16 channels at 5 kHz and collects garbage meanwhile. The stimulator is ttl, unless
    --set stim.device=rhs2116 is given.
    """
    from host_tools.latency_bench import bench_board, bench_emulator

    with progress("Trials", trials) as done:
        result = bench_board(port, settings, trials, done) if port else bench_emulator(settings, trials, done)
    print_result(result, as_json)
