"""`neurotap bench codec`."""

from pathlib import Path
from typing import Any

import click

from host_tools.cli.common import duration_option, json_option, print_result, progress, say
from host_tools.errors import InputError
from protocols.codecs import NAMES


@click.command()
@click.argument("files", nargs=-1, required=True, type=click.Path(path_type=Path), metavar="FILE...")
@click.option("--codec", "names", multiple=True, type=click.Choice(NAMES), help="Only this one; repeatable.")
@click.option(
    "--max-error",
    "max_errors",
    multiple=True,
    type=click.IntRange(0, 255),
    default=[0],
    metavar="COUNTS",
    help="An error bound to try; repeatable.",
)
@click.option("--no-cycles", is_flag=True, help="Leave out the emulated RP2040.")
@duration_option
@json_option
def command(
    files: tuple[Path, ...],
    names: tuple[str, ...],
    max_errors: tuple[int, ...],
    no_cycles: bool,
    duration_s: float | None,
    as_json: bool,
) -> None:
    """Replay recordings through the codecs, and print sizes and speeds beside FLAC and WavPack."""
    from host_tools.codec_bench import bench, cycles
    from host_tools.files import open_reader

    wanted = dict.fromkeys((name, max_error) for name in names or NAMES for max_error in max_errors)
    choices = [(name, max_error) for name, max_error in wanted if name != "raw" or not max_error]
    if not choices:
        raise InputError("the raw codec is always exact; use --max-error 0, or another --codec")
    for file in files:
        open_reader(file)  # a mistake in the last name should not wait for all the others
    if not no_cycles and not cycles.is_available():
        say("Cycles are left out: they need neurotap[emulator], and one run of `neurotap bench node`.")
    with progress("Measuring", len(files)) as on_progress:
        result = bench(files, choices, duration_s, not no_cycles, on_progress)
    print_result(result, as_json, _table(result["codecs"]))


def _table(rows: list[dict[str, Any]]) -> str:
    lines = ["codec    max_error  bits/sample  encoder cycles/sample  host Msamples/s"]
    for row in rows:
        cycles, speed = row["encoder_cycles_per_sample"], row["decoded_samples_per_second"]
        lines.append(
            f"{row['codec']:8} {row['max_error']:9} {row['bits_per_sample']:12.3f}"
            f" {f'{cycles:.0f}' if cycles else '-':>22} {f'{speed / 1e6:.1f}' if speed else '-':>16}"
        )
    return "\n".join(lines)
