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

    # Some formats are read through once to find their length or scale.
    with progress("Looking through the input", None):
        readers = [open_reader(path, rate_hz) for path in paths]
    if len(readers) == 1:
        return readers[0]
    from host_tools.merge import MergedReader

    return MergedReader(readers)


def say_remarks(remarks: Iterable[str]) -> None:
    for remark in remarks:
        # Remarks quote labels, which must not steer the terminal.
        say(f"Note: {''.join(c if c.isprintable() else repr(c)[1:-1] for c in remark)}")
