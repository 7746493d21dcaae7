"""`neurotap report`."""

from pathlib import Path

import click

from host_tools.cli.common import force_option, json_option, print_result, progress
from host_tools.cli.reading import rate_option, say_remarks


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...", type=click.Path(path_type=Path))
@click.option(
    "-o", "--output", type=click.Path(path_type=Path), metavar="HTML", help="[the first FILE, as .html]"
)
@rate_option
@force_option
@json_option
def command(
    files: tuple[Path, ...], output: Path | None, rate_hz: float | None, force: bool, as_json: bool
) -> None:
    """Describe recordings on one HTML page.

    It shows traces, spectra, bad channels, impedances, losses, averages, stimulation and spikes.
    The channels of all files are ranked together by their rate of fast ripples.
    """
    from host_tools.report import write_report

    with progress("Analysing", 1) as done:
        result = write_report(
            files, output or files[0].parent / f"{files[0].stem}.html", force, rate_hz, done
        )
    say_remarks(dict.fromkeys(remark for found in result["recordings"] for remark in found["remarks"]))
    print_result(result, as_json, result["file"])
