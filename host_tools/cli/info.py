"""`neurotap info`."""

from pathlib import Path
from typing import Any

import click

from host_tools.cli.common import json_option, names_a_node, print_result, progress
from host_tools.cli.reading import open_recordings, rate_option


@click.command()
@click.argument("target", metavar="FILE|NODE")
@rate_option
@json_option
def command(target: str, rate_hz: float | None, as_json: bool) -> None:
    """Describe a recording or a node."""
    print_result(_node(target) if names_a_node(target) else _file(Path(target), rate_hz), as_json)


def _node(address: str) -> dict[str, Any]:
    from host_tools.describing import describe_node
    from host_tools.link.connection import Connection
    from host_tools.transports import transport_for

    with Connection(transport_for(address)) as connection:
        return describe_node(connection.command("describe")) | {"status": connection.command("status")}


def _file(path: Path, rate_hz: float | None) -> dict[str, Any]:
    from host_tools.describing import describe_stream
    from host_tools.files.export import items_with_progress
    from host_tools.recording.tally import Tally

    reader = open_recordings([path], rate_hz)
    tally = Tally(reader.info)
    with progress("Reading", reader.duration_s) as done:
        for item in items_with_progress(reader, done):
            tally.add(item)
    shown = ("board", "firmware", "micropython", "settings", "notes")
    return (
        {"file": str(path)}
        | tally.summary(path.stat().st_size)
        | {"streams": [describe_stream(stream) for stream in reader.info.streams]}
        | {key: reader.info.node[key] for key in shown if key in reader.info.node}
        | dict(reader.info.notes)
        | {"remarks": reader.remarks}
    )
