"""`neurotap demo`."""

from pathlib import Path
from typing import Any

import click

from host_tools.cli.common import (
    force_option,
    json_option,
    print_result,
    progress,
    say,
    settings_options,
    summary_line,
)
from host_tools.errors import NeurotapError

_DURATION_S = 20.0


@click.command()
@click.option("--out", type=click.Path(path_type=Path, file_okay=False), help="The folder for its files.")
@click.option("--closed-loop", is_flag=True, help="Detect a simulated seizure, and stop it.")
@settings_options
@force_option
@json_option
def command(
    out: Path | None, closed_loop: bool, settings: dict[str, Any], force: bool, as_json: bool
) -> None:
    """Record from a simulated Pico into files, and write a report."""
    from host_tools.files import check_destination

    folder = out or _unused_folder(force)
    folder.mkdir(parents=True, exist_ok=True)
    report = folder / "report.html"
    check_destination(report, force)
    result, text = (_closed_loop if closed_loop else _recording)(folder, settings, force)
    if _write_report(result["files"][0], report):
        result["files"].append(str(report))
    print_result(result, as_json, "\n".join([text, *(f"Wrote {path}" for path in result["files"])]))


def _recording(folder: Path, settings: dict[str, Any], force: bool) -> tuple[dict[str, Any], str]:
    from host_tools.design import overlay
    from host_tools.recording.replaying import run_into_files
    from host_tools.simulator.node import SimulatedNode

    defaults: dict[str, Any] = {
        "node": {"name": "demo"},
        "front_end": {"chip": "rhd2132", "channels": 32, "rate_hz": 1000},
    }
    paths = [folder / "demo.ntap", folder / "demo.edf"]
    with (
        SimulatedNode(overlay(defaults, settings), board="pico") as node,
        progress("Recording", _DURATION_S) as done,
    ):
        summary = run_into_files(node, paths, _DURATION_S, force, done)
    return summary, summary_line(summary)


def _closed_loop(folder: Path, settings: dict[str, Any], force: bool) -> tuple[dict[str, Any], str]:
    from host_tools import closed_loop_demo

    with progress("Simulating", 2 * closed_loop_demo.DURATION_S) as done:
        result = closed_loop_demo.run(folder, force, settings, done)
    return result, result.pop("text")


def _write_report(recording: str, report: Path) -> bool:
    from host_tools.report import write_report

    try:
        write_report([recording], report, True)
    except NeurotapError as error:
        say(f"No report: {error}")
        return False
    return True


def _unused_folder(force: bool) -> Path:
    folder, number = Path("demo-output"), 1
    while folder.exists() and not force:
        number += 1
        folder = Path(f"demo-output-{number}")
    return folder
