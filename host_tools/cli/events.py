"""`neurotap events`."""

import io
import json
import sys
from contextlib import closing
from pathlib import Path

import click

from host_tools.cli.common import json_option, progress
from host_tools.cli.reading import open_recordings, rate_option, say_remarks


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...", type=click.Path(path_type=Path))
@click.option("--kind", "kinds", multiple=True, metavar="TRIAL_TYPE", help="List only these.")
@click.option("--waveforms", is_flag=True, help="Add a column with each spike's waveform.")
@rate_option
@json_option
def command(
    files: tuple[Path, ...], kinds: tuple[str, ...], waveforms: bool, rate_hz: float | None, as_json: bool
) -> None:
    """List a recording's events and gaps in order of onset, separated by tabs.

    The columns are onset and duration in seconds, trial_type, channel, and whatever else the events have.
    """
    from host_tools.files.event_table import EventTable, write_tsv
    from host_tools.files.export import items_with_progress

    reader = open_recordings(files, rate_hz)
    with closing(EventTable(reader.info.streams)) as table:
        with progress("Reading", reader.duration_s) as done:
            for item in items_with_progress(reader, done):
                table.add(item)
        table.finish()
        absent = [f"there is no event of the kind {kind!r}" for kind in kinds if kind not in table.counts]
        say_remarks([*reader.remarks, *absent])
        header, rows = table.header(waveforms), table.cells(kinds, waveforms)
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # a redirected Windows console has a code page
        if not as_json:
            write_tsv(sys.stdout, header, rows)
            return
        # A row at a time, since there may be millions.
        sys.stdout.write('{"events": [')
        for number, row in enumerate(rows):
            known = {name: value for name, value in zip(header, row, strict=True) if value is not None}
            sys.stdout.write(", " * bool(number) + json.dumps(known))
        sys.stdout.write(f'], "remarks": {json.dumps(reader.remarks)}}}\n')
