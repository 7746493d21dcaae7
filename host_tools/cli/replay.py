"""`neurotap replay`."""

from pathlib import Path
from typing import Any

import click

from host_tools.cli.common import (
    board_option,
    duration_option,
    force_option,
    json_option,
    outputs_option,
    print_result,
    progress,
    settings_options,
    summary_line,
)
from host_tools.cli.reading import open_recordings, rate_option, say_remarks
from host_tools.errors import InputError


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@outputs_option
@duration_option
@rate_option
@board_option
@click.option("--arm", is_flag=True, help="Arm the simulated stimulator.")
@settings_options
@force_option
@json_option
def command(
    file: Path,
    outputs: tuple[Path, ...],
    duration_s: float | None,
    rate_hz: float | None,
    board: str | None,
    arm: bool,
    settings: dict[str, Any],
    force: bool,
    as_json: bool,
) -> None:
    """Run a recording through the firmware's pipeline, at full speed."""
    from host_tools.recording.replaying import run_into_files
    from host_tools.simulator.node import SimulatedNode

    if not outputs:
        raise InputError("nothing would be kept; give -o FILE")
    if any(path.exists() and file.exists() and path.samefile(file) for path in outputs):
        raise InputError(f"{file} cannot be both the source and an output")
    with SimulatedNode(settings, source=open_recordings([file], rate_hz), board=board) as node:
        with progress("Replaying", duration_s or node.source_duration_s) as done:
            summary = run_into_files(node, outputs, duration_s, force, done, arm)
        summary["remarks"] = node.source_remarks + summary["remarks"]
    say_remarks(summary["remarks"])
    print_result(summary, as_json, "\n".join([summary_line(summary), *(f"Wrote {path}" for path in outputs)]))
