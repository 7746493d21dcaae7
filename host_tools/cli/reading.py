"""What the commands that read recordings share."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from host_tools.cli.common import progress, say

if TYPE_CHECKING:
    from host_tools.files import Reader

rate_option = click.option(
    "--rate",
    "rate_hz",
    type=click.FloatRange(0, 1e7, min_open=True),
    metavar="HZ",
    help="The sample rate of a CSV file that gives none.",
)


def open_recordings(paths: Sequence[Path], rate_hz: float | None = None) -> "Reader":
    """One reader, which merges the files if there are several."""
    from host_tools.files import open_reader
    from host_tools.recording.merge import as_one

    # Some formats are read through once to find their length or scale.
    with progress("Looking through the input", None):
        return as_one([open_reader(path, rate_hz) for path in paths])


def say_remarks(remarks: Iterable[str]) -> None:
    from host_tools.files.event_table import visible

    for remark in remarks:
        say(f"Note: {visible(remark)}")
