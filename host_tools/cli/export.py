"""`neurotap export`."""

from pathlib import Path
from typing import Any

import click

from host_tools.cli.common import force_option, json_option, print_result, progress
from host_tools.cli.reading import open_recordings, rate_option, say_remarks
from host_tools.errors import InputError

_NWB_DETAILS = ("subject", "species", "sex", "age", "location")
_BIDS_ENTRY = ("subject", "task", "session", "run", "channel_type", "reference", "line_hz")


@click.command()
@click.argument("inputs", nargs=-1, metavar="IN...", type=click.Path(path_type=Path))
@click.argument("output", metavar="OUT", type=click.Path(path_type=Path))
@rate_option
@click.option("--bids", is_flag=True, help="OUT is a BIDS folder, which is made or added to.")
@click.option("--subject", metavar="LABEL", help="BIDS and NWB: the subject. [BIDS: 01]")
@click.option("--task", metavar="LABEL", help="BIDS: the task. [recording]")
@click.option("--session", metavar="LABEL", help="BIDS: the session.")
@click.option("--run", type=click.IntRange(0), help="BIDS: the run's number.")
@click.option(
    "--channel-type",
    type=click.Choice(["eeg", "ecog", "seeg", "dbs"], case_sensitive=False),
    help="BIDS: all but eeg make it iEEG. [eeg]",
)
@click.option("--reference", metavar="TEXT", help="BIDS: the reference electrode.")
@click.option("--line-hz", type=click.FloatRange(1, 1000), help="BIDS: the mains frequency.")
@click.option("--species", metavar="NAME", help='NWB: such as "Mus musculus".')
@click.option("--sex", type=click.Choice(["F", "M", "O", "U"], case_sensitive=False), help="NWB.")
@click.option("--age", metavar="DURATION", help="NWB: such as P90D for 90 days.")
@click.option("--location", metavar="AREA", help="NWB: where the electrodes are, such as CA1.")
@force_option
@json_option
def command(
    inputs: tuple[Path, ...],
    output: Path,
    rate_hz: float | None,
    bids: bool,
    force: bool,
    as_json: bool,
    **details: Any,
) -> None:
    """Convert a recording to the format that OUT's extension names.

    IN is .ntap, .edf, .bdf, .vhdr, .rhd, .wav, .csv, .tsv or OpenBCI's .txt. OUT is .edf, .bdf, .nwb,
    .rhd, .csv, .npz or .ntap. Several inputs, recorded at the same time, are merged onto one time base.
    """
    from dataclasses import replace

    from host_tools.files import check_output, open_staged_writer
    from host_tools.files.bids import Entry, open_bids_writer
    from host_tools.files.export import export

    if not inputs:
        raise InputError("export takes a recording and then an output, as in `export rec.ntap rec.edf`")
    details = {name: value for name, value in details.items() if value is not None}
    known = _BIDS_ENTRY if bids else _NWB_DETAILS if output.suffix.lower() == ".nwb" else ()
    for name in details.keys() - known:
        needed = "--bids" if name in _BIDS_ENTRY else "an output that ends in .nwb"
        raise InputError(f"--{name.replace('_', '-')} needs {needed}")
    if output.exists() and any(path.exists() and path.samefile(output) for path in inputs):
        raise InputError(f"{output} is an input too; give the output another name")
    entry = Entry(**details) if bids else None
    if not bids:
        check_output(output, force)

    reader = open_recordings(inputs, rate_hz)
    info = reader.info
    if entry:
        writer = open_bids_writer(output, info, entry, force)
    else:
        info = replace(info, notes={**info.notes, "nwb": details}) if details else info
        writer = open_staged_writer(output, info, force)
    with progress(f"Writing {output.name}", reader.duration_s) as done:
        not_kept = export(reader, writer, done)
    say_remarks([*reader.remarks, *not_kept])
    result = {
        "file": str(output),
        "duration_s": reader.duration_s,
        "channels": sum(stream.channels for stream in info.streams),
        "remarks": [*reader.remarks, *not_kept],
    }
    print_result(result, as_json, f"{output}: {result['channels']} channels, {reader.duration_s:g} s")
