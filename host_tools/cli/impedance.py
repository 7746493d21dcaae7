"""`neurotap impedance`."""

from dataclasses import asdict
from typing import Any

import click

from host_tools.cli.common import json_option, print_result, progress, say, settings_options


@click.command()
@click.argument("address", metavar="NODE")
@click.option(
    "--frequency", "frequency_hz", type=float, metavar="HZ", help="1000 by default, and 100 on an ESP32."
)
@settings_options
@json_option
def command(address: str, frequency_hz: float | None, settings: dict[str, Any], as_json: bool) -> None:
    """Measure every electrode's impedance, and store it with the node's next recording."""
    import math

    from host_tools.errors import InputError
    from host_tools.impedance import measure_impedances
    from host_tools.link.connection import Connection
    from host_tools.recording.notes import keep_for_next_recording
    from host_tools.transports import transport_for

    if frequency_hz is not None and not math.isfinite(frequency_hz):
        raise InputError(f"--frequency is {frequency_hz}, but must be a number of hertz")
    with Connection(transport_for(address)) as connection, progress("Measuring", 1) as done:
        name = (connection.configure(settings) if settings else connection.command("describe"))["name"]
        impedances = [asdict(each) for each in measure_impedances(connection.command, frequency_hz, done)]
    keep_for_next_recording(name, "impedances", impedances)
    print_result({"node": name, "impedances": impedances}, as_json, _table(impedances))
    say("They will be stored with this node's next recording.")


def _table(impedances: list[dict[str, Any]]) -> str:
    labels = [each["label"] if each["label"].isprintable() else repr(each["label"]) for each in impedances]
    width = max(len(label) for label in ["electrode", *labels])
    lines = [
        f"{'electrode':{width}}  {'kOhm':>9}  {'degrees':>7}   at {impedances[0]['frequency_hz']:.4g} Hz"
    ]
    for label, each in zip(labels, impedances, strict=True):
        lines.append(f"{label:{width}}  {each['magnitude_ohm'] / 1000:9.1f}  {each['phase_deg']:7.1f}")
    return "\n".join(lines)
