"""`neurotap demo`."""

from pathlib import Path
from typing import Any

import click

from host_tools.cli.common import (
    force_option,
    json_option,
    print_result,
    progress,
    settings_options,
    summary_line,
)

_DURATION_S = 20.0


@click.command()
@click.option("--out", type=click.Path(path_type=Path, file_okay=False), help="The folder for its files.")
@settings_options
@force_option
@json_option
def command(out: Path | None, settings: dict[str, Any], force: bool, as_json: bool) -> None:
    """Record from a simulated Pico with an RHD2132 into files."""
    from host_tools.design import overlay
    from host_tools.replaying import run_into_files
    from host_tools.simulator.node import SimulatedNode

    folder = out or _unused_folder(force)
    defaults: dict[str, Any] = {
        "node": {"name": "demo"},
        "front_end": {"chip": "rhd2132", "channels": 32, "rate_hz": 1000},
    }
    with SimulatedNode(overlay(defaults, settings), board="pico") as node:
        folder.mkdir(parents=True, exist_ok=True)
        with progress("Recording", _DURATION_S) as done:
            summary = run_into_files(
                node, [folder / "demo.ntap", folder / "demo.edf"], _DURATION_S, force, done
            )
    print_result(
        summary, as_json, "\n".join([summary_line(summary), *(f"Wrote {p}" for p in summary["files"])])
    )


def _unused_folder(force: bool) -> Path:
    folder, number = Path("demo-output"), 1
    while folder.exists() and not force:
        number += 1
        folder = Path(f"demo-output-{number}")
    return folder
