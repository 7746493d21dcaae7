"""`neurotap view`."""

from pathlib import Path
from typing import Any

import click

from host_tools.cli import record
from host_tools.cli.common import names_a_node, settings_options
from host_tools.cli.reading import open_recordings, rate_option
from host_tools.errors import InputError


@click.command()
@click.argument("target", metavar="FILE|NODE")
@rate_option
@settings_options
def command(target: str, rate_hz: float | None, settings: dict[str, Any]) -> None:
    """Show a recording, or a node's signal without storing it, in a window."""
    from host_tools.viewer import check_available

    if names_a_node(target):
        record.run(nodes=(target,), view=True, settings=settings)
        return
    if settings:
        raise InputError("settings apply to a node; `neurotap replay` runs a file through them")
    reader = open_recordings([Path(target)], rate_hz)
    check_available()
    from host_tools.viewer.file_view import FileView

    FileView(reader, Path(target).name).run()
