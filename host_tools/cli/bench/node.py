"""`neurotap bench node`."""

from pathlib import Path
from typing import Any

import click

from host_tools.cli.common import json_option, print_result, progress, settings_options
from host_tools.errors import InputError


@click.command()
@click.option("--port", metavar="NODE", help="Measure this node instead of the emulator.")
@click.option(
    "--source", type=click.Path(path_type=Path), metavar="FILE", help="The signal at the electrodes."
)
@click.option(
    "--frame-for-frame", is_flag=True, help="Play the source at the chip's rate, without resampling."
)
@click.option("--board", type=click.Choice(["pico", "pico-w"]), help="The board to emulate.  [default: pico]")
@click.option("--wifi", is_flag=True, help="Stream from the emulated Pico W over WiFi instead of USB.")
@click.option(
    "--duration", "duration_s", type=click.FloatRange(0.05, 86400), metavar="S", help="Of node time."
)
@click.option("--profile", is_flag=True, help="Show which functions take the emulated CPU's time.")
@settings_options
@json_option
def command(
    port: str | None,
    board: str | None,
    duration_s: float | None,
    settings: dict[str, Any],
    as_json: bool,
    **emulator_options: Any,
) -> None:
    """Stream with the given settings, check every sample, and report what that costs the node."""
    from host_tools.node_bench.targets import bench_board, bench_emulator

    if duration_s != duration_s:
        raise InputError("--duration must be a number of seconds")
    given = [name for name, value in (emulator_options | {"board": board}).items() if value]
    if port and given:
        raise InputError(f"--{given[0].replace('_', '-')} is for the emulator, and cannot go with --port")
    with progress("Streaming", 1.0) as on_progress:
        if port:
            result = bench_board(port, settings, duration_s, on_progress)
        else:
            has_radio = emulator_options["wifi"] or "wifi" in settings or "ble" in settings
            board = board or ("pico-w" if has_radio else "pico")
            result = bench_emulator(settings, duration_s, on_progress, board=board, **emulator_options)
    print_result(result, as_json)
